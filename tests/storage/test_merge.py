"""What two devices end up with when they act without knowing of each other."""

import shutil

import pytest

from storage.errors import AlreadyExists, Invalid, NewerFormat, NoSuchMailbox
from storage.replica import operations, schema
from storage.replica.dump import dump
from tests.storage.simulation.device import DAY


@pytest.fixture
def pair(world):
    laptop, desktop = world.device("laptop"), world.device("desktop")
    laptop.do("create", "Work")
    laptop.append("Work", "old")
    world.sync(laptop, desktop)
    return laptop, desktop


def test_mail_added_to_a_deleted_folder_brings_it_back(world, pair):
    laptop, desktop = pair
    laptop.append("Work", "new")
    world.time += 10
    desktop.do("delete", ["Work"])
    world.sync(*pair)
    assert laptop.holds("Work") == desktop.holds("Work") == ["new"]
    desktop.do("expunge", ["Work"], desktop.uids("Work"))
    world.sync(*pair)
    assert laptop.holds("Work") == desktop.holds("Work") == []


def test_two_folders_made_with_one_name_merge(world, pair):
    for device, label in zip(pair, "xy", strict=True):
        device.do("create", "Trip")
        device.append("Trip", label)
    before = [device.mailboxes()["Trip"] for device in pair]
    world.sync(*pair)
    assert [device.holds("Trip") for device in pair] == [["x", "y"], ["y", "x"]]
    assert [device.mailboxes()["Trip"] for device in pair] == before
    pair[0].do("rename", "Trip", "Tour")
    world.sync(*pair)
    assert pair[1].mailboxes()["Tour"] == before[1]
    assert "Trip" not in pair[1].mailboxes()


def test_the_same_move_on_both_makes_one_message(world, pair):
    for device in pair:
        device.do("move", ["Work"], [1], ["Archive"])
    world.sync(*pair)
    assert [device.holds("Archive") for device in pair] == [["old"], ["old"]]


def test_a_move_outlives_an_expunge(world, pair):
    laptop, desktop = pair
    laptop.do("move", ["Work"], [1], ["Archive"])
    desktop.do("expunge", ["Work"], [1])
    world.sync(*pair)
    assert desktop.holds("Archive") == ["old"]


def test_each_flag_has_its_own_last_writer(world, pair):
    laptop, desktop = pair
    laptop.do("set_flags", ["Work"], [1], add=["\\Seen", "Urgent"])
    world.time += 1
    desktop.do("set_flags", ["Work"], [1], add=["\\flagged", "urgent"])
    desktop.do("set_flags", ["Work"], [1], remove=["URGENT"])
    world.sync(*pair)
    assert [flags for device in pair for _, flags in device.view()["Work"].values()] == [
        "\\Flagged \\Seen"
    ] * 2


def test_a_slow_clock_still_overrides_what_it_has_seen(world, pair):
    laptop, desktop = pair
    world.time += DAY
    laptop.do("set_flags", ["Work"], [1], add=["\\Seen"])
    world.sync(*pair)
    world.time -= DAY
    desktop.do("set_flags", ["Work"], [1], remove=["\\Seen"])
    world.sync(*pair)
    assert [flags for _, flags in laptop.view()["Work"].values()] == [""]


def test_a_token_files_a_message_once_across_devices(world, pair):
    for device in pair:
        assert device.append("INBOX", "letter", token=b"id") == 1
    world.sync(*pair)
    assert pair[0].append("INBOX", "letter", token=b"id") is None
    assert [device.holds("INBOX") for device in pair] == [["letter"], ["letter"]]


def test_operations_apply_in_any_order_and_twice(world, pair):
    laptop, _ = pair
    laptop.append("INBOX", "a")
    laptop.append("INBOX", "b", flags=["\\Draft"])
    laptop.do("set_flags", ["INBOX"], [2], add=["\\Seen"], remove=["\\Draft"])
    laptop.do("move", ["INBOX"], [1], ["Work"])
    laptop.do("rename", "Work", "Jobs")
    laptop.sync()
    rows = laptop.engine.sealer
    batches = [rows.open(f"log/{key}", row, dict) for (_, key), row in sorted(world.store.rows.items())]
    groups = [group for batch in batches for group in batch["operations"]]
    other = world.device("other", sync=False)
    with other.replica.writing() as tx:
        tx.set_meta("ready", 1)
    for group in groups[::-1] + groups:
        other.replica.merge([group], other.replica.ledger())
    other.engine.downloader.describe(lambda: None)
    assert other.view() == laptop.view()


def test_a_checkpoint_keeps_the_order_of_a_mailbox(world, pair):
    laptop, _ = pair
    for label in "cab":
        laptop.append("INBOX", label)
    laptop.do("move", ["Work"], [1], ["INBOX"])
    laptop.engine.checkpoint()
    with laptop.replica.reading() as reader:
        assert sum(isinstance(op, operations.Add) for op in dump(reader.db)) == 1
    assert world.device("new").holds("INBOX") == ["c", "a", "b", "old"]


