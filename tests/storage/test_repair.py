"""Repair, the clock and mixed versions, on real replicas that are driven by hand."""

import tempfile
import threading
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace
from typing import ClassVar

import msgspec
import pytest
from pytest_twisted import ensureDeferred

from storage import health
from storage.backends.local import LocalStore
from storage.backup import restoring, saving
from storage.errors import DiskFull, Invalid, NewerFormat, ReplicaDamaged
from storage.options import Options
from storage.replica import levels, numbering
from storage.replica.operations import Put
from storage.replica.rebuild import Rebuild
from storage.sync import devices, packs, problems, undelete
from storage.sync.worker import Worker
from tests.storage.search.mailbox import index_all
from tests.storage.simulation.accidents import quiet
from tests.storage.simulation.device import DAY, mail
from tests.storage.test_account import append
from tests.storage.test_collect import collect
from tests.storage.test_hostile_store import flip, verify


def bring_back(device, seconds=DAY):
    return undelete.undelete(device.engine, seconds, None, False, quiet)


def flags_in(device, name):
    return [flags for _, flags in device.view()[name].values()]


@pytest.fixture
def pair(world):
    laptop, desktop = world.device("laptop"), world.device("desktop")
    laptop.append("INBOX", "one")
    world.sync(laptop, desktop)
    return laptop, desktop


# Flags and moves


@pytest.mark.parametrize("folded", [False, True])
@pytest.mark.parametrize("way", ["move", "two moves", "copy and expunge"])
@pytest.mark.parametrize("first", [0, 1])
def test_a_flag_follows_a_move_that_it_crossed(world, pair, way, first, folded):
    laptop, desktop = pair
    desktop.do("set_flags", ["INBOX"], [1], ["\\Flagged", "\\Deleted"])
    if way == "two moves":
        laptop.do("move", ["INBOX"], [1], ["Junk"])
        laptop.do("move", ["Junk"], [1], ["Archive"])
    else:
        laptop.do(way[:4], ["INBOX"], [1], ["Archive"])
        laptop.do("expunge", ["INBOX"], [1])
    pair[first].sync()
    if folded:
        laptop.sync()
        laptop.engine.checkpoint()
    world.sync(desktop, laptop)
    assert flags_in(laptop, "Archive") == flags_in(desktop, "Archive") == ["\\Flagged"]


def test_a_flag_that_the_mover_had_cleared_stays_cleared(world, pair):
    laptop, desktop = pair
    desktop.do("set_flags", ["INBOX"], [1], ["\\Seen"])
    world.sync(desktop, laptop)
    laptop.do("set_flags", ["INBOX"], [1], remove=["\\Seen"])
    laptop.do("move", ["INBOX"], [1], ["Archive"])
    laptop.engine.checkpoint()
    laptop.engine.checkpoint()
    world.sync(desktop, laptop)
    assert flags_in(laptop, "Archive") == flags_in(desktop, "Archive") == [""]


# Undelete


def test_undelete_goes_by_time_and_leaves_moves_alone(world, pair):
    laptop, _ = pair
    for label in ("early", "late"):
        laptop.do("expunge", ["INBOX"], [laptop.append("INBOX", label, flags=["\\Deleted", "work"])])
        world.time += 3000
    laptop.do("move", ["INBOX"], [1], ["Archive"])
    laptop.sync()
    laptop.engine.checkpoint()
    newcomer = world.device("new")
    bring_back(newcomer, 3600)
    assert list(newcomer.view()["INBOX"].values()) == [(mail("late"), "work")]


def test_two_devices_that_undelete_make_one_message_and_it_outlives_collection(world, pair):
    laptop, desktop = pair
    laptop.do("expunge", ["INBOX"], [1])
    for _ in range(2):
        laptop.engine.collect()
        world.time += DAY
    desktop.sync()  # It has now agreed to the message's end.
    other = world.device("other")
    for device in (desktop, other):
        undelete.undelete(device.engine, 9 * DAY, None, True, None)
        device.engine.cache.fetch([1])
        device.link.online = False
        bring_back(device, 9 * DAY)
    desktop.link.online = other.link.online = True
    collect(world, laptop, desktop, other)
    assert world.device("new").holds("INBOX") == ["one"]
    assert bring_back(laptop, 99 * DAY).messages == []


