"""The log of a large account: what a fold costs, and that it loses and keeps nothing that it should not."""

import pytest

from delivery.filters import arrivals
from hashpost.transfer import endings, tally
from storage.backup import saving
from storage.errors import Locked
from storage.log import checkpoints, layers, tokens
from storage.log.stamps import is_stamp
from storage.replica import messages, operations, outline
from storage.replica.stages import Stage
from storage.sealing import decompress, store_sealer
from storage.sync import joining, problems
from tests.storage.simulation.accidents import quiet
from tests.storage.simulation.device import KEYS, mail
from tests.storage.simulation.memory import Link
from tests.storage.test_repair import harm, restore_into

SEALER = store_sealer(KEYS)


@pytest.fixture
def laptop(world, monkeypatch):
    monkeypatch.setattr(layers, "PLAIN_SIZE", 4000)
    laptop = world.device("laptop")
    inbox = laptop.mailboxes()["INBOX"]
    with laptop.replica.writing() as writer:
        for number in range(300):
            writer.append(inbox, messages.prepare(mail(number)))
        writer.put_record("logins", "old", b"the first secret")
    laptop.sync()
    laptop.engine.fold()
    return laptop


def heads(world):
    link = Link(world.store)
    store = checkpoints.Checkpoints(link, SEALER)
    return {stamp: store.head(stamp) for stamp in checkpoints.heads(link.list_rows("log"))}


def stack(world):
    """The stamps of the base and the layers, twins included, largest first."""
    found = {stamp: head for stamp, head in heads(world).items() if not tokens.is_outline(head.token)}
    return sorted(found, key=lambda stamp: -found[stamp].size)


def log_in_clear(world):
    objects = {f"log/{key}": row for (_, key), row in world.store.rows.items()}
    objects |= {name: blob for name, blob in world.store.blobs.items() if name.startswith("checkpoint/")}
    return b"".join(decompress(SEALER.open_frame(name, sealed)) for name, sealed in objects.items())


def reads_of(device):
    names, get = [], device.link.get_blob
    device.link.get_blob = lambda name, *span: names.append(name) or get(name, *span)
    return names


def flag_and_fold(device, uid):
    device.do("set_flags", ["INBOX"], [uid], ["\\Seen"])
    device.sync()
    device.engine.fold()


def test_folds_leave_the_base_alone_and_keep_the_layers_few(world, laptop):
    phone, base = world.device("phone"), stack(world)
    reads = reads_of(laptop), reads_of(phone)
    for uid in range(1, 33):
        flag_and_fold(laptop, uid)
        phone.sync()
        assert stack(world)[:2] == base and len(stack(world)) <= 2 * 6
    assert not [name for names in reads for name in names if checkpoints.stamp_of(name) in base]
    assert not any(is_stamp(key) for _, key in world.store.rows)
    tablet = world.device("tablet")
    assert tablet.view() == phone.view() == laptop.view()
    assert not any(device.engine.problems.standing for device in world.devices)


def test_a_device_that_has_the_batches_reads_none_of_their_fold(world, laptop):
    phone = world.device("phone")
    laptop.append("INBOX", "new")
    world.sync(laptop, phone)
    reads = reads_of(phone)
    for fold in (laptop.engine.fold, laptop.engine.checkpoint):
        fold()
        phone.sync()
    assert not reads and not phone.engine.problems.standing


def test_the_base_is_written_anew_once_the_changes_are_a_fair_part_of_it(world, laptop):
    base, folds = stack(world), 0
    while stack(world)[:2] == base and folds < 20:
        laptop.do("copy", ["INBOX"], range(1, 41), ["Archive"])
        laptop.sync()
        laptop.engine.fold()
        folds += 1
    assert 4 < folds < 20 and len(stack(world)) == 2
    assert world.device("phone").view() == laptop.view()


def test_a_replaced_record_leaves_the_store_while_the_base_stays(world, laptop):
    base = stack(world)
    laptop.do("put_record", "logins", "new", b"the second secret")
    flag_and_fold(laptop, 1)
    assert b"the first secret" in log_in_clear(world) and b"the second secret" in log_in_clear(world)
    laptop.do("put_record", "logins", "old", None)
    laptop.do("put_record", "logins", "new", b"the third secret")
    laptop.do("put_record", "logins", "new", b"what stays")
    flag_and_fold(laptop, 2)
    assert b"secret" not in log_in_clear(world) and stack(world)[:2] == base
    with world.device("phone").replica.reading() as reader:
        assert reader.records("logins") == {"new": b"what stays"}


