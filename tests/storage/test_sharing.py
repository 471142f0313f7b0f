"""Bursts of small writes, which only the journal has until their commit. Replicas are driven by hand."""

import errno
import os
import random
import resource
import signal
import threading
from contextlib import contextmanager, suppress

import pytest

from storage.errors import DiskFull, TooLarge
from storage.replica import bodies, journal, messages, schema, sharing, summaries
from storage.replica.database import PAGE_SIZE, Sight
from storage.sync import problems
from tests.storage.simulation.device import mail, sweep
from tests.storage.test_bodyfiles import large, shown
from tests.storage.test_hostile_store import flip

TABLES = [*schema.STATE, *summaries.TABLES, "chunk", "bodyfile", "unindexed"]


@pytest.fixture(autouse=True)
def always_a_burst(monkeypatch):
    monkeypatch.setattr(sharing, "BURST", 0)


@pytest.fixture
def laptop(world):
    return world.device("laptop")


def append(device, data, name="INBOX"):
    mailbox, draft = device.mailboxes()[name], messages.prepare(data, device.replica.bodies)
    with device.replica.writing(small=True) as writer:
        return writer.append(mailbox, draft)


def burst(device):
    """Returns the bodies, of which the first is then flagged."""
    sent = [mail("one"), large("two"), mail("three")]
    uids, inbox = [append(device, data) for data in sent], device.mailboxes()["INBOX"]
    with device.replica.writing(small=True) as writer:
        writer.set_flags(inbox, uids[:1], ["\\Flagged"])
    assert committed(device) < len(device.rows())
    return sent


def committed(device):
    with device.replica.reading(Sight.APART) as reader:
        return reader.db.execute("SELECT count(*) FROM entry").fetchone()[0]


def everything(device):
    found = {table: device.query(f"SELECT * FROM {table}") for table in TABLES}
    return found | {"meta": [row for row in found["meta"] if row[0] not in ("witness", sharing.REACHED)]}


def crash(device, accident=lambda: None):
    device.kill()
    accident()
    device.start()


def spoil(device, page):
    with open(device.directory / "replica.db", "r+b") as file:
        file.seek((page - 1) * PAGE_SIZE + 200)
        file.write(b"harm")


@contextmanager
def no_room(size):
    """No file can be written past that size."""
    before, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("seed", range(3))
def test_a_crash_or_a_failed_write_changes_no_row(world, laptop, seed, monkeypatch):
    monkeypatch.setattr(journal, "SIZE", 64 << 10)  # So that it fills, and old records lie behind new ones.
    chance, redone = random.Random(seed), 0
    for step in range(80):
        world.time += 1
        name = chance.choice(["INBOX", "Archive"])
        mailbox, uids = laptop.mailboxes()[name], laptop.uids(name)
        some, flags = sorted(chance.sample(uids, min(len(uids), 3))), [chance.choice(["\\Seen", "a", "B"])]
        deed = chance.choice(["append"] * 4 + ["flag"] * 4 + ["large", "sweep", "expunge", "sync"])
        if deed in ("append", "large"):
            append(laptop, large(step, 99_000) if deed == "large" else mail(step), name)
        elif deed == "sync":
            laptop.sync()
        else:
            with laptop.replica.writing(small=True) as writer:
                if deed == "flag":
                    writer.set_flags(mailbox, some, *chance.sample([flags, []], 2), chance.random() < 0.2)
                else:
                    sweep(writer, mailbox, some, flags) if deed == "sweep" else writer.expunge(mailbox, some)
        if (roll := chance.random()) < 0.3:
            before = everything(laptop)
            redone += committed(laptop) < len(laptop.rows())
            if roll < 0.15:
                crash(laptop)
            else:
                with suppress(TooLarge), laptop.replica.writing(small=True) as writer:
                    writer.append(mailbox, messages.prepare(mail("refused")))
                    writer.set_flags(mailbox, uids, [f"k{number}" for number in range(9999)])
            assert everything(laptop) == before
    assert redone > 3 and not laptop.replica.was_rebuilt and laptop.engine.problems.standing == []
    laptop.sync()
    assert world.device("desktop").view() == laptop.view()


def test_a_snapshot_has_what_is_owed_and_waits_for_no_long_write(laptop):
    burst(laptop)
    with laptop.replica.reading(Sight.EARLIER) as reader:
        assert reader.uids(laptop.mailboxes()["INBOX"]) == []
    counts = []
    count = threading.Thread(target=lambda: counts.append(laptop.replica.queue_end() and committed(laptop)))
    with laptop.replica.unless_busy():  # As one has it that is about to begin.
        count.start()
        count.join(30)
        assert counts == [3]


