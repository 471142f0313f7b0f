import shutil

from storage.sync import audit, devices
from storage.sync.collect import JOIN_AFTER
from tests.storage.simulation.device import DAY


def stored_messages(device):
    return audit.verify(device.engine, lambda done, total: None).messages


def collect(world, *these):
    for _ in range(3):
        for device in these:
            device.sync()
            device.engine.collect()
        world.time += 2 * DAY


def test_expunged_mail_stays_for_the_grace_period_and_then_leaves(world):
    laptop = world.device("laptop")
    for label in ("keep", "drop"):
        laptop.append("INBOX", label)
    laptop.sync()
    first = set(world.store.blobs)
    laptop.do("expunge", ["INBOX"], [2])
    laptop.engine.collect()
    world.time += DAY - 1
    laptop.engine.collect()
    assert set(world.store.blobs) == first
    world.time += 1
    laptop.engine.collect()
    assert first.isdisjoint(world.store.blobs)
    assert stored_messages(laptop) == 1
    assert laptop.query("SELECT count(*) FROM chunk") == [(1,)]
    assert world.device("new").holds("INBOX") == ["keep"]
    assert not laptop.engine.has_garbage()


def test_many_messages_leave_in_several_steps_of_one_collection(world, monkeypatch):
    monkeypatch.setattr("storage.sync.collect.FORGOTTEN_AT_ONCE", 2)
    laptop = world.device("laptop")
    for number in range(7):
        laptop.append("INBOX", number)
    laptop.do("expunge", ["INBOX"], range(2, 8))
    laptop.engine.collect()
    world.time += DAY
    laptop.engine.collect()
    assert (stored_messages(laptop), laptop.engine.has_garbage()) == (1, False)


def test_a_device_that_was_away_keeps_what_it_copied_without_holding_the_body(world):
    desktop = world.device("desktop")
    desktop.append("INBOX", "precious")
    desktop.sync()
    laptop = world.device("laptop")
    laptop.do("copy", ["INBOX"], [1], ["Archive"])
    assert laptop.query("SELECT count(*) FROM chunk") == [(0,)]
    desktop.do("expunge", ["INBOX"], [1])
    world.time += 200 * DAY
    collect(world, desktop)
    collect(world, laptop, desktop)
    assert laptop.holds("Archive") == desktop.holds("Archive") == ["precious"]


def test_a_forgotten_device_that_comes_back_uploads_what_it_holds(world):
    desktop, laptop = world.device("desktop"), world.device("laptop")
    laptop.append("INBOX", "precious")
    world.sync(laptop, desktop)
    laptop.do("copy", ["INBOX"], [1], ["Archive"])
    desktop.do("expunge", ["INBOX"], [1])
    with desktop.replica.writing() as tx:
        devices.forget(tx, laptop.replica.ledger().writer)
    collect(world, desktop)
    assert world.store.blobs == {}
    world.sync(laptop, desktop)
    assert desktop.holds("Archive") == ["precious"]
    with desktop.replica.reading() as reader:
        assert len(devices.active(reader)) == 2


def test_a_rebuilt_replica_does_not_wait_for_its_former_self(world):
    laptop = world.device("laptop")
    laptop.append("INBOX", "drop")
    laptop.sync()
    laptop.replica.close()
    (laptop.directory / "replica.db").unlink()
    laptop.start()
    laptop.sync()
    laptop.do("expunge", ["INBOX"], [1])
    collect(world, laptop)
    assert world.store.blobs == {}


def test_mail_expunged_before_its_upload_never_reaches_the_store(world):
    laptop = world.device("laptop")
    laptop.do("expunge", ["Drafts"], [laptop.append("Drafts", "draft")])
    laptop.sync()
    assert world.store.blobs == {}


def test_the_cache_keeps_to_its_size_but_never_drops_what_waits_for_upload(world):
    laptop = world.device("laptop", cache_size=700)
    for label in "abcde":
        laptop.append("INBOX", label)
    laptop.engine.cache.trim()
    assert laptop.engine.cache.missing() == 0
    laptop.sync()
    laptop.engine.fill_cache()
    assert laptop.engine.cache.missing() == 3
    other = world.device("other", cache_size=700)
    other.engine.fill_cache()
    assert other.query("SELECT uid FROM entry JOIN message ON num = message WHERE cached") == [(4,), (5,)]
    assert other.holds("INBOX") == list("abcde")


def test_a_copied_directory_still_waits_for_its_original(world, tmp_path):
    laptop = world.device("laptop", cache_size=0)
    laptop.append("INBOX", "precious")
    laptop.sync()
    laptop.engine.cache.trim()
    shutil.copytree(laptop.directory, tmp_path / "desktop")
    desktop = world.device("desktop")
    laptop.do("copy", ["INBOX"], [1], ["Archive"])
    desktop.do("expunge", ["INBOX"], [1])
    collect(world, desktop)
    laptop.sync()
    assert laptop.holds("Archive") == ["precious"]


def test_small_packs_are_joined_even_under_a_device_that_is_reading_them(world):
    laptop = world.device("laptop")
    labels = [str(number) for number in range(JOIN_AFTER)]
    for label in labels:
        laptop.append("INBOX", label)
        laptop.sync()
    newcomer = world.device("new", sync=False)
    get_blob = newcomer.link.get_blob

    def join_first(*request):
        laptop.engine.collect()
        return get_blob(*request)

    newcomer.link.get_blob = join_first
    newcomer.sync()
    assert sum(name.startswith("blob/") for name in world.store.blobs) == 1
    assert newcomer.holds("INBOX") == labels
    assert newcomer.engine.problems.standing == []
