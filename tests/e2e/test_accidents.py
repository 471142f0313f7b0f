"""The owner's ordinary mistakes, on real daemons. Where Hashpost names a remedy, the test runs it."""

import re
import shlex
import shutil
import smtplib
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager

import pytest

from storage.backends.local import LocalStore
from storage.names import space_of
from tests import stores
from tests.daemon import DEADLINE, PASSWORD, ROOT, Daemon, free_port, wait_until
from tests.e2e.devices import held, message, new_name, session, settings_for
from tests.released import program

MAIL = [message(number, 6000) for number in range(30)]
SMALL_CACHE = 20_000  # It stands for more mail than the cache holds.


def fill(daemon, mail=MAIL, name="alice"):
    with session(daemon, name) as client:
        for one in mail:
            client.append("INBOX", one)
    daemon.run("sync", name, password=PASSWORD)


def expunge(daemon, uids, name="alice"):
    with session(daemon, name) as client:
        client.delete_messages(uids)
        client.expunge()


def advised(text, start):
    """The words of the command that a text advises."""
    (command,) = set(re.findall(rf"`hashpost ({start}[^`]*)`", text))
    return shlex.split(command)


def remedies(daemon):
    return " ".join(one["remedy"] for each in daemon.json("status")["accounts"] for one in each["problems"])


def verify_until_well(daemon, name="alice"):
    if (first := daemon.run("verify", name, password=PASSWORD, check=False)).returncode:
        assert "All is well" in daemon.run(*advised(first.stderr, "verify"), password=PASSWORD).stdout


@contextmanager
def space(path, name="alice"):
    with closing(LocalStore(path)) as store:
        yield store.space(space_of(name))


def objects(path):
    with closing(sqlite3.connect(path)) as db:
        return [db.execute(f"SELECT * FROM {table}").fetchall() for table in ("row", "blob", "piece")]


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 8]) + data[at + 1 :]


def lmtp_code(port, recipient="alice"):
    with smtplib.LMTP("127.0.0.1", port, "localhost", timeout=DEADLINE) as lmtp:
        try:
            lmtp.sendmail("ann@example.org", [recipient], message("by LMTP"))
        except smtplib.SMTPDataError as error:
            return error.smtp_code
        except smtplib.SMTPRecipientsRefused as error:
            return error.recipients[recipient][0]
    return 250


@pytest.mark.parametrize("password", ["a new password", PASSWORD])
def test_another_account_of_the_same_name_never_touches_the_real_one(tmp_path, password):
    with Daemon(tmp_path / "real") as real:
        code = real.create("alice")["recovery_code"]
        fill(real, MAIL[:2])
    path, laptop = real.data_dir / "store.sqlite", Daemon(tmp_path / "laptop")
    laptop.create("alice", password)
    laptop.configure(store={"kind": "local", "path": str(path)})
    before = objects(path)
    with laptop:
        for command in (["sync"], ["verify"], ["store", "reseed"]):
            assert "not the one on this device" in laptop.refused(*command, "alice", password=password)
        assert laptop.run("status", "--check", check=False).returncode == 1
        refusal = laptop.refused("sync", "alice", password=PASSWORD)
    assert objects(path) == before
    shutil.move(re.search(r"move (\S+) out of the data directory", refusal)[1], tmp_path / "kept")
    with laptop:
        assert laptop.messages("alice") == MAIL[:2]
        laptop.run("account", "recover", "alice", password=[code, "another"])