def test_only_a_burst_is_journaled(laptop, monkeypatch):
    monkeypatch.setattr(sharing, "BURST", 2)
    monkeypatch.setattr(sharing, "GAP", 3600)
    assert [append(laptop, mail(n)) and committed(laptop) for n in range(5)] == [1, 2, 2, 2, 2]
    monkeypatch.setattr(sharing, "GAP", 0)
    laptop.sync()
    assert [append(laptop, mail(n)) and committed(laptop) for n in range(4)] == [6, 7, 8, 9]


def test_the_journal_is_sealed_and_goes_after_the_burst(laptop, monkeypatch):
    path = laptop.directory / journal.FILE
    for end in (laptop.replica.tidy, laptop.replica.close):
        burst(laptop)
        assert b"three" not in path.read_bytes() and path.stat().st_mode & 0o077 == 0
        monkeypatch.setattr(sharing, "_QUIET", -1)
        end()
        assert not list(laptop.directory.glob("journal*"))
    laptop.start()
    assert len(laptop.holds("INBOX")) == 6


def test_each_record_is_synced_before_its_write_returns(laptop, monkeypatch):
    """A power cut leaves the journal as it was at its last sync."""
    path, synced = laptop.directory / journal.FILE, []
    monkeypatch.setattr(journal.files, "sync_data", lambda descriptor: synced.append(path.read_bytes()))
    burst(laptop)
    before = everything(laptop)
    crash(laptop, lambda: path.write_bytes(synced[-1]))
    assert everything(laptop) == before


def test_no_flipped_bit_in_the_journal_costs_anything(laptop):
    burst(laptop)
    before, chance = everything(laptop), random.Random(0)
    laptop.kill()
    path = laptop.directory / journal.FILE
    whole, key = path.read_bytes(), laptop.keys.subkey("replica")
    records = journal.Journal(path, key).read()
    assert len(records[0]) == 4
    for at in [*range(40), *chance.sample(range(len(whole.rstrip(b"\0"))), 200)]:
        path.write_bytes(flip(whole, at))
        assert journal.Journal(path, key).read() == records
    laptop.start()
    assert everything(laptop) == before


@pytest.mark.parametrize("left", [0, 8192])
def test_the_loss_of_the_journal_is_told_and_no_uid_is_used_again(world, laptop, left):
    sent, numbered = burst(laptop), laptop.mailboxes()
    crash(laptop, lambda: os.truncate(laptop.directory / journal.FILE, left))
    assert laptop.engine.problems.standing == [problems.REPLICA]
    assert set(laptop.mailboxes().values()).isdisjoint(numbered.values())
    laptop.sync()
    laptop.engine.fill_cache()
    assert shown(laptop) == {"Recovered": [sent[1]], **({"INBOX": sent[:1]} if left else {})}


@pytest.mark.parametrize("bad", [[0], [1], [0, 1]])
def test_one_bad_sector_costs_nothing_and_a_lost_record_is_told(laptop, monkeypatch, bad):
    for name, label in [("INBOX", "one"), ("INBOX", "two"), ("Archive", "three")]:
        append(laptop, mail(label), name)
    numbered, pread = laptop.mailboxes(), os.pread

    def failing(descriptor, size, at):
        if at // 4096 in bad:
            raise OSError(errno.EIO, "a bad sector")
        return pread(descriptor, size, at)

    crash(laptop, lambda: monkeypatch.setattr(journal.os, "pread", failing))
    lost = len(bad) == 2
    assert laptop.holds("INBOX") + laptop.holds("Archive") == ["one", "two", "three"][lost:]
    assert laptop.engine.problems.standing == [problems.REPLICA] * lost
    assert (laptop.mailboxes()["INBOX"] != numbered["INBOX"]) == lost


def test_a_rebuild_hides_a_message_later_than_all_that_clients_were_told(laptop):
    laptop.append("INBOX", "one")
    laptop.sync()
    with laptop.replica.writing() as writer:
        bodies.drop(writer.db, [1])
    ((page,),) = laptop.query("SELECT rootpage FROM sqlite_master WHERE name = 'summary_sort'")
    laptop.replica.close()
    laptop.start()
    inbox = laptop.mailboxes()["INBOX"]
    for flag in "abc":
        with laptop.replica.writing(small=True) as writer:
            writer.set_flags(inbox, [1], [flag])
    ((told,),) = laptop.query("SELECT modseq FROM entry")
    spoil(laptop, page)
    laptop.replica.mending(laptop.replica.check)
    ((hidden,),) = laptop.query("SELECT modseq FROM vanished WHERE mailbox = ?", inbox)
    assert hidden > told
    laptop.sync()
    assert [row.flags for _, row in laptop.rows()] == ["a b c"]