# The log


@pytest.mark.parametrize("victim", range(4))
def test_a_checkpoint_survives_a_bad_bit_with_no_device_to_mend_it(world, pair, victim):
    pair[0].engine.checkpoint()
    objects = [
        (place, key)
        for place in (world.store.rows, world.store.blobs)
        for key in place
        if "checkpoint" in str(key)
    ]
    place, key = objects[victim]
    place[key] = flip(place[key], 50)
    newcomer = world.device("new")
    assert (newcomer.holds("INBOX"), newcomer.engine.problems.standing) == (["one"], [])
    assert [verify(newcomer).ok for _ in range(2)] == [False, True]


def test_a_damaged_checkpoint_that_an_old_store_brings_back_is_cleared_by_its_writer(world, pair):
    laptop = pair[0]
    laptop.engine.checkpoint()
    head = max(key for key in world.store.rows if key[1].endswith(".checkpoint"))
    damaged = flip(world.store.rows[head], 50)
    laptop.engine.checkpoint()
    laptop.sync()
    world.store.rows[head] = damaged
    assert [verify(laptop).ok for _ in range(2)] == [False, True]


def test_collection_keeps_a_replaced_pack_while_its_successor_is_missing(world):
    laptop = world.device("laptop", cache_size=0)
    for label in ("keep", "drop"):
        laptop.append("INBOX", label)
    laptop.sync()
    old = dict(world.store.blobs)
    laptop.do("expunge", ["INBOX"], [2])
    delete, laptop.link.delete_blobs = laptop.link.delete_blobs, lambda names: None
    collect(world, laptop)
    laptop.engine.cache.trim()
    world.store.blobs, laptop.link.delete_blobs = dict(old), delete
    with laptop.replica.writing() as tx:  # As when an old batch is read again.
        tx.db.execute("INSERT INTO pack VALUES (?, ?, 2, 0)", (min(old)[5:], len(old[min(old)])))
    laptop.engine.collect()
    assert old.items() <= world.store.blobs.items()
    verify(laptop)
    assert laptop.holds("INBOX") == ["keep"]


def test_scrubbing_keeps_to_its_budget_and_reaches_every_pack(world):
    laptop = world.device("laptop")
    for label in range(10):
        laptop.append("INBOX", label)
        laptop.sync()
    budget = laptop.engine.repair.scrubber._budget = 20_000
    name, read, get = (
        max(name for name in world.store.blobs if name.startswith("blob/")),
        [],
        laptop.link.get_blob,
    )
    world.store.blobs[name] = flip(world.store.blobs[name], 50)
    laptop.link.get_blob = lambda *request: read.append(data := get(*request)) or data
    for hour in range(1, 24 * 9):
        world.time += 3600
        while not laptop.engine.problems.standing and laptop.engine.repair.scrubber.step():
            assert sum(map(len, read)) <= budget * (hour / 24 + 1)
    assert laptop.engine.problems.standing == [problems.MESSAGES]


# The replica


def harm(device, table):
    """Flip a bit in the first page of a table."""
    ((page,),) = device.query("SELECT rootpage FROM sqlite_master WHERE name = ?", table) or [(1,)]
    device.replica.close()
    path = device.directory / "replica.db"
    path.write_bytes(flip(path.read_bytes(), (page - 1) * 8192 + 200))


TABLES = ["meta", "ledger", "queue", "record", "folder", "mailbox", "entry", "gone", "message", "pack"]
REPLACEABLE = ["chunk", "summary", "summary_header", "entry_by_id", "search_text", "search_trigram_data"]