@pytest.mark.parametrize("mistake", ["unmounted", "empty", "prefix"])
def test_a_store_with_no_trace_of_the_account_is_unavailable(tmp_path, mistake):
    disk, port = tmp_path / "disk", free_port()
    right = (
        stores.seaweedfs() if mistake == "prefix" else {"kind": "local", "path": str(disk / "store.sqlite")}
    )
    daemon = Daemon(tmp_path / "laptop", store=right, lmtp={"listen": f"127.0.0.1:{port}"})
    with daemon:
        daemon.create("alice")
        fill(daemon)
    wrong = right | {"prefix": f"{right.get('prefix')}-typo"} if mistake == "prefix" else right
    if mistake != "prefix":
        disk.rename(tmp_path / "unmounted")
    if mistake == "empty":
        LocalStore(disk / "store.sqlite").close()
    daemon.configure(store=wrong, cache_size=SMALL_CACHE)
    with daemon:
        assert lmtp_code(port) == 451
        if mistake == "unmounted":
            assert "does not exist" in daemon.refused("account", "create", "bob", password=PASSWORD)
        assert advised(remedies(daemon), "store reseed") == ["store", "reseed", "alice"]
        with session(daemon, "alice") as client:
            client.append("INBOX", message("meanwhile"))
        assert "store reseed alice" in daemon.refused("sync", "alice", password=PASSWORD)
        assert daemon.messages("alice") == [*MAIL, message("meanwhile")]
    if mistake == "prefix":
        backend = stores.connect(wrong).space(space_of("alice"))
        assert (backend.list_blobs(""), backend.list_rows("keys"), backend.list_rows("log")) == ({}, [], [])
    else:
        assert objects(disk / "store.sqlite") == [[], [], []] if mistake == "empty" else not disk.exists()
        shutil.rmtree(disk, ignore_errors=True)
        (tmp_path / "unmounted").rename(disk)
    daemon.configure(store=right)
    with daemon:
        daemon.run("sync", "alice", password=PASSWORD)
        assert daemon.messages("alice") == [*MAIL, message("meanwhile")]
        assert (lmtp_code(port), remedies(daemon)) == (250, "")


def test_a_lost_store_is_filled_again_and_an_old_copy_gives_the_rest(tmp_path):
    with Daemon(tmp_path / "laptop", cache_size=SMALL_CACHE) as daemon:
        code, path = daemon.create("alice")["recovery_code"], daemon.data_dir / "store.sqlite"
        fill(daemon)
        assert "already" in daemon.run("store", "reseed", "alice", password=PASSWORD).stdout
        path.rename(tmp_path / "old copy")
        refusal = daemon.refused(*advised(remedies(daemon), "store reseed"), password=PASSWORD)
        assert advised(refusal, "restore") == ["restore", "FILE"]
        assert daemon.json("restore", tmp_path / "old copy", password=PASSWORD)["repaired"] > 20
        verify_until_well(daemon)
        assert remedies(daemon) == ""
    with Daemon(tmp_path / "new", store={"kind": "local", "path": str(path)}) as new:
        new.run("account", "recover", "alice", password=[code, PASSWORD])
        assert new.messages("alice") == MAIL


def test_a_store_restored_from_before_a_repack_loses_nothing(tmp_path):
    with Daemon(tmp_path, cache_size=SMALL_CACHE, grace=0) as daemon:
        daemon.create("alice")
        fill(daemon)
        shutil.copy(path := daemon.data_dir / "store.sqlite", tmp_path / "backup")
        expunge(daemon, [1, 2, 3, 4, 5])
        assert wait_until(
            lambda: (
                daemon.run("sync", "alice", password=PASSWORD)
                and daemon.json("verify", "alice", password=PASSWORD)["messages"] == 25
            )
        )
    with daemon:  # Bodies that were just read are spared, until the next start.
        assert daemon.json("sync", "alice", password=PASSWORD)["uncached_messages"] > 15
    shutil.copy(tmp_path / "backup", path)
    with daemon:
        verify_until_well(daemon)
        daemon.run("sync", "alice", password=PASSWORD)
        assert daemon.messages("alice") == MAIL[5:]