def test_a_rebuild_does_not_hide_the_loss_of_the_last_record(laptop):
    laptop.append("INBOX", "one")
    laptop.sync()
    with laptop.replica.writing() as writer:
        bodies.drop(writer.db, [1])
    ((page,),) = laptop.query("SELECT rootpage FROM sqlite_master WHERE name = 'summary_sort'")
    numbered = laptop.mailboxes()
    for label in ("two", "three"):
        append(laptop, mail(label))
    crash(laptop, lambda: (spoil(laptop, page), os.truncate(laptop.directory / journal.FILE, 8192)))
    laptop.sync()
    assert sorted(laptop.holds("INBOX")) == ["one", "two"]
    assert laptop.mailboxes()["INBOX"] != numbered["INBOX"]


@pytest.mark.parametrize("accident", ["deleted", "restored"])
def test_the_journal_outlives_its_database(world, laptop, accident):
    laptop.replica.close()
    old = (laptop.directory / "replica.db").read_bytes()
    laptop.start()
    laptop.append("Archive", "in between")
    laptop.sync()
    sent, numbered = burst(laptop), laptop.mailboxes()
    laptop.kill()
    for path in laptop.directory.glob("replica.db*"):
        path.unlink()
    if accident == "restored":
        (laptop.directory / "replica.db").write_bytes(old)
    laptop.start()
    laptop.sync()
    laptop.engine.fill_cache()
    assert set(laptop.mailboxes().values()).isdisjoint(numbered.values())
    for device in (laptop, world.device("desktop")):
        assert shown(device) == {"INBOX": sorted(sent), "Archive": [mail("in between")]}
        assert sorted(row.flags for _, row in device.rows()) == ["", "", "", "\\Flagged"]


@pytest.mark.parametrize("crashed", [False, True])
@pytest.mark.parametrize("table", ["gone", "search_text"])
def test_what_is_owed_outlives_a_rebuild(world, laptop, table, crashed):
    ((page,),) = laptop.query("SELECT rootpage FROM sqlite_master WHERE name = ?", table)
    laptop.replica.close()
    laptop.start()
    sent, rows = burst(laptop), laptop.rows()
    spoil(laptop, page)
    if crashed:
        crash(laptop)
    laptop.replica.mending(laptop.replica.check)
    laptop.engine.mend()
    laptop.sync()
    laptop.engine.fill_cache()
    assert laptop.engine.problems.standing == [problems.REPLICA]
    assert (laptop.rows() == rows) == (table == "search_text")
    assert shown(laptop) == shown(world.device("desktop")) == {"INBOX": sorted(sent)}


def test_what_is_owed_is_read_on_a_full_disk_and_committed_when_there_is_room(world, laptop):
    sent, inbox = burst(laptop), laptop.mailboxes()["INBOX"]
    with no_room((laptop.directory / "replica.db-wal").stat().st_size):
        for _ in range(2):
            with laptop.replica.reading() as reader:
                nums = [row.message for row in reader.rows(inbox)]
                assert [reader.content(num) for num in nums] == sent
                with pytest.raises(DiskFull):
                    laptop.append("INBOX", "within a read")
            with pytest.raises(DiskFull):
                append(laptop, mail("refused"))
        assert committed(laptop) == 0
    assert append(laptop, mail("four")) == 4
    assert committed(laptop) == 4
    crash(laptop)
    assert laptop.holds("INBOX") == ["one", "two", "three", "four"]


def test_a_crashed_replica_opens_whole_on_a_full_disk(laptop):
    sent = burst(laptop)
    laptop.kill()
    with no_room(5 * PAGE_SIZE):
        laptop.start()
        assert (shown(laptop), committed(laptop)) == ({"INBOX": sorted(sent)}, 0)
        laptop.replica.close()
    laptop.start()
    assert (shown(laptop), committed(laptop)) == ({"INBOX": sorted(sent)}, 3)


def test_a_journal_that_cannot_be_written_gives_way_to_a_commit(laptop):
    (laptop.directory / journal.FILE).mkdir()
    assert [append(laptop, mail(n)) and committed(laptop) for n in range(3)] == [1, 2, 3]
