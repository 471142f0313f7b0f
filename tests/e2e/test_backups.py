"""`backup`, `restore` and `undelete`, and sharing a store with the first release."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from storage.names import space_of
from tests import stores
from tests.daemon import PASSWORD, Daemon, free_port
from tests.e2e.devices import message, new_name, running, session, settings_for
from tests.e2e.test_accidents import MAIL, SMALL_CACHE, advised, expunge, fill, flipped, objects
from tests.released import program
from tests.released.make import snapshot


def organise(daemon, name):
    fill(daemon, MAIL[:12], name)
    with session(daemon, name) as client:
        for folder in ("Work", "Work/Büro", "Empty"):
            client.create_folder(folder)
        client.add_flags([1, 2, 3], ["\\Seen", "$Label1"])
        client.move([2], "Work")
        client.copy([3, 4], "Work/Büro")
    daemon.run("sync", name, password=PASSWORD)


def unordered(view):
    """What a client sees, but for the order and the ids of messages."""
    return {
        folder: sorted(str(one | {"id": None}) for one in facts["messages"]) for folder, facts in view.items()
    }


@pytest.mark.parametrize(
    ("kind", "secret"), [("local", "password"), ("seaweedfs", "code"), ("hosted", "password")]
)
def test_a_backup_gives_the_account_back_on_an_empty_machine(tmp_path, kind, secret):
    name, file = new_name(), tmp_path / "backup"
    settings = {} if kind == "local" else settings_for(kind)
    with Daemon(tmp_path / "old", cache_size=SMALL_CACHE, **settings) as old:
        created = old.create(name)
        organise(old, name)
        assert ("Last backup" in old.run("status").stdout) == (kind == "local")
        assert old.json("backup", name, file, password=PASSWORD)["added"] == 12
        packs = {row[2] for row in objects(file)[1] if row[2].startswith("blob/")}
        fill(old, MAIL[12:14], name)
        expunge(old, [5], name)
        again = old.json("backup", name, file, password=PASSWORD)
        assert (again["added"], again["messages"]) == (2, 13)
        assert len({row[2] for row in objects(file)[1] if row[2].startswith("blob/")} - packs) == 1
        assert old.json("status")["accounts"][0]["last_backup"]
        expected = snapshot(old, name)
    saved = file.read_bytes()
    assert b"The text of" not in saved and b"Work" not in saved and PASSWORD.encode() not in saved
    assert [path.name for path in tmp_path.glob("backup*")] == ["backup"]
    # The account goes on collecting from its earlier home.
    with Daemon(tmp_path / "new", cache_size=SMALL_CACHE, peers=settings.get("peers", {})) as new:
        assert "neither a password nor" in new.refused("restore", file, password="wrong")
        typed = PASSWORD if secret == "password" else created["recovery_code"].upper()
        said = new.run("restore", file, password=typed).stdout
        if secret == "code":
            new.run(*advised(said, "account recover"), password=[typed, PASSWORD])
        assert snapshot(new, name) == expected
        assert new.json("account", "show", name)["address"][:26] == created["address"][:26]
        assert new.json("verify", name, password=PASSWORD)["messages"] == 13
        assert len(new.json("device", "list", name, password=PASSWORD)) == 1
        assert new.json("restore", file, "--all", password=PASSWORD)["recovered"] == 1
        assert new.messages(name, "Recovered") == [MAIL[4]]
        new.run("status", "--check")
    assert file.read_bytes() == saved


def test_restoring_into_a_live_account_adds_what_is_missing_and_removes_nothing(tmp_path):
    file = tmp_path / "backup"
    with Daemon(tmp_path, grace=0) as daemon:
        daemon.create("alice")
        organise(daemon, "alice")
        assert advised(daemon.run("status").stdout, "backup") == ["backup", "alice", "FILE"]
        daemon.run("backup", "alice", file, password=PASSWORD)
        with session(daemon, "alice") as client:
            client.append("INBOX", message("later"))
            client.move([6], "Archive")
            client.add_flags([7], ["\\Flagged"])
            expected = unordered(snapshot(daemon, "alice"))
            client.delete_folder("Work/Büro")
            client.delete_folder("Empty")
        expunge(daemon, [1, 8])
        daemon.run("sync", "alice", password=PASSWORD)
        daemon.run("account", "passwd", "alice", password=[PASSWORD, "new"])
        assert [daemon.json("restore", file, password=PASSWORD)["restored"] for _ in range(2)] == [4, 0]
        assert "wrong account name or password" in daemon.refused("sync", "alice", password=PASSWORD)
        daemon.run("account", "passwd", "alice", password=["new", PASSWORD])
        assert unordered(snapshot(daemon, "alice")) == expected


@pytest.mark.parametrize("office", ["has the account", "is new to it"])
def test_a_post_office_wants_the_present_password_too(tmp_path, office):
    name, file, hosted = new_name(), tmp_path / "backup", settings_for("hosted")
    daemon = Daemon(tmp_path, **(hosted if office == "has the account" else {}))
    with daemon:
        daemon.create(name)
        fill(daemon, MAIL[:2], name)
        daemon.run("backup", name, file, password=PASSWORD)
        expunge(daemon, [1], name)
        daemon.run("account", "passwd", name, password=[PASSWORD, "new"])
    daemon.configure(**hosted)
    with daemon:
        assert "present password" in daemon.refused("restore", file, password=PASSWORD)
        if office == "is new to it":
            refusal = daemon.refused("restore", file, password=[PASSWORD, "new"])
            daemon.run(*advised(refusal, "store reseed"), password="new")
        daemon.run("restore", file, password=[PASSWORD, "new"])
        assert sorted(daemon.messages(name, password="new")) == sorted(MAIL[:2])
        assert "wrong account name or password" in daemon.refused("sync", name, password=PASSWORD)


def test_a_backup_is_never_written_over_something_else_and_outlives_damage(tmp_path):
    file = tmp_path / "backup"
    (tmp_path / "notes").write_text("my notes\n" * 50)
    with closing(sqlite3.connect(tmp_path / "other.db")) as db:
        db.execute("CREATE TABLE notes (text)")
    with Daemon(tmp_path / "old") as old:
        old.create("alice")
        old.create("bob")
        fill(old)
        old.run("backup", "bob", tmp_path / "bob's", password=PASSWORD)
        shutil.copy(old.data_dir / "store.sqlite", tmp_path / "a store")
        for other in ("notes", "other.db", "bob's", "a store"):
            before = (tmp_path / other).read_bytes()
            assert "another file" in old.refused("backup", "alice", tmp_path / other, password=PASSWORD)
            assert (tmp_path / other).read_bytes() == before
        assert "does not exist" in old.refused("backup", "alice", tmp_path / "unmounted/b", password=PASSWORD)
        assert "not a Hashpost backup" in old.refused("restore", tmp_path / "notes", password=PASSWORD)
        assert "--account" in old.refused("restore", tmp_path / "a store", password=PASSWORD)
        assert (
            old.json("restore", tmp_path / "a store", "--account", "alice", password=PASSWORD)["restored"]
            == 0
        )
        old.run("backup", "alice", file, password=PASSWORD)
        largest = max((row[2] for row in objects(file)[2]), key=len)
        file.write_bytes(flipped(data := file.read_bytes(), data.index(largest[100:120])))
        assert old.json("backup", "alice", file, password=PASSWORD)["added"] == 1
    file.write_bytes(flipped(file.read_bytes(), 3))
    with Daemon(tmp_path / "new") as new:
        new.run("restore", file, password=PASSWORD)
        assert new.messages("alice") == MAIL


def test_mail_and_folders_deleted_on_one_device_come_back_on_another(tmp_path):
    with running(tmp_path, 2, **settings_for("seaweedfs")) as (laptop, desktop):
        laptop.create("alice")
        organise(laptop, "alice")
        with session(laptop, "alice") as client:
            client.append("INBOX", message("never uploaded before"))
            expected = unordered(snapshot(laptop, "alice"))
            for folder in ("Work/Büro", "Work", "Empty"):
                client.delete_folder(folder)
        expunge(laptop, [1, 13])
        laptop.run("sync", "alice", password=PASSWORD)
        assert "--since or --folder" in desktop.refused("undelete", "alice", password=PASSWORD)
        assert "duration" in desktop.refused("undelete", "alice", "--since", "soon", password=PASSWORD)
        listed = desktop.json("undelete", "alice", "--list", password=PASSWORD)
        assert sorted((one["folder"], one["subject"]) for one in listed["messages"]) == [
            ("INBOX", "0"),
            ("INBOX", "never uploaded before"),
            ("Work", "1"),
            ("Work/Büro", "2"),
            ("Work/Büro", "3"),
        ]
        assert desktop.json("undelete", "alice", "--folder", "Work", password=PASSWORD)["restored"] == 3
        rest = desktop.json("undelete", "alice", "--since", "1h", password=PASSWORD)
        assert (rest["restored"], rest["folders"]) == (2, ["Empty"])
        desktop.run("sync", "alice", password=PASSWORD)
        assert laptop.json("undelete", "alice", "--since", "1h", password=PASSWORD)["restored"] == 0
        assert unordered(snapshot(laptop, "alice")) == unordered(snapshot(desktop, "alice")) == expected


@pytest.mark.parametrize("founder", ["old", "new"])
def test_the_first_release_and_this_one_share_a_store(tmp_path, founder):
    settings = settings_for("seaweedfs") | {"poll": 0.2}
    old, new = (
        Daemon(tmp_path / "old", program=program.released(), **settings),
        Daemon(tmp_path / "new", **settings),
    )
    first, second = (old, new) if founder == "old" else (new, old)

    def agree():
        for daemon in (old, new, old, new):
            assert daemon.json("sync", "alice", password=PASSWORD)["problems"] == []
        view = snapshot(new, "alice")
        assert unordered(snapshot(old, "alice")) == unordered(view)
        return view

    with first:
        first.create("alice")
        organise(first, "alice")
        expunge(first, [12])
        with second:
            agree()
            assert sorted(one["level"] for one in new.json("device", "list", "alice", password=PASSWORD)) == [
                1,
                3,
            ]
    new.configure(store=settings["store"] | {"endpoint": f"http://127.0.0.1:{free_port()}"})
    with new, session(new, "alice") as client:  # Away from the store, while the other moves the message.
        client.add_flags(client.search(["SUBJECT", "9"]), ["\\Flagged"])
    new.configure(store=settings["store"])
    with old:
        with session(old, "alice") as client:
            client.move(client.search(["SUBJECT", "9"]), "Archive")
            client.delete_messages(client.search(["SUBJECT", "8"]))
            client.expunge()
        old.run("sync", "alice", password=PASSWORD)
        with new:
            assert [one["flags"] for one in agree()["Archive"]["messages"]] == [["\\Flagged"]]
            back = new.json("undelete", "alice", "--since", "1h", password=PASSWORD)["messages"]
            assert "8" in [one["subject"] for one in back] and "9" not in [one["subject"] for one in back]
            expected = unordered(agree())
    # Each release writes a checkpoint, and a newcomer of the other starts from it.
    store = stores.connect(settings["store"]).space(space_of("alice"))
    for writer, reader in ((new, old), (old, new)):
        heads = {key for key in store.list_rows("log") if key.endswith(".checkpoint")}
        store.delete_rows("log", heads or store.list_rows("log")[:1])
        with writer:
            writer.run("verify", "alice", password=PASSWORD, check=False)
            assert writer.json("verify", "alice", password=PASSWORD)["ok"]
        assert {key for key in store.list_rows("log") if key.endswith(".checkpoint")} - heads
        shutil.rmtree(reader.data_dir)
        with reader:
            assert unordered(snapshot(reader, "alice")) == expected
            assert reader.json("verify", "alice", password=PASSWORD)["ok"]
