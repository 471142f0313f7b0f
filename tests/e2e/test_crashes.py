"""What was acknowledged outlives `kill -9` and a full disk. HASHPOST_KILL_ROUNDS sets the number of kills."""

import imaplib
import itertools
import os
import random
import re
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests import stores
from tests.daemon import PASSWORD, Daemon, wait_until
from tests.e2e.devices import message, session
from tests.programs import require

ROUNDS = int(os.environ.get("HASHPOST_KILL_ROUNDS", 3))
FOLDERS = ("INBOX", "Archive")
STEPS = ("absent", "appended", "flagged", "moved")


def body(number):
    return message(number, 2_500_000 if number % 200 == 7 else number % 7 * 1000)


def load(daemon, numbers, acknowledged):
    """Takes messages through the steps until the daemon dies."""
    with suppress(imaplib.IMAP4.abort, OSError), session(daemon, "alice") as client:
        for number in numbers:
            acknowledged[number] = "absent"
            uid = int(re.search(rb"APPENDUID \d+ (\d+)", client.append("INBOX", body(number)))[1])
            acknowledged[number] = "appended"
            client.add_flags([uid], ["\\Flagged"])
            acknowledged[number] = "flagged"
            if number % 2:
                client.move([uid], "Archive")
                acknowledged[number] = "moved"


def survey(daemon, named):
    """The step that each message has reached. `named` holds what each UID has ever stood for."""
    reached = {}
    for folder in FOLDERS:
        with session(daemon, "alice", folder) as client:
            validity = client.selected[b"UIDVALIDITY"]
            assert named.setdefault(folder, validity) == validity
            for uid, facts in client.fetch(client.search(), ["FLAGS", "ENVELOPE"]).items():
                number = int(facts[b"ENVELOPE"].subject)
                assert number not in reached
                assert named.setdefault((folder, uid), number) == number
                flagged = b"\\Flagged" in facts[b"FLAGS"]
                assert flagged or folder == "INBOX"
                reached[number] = STEPS[1 + flagged + (folder == "Archive")]
    return reached


@pytest.mark.timeout(120 + 30 * ROUNDS)
@pytest.mark.parametrize("kind", ["local", "seaweedfs"])
def test_kill_under_load(tmp_path, kind):
    store = stores.seaweedfs() if kind == "seaweedfs" else {"kind": kind, "path": str(tmp_path / "store")}
    chance, numbers, named, acknowledged = random.Random(4), itertools.count(), {}, {}
    with Daemon(tmp_path / "laptop", store=store) as daemon:
        daemon.create("alice")
        for _ in range(ROUNDS):
            enough = len(acknowledged) + 10
            with ThreadPoolExecutor(3) as pool:
                clients = [pool.submit(load, daemon, numbers, acknowledged) for _ in range(3)]
                try:
                    wait_until(lambda enough=enough: len(acknowledged) > enough, "some load")
                    time.sleep(chance.uniform(0, 2.5))  # Uploads begin within two seconds.
                finally:
                    daemon.kill()
            assert [client.exception() for client in clients] == [None] * 3
            daemon.start()
            reached = survey(daemon, named)
            for number, step in acknowledged.items():
                # The command that was under way may have taken effect too.
                assert STEPS.index(reached.get(number, "absent")) - STEPS.index(step) in (0, 1)
            acknowledged.update(reached)
        assert daemon.json("verify", "alice", password=PASSWORD)["ok"]

    with Daemon(tmp_path / "new", store=store) as new:
        new.json("sync", "alice", password=PASSWORD)  # A login alone would show a large account in stages.
        assert survey(new, {}) == reached
        stored = [data for folder in FOLDERS for data in new.messages("alice", folder)]
        assert sorted(stored) == sorted(map(body, reached))
    print(f"{ROUNDS} kills, {len(reached)} messages")


def test_kill_at_the_end_of_a_burst(tmp_path):
    """Its writes are acknowledged from the journal, ahead of their commit."""
    sent = [message(number, 300_000 if number == 20 else 900) for number in range(30)]
    with Daemon(tmp_path) as daemon:
        daemon.create("alice")
        with suppress(imaplib.IMAP4.abort, OSError), session(daemon, "alice") as client:
            for uid, data in enumerate(sent, 1):
                client.append("INBOX", data)
                client.add_flags([uid], [f"label{uid % 3}"])
            before = client.fetch(client.search(), ["FLAGS", "MODSEQ"]), client.selected[b"UIDVALIDITY"]
            daemon.kill()
        daemon.start()
        with session(daemon, "alice") as client:
            found = client.fetch(client.search(), ["FLAGS", "MODSEQ"])
            assert client.selected[b"UIDVALIDITY"] == before[1]
        for uid, facts in before[0].items():
            assert {*found[uid][b"FLAGS"]} - {b"\\Recent"} == {b"label%d" % (uid % 3)}
            assert found[uid][b"MODSEQ"] == facts[b"MODSEQ"]
        assert daemon.messages("alice") == sent
        assert daemon.json("status")["accounts"][0]["problems"] == []


@contextmanager
def small_disk(daemon, size):
    """Puts the daemon's data on a tmpfs that only its commands see. Gives a path to it from outside."""
    unshare, nsenter = require("unshare"), require("nsenter")
    daemon.data_dir.mkdir()
    script = f'mount -t tmpfs -o size={size},mode=700 none "$0" && echo mounted && exec cat'
    with subprocess.Popen(
        [unshare, "--map-root-user", "--mount", "sh", "-c", script, daemon.data_dir],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as holder:
        if not holder.stdout.readline():
            pytest.skip("this system lets no user mount a tmpfs in a namespace")
        inside = [nsenter, f"--target={holder.pid}", "--user", "--mount", "--preserve-credentials"]
        command = daemon.command
        daemon.command = lambda *arguments: [*inside, *command(*arguments)]
        yield Path(f"/proc/{holder.pid}/root{daemon.data_dir}")


def test_a_full_disk_refuses_and_harms_nothing(tmp_path):
    daemon, kept = Daemon(tmp_path), []
    with small_disk(daemon, "32m") as disk, daemon:
        address = daemon.create("alice")["address"]
        with session(daemon, "alice") as client, daemon.smtp("alice") as smtp:
            # Now, since RCPT keeps the recipient's key, and may be refused for that.
            assert (smtp.mail(address)[0], smtp.rcpt(address)[0]) == (250, 250)
            free = os.statvfs(disk)
            (disk / "ballast").write_bytes(bytes(free.f_bavail * free.f_frsize - 2_000_000))
            with pytest.raises(imaplib.IMAP4.error, match="full") as refusal:
                for number in range(200):
                    client.append("INBOX", message(number, 100_000))
                    kept.append(message(number, 100_000))
            assert kept and not isinstance(refusal.value, imaplib.IMAP4.abort)
            with pytest.raises(imaplib.IMAP4.error, match="full"):
                client.append("INBOX", message("large", 10_000_000))
            sent = f"From: {address}\r\n".encode() + message("sent", 6_000_000)[23:]
            assert smtp.data(sent)[0] == 452

        with suppress(OSError), open(disk / "the rest", "wb", buffering=0) as rest:
            while True:
                rest.write(bytes(4096))
        assert daemon.messages("alice") == kept
        daemon.kill()
        daemon.start()
        assert daemon.messages("alice") == kept

        (disk / "ballast").unlink()
        with session(daemon, "alice") as client:
            client.append("INBOX", message("later"))
        assert daemon.json("verify", "alice", password=PASSWORD)["ok"]
        assert daemon.messages("alice") == [*kept, message("later")]
