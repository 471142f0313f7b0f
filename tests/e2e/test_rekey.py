"""`account rekey` on real stores, against a thief who has a copy of the whole data directory."""

import imaplib
import shutil
from contextlib import closing

import pytest
from imapclient.exceptions import LoginError

from storage.errors import LoginFailed
from storage.names import space_of
from storage.unlock import from_store
from tests import stores
from tests.daemon import PASSWORD, Daemon, wait_until
from tests.e2e.devices import held, message, new_name, session, settings_for, status
from tests.offices import PostOffice
from tests.released import program

NEW = "a password that the thief has never seen"


def numbered(daemon, name, password):
    with session(daemon, name, password=password) as client:
        return client.selected[b"UIDVALIDITY"], client.search(), held(client)


def steal(daemon, folder, **settings):
    thief = Daemon(folder, **settings)
    shutil.copytree(daemon.data_dir, thief.data_dir, ignore=shutil.ignore_patterns("*.sock"))
    return thief


def try_everything(thief, name):
    """Returns whether anything worked."""
    tries = [("sync", name), ("verify", name), ("store", "reseed", name), ("verify", name, "--give-up")]
    return not all([thief.run(*one, password=PASSWORD, check=False).returncode for one in tries])  # noqa: C419


@pytest.mark.parametrize("kind", ["seaweedfs", "hosted", "garage"])
def test_a_thief_with_the_old_directory_is_shut_out(tmp_path, kind):
    name, settings = new_name(), {**settings_for(kind), "poll": 0.2}
    laptop, desk = (Daemon(tmp_path / one, cache_size="1 MiB", **settings) for one in ("laptop", "desk"))
    before = laptop.create(name)
    with laptop, session(laptop, name) as client:
        for subject in ("first", "expunged", "third"):
            client.append("INBOX", message(subject, 700_000), ["\\Flagged"])
        client.delete_messages([2])
        client.expunge()
    laptop.json("sync", name, password=PASSWORD)
    thief = steal(laptop, tmp_path / "thief", **settings)
    with desk:
        there = numbered(desk, name, PASSWORD)

    with laptop:
        here, waiting = numbered(laptop, name, PASSWORD), laptop.imap(name)
        done = laptop.json("account", "rekey", name, password=[PASSWORD, NEW])
        assert b"* BYE" in waiting.readline()
        waiting.shutdown()
        assert done["address"] == status(laptop)["address"] != before["address"]
        assert (len(done["change"]), len(done["devices"])) == (kind != "hosted", 1)
        assert not try_everything(thief, name)
        assert numbered(laptop, name, NEW) == here
        with pytest.raises(imaplib.IMAP4.error, match="AUTHENTICATIONFAILED"):
            laptop.imap(name)
        with session(laptop, name, password=NEW) as client:
            client.append("INBOX", message("secret"))
            wait_until(lambda: not status(laptop)["to_reseal"], "the old mail to be sealed again")
        assert laptop.json("sync", name, password=NEW)["problems"] == []
        code = laptop.json("device", "invite", name, password=NEW)["code"]
    assert not try_everything(thief, name)

    with desk, pytest.raises(LoginError):
        wait_until(lambda: not numbered(desk, name, PASSWORD), "the old password to be refused")
    desk.run("device", "join", code, password=NEW)
    with desk:
        validity, uids, mail = numbered(desk, name, NEW)
        assert (validity, uids) == (there[0], [*there[1], 3])
        assert mail == sorted([*there[2], (message("secret"), [])])
        assert desk.json("verify", name, password=NEW)["ok"]
    fresh = Daemon(tmp_path / "fresh", **settings)
    fresh.refused("account", "recover", name, password=[before["recovery_code"], "stolen"])
    fresh.json("account", "recover", name, password=[done["recovery_code"], "yet another"])
    assert fresh.json("sync", name, password="yet another")["messages"] == 3


