"""One account on two real daemons and a real store."""

import imaplib
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml
from imapclient.exceptions import LoginError

from storage.names import space_of
from tests import stores
from tests.daemon import PASSWORD, Daemon, wait_until
from tests.e2e.devices import held, message, new_name, running, session, settings_for, status
from tests.proxy import ProxiedStore, Reply


@pytest.mark.parametrize("kind", ["seaweedfs", "garage", "hosted"])
def test_two_devices_converge_and_share_their_password(tmp_path, kind):
    name = new_name()
    with running(tmp_path, **settings_for(kind)) as (laptop, desktop):
        code = laptop.create(name)["recovery_code"]
        with session(laptop, name) as one, session(desktop, name) as two:
            two.idle()
            one.append("INBOX", message("first"))
            wait_until(lambda: (1, b"EXISTS") in two.idle_check(1), "IDLE to wake")
            two.idle_done()

            def work(client, who, flag):
                for n in range(40):
                    client.append("INBOX", message(f"{who} {n}", 2000))
                client.add_flags([1], [flag])

            with ThreadPoolExecutor(2) as pool:
                list(pool.map(work, (one, two), ("one", "two"), ("\\Seen", "work")))
            expected = [(message(f"{who} {n}", 2000), []) for who in ("one", "two") for n in range(40)]
            expected = sorted([*expected, (message("first"), [b"\\Seen", b"work"])])
            for client in (one, two):
                wait_until(lambda client=client: held(client) == expected, "the devices to converge")
                assert client.select_folder("INBOX")[b"UIDVALIDITY"] == client.selected[b"UIDVALIDITY"]

            laptop.run("account", "passwd", name, password=[PASSWORD, "second password"])
            wait_until(lambda: not logs_in(desktop, name, PASSWORD), "the old password to stop working")
            with session(desktop, name, password="second password") as client:
                client.append("INBOX", message("after the change"))
            wait_until(lambda: len(held(one)) == len(expected) + 1, "sync to go on")

        desktop.stop()
        laptop.run("account", "recover", name, password=[code, "third password"])
        desktop.start()
        assert not logs_in(desktop, name, "second password")
        assert desktop.json("verify", name, password="third password")["ok"]
        assert status(desktop)["problems"] == status(laptop)["problems"] == []


def logs_in(daemon, name, password):
    try:
        with session(daemon, name, password=password):
            return True
    except LoginError:
        return False


def test_a_new_device_lists_before_it_has_bodies_and_works_offline(tmp_path):
    setting = stores.seaweedfs()
    with (
        ProxiedStore(setting) as network,
        Daemon(tmp_path / "laptop", store=setting, poll=0.2) as laptop,
        Daemon(tmp_path / "desktop", store=network.setting, poll=0.2) as desktop,
    ):
        laptop.create("alice")
        with session(laptop, "alice") as client:
            client.append("INBOX", message("old"))
        laptop.run("sync", "alice", password=PASSWORD)

        network.inject(lambda r, forward: Reply(403, {}, b"") if "/blobs/blob/" in r.target else forward(r))
        with session(desktop, "alice") as client:
            assert client.fetch([1], ["ENVELOPE"])[1][b"ENVELOPE"].subject == b"old"
        network.down()
        network.inject(None)
        desktop.stop()
        desktop.start()

        assert not logs_in(desktop, "alice", "wrong")
        with session(desktop, "alice") as client:
            with pytest.raises(imaplib.IMAP4.error, match=r"\[UNAVAILABLE\]"):
                client.fetch([1], ["BODY.PEEK[]"])
            client.create_folder("Filed")
            client.move([1], "Filed")
            client.append("INBOX", message("offline"), ["\\Flagged"])
            assert held(client) == [(message("offline"), [b"\\Flagged"])]
        waiting = status(desktop)
        assert (waiting["waiting_messages"], waiting["uncached_messages"]) == (1, 1)
        assert "cannot connect" in waiting["last_error"]
        assert "cannot connect" in desktop.refused("sync", "alice", password=PASSWORD)

        network.up()
        synced = desktop.json("sync", "alice", password=PASSWORD)
        assert (synced["waiting_operations"], synced["uncached_messages"]) == (0, 0)
        assert status(desktop)["problems"] == []
        laptop.run("sync", "alice", password=PASSWORD)
        for daemon in (laptop, desktop):
            assert daemon.messages("alice") == [message("offline")]
            assert daemon.messages("alice", "Filed") == [message("old")]


