"""The commands as real processes, with a daemon and without."""

import imaplib
import json
import re
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from hashpost.control import wire
from hashpost.datadir import Lock
from tests.daemon import DEADLINE, PASSWORD, Daemon, append
from tests.terminal import Terminal


@pytest.fixture
def stopped(tmp_path):
    daemon = Daemon(tmp_path)
    yield daemon
    daemon.stop()


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """Its data directory's path is too long for a socket address."""
    folder = tmp_path_factory.mktemp("cli")
    with Daemon(folder, data_dir=str(folder / ("deep é " * 20) / "data")) as daemon:
        daemon.address = daemon.create("alice")["address"]
        yield daemon


def test_commands_without_a_daemon(stopped):
    created = stopped.create("Alice")
    assert re.fullmatch(r"[a-z2-7]{26}@local\.hashpost\.alt", created["address"])
    [listed] = stopped.json("account", "list")
    assert (listed["name"], listed["address"], listed["open"]) == ("alice", created["address"], False)
    assert stopped.json("sync", "alice", password=PASSWORD)["mailboxes"] == 6
    status = stopped.json("status")
    assert (status["daemon"], status["ok"], status["accounts"][0]["problems"]) == (False, False, [])
    checked = stopped.run("status", "--check", check=False)
    assert checked.returncode == 1
    assert "The daemon is not running" in checked.stdout


def test_commands_reach_the_daemon(running):
    assert running.json("account", "show", running.address.upper())["open"] is True
    with running.imap("alice") as imap:
        append(imap, "INBOX", b"Subject: one\r\n\r\nBody\r\n")
    synced = running.json("sync", "alice", password=PASSWORD)
    assert (synced["messages"], synced["waiting_messages"], synced["waiting_operations"]) == (1, 0, 0)
    verified = running.json("verify", "alice", password=PASSWORD)
    assert (verified["ok"], verified["messages"]) == (True, 1)
    screen = running.run("status", "--check").stdout
    assert re.search(rf"alice +open, {running.address}\n.*ago\n +To upload +nothing", screen)
    assert f"IMAP 127.0.0.1:{running.imap_port}" in screen


def test_passwords(running):
    code = running.json("account", "create", "carol", password="\ufeffpäss word\r")["recovery_code"]
    running.run("account", "passwd", "carol", password=["päss word", "second"])
    running.run("account", "passwd", "carol", "--add", password=["second", "third"])
    running.imap("carol", "second").logout()
    running.run("account", "passwd", "carol", "--remove", password="second")
    running.imap("carol", "third").logout()
    with pytest.raises(imaplib.IMAP4.error):
        running.imap("carol", "second")
    code, lost = running.json("account", "new-code", "carol", password="third")["recovery_code"], code
    assert "wrong" in running.refused("account", "recover", "carol", password=[lost, "fourth"])
    recovered = running.json("account", "recover", "carol", password=[code.upper(), "fourth"])
    assert recovered["recovery_code"] != code
    running.imap("carol", "fourth").logout()


def test_a_prompt_hides_the_password_and_wants_it_twice(running):
    with Terminal(running.command("account", "create", "dave"), running.env) as terminal:
        for first, second in (("hunter2", "hunter3"), ("hunter2", "hunter2")):
            terminal.answer("New password for dave: ", first)
            terminal.answer("Once more: ", second)
        assert terminal.wait() == 0
    assert "The two differ" in terminal.text
    assert "hunter" not in terminal.text
    running.imap("dave", "hunter2").logout()


def test_a_terminal_gets_a_progress_bar(running):
    with running.imap("alice") as imap:
        append(imap, "Archive", b"Subject: two\r\n\r\nBody\r\n")
    with Terminal(running.command("verify", "alice"), running.env) as terminal:
        terminal.answer("Password for alice: ", PASSWORD)
        terminal.expect(r"Verifying .* \d+/\d+")
        terminal.expect("All is well")