@pytest.mark.parametrize("table", ["the schema", *TABLES, *REPLACEABLE])
def test_unsent_work_survives_a_bad_page_in_any_table(world, pair, table):
    laptop, desktop = pair
    laptop.append("INBOX", "two")
    laptop.sync()
    laptop.do("create", "Work")
    laptop.append("Work", "unsent", flags=["\\Draft"])
    laptop.do("move", ["INBOX"], [1], ["Work"])
    laptop.do("set_flags", ["INBOX"], [2], ["\\Seen"])
    expected, numbered = laptop.view(), laptop.mailboxes()
    harm(laptop, table)
    laptop.start()
    laptop.replica.mending(laptop.replica.check)
    laptop.engine.mend()
    world.sync(laptop, desktop)
    assert laptop.view() == desktop.view() == expected
    assert laptop.engine.problems.standing == [problems.REPLICA]
    assert (laptop.mailboxes() == numbered) == (table in REPLACEABLE)
    assert set(laptop.mailboxes().values()).isdisjoint(numbered.values()) == (table not in REPLACEABLE)
    assert bool(list(laptop.directory.glob("*.damaged-*"))) == (table not in REPLACEABLE)
    assert verify(laptop).ok


def test_a_damaged_replica_takes_no_write(pair):
    laptop = pair[0]
    harm(laptop, "chunk")
    laptop.start()
    with pytest.raises(ReplicaDamaged):
        laptop.replica.check()
    with pytest.raises(ReplicaDamaged):
        laptop.do("create", "Work")


def test_the_sync_thread_outlives_an_error_in_telling_of_an_error(pair):
    laptop, told = pair[0], threading.Event()

    def fail():
        told.set()
        raise RuntimeError

    laptop.link.online = False
    worker = Worker(laptop.engine, laptop.link, Options(poll=0.01), fail)
    worker.start()
    worker.poke()
    assert told.wait(60)
    laptop.link.online = True
    assert worker.submit(lambda: worker.exchange() or "alive").result(60) == "alive"
    worker.stop(60)


@ensureDeferred
async def test_a_sound_replica_verifies_after_the_search_index_has_merged(account):
    for number in range(12):
        await append(account, "INBOX", mail(f"number{number}"))
        await index_all(account)
        account.peek(lambda r: r.db.execute("SELECT count(*) FROM search_trigram('num')").fetchall())
    await account.write(
        lambda w: w.db.execute("INSERT INTO search_trigram (search_trigram) VALUES ('optimize')").rowcount
    )
    assert (await account.verify()).ok
    assert account.problems() == []


# The clock


@pytest.mark.parametrize("by_the_first_release", [False, True])
def test_a_clock_past_2106_leaves_every_uidvalidity_in_32_bits(
    world, pair, monkeypatch, by_the_first_release
):
    laptop = pair[0]
    now, before, world.time = world.time, laptop.mailboxes(), 5e9
    with monkeypatch.context() as patch:
        if by_the_first_release:
            patch.setattr(numbering, "_LATEST_CLOCK", 1 << 62)
        laptop.do("create", "Then")
    laptop.append("Then", "two")
    world.time = now + 60
    laptop.replica.close()
    laptop.start()
    laptop.do("create", "Now")
    world.sync(*pair)
    for device in (*pair, world.device("new")):
        assert max(device.mailboxes().values()) < 1 << 31
        assert device.holds("Then") == ["two"]
    assert before.items() <= laptop.mailboxes().items()


# Mixed versions


def send_raw(device, *operation):
    with device.replica.writing() as tx:
        tx.enqueue(
            msgspec.msgpack.encode([[tx.stamp() if field == "STAMP" else field for field in operation]])
        )
    device.sync()


def in_checkpoints(world, device):
    parts = (
        device.engine.sealer.open(n, part, list[bytes])
        for n, part in world.store.blobs.items()
        if "checkpoint" in n
    )
    return b"".join(group for part in parts for group in part)


def test_unknown_fields_survive_a_checkpoint_for_as_long_as_their_operation_stands(world, pair):
    later, this = pair
    send_raw(later, 8, "STAMP", "space", "key", b"value", "a later field")
    this.sync()
    this.engine.checkpoint()
    assert b"a later field" in in_checkpoints(world, this)
    this.do("put_record", "space", "key", None)
    this.sync()
    this.engine.checkpoint()
    assert b"a later field" not in in_checkpoints(world, this)