def test_a_bad_bit_in_a_cached_body_stops_nothing(tmp_path):
    large = message("large", 900_000)
    with Daemon(tmp_path) as daemon:
        daemon.create("alice")
        fill(daemon, [large, MAIL[0]])
        with session(daemon, "alice") as client:
            validity = client.selected[b"UIDVALIDITY"]
    (path,) = daemon.data_dir.glob("accounts/*/bodies/*")
    path.write_bytes(flipped(path.read_bytes(), path.stat().st_size // 2))
    with daemon:
        assert daemon.messages("alice") == [large, MAIL[0]]
        with session(daemon, "alice") as client:
            assert client.selected[b"UIDVALIDITY"] == validity
            client.append("INBOX", MAIL[1])
        assert "has been rebuilt" in daemon.run("status").stdout
        daemon.run(*advised(remedies(daemon), "verify"), password=PASSWORD)
        assert (remedies(daemon), list(path.parent.glob("*damaged*"))) == ("", [])
    shutil.rmtree(daemon.data_dir / "accounts")
    with daemon:
        assert daemon.messages("alice") == [large, *MAIL[:2]]


@pytest.mark.parametrize("command", ["verify", "device forget"])
def test_a_log_beyond_repair_fails_an_export_and_its_mail_is_recovered(tmp_path, command):
    with Daemon(tmp_path, grace=0) as daemon:
        daemon.create("alice")
        fill(daemon, MAIL[:5])
    shutil.rmtree(daemon.data_dir / "accounts")
    with space(daemon.data_dir / "store.sqlite") as backend:
        rows = backend.get_rows("log", backend.list_rows("log"))
        backend.put_rows("log", {key: flipped(row, 60) for key, row in rows.items()})
        backend.put_rows("keys", {"salt": flipped(backend.get_rows("keys", ["salt"])["salt"], 30)})
    with daemon:
        refusal = daemon.refused("export", "alice", tmp_path / "out", password=PASSWORD)
        assert "incomplete" in refusal
        if command == "verify":
            result = daemon.run(*advised(refusal, "verify"), password=PASSWORD, check=False)
            assert "Recovered: 5 messages" in result.stdout
            daemon.run(*advised(result.stderr, "device forget"), password=PASSWORD)
        else:
            (gone,) = [
                one["id"]
                for one in daemon.json("device", "list", "alice", password=PASSWORD)
                if one["incomplete"]
            ]
            daemon.run("device", "forget", "alice", gone, password=PASSWORD)
        daemon.run("sync", "alice", password=PASSWORD)
        verify_until_well(daemon)
        assert daemon.messages("alice", "Recovered") == MAIL[:5]
        assert daemon.json("export", "alice", tmp_path / "again", password=PASSWORD)["exported"] == 5


def test_a_rotten_pack_is_found_before_the_good_copy_goes_and_by_scrubbing(tmp_path):
    def rot():
        with space(daemon.data_dir / "store.sqlite") as backend:
            for name in backend.list_blobs("blob/"):
                backend.put_blob(name, flipped(backend.get_blob(name), 100))

    with Daemon(tmp_path) as daemon:
        daemon.create("alice")
        fill(daemon)
    rot()
    daemon.configure(grace="1s", poll=0.2)  # Chores then begin at once.
    with daemon, session(daemon, "alice"):
        wait_until(lambda: "verify" in remedies(daemon), "the scrub")
        verify_until_well(daemon)
    rot()
    daemon.configure(cache_size=0, scrub=0)
    with daemon:
        assert "lost or altered messages" in daemon.run("sync", "alice", password=PASSWORD).stdout
        assert daemon.json("sync", "alice", password=PASSWORD)["uncached_messages"] == len(MAIL)
        assert daemon.messages("alice") == MAIL


def test_a_store_that_is_cut_short_is_served_around_and_mended(tmp_path):
    with Daemon(tmp_path) as daemon:
        daemon.create("alice")
        fill(daemon)
    path = daemon.data_dir / "store.sqlite"
    path.write_bytes(cut := path.read_bytes()[:-16384])
    assert daemon.json("export", "alice", tmp_path / "out", password=PASSWORD)["exported"] == len(MAIL)
    with daemon:
        assert daemon.messages("alice") == MAIL
        assert advised(remedies(daemon), "verify") == ["verify", "alice"]
        first = daemon.run("verify", "alice", password=PASSWORD, check=False)
        assert re.search(r"the old one is (.*)", first.stderr)[1] == f"{path}.damaged-1"
        verify_until_well(daemon)
    assert path.with_name("store.sqlite.damaged-1").read_bytes() == cut
    shutil.rmtree(daemon.data_dir / "accounts")
    with daemon:
        assert daemon.messages("alice") == MAIL


def test_verify_leaves_another_programs_file_alone(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "notes.db")) as db:
        db.executescript("CREATE TABLE notes (text); INSERT INTO notes VALUES ('milk')")
    before, daemon = path.read_bytes(), Daemon(tmp_path, store={"kind": "local", "path": str(path)})
    assert "correct store.path" in daemon.refused("verify", "alice", password=PASSWORD)
    assert [file.read_bytes() for file in tmp_path.glob("notes*")] == [before]


def test_the_stores_file_is_whole_by_itself_after_a_kill(tmp_path):
    with Daemon(tmp_path / "laptop") as daemon:
        daemon.create("alice")
        fill(daemon)
        daemon.kill()
    shutil.copy(daemon.data_dir / "store.sqlite", tmp_path / "copy")
    other = Daemon(tmp_path / "other", store={"kind": "local", "path": str(tmp_path / "copy")})
    assert other.json("verify", "alice", password=PASSWORD)["messages"] == len(MAIL)


def test_deleting_accounts_leaves_no_ghost_and_bounces_nothing(tmp_path):
    port = free_port()
    with Daemon(tmp_path, grace=0, lmtp={"listen": f"127.0.0.1:{port}"}) as daemon:
        daemon.create("alice")
        fill(daemon, MAIL[:2])
    shutil.rmtree(daemon.data_dir / "accounts")
    with daemon:
        assert (lmtp_code(port), lmtp_code(port, "nobody")) == (451, 550)
        expunge(daemon, [1])
        assert [one["this"] for one in daemon.json("device", "list", "alice", password=PASSWORD)] == [True]
        daemon.run("sync", "alice", password=PASSWORD)
        assert daemon.json("verify", "alice", password=PASSWORD)["messages"] == 1


@pytest.mark.parametrize("maker", ["this release", "the first release"])
def test_a_lower_cache_size_gives_the_disk_back(tmp_path, maker):
    mail = [b"Content-Type: image/png\r\n" + message(number, 400_000) for number in range(20)]
    with Daemon(tmp_path, program=program.released() if maker == "the first release" else None) as daemon:
        daemon.create("alice")
        fill(daemon, mail)
        with session(daemon, "alice") as client:
            before = client.selected[b"UIDVALIDITY"], held(client), client.search(["TEXT", "image/png"])

    def used():
        return sum(file.stat().st_size for file in daemon.data_dir.glob("accounts/**/*"))

    size = used()
    daemon.use(None)
    daemon.configure(cache_size=0)
    with daemon:
        daemon.run("sync", "alice", password=PASSWORD)
        assert used() < size / 4
        with session(daemon, "alice") as client:
            assert (
                client.selected[b"UIDVALIDITY"],
                held(client),
                client.search(["TEXT", "image/png"]),
            ) == before
        assert daemon.json("verify", "alice", password=PASSWORD)["ok"]


@pytest.mark.parametrize(
    ("kind", "remedy"), [("hosted", "move"), ("hosted", "reseed"), ("seaweedfs", "move")]
)
def test_an_account_left_behind_by_a_move_is_named(tmp_path, kind, remedy):
    moved, left, new = new_name(), new_name(), tmp_path / "new.yaml"
    new.write_text(str(settings := settings_for(kind)))
    with Daemon(tmp_path / "laptop") as daemon:
        daemon.create(moved)
        daemon.create(left)
        fill(daemon, MAIL[:2], left)
        assert left in daemon.run("store", "move", moved, new, password=PASSWORD).stdout
    daemon.configure(**settings)
    with daemon:
        daemon.run("sync", moved, password=PASSWORD)
        assert daemon.run("status", "--check", check=False).returncode == 1
        assert daemon.messages(left) == MAIL[:2]
        assert f"account {left}" in daemon.refused("sync", left, password=PASSWORD)
        words = advised(remedies(daemon), f"store {remedy}")
    if remedy == "move":
        daemon.configure(store={"kind": "local"})
    done = daemon.json(*[new if word == "FILE" else word for word in words], password=PASSWORD)
    daemon.configure(**settings)
    with daemon:
        daemon.run("sync", left, password=PASSWORD)
        daemon.run("status", "--check")
    with Daemon(tmp_path / "other", **settings) as other:
        if kind == "hosted":
            other.run("account", "recover", left, password=[done["recovery_code"], PASSWORD])
        assert other.messages(left) == MAIL[:2]


def test_harm_to_each_file_of_a_data_directory():
    run = subprocess.run(
        [sys.executable, "-m", "tests.e2e.flips", "16"], cwd=ROOT, capture_output=True, text=True
    )
    assert "16 passed, 0 failed" in run.stdout, run.stdout + run.stderr