def test_the_first_release_is_named_and_then_can_do_no_harm(tmp_path):
    settings = {"store": stores.seaweedfs(), "poll": 0.2, "grace": 0.01}
    old, new = (
        Daemon(tmp_path / "old", program=program.released(), **settings),
        Daemon(tmp_path / "new", **settings),
    )
    old.create("alice")
    with old, session(old, "alice") as client:
        client.append("INBOX", message("first"))
    old.json("sync", "alice", password=PASSWORD)
    stolen = next(
        one["id"] for one in new.json("device", "list", "alice", password=PASSWORD) if not one["this"]
    )
    assert stolen in new.refused("account", "rekey", "alice", password=[PASSWORD, NEW])
    new.run("device", "forget", "alice", stolen, password=PASSWORD)
    told = new.run("account", "rekey", "alice", password=[PASSWORD, NEW]).stdout
    assert settings["store"]["access_key_id"] in told and "Recovery code: " in told
    assert "newer than this Hashpost" in old.refused("sync", "alice", password=PASSWORD)
    with new, session(new, "alice", password=NEW) as client:
        client.append("INBOX", message("secret"))
    new.json("sync", "alice", password=NEW)

    # Without the row that stops it, it puts its key box and its log back, and collects.
    with closing(stores.connect(settings["store"])) as store:
        space = store.space(space_of("alice"))
        space.delete_rows("log", space.list_rows("log"))
        with old, session(old, "alice") as client:
            client.delete_messages(client.search())
            client.expunge()
            client.append("INBOX", message("forged"))
        for command in ("verify", "sync", "sync"):
            old.run(command, "alice", password=PASSWORD, check=False)
        assert from_store(space, space_of("alice"), "password", PASSWORD)
    new.refused("sync", "alice", password=PASSWORD)
    for daemon in (new, Daemon(tmp_path / "fresh", **settings)):
        with daemon:
            assert daemon.messages("alice", password=NEW) == [message("first"), message("secret")]
            assert daemon.json("verify", "alice", password=NEW)["ok"]


def test_backups_and_moves_on_either_side_of_a_rekey(tmp_path):
    laptop, files = (
        Daemon(tmp_path / "laptop"),
        {when: tmp_path / when for when in ("before", "after", "copy")},
    )
    first = laptop.create("alice")["address"]
    with laptop, session(laptop, "alice") as client:
        for subject in ("kept", "deleted"):
            client.append("INBOX", message(subject))
        laptop.run("backup", "alice", files["before"], password=PASSWORD)
        client.delete_messages([2])
        client.expunge()
    second = laptop.json("account", "rekey", "alice", password=[PASSWORD, NEW])["address"]
    shutil.copy(laptop.data_dir / "store.sqlite", files["copy"])
    assert "before a rekey" in laptop.refused("backup", "alice", files["before"], password=NEW)
    laptop.run("backup", "alice", files["after"], password=NEW)
    for when, password, address, count in [
        ("before", PASSWORD, first, 2),
        ("after", NEW, second, 1),
        ("copy", NEW, second, 1),
    ]:
        done = Daemon(tmp_path / f"from {when}").json("restore", files[when], password=password)
        assert (done["address"], done["restored"]) == (address, count)
    done = laptop.json("restore", files["before"], password=[PASSWORD, NEW])
    assert (done["address"], done["restored"]) == (second, 1)
    laptop.refused("sync", "alice", password=PASSWORD)

    laptop.json("account", "rekey", "alice", password=[NEW, "third"])
    elsewhere = Daemon(
        tmp_path / "elsewhere", store={"kind": "local", "path": str(tmp_path / "moved.sqlite")}
    )
    laptop.run("store", "move", "alice", elsewhere.config, password="third")
    with elsewhere:
        assert elsewhere.messages("alice", password="third") == [message("kept"), message("deleted")]


def test_the_advice_leads_through_a_full_store_and_an_old_device_code(tmp_path):
    office = PostOffice(tmp_path / "office", "example.org")
    peers = {"example.org": office.url}
    laptop = Daemon(tmp_path / "laptop", store={"kind": "hosted", "domain": "example.org"}, peers=peers)
    desk, letter = Daemon(tmp_path / "desk"), tmp_path / "large.eml"
    letter.write_bytes(message("large", 2_000_000))

    def quota(size):
        office.run("post-office", "user", "quota", "hosted:alice", size)
        return office

    def problems():
        return " ".join(f"{one['text']} {one['remedy']}" for one in status(laptop)["problems"])

    with office:
        laptop.create("alice")
        laptop.run("import", "alice", letter, password=PASSWORD)
        code = laptop.json("device", "invite", "alice", password=PASSWORD)["code"]
    with quota("500KiB"):
        refusal = laptop.refused("account", "rekey", "alice", password=[PASSWORD, NEW])
        assert "is full" in refusal and "again with the same two passwords" in refusal
        assert "`hashpost account rekey alice` again" in problems()
    with quota("1700KiB"):
        assert laptop.json("account", "rekey", "alice", password=[PASSWORD, NEW])["to_reseal"] == 1
        assert "is full" in laptop.refused("sync", "alice", password=NEW)
        assert "cannot be sealed again" in problems()
    with quota("9MiB"):
        laptop.run("sync", "alice", password=NEW)
        assert (status(laptop)["to_reseal"], problems()) == (0, "")
        assert "that it was made with" in desk.refused("device", "join", code, password=NEW)
        assert "`hashpost device invite alice`" in desk.refused("device", "join", code, password=PASSWORD)
        desk.run(
            "device", "join", laptop.json("device", "invite", "alice", password=NEW)["code"], password=NEW
        )
        assert desk.json("sync", "alice", password=NEW)["messages"] == 1