@pytest.mark.parametrize("operation", [(99, "STAMP"), (3, "not a list")])
def test_an_operation_that_is_too_new_says_upgrade_and_changes_nothing(world, pair, operation):
    later, this = pair
    send_raw(later, *operation)
    before = world.store.snapshot()
    with pytest.raises(NewerFormat, match="upgrade Hashpost"):
        this.sync()
    assert world.store.snapshot() == before


def test_nothing_is_written_above_the_lowest_level(world, pair):
    class Newer(Put, tag=8):
        level: ClassVar[int] = 2

    laptop, old = pair[0], "0" * 16
    laptop.do("put_record", devices.SPACE, old, msgspec.msgpack.encode({"name": "old", "active": 1}))
    with pytest.raises(Invalid, match="too old"):
        laptop.do("emit", Newer("", "space", "key", b""))
    with laptop.replica.writing() as tx:
        devices.forget(tx, old)
        assert tx.level() == levels.LEVEL
        tx.emit(Newer("", "space", "key", b""))


def test_a_rebuild_with_too_little_room_changes_nothing(pair, monkeypatch):
    laptop = pair[0]
    laptop.append("INBOX", "unsent")
    harm(laptop, "entry_by_id")
    laptop.start()
    with monkeypatch.context() as patch, pytest.raises(DiskFull, match="needs 1 MiB"):
        patch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=100_000))
        laptop.replica.mending(laptop.replica.check)
    # The disk fills all the same, part of the way through.
    with monkeypatch.context() as patch, pytest.raises(DiskFull):
        copy = Rebuild._copy_the_rest

        def fill_up(rebuild, tx, has_files):
            assert not list(laptop.directory.glob("*.new-wal"))
            tx.db.execute("PRAGMA max_page_count = 1")
            tx.set_meta("filler", bytes(1 << 20))
            copy(rebuild, tx, has_files)

        patch.setattr(Rebuild, "_copy_the_rest", fill_up)
        laptop.replica.mend()
    laptop.replica.mend()
    assert laptop.holds("INBOX") == ["one", "unsent"]


def test_a_restored_replica_that_is_damaged_too_repeats_no_uid(pair):
    laptop = pair[0]
    before = laptop.mailboxes()
    harm(laptop, "entry_by_id")
    for path in laptop.directory.iterdir():
        path.chmod(0o600)  # As a restore does, this changes the witness.
    laptop.start()
    assert set(laptop.mailboxes().values()).isdisjoint(before.values())


def test_a_long_upload_shows_other_devices_no_strays_and_no_entry_without_a_body(world, pair, monkeypatch):
    laptop, desktop = pair
    monkeypatch.setattr(packs, "PACK_MEMBERS", 2)
    for label in range(6):
        laptop.append("INBOX", label)
    put, seen = laptop.link.put_blob, []

    def look_first(name, data):
        if name.startswith("blob/"):
            desktop.sync()
            seen.append((len(desktop.uids("INBOX")), health.omissions(desktop.engine, ask_the_store=True)))
        put(name, data)

    laptop.link.put_blob = look_first
    laptop.sync()
    assert seen == [(1, []), (3, []), (5, [])]


# Backups


def restore_into(device, path):
    with closing(LocalStore(path)) as store:
        scratch = tempfile.mkdtemp(dir=path.parent)
        return restoring.restore(device.engine, store.space("space"), Path(scratch), bytes(32), False, quiet)


def test_a_backup_repairs_a_message_that_was_undeleted_since(world, tmp_path):
    laptop = world.device("laptop", cache_size=0)
    laptop.append("INBOX", "one")
    saving.save(laptop.engine, "space", {}, tmp_path / "backup", quiet)
    laptop.do("expunge", ["INBOX"], [1])
    bring_back(laptop)
    world.store.blobs.clear()
    assert restore_into(laptop, tmp_path / "backup").repaired == 1
    assert laptop.holds("INBOX") == ["one"]


def test_a_backup_that_was_cut_short_gives_its_mail_and_says_so(world, pair, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(saving._Saving, "_checkpoint", None)
        saving.save(pair[0].engine, "space", {}, tmp_path / "backup", quiet)
    world.store.restore(({}, {}))
    new = world.device("new")
    assert not restore_into(new, tmp_path / "backup").complete
    assert new.holds("Recovered") == ["one"]