def alter(space):
    for name in space.list_blobs("blob/"):
        data = bytearray(space.get_blob(name))
        data[len(data) // 2] ^= 1
        space.put_blob(name, bytes(data))


def swap(space):
    first, second = space.list_blobs("summary/")
    saved = space.get_blob(first)
    space.put_blob(first, space.get_blob(second))
    space.put_blob(second, saved)


def withhold(space):
    space.delete_blobs(space.list_blobs("blob/"))


def roll_back(space):
    space.delete_rows("log", space.list_rows("log")[-1:])


@pytest.mark.parametrize(
    ("kind", "tamper"),
    [
        ("seaweedfs", alter),
        ("seaweedfs", swap),
        ("seaweedfs", withhold),
        ("seaweedfs", roll_back),
        ("garage", roll_back),
    ],
)
def test_tampering_is_announced_and_healed(tmp_path, kind, tamper):
    settings = settings_for(kind)
    messages = [message(n, 5000) for n in range(2)]
    with running(tmp_path, 1, **settings) as (laptop,):
        laptop.create("alice")
        with session(laptop, "alice") as client:
            for data in messages:
                client.append("INBOX", data)
                laptop.run("sync", "alice", password=PASSWORD)
            client.idle()
            tamper(stores.connect(settings["store"]).space(space_of("alice")))
            if tamper is not roll_back:  # A log is watched all the time; bodies are read when needed.
                assert laptop.run("verify", "alice", password=PASSWORD, check=False).returncode == 1
            wait_until(lambda: "[ALERT]" in str(client.idle_check(1)), "an alert")
            client.idle_done()
        assert "The store has" in status(laptop)["problems"][0]["text"]
        assert laptop.messages("alice") == messages
        assert laptop.json("verify", "alice", password=PASSWORD)["ok"]
        assert status(laptop)["problems"] == []
    with Daemon(tmp_path / "new", **settings) as new:
        assert new.messages("alice") == messages


def test_an_account_moves_from_store_to_store(tmp_path):
    name, messages = new_name(), [message(n, 5000) for n in range(3)]
    destination = tmp_path / "new.yaml"
    with Daemon(tmp_path / "laptop") as laptop, ProxiedStore(stores.seaweedfs()) as network:
        laptop.create(name)
        with session(laptop, name) as client:
            for data in messages:
                client.append("INBOX", data)
        assert "the store in use" in laptop.refused("store", "move", name, laptop.config, password=PASSWORD)

        destination.write_text(yaml.safe_dump({"store": network.setting}))
        network.inject(lambda r, forward: Reply(507, {}, b"") if "/summary/" in r.target else forward(r))
        assert "507" in laptop.refused("store", "move", name, destination, password=PASSWORD)
        network.inject(None)
        before = len(network.requests)
        assert laptop.json("store", "move", name, destination, password=PASSWORD)["recovery_code"] is None
        assert not [request for request in network.requests[before:] if "/blobs/blob/" in request.target]

        laptop.stop()
        laptop.configure(store=network.setting)
        hosted = settings_for("hosted")
        destination.write_text(yaml.safe_dump(hosted))
        code = laptop.json("store", "move", name, destination, password=PASSWORD)["recovery_code"]
        laptop.configure(**hosted)
        laptop.start()
        with session(laptop, name) as after:
            assert after.selected[b"UIDVALIDITY"] == client.selected[b"UIDVALIDITY"]
        assert laptop.json("sync", name, password=PASSWORD)["problems"] == []

    with Daemon(tmp_path / "new", **hosted) as new:
        new.run("account", "recover", name, password=[code, "new password"])
        assert new.messages(name, password="new password") == messages