def test_records_that_pile_up_are_not_written_at_every_fold(world, laptop):
    def outline_size():
        return max(head.size for head in heads(world).values() if tokens.is_outline(head.token))

    before, spaces = outline_size(), (arrivals._OUTCOMES + "0123", endings.SPACE, tally.SIZES)
    assert all(space.startswith(outline.PILING) for space in spaces)
    with laptop.replica.writing() as writer:
        for number in range(100):
            for space, value in [*((space, b"value") for space in spaces), ("received", b""), ("old", None)]:
                writer.put_record(space, str(number), value)
    flag_and_fold(laptop, 1)
    assert outline_size() < before + 50
    everything = "SELECT * FROM record WHERE space NOT IN ('devices', 'numbering')"
    assert world.device("phone").query(everything) == laptop.query(everything)


@pytest.mark.parametrize("lost", ["base", "layer", "outline"])
def test_a_lost_checkpoint_is_missed_by_a_new_device_and_put_back_by_an_old_one(world, laptop, lost):
    laptop.do("copy", ["INBOX"], range(1, 41), ["Archive"])
    flag_and_fold(laptop, 1)
    flag_and_fold(laptop, 2)
    order = stack(world)
    assert len(order) == 6
    for stamp in {"base": order[:2], "layer": order[2:4], "outline": heads(world).keys() - order}[lost]:
        del world.store.rows["log", stamp + checkpoints.HEAD]
    phone = world.device("phone")
    assert problems.INCOMPLETE in phone.engine.problems.standing
    assert {key[16:] for key in phone.engine.findings.lacks} == {laptop.replica.ledger().writer}
    world.sync(laptop, phone)
    assert problems.ROLLED_BACK in laptop.engine.problems.standing
    assert not phone.engine.findings.lacks and phone.view() == laptop.view()
    assert phone.query("SELECT value FROM record WHERE space = 'logins'") == [(b"the first secret",)]


def test_a_fold_that_another_device_forestalls_does_not_write_the_base(world, laptop):
    phone, base = world.device("phone"), stack(world)
    laptop.append("INBOX", "new")
    world.sync(laptop, phone)
    laptop.engine.fold()
    phone.engine.fold()
    assert stack(world)[:2] == base and world.device("tablet").view() == laptop.view()


def lose_a_layer(world, laptop, before_its_fold):
    laptop.do("copy", ["INBOX"], range(1, 41), ["Archive"])
    laptop.sync()
    before_its_fold()
    flag_and_fold(laptop, 1)
    flag_and_fold(laptop, 2)
    _, _, *twins, _, _ = stack(world)
    for stamp in twins:
        del world.store.rows["log", stamp + checkpoints.HEAD]


def test_a_device_that_lacks_a_layer_does_not_spoil_a_backup(world, laptop, tmp_path):
    backup = tmp_path / "backup"
    lose_a_layer(world, laptop, lambda: saving.save(laptop.engine, "space", {}, backup, quiet))
    phone = world.device("phone")
    assert not phone.uids("Archive")
    saving.save(phone.engine, "space", {}, backup, quiet)
    restore_into(phone, backup)
    assert len(phone.uids("Archive")) == 40


def test_the_batches_of_a_lost_layer_are_read_if_they_are_still_there(world, laptop):
    rows = {}
    lose_a_layer(world, laptop, lambda: rows.update(world.store.rows))
    world.store.rows |= {key: row for key, row in rows.items() if is_stamp(key[1])}
    world.device("phone").engine.fold()
    assert len(world.device("tablet").uids("Archive")) == 40


@pytest.mark.parametrize("lost", ["rows", "blobs"])
def test_a_small_account_that_is_known_to_lack_mail_does_not_start_at_uid_1(world, lost):
    laptop, objects, added = world.device("laptop"), getattr(world.store, lost), []
    for label in "abc":
        before = set(objects)
        laptop.append("INBOX", label)
        laptop.sync()
        added.append(objects.keys() - before)
    for name in added[1]:
        del objects[name]
    uids = world.device("phone").uids("INBOX")
    assert len(uids) == 2 and min(uids) > 65535


def test_a_replica_that_is_rebuilt_while_it_joins_goes_on_joining(world, laptop, monkeypatch):
    monkeypatch.setattr(joining, "SMALL_LOG", 100)
    phone = world.device("phone", sync=False)
    phone.engine.joining.on_stage = lambda stage: setattr(phone.engine, "stopping", True)
    with pytest.raises(Locked):
        phone.sync()
    harm(phone, "ledger")
    phone.start()
    phone.replica.mending(phone.replica.check)
    assert phone.engine.joining.stage is Stage.RECORDS
    assert phone.mailboxes().keys() == laptop.mailboxes().keys()
    phone.sync()
    assert phone.engine.is_ready() and phone.view() == laptop.view()


def test_a_glimpse_does_not_bring_back_a_deleted_record():
    glimpse = outline.Glimpse()
    for stamp, value in [("2" * 32, None), ("1" * 32, b"old")]:
        glimpse.take([operations.encode([operations.Put(stamp, "contacts", "bob", value)])], False)
    assert [put.value for put in glimpse.records.values()] == [None]