def test_a_password_change_ends_the_logins_that_a_thief_has_granted(tmp_path):
    name, settings = new_name(), settings_for("hosted")
    laptop = Daemon(tmp_path / "laptop", **settings)
    code = laptop.create(name)["recovery_code"]
    laptop.run("account", "passwd", name, "--add", password=[PASSWORD, "second"])
    with closing(stores.connect(settings["store"], settings["peers"])) as store:
        space = store.space(space_of(name))
        space.sign_in(PASSWORD)
        slots = [*(key for key in space.list_rows("keys") if ":" in key), "password:00", "recovery:00"]
        space.put_rows("keys", {"recovery:00": b"to go with the login"})
        for slot in slots:
            space.grant(slot, f"thief's {slot}")
        space.grant("password:01", PASSWORD)  # So that it does not go with its slot.
        assert laptop.run("account", "passwd", name, password=[PASSWORD, NEW]).stderr == ""
        for secret in (PASSWORD, *(f"thief's {slot}" for slot in slots)):
            with pytest.raises(LoginFailed):
                space.sign_in(secret)
        for secret in (NEW, "second", code):
            space.sign_in(secret)


def test_an_office_of_the_first_release_ends_logins_at_a_rekey_and_a_recovery(tmp_path):
    office = PostOffice(tmp_path / "office", "example.org", program=program.released(), registration="open")
    settings = {"store": {"kind": "hosted", "domain": "example.org"}, "peers": {"example.org": office.url}}
    laptop = Daemon(tmp_path / "laptop", **settings)
    with office, closing(stores.connect(*settings.values())) as store:
        code, space = laptop.create("alice")["recovery_code"], store.space(space_of("alice"))
        space.sign_in(PASSWORD)
        space.grant("password:00", "the thief's")
        assert (
            "hashpost account recover alice"
            in laptop.run("account", "passwd", "alice", password=[PASSWORD, "2"]).stderr
        )
        for command, secrets in (("recover", [code, "3"]), ("rekey", ["3", NEW])):
            laptop.run("account", command, "alice", password=secrets)
            with pytest.raises(LoginFailed):
                space.sign_in("the thief's")
            space.sign_in(secrets[1])
            space.grant("password:00", "the thief's")
        assert Daemon(tmp_path / "fresh", **settings).json("sync", "alice", password=NEW)["problems"] == []


def test_secrets_of_the_first_release_keep_their_oldest_logins(tmp_path):
    name, settings = new_name(), settings_for("hosted")
    laptop = Daemon(tmp_path / "laptop", program=program.released(), **settings)
    code = laptop.create(name)["recovery_code"]
    laptop.run("account", "passwd", name, "--add", password=[PASSWORD, "second"])
    laptop.use(None)
    with closing(stores.connect(settings["store"], settings["peers"])) as store:
        space = store.space(space_of(name))
        space.sign_in(PASSWORD)
        slots = [key for key in space.list_rows("keys") if ":" in key]
        for slot in slots:
            space.grant(slot, f"thief's {slot}")
        assert laptop.run("account", "passwd", name, password=[PASSWORD, NEW]).stderr == ""
        for slot in slots:
            with pytest.raises(LoginFailed):
                space.sign_in(f"thief's {slot}")
        for secret in (code, "second"):
            space.sign_in(secret)

        space.evict(NEW)  # As a thief may, who has a password.
        warned = laptop.run("account", "passwd", name, password=[NEW, "third"]).stderr
        assert f"account new-code {name}" in warned and f"account passwd {name} --add" in warned
        space.sign_in(laptop.json("account", "new-code", name, password="third")["recovery_code"])
        laptop.run("account", "passwd", name, "--add", password=["third", "second"])
        space.sign_in("second")