@pytest.mark.parametrize(
    ("deed", "error"),
    [
        (("create", "inbox"), AlreadyExists),
        (("create", "a//b"), Invalid),
        (("create", "a\r\nb"), Invalid),
        (("rename", "Work", "Sent"), AlreadyExists),
        (("rename", "Nowhere", "Else"), NoSuchMailbox),
        (("delete", ["INBOX"]), Invalid),
        (("set_flags", ["Work"], [1], ["two words"]), Invalid),
        (("set_flags", ["Work"], [1], ["\\Recent"]), Invalid),
        (("copy", ["Work"], [1], 12345), NoSuchMailbox),
    ],
)
def test_refusals(pair, deed, error):
    with pytest.raises(error):
        pair[0].do(*deed)


def test_renaming_takes_children_along_but_not_those_of_inbox(pair):
    laptop = pair[0]
    for name in ("Work/2026", "Workshop", "INBOX/sub"):
        laptop.do("create", name)
    laptop.append("INBOX", "x")
    laptop.do("rename", "Work", "Jobs")
    laptop.do("rename", "inbox", "Old")
    assert {"Jobs", "Jobs/2026", "Workshop", "INBOX/sub", "INBOX", "Old"} <= set(laptop.mailboxes())
    assert (laptop.holds("INBOX"), laptop.holds("Old")) == ([], ["x"])


class TestACopiedReplica:
    """However a replica goes back in time, it never repeats a (UIDVALIDITY, UID) pair."""

    def test_reopening_keeps_every_uidvalidity(self, pair):
        laptop = pair[0]
        before = laptop.mailboxes()
        for stop in (laptop.kill, lambda: laptop.replica.close()):
            stop()
            laptop.start()
            laptop.sync()
            assert laptop.mailboxes() == before

    def test_a_rebuild_within_the_same_second_gets_higher_values(self, pair):
        laptop = pair[0]
        before = laptop.mailboxes()
        laptop.replica.close()
        (laptop.directory / "replica.db").unlink()
        laptop.start()
        laptop.sync()
        assert min(laptop.mailboxes().values()) > max(before.values())
        assert laptop.holds("Work") == ["old"]

    @pytest.mark.parametrize("deed", [("append", "INBOX", "later"), ("do", "create", "Later")])
    def test_a_live_backup_restored_after_a_crash_is_noticed_without_the_store(self, pair, deed):
        laptop = pair[0]
        before = laptop.mailboxes()
        backup = {path: path.read_bytes() for path in laptop.directory.glob("replica.db*")}
        getattr(laptop, deed[0])(*deed[1:])
        laptop.kill()
        for path, data in backup.items():
            path.write_bytes(data)
        laptop.start()
        assert set(laptop.mailboxes().values()).isdisjoint(before.values())

    def test_a_restored_directory_is_noticed_without_the_store(self, pair, tmp_path):
        laptop = pair[0]
        laptop.append("INBOX", "not yet uploaded")
        before = laptop.mailboxes()
        laptop.replica.close()
        shutil.copytree(laptop.directory, tmp_path / "backup")
        shutil.copytree(tmp_path / "backup", laptop.directory, dirs_exist_ok=True)
        laptop.start()
        assert set(laptop.mailboxes().values()).isdisjoint(before.values())
        laptop.sync()
        pair[1].sync()
        assert pair[1].holds("INBOX") == ["not yet uploaded"]

    @pytest.mark.parametrize("folded", [False, True])
    @pytest.mark.parametrize("author", [0, 1])
    def test_a_snapshot_that_keeps_the_witness_is_noticed_in_the_log(
        self, world, pair, monkeypatch, author, folded
    ):
        laptop, desktop = pair
        before = laptop.mailboxes()
        laptop.replica.close()
        snapshot = (laptop.directory / "replica.db").read_bytes()
        laptop.start()
        pair[author].append("INBOX", "after the snapshot")
        world.sync(*pair)
        if folded:
            desktop.engine.checkpoint()
        laptop.replica.close()
        (laptop.directory / "replica.db").write_bytes(snapshot)
        monkeypatch.setattr("storage.replica.lineage.is_original", lambda reader, directory: True)
        laptop.start()
        assert laptop.mailboxes() == before
        laptop.sync()
        assert set(laptop.mailboxes().values()).isdisjoint(before.values())
        assert laptop.holds("INBOX") == ["after the snapshot"]


def test_a_replica_of_a_newer_format_is_left_untouched(pair):
    laptop = pair[0]
    with laptop.replica.writing() as tx:
        tx.db.execute(f"PRAGMA user_version = {schema.VERSION + 1}")
    laptop.replica.close()
    before = {path: path.read_bytes() for path in laptop.directory.iterdir()}
    with pytest.raises(NewerFormat):
        laptop.start()
    assert {path: path.read_bytes() for path in laptop.directory.iterdir()} == before