@pytest.mark.parametrize(
    ("arguments", "password", "complaint"),
    [
        (["acount"], None, "No such command 'acount'. Did you mean 'account'?"),
        (["account", "create"], None, "Missing argument 'NAME'. See 'hashpost account create --help'."),
        (["client-config"], None, "Choose from: thunderbird, mutt, mbsync"),
        (["account", "create", "a b"], PASSWORD, "an account name has"),
        (["account", "create", "alice"], PASSWORD, "an account named alice exists"),
        (["account", "show", "nobody"], None, "this device knows no account nobody"),
        (["account", "show", "\udcff"], None, "not valid UTF-8"),
        (["account", "passwd", "alice"], PASSWORD, "standard input has no line with the new password"),
        (["sync", "alice"], None, "no terminal to ask for the password for alice; use --password-stdin"),
        (["sync", "alice", "--json"], "wrong", "wrong account name or password"),
        (["device", "forget", "alice", "0000"], PASSWORD, "no such device"),
    ],
)
def test_an_error_is_one_line(running, arguments, password, complaint):
    assert complaint in running.refused(*arguments, password=password)


def test_every_command_has_help(stopped):
    listing = stopped.run("--help").stdout.partition("Commands:")[2]
    summaries = dict(re.findall(r"(?m)^  (\S+) +(.*)$", re.sub(r"\n {3,}", " ", listing)))
    promised = "serve account status verify sync import export name org invite accept contact"
    assert {*promised.split(), "client-config", "service", "post-office"} <= set(summaries)
    assert [name for name, summary in summaries.items() if not re.search(r"\w\.$", summary)] == []


def test_a_second_device_is_listed_and_can_be_forgotten(tmp_path):
    store = {"kind": "local", "path": str(tmp_path / "store.sqlite")}
    laptop, desktop = Daemon(tmp_path / "laptop", store=store), Daemon(tmp_path / "desktop", store=store)
    address = laptop.create("alice")["address"]
    assert desktop.json("account", "show", "alice", password=PASSWORD)["address"] == address
    [other] = [each for each in laptop.json("device", "list", "alice", password=PASSWORD) if not each["this"]]
    laptop.run("device", "forget", "alice", other["id"], password=PASSWORD)
    assert [each["this"] for each in laptop.json("device", "list", "alice", password=PASSWORD)] == [True]


def test_commands_at_once_take_turns(stopped):
    def create(name):
        return stopped.run("account", "create", name, "--json", password=PASSWORD, check=False)

    with ThreadPoolExecutor() as pool:
        results = list(pool.map(create, ["alice", "bob", "alice"]))
    made = sorted(
        (json.loads(each.stdout) for each in results if not each.returncode), key=lambda a: a["name"]
    )
    assert [each["name"] for each in made] == ["alice", "bob"]
    assert [each["address"] for each in stopped.json("account", "list")] == [each["address"] for each in made]
    assert stopped.json("verify", "alice", password=PASSWORD)["ok"]


def test_a_command_waits_for_the_directory_and_says_so(stopped):
    with Lock(stopped.data_dir, "owner.lock") as lock:
        assert lock.acquire()
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        command = subprocess.Popen(stopped.command("account", "list", "--json"), env=stopped.env, **pipes)
        assert command.stderr.readline().startswith(b"Waiting for another hashpost command")
    assert command.communicate(timeout=DEADLINE) == (b"[]\n", b"")


def test_a_daemon_of_another_version_is_sent_nothing(stopped, monkeypatch):
    received = []

    def greet():
        with server.accept()[0] as connection:
            hello = wire.encode(wire.Hello(wire.VERSION + 1))
            connection.sendall(len(hello).to_bytes(4) + hello)
            received.append(connection.recv(100))

    with Lock(stopped.data_dir, "owner.lock") as lock, socket.socket(socket.AF_UNIX) as server:
        assert lock.acquire()
        monkeypatch.chdir(stopped.data_dir)
        server.bind(wire.SOCKET_NAME)
        server.listen()
        daemon = threading.Thread(target=greet, daemon=True)
        daemon.start()
        assert "restart the daemon" in stopped.refused("sync", "alice", password=PASSWORD)
        daemon.join()
    assert received == [b""]


@pytest.mark.parametrize(
    ("request_", "complaint"),
    [
        (b"\xc1", "not a control request"),
        (wire.encode(wire.Request("os:getcwd", {})), "the daemon does not know this command"),
        (wire.encode(wire.Request("hashpost.commands.account:describe", {})), "the daemon does not know"),
    ],
)
def test_the_socket_runs_operations_only(running, request_, complaint):
    with wire.connect(running.data_dir) as connection, connection.makefile("rb") as stream:
        connection.sendall(len(request_).to_bytes(4) + request_)
        _, reply = (stream.read(int.from_bytes(stream.read(4))) for _ in range(2))
    assert wire.decode(reply, wire.Reply).message.startswith(complaint)
