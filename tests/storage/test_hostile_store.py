"""A store that alters, swaps, withholds or rolls back objects."""

import pytest

from storage import sealing
from storage.errors import Damaged, NewerFormat
from storage.sync import audit, devices, problems
from tests.storage.simulation.device import DAY


def verify(device):
    return audit.verify(device.engine, lambda done, total: None)


def flip(data, at):
    changed = bytearray(data)
    changed[at] ^= 4
    return bytes(changed)


@pytest.fixture
def laptop(world):
    """Its store holds a checkpoint and its twin, batches after it, and two packs."""
    laptop = world.device("laptop")
    laptop.append("INBOX", "one")
    laptop.append("INBOX", "two")
    laptop.sync()
    laptop.engine.checkpoint()
    laptop.append("INBOX", "three")
    laptop.sync()
    laptop.do("set_flags", ["INBOX"], [1], ["\\Seen"])
    laptop.sync()
    return laptop


def test_an_honest_store_verifies(world, laptop):
    report = verify(laptop)
    assert (report.ok, report.messages, report.strays) == (True, 3, 0)
    assert report.objects == len(world.store.blobs) + len(world.store.rows)


HARMS = {
    "first byte": lambda data, others: flip(data, 0),
    "middle byte": lambda data, others: flip(data, len(data) // 2),
    "last byte": lambda data, others: flip(data, -1),
    "cut": lambda data, others: data[:-1],
    "grown": lambda data, others: data + b"\0",
    "emptied": lambda data, others: b"",
    "swapped": lambda data, others: others[0],
    "withheld": lambda data, others: None,
}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("victim", range(10))
def test_any_harm_to_any_object_is_found_and_repaired(world, laptop, harm, victim):
    objects = [(place, key) for place in (world.store.blobs, world.store.rows) for key in place]
    assert len(objects) == 10
    place, key = objects[victim]
    place[key] = HARMS[harm](place[key], [data for other, data in reversed(place.items()) if other != key])
    if place[key] is None:
        del place[key]
    before = laptop.view(), laptop.mailboxes()
    if harm == "withheld" and key[1].endswith(".checkpoint"):
        verify(laptop)  # It looks like a checkpoint of a release that wrote no twins, and gets one quietly.
        assert sum(name.endswith(".checkpoint") for _, name in world.store.rows) == 2
    else:
        assert not verify(laptop).ok
        assert laptop.engine.problems.standing
    assert (laptop.view(), laptop.mailboxes()) == before
    newcomer = world.device("new")
    assert newcomer.view() == before[0]
    assert verify(laptop).ok
    assert laptop.engine.problems.standing == newcomer.engine.problems.standing == []


def test_a_rollback_is_noticed_at_the_next_poll_and_undone(world, laptop):
    old = world.store.snapshot()
    laptop.append("INBOX", "four")
    laptop.sync()
    world.store.restore(old)
    laptop.sync()
    assert problems.ROLLED_BACK in laptop.engine.problems.standing
    assert world.device("new").holds("INBOX") == ["one", "two", "three", "four"]


def test_a_gap_is_reported_and_another_device_fills_it(world, laptop):
    desktop = world.device("desktop")
    laptop.sync()
    before = set(world.store.rows)
    laptop.append("INBOX", "four")
    laptop.sync()
    (batch,) = set(world.store.rows) - before
    world.store.rows[batch] = flip(world.store.rows[batch], 40)
    laptop.append("INBOX", "five")
    laptop.sync()
    desktop.sync()
    assert desktop.engine.problems.standing == [problems.INCOMPLETE]
    assert desktop.holds("INBOX") == ["one", "two", "three", "five"]
    world.sync(laptop, desktop)
    assert desktop.holds("INBOX") == ["one", "two", "three", "five", "four"]
    assert verify(desktop).ok


def test_a_withheld_tail_shows_through_another_writer(world, laptop):
    desktop = world.device("desktop")
    laptop.append("INBOX", "four")
    laptop.sync()
    desktop.sync()
    writer = laptop.replica.ledger().writer
    del world.store.rows[max(key for key in world.store.rows if key[1].endswith(writer))]
    assert world.device("new").engine.problems.standing == [problems.INCOMPLETE]


def test_a_lost_body_is_an_error_until_a_device_that_holds_it_syncs(world, laptop):
    desktop = world.device("desktop")
    for name in [name for name in world.store.blobs if name.startswith("blob/")]:
        del world.store.blobs[name]
    with pytest.raises(Damaged):
        desktop.view()
    assert verify(desktop).lost == 3
    world.sync(desktop, laptop)
    assert desktop.holds("INBOX") == ["one", "two", "three"]


def test_lost_summaries_are_made_again_from_the_bodies(world, laptop):
    for name in [name for name in world.store.blobs if name.startswith("summary/")]:
        del world.store.blobs[name]
    assert world.device("new").holds("INBOX") == ["one", "two", "three"]


def test_a_log_of_a_newer_format_stops_sync_and_is_left_untouched(world, laptop, monkeypatch):
    desktop = world.device("desktop")
    with monkeypatch.context() as patch:
        patch.setattr(sealing, "VERSION", 2)
        desktop.append("INBOX", "from the future")
        desktop.sync()
    laptop.append("INBOX", "four")
    before = world.store.snapshot()
    with pytest.raises(NewerFormat):
        laptop.sync()
    assert world.store.snapshot() == before


def test_lost_checkpoint_parts_are_found_without_reading_the_mail(world, laptop):
    for name in [name for name in world.store.blobs if name.startswith("checkpoint/")]:
        del world.store.blobs[name]
    assert audit.audit(laptop.engine)
    assert world.device("new").holds("INBOX") == ["one", "two", "three"]


def test_a_gap_in_a_former_replicas_log_stops_collection_until_the_user_gives_it_up(world, laptop):
    former, before = laptop.replica.ledger().writer, set(world.store.rows)
    laptop.do("copy", ["INBOX"], [3], ["Archive"])
    laptop.sync()
    (copy,) = set(world.store.rows) - before
    laptop.do("expunge", ["INBOX"], [3])
    laptop.sync()
    del world.store.rows[copy]
    laptop.replica.close()
    (laptop.directory / "replica.db").unlink()
    laptop.start()
    blobs = dict(world.store.blobs)
    for _ in range(3):
        laptop.sync()
        laptop.engine.collect()
        world.time += 2 * DAY
    assert laptop.engine.problems.standing == [problems.INCOMPLETE]
    assert blobs.items() <= world.store.blobs.items()
    with laptop.replica.writing() as tx:
        assert [one.id for one in devices.listed(tx) if one.incomplete] == [former]
        devices.forget(tx, former)
    assert verify(laptop).ok


def test_a_wiped_store_costs_few_requests_however_many_packs_it_had(world, laptop):
    for number in range(40):
        laptop.append("INBOX", number)
        laptop.sync()
    world.store.restore(({}, {}))
    before = laptop.link.requests
    assert laptop.engine.reseed({})
    assert laptop.link.requests - before < 40
