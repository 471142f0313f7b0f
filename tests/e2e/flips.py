"""`python -m tests.e2e.flips COUNT [FIRST_SEED]` harms the files of a real data directory, one at a time.

Each trial flips a bit in one file or cuts it short, starts the daemon, reads and appends through IMAP, and
does what `status` and the errors advise. Nothing may hang, no wrong byte may be served, and a message may be
lost only if the harm was in its only copy.

To be quick, each command is forked from this process, and Argon2 is cheap.
"""

import imaplib
import importlib
import json
import os
import random
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import traceback
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path
from unittest import mock

import psutil

from hashpost import cli
from storage import accounts, keybox, pages
from storage.backends.local import LocalStore
from storage.mime.summary import new_digest
from storage.names import space_of
from storage.replica import bodies, journal, lineage, sharing
from storage.replica.database import PAGE_SIZE
from storage.replica.remains import Remains
from storage.replica.replica import Replica
from storage.sync import engine, worker
from storage.unlock import from_store
from tests.daemon import DEADLINE, PASSWORD, Daemon, accepts, append, wait_until

FOLDERS = ["INBOX", "Work"]
_WINDOW = 32


def message(subject, size=0):
    """From 100 kB on, it goes into a body file."""
    filler = random.Random(str(subject)).randbytes(size // 2).hex("\n", 38).replace("\n", "\r\n")
    return f"Subject: {subject}\r\n\r\n{filler}\r\n".encode()


class Forked(Daemon):
    def fork(self, arguments, secrets, output):
        (self.folder / "secrets").write_text(secrets)
        sys.stdout.flush()
        if pid := os.fork():
            return pid
        try:
            os.dup2(os.open(self.folder / "secrets", os.O_RDONLY), 0)
            for descriptor, path in enumerate(output, 1):
                os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), descriptor)
            sys.argv = ["hashpost", "--config", str(self.config), *map(str, arguments)]
            cli.main()
        except SystemExit as stop:
            sys.stdout.flush()
            os._exit(stop.code or 0)
        finally:
            os._exit(70)

    def run(self, *arguments, password=None, check=True):
        output = [self.folder / "out", self.folder / "err"]
        flags = ["--password-stdin"] if password else []
        command = psutil.Process(self.fork([*arguments, *flags], f"{password}\n", output))
        try:
            status = command.wait(DEADLINE)
        except psutil.TimeoutExpired:
            command.kill()
            raise AssertionError(f"{arguments[0]} hangs") from None
        result = subprocess.CompletedProcess(arguments, status, *(path.read_text() for path in output))
        assert "internal error" not in result.stdout + result.stderr, result
        assert not check or status == 0, result.stderr
        return result

    def start(self):
        self.process = psutil.Process(self.fork(["serve"], "", [os.devnull, self.log]))
        wait_until(lambda: self.process.status() == "zombie" or accepts(self.smtp_port), "the daemon")
        assert self.process.status() != "zombie", self.log.read_text()
        return self

    def stop(self, how=signal.SIGTERM):
        process, self.process = self.process, None
        if process:
            process.send_signal(how)
            process.wait(DEADLINE)

    def __exit__(self, *exception):
        self.kill()


class Specimen:
    """A data directory with a checkpoint, and mail that is only in the store, only here, and in both."""

    def __init__(self, daemon, killed, in_burst):
        self.mail, sizes = {}, random.Random(0)
        store = daemon.data_dir / "store.sqlite"

        def add(imap, numbers):
            for number in numbers:
                size = sizes.choice([200, 200, 3000, 20_000])
                body = message(number, 100_000 if number in (22, 27) else size)
                self.mail[body] = FOLDERS[number % 2], "\\Seen" * (number % 3 == 0)
                append(imap, self.mail[body][0], body, f"({self.mail[body][1]})")

        with mock.patch.object(engine, "CHECKPOINT_AFTER", 6), daemon:
            daemon.create("alice")
            with daemon.imap("alice") as imap:
                imap.create("Work")
                for first in range(0, 24, 4):
                    add(imap, range(first, first + 4))
                    daemon.run("sync", "alice", password=PASSWORD)
            daemon.stop()
        store.rename(store.with_name("away"))
        # In a burst, the last two appends are only in the journal, since no upload comes to commit them.
        lull = {"_LULL": 60, "_LONGEST_LINGER": 60} if in_burst else {"_LULL": worker._LULL}
        burst = mock.patch.multiple(sharing, BURST=4 if in_burst else 99, GAP=60)
        with burst, mock.patch.multiple(worker, **lull), daemon:
            with daemon.imap("alice") as imap:
                add(imap, range(24, 30))
            daemon.kill() if killed else daemon.stop()
        store.with_name("away").rename(store)
        paths = (path for path in daemon.data_dir.rglob("*") if path.is_file())
        self.files = {path: path.read_bytes() for path in sorted(paths)}
        self.only_copies = dict(self._only_copies(daemon.data_dir))
        assert len({path for places in self.only_copies.values() for path, _, _ in places}) >= 2

    def _only_copies(self, data_dir):
        """For each message with one copy, the files and ranges that hold it."""
        space, store_path = space_of("alice"), data_dir / "store.sqlite"
        with closing(LocalStore(store_path)) as store:
            backend = store.space(space)
            key = from_store(backend, space, "password", PASSWORD).keys.subkey("replica")
            blobs = {name: backend.get_blob(name) for name in backend.list_blobs("blob/")}
        path = data_dir / "accounts" / space / "replica.db"
        with closing(Replica(path.parent, key)) as replica, replica.reading() as reader:
            query = (
                "SELECT digest, num, pack, start, length, cached FROM message JOIN summary ON message = num"
            )
            rows = {row[0]: row[1:] for row in reader.db.execute(query)}
            in_files = {
                num: replica.bodies.path / one.name for num, one in bodies.in_files(reader.db).items()
            }
        assert {rows[new_digest(body).digest()][0] for body in self.mail if len(body) > 99_000} == {*in_files}
        self.lay_out(data_dir)
        with closing(Remains(path, key)) as remains:
            for body in self.mail:
                num, pack, start, length, cached = rows[digest := new_digest(body).digest()]
                if not cached:
                    sealed = blobs[f"blob/{pack}"][start : start + length]
                    starts = (
                        self.files[store_path].find(sealed[at : at + _WINDOW])
                        for at in range(0, length - 8, _WINDOW)
                    )
                    yield body, [(store_path, at - 2 * _WINDOW, at + 3 * _WINDOW) for at in starts if at > 0]
                elif pack is None and num in in_files:
                    yield body, [(in_files[num], 0, len(body))]
                elif pack is None and not remains.body(num, len(body), digest):
                    # The journal has it twice, so only a cut can take it.
                    yield body, [(held := path.with_name(journal.FILE), *[len(self.files[held])] * 2)]
                elif pack is None:
                    with mock.patch.object(pages.os, "pread", wraps=os.pread) as reads:
                        remains.body(num, len(body), digest)
                    read = [
                        (Path(os.readlink(f"/proc/self/fd/{call.args[0]}")), call.args[2])
                        for call in reads.mock_calls
                    ]
                    yield body, [(file, at - 24, at + PAGE_SIZE) for file, at in read]

    def lay_out(self, data_dir):
        shutil.rmtree(data_dir)
        for path, data in self.files.items():
            path.parent.mkdir(0o700, parents=True, exist_ok=True)
            path.write_bytes(data)

    def harm(self, chance):
        """Returns what was done, and the messages that it may cost."""
        names = [path for path, data in self.files.items() if data]
        path = chance.choice(names + [path for path in names if len(self.files[path]) > 50_000] * 5)
        data = bytearray(self.files[path])
        # Most of a database is unused, so many flips aim at headers, and at bytes that are not zero.
        page = chance.randrange(0, len(data), 8192)
        used = (at for at in (chance.randrange(len(data)) for _ in range(99)) if data[at])
        at = chance.choice(
            [
                chance.randrange(len(data)),
                next(used, 0),
                next(used, 0),
                page + chance.randrange(24),
                chance.randrange(120),
            ]
        ) % len(data)
        if cut := chance.random() < 0.25:
            del data[(at := chance.choice([at, at, page, 0])) :]
        else:
            data[at] ^= 1 << chance.randrange(8)
        path.write_bytes(data)
        # A transaction's pages count only once its last one has reached the write-ahead log.
        reach = 30 * PAGE_SIZE * path.name.endswith("-wal")
        exposed = {
            body
            for body, places in self.only_copies.items()
            if any(
                file == path and (at < end + reach if cut else start <= at < end)
                for file, start, end in places
            )
        }
        return ("cut" if cut else "flip", path.name, at), exposed


def read_all(daemon):
    """Each body that IMAP gives, with its folder and whether it is seen."""
    found = {}
    with daemon.imap("alice") as imap:
        for folder in [*FOLDERS, "Recovered"]:
            status, (count,) = imap.select(folder, readonly=True)
            for number in range(int(count) if status == "OK" else 0):
                status, parts = imap.fetch(str(number + 1), "(FLAGS BODY.PEEK[])")
                assert "SERVERBUG" not in str(parts[0])[:20]
                if status == "OK" and isinstance(parts[0], tuple):
                    found[parts[0][1]] = folder, "\\Seen" * (b"\\Seen" in parts[0][0])
    return found


def follow(daemon, advice, done):
    """Run the command that a text names last, which is the one for when all else is ruled out."""
    for text in re.findall(r"`hashpost ([^`]*)`(?= and `|[^`]*$)", advice):
        words = shlex.split(text)
        done.append(" ".join(word for word in words[:3] if not re.fullmatch("alice|[0-9a-f]{16}", word)))
        assert len(done) < 12, f"the advice goes round in circles: {done}: {advice}"
        result = daemon.run(*words, password=PASSWORD, check=False)
        if result.returncode:
            follow(daemon, result.stderr, done)


def trial(daemon, specimens, seed):
    chance = random.Random(seed)
    specimen, late, done = chance.choice(specimens), message("late"), []
    specimen.lay_out(daemon.data_dir)
    harm, exposed = specimen.harm(chance)
    mail = dict(specimen.mail)
    try:
        with daemon:
            with suppress(imaplib.IMAP4.error, ConnectionError):  # A refusal is no harm.
                assert read_all(daemon).keys() <= mail.keys(), "wrong bytes were served"
                with daemon.imap("alice") as imap:
                    imap.literal = late
                    if imap.xatom("APPEND", "INBOX")[0] == "OK":
                        mail[late] = "INBOX", ""
            follow(daemon, "`hashpost sync alice`", done)
            # Reading may be what finds the damage. It is then refused, and `status` has more to say.
            found = None
            for _ in range(8):
                status = json.loads(daemon.run("status", "--json").stdout)
                problems = [
                    *status["problems"],
                    *(one for each in status["accounts"] for one in each["problems"]),
                ]
                if problems:
                    found = None
                    follow(daemon, problems[0]["remedy"], done)
                elif found is not None:
                    break
                else:
                    with suppress(imaplib.IMAP4.error, ConnectionError):
                        found = read_all(daemon)
                    follow(daemon, "`hashpost sync alice`", [])  # It waits for a rebuild that is under way.
            assert found is not None and not problems, problems
            assert found.keys() <= {*mail, late}, "wrong bytes were served"
            lost = mail.keys() - found.keys()
            assert lost <= exposed, f"{len(lost - exposed)} messages were lost that had a good copy"
            assert harm[0] == "cut" or len(lost) <= 2
            follow(daemon, "`hashpost verify alice`", done)
            daemon.stop()
        # The store alone now has all of it.
        shutil.rmtree(daemon.data_dir / "accounts")
        with daemon:
            assert read_all(daemon) == found
    except Exception as error:
        error.add_note(f"after {harm}, and then {done}\n{daemon.log.read_text()[-1500:]}")
        raise
    kind = re.sub("^[0-9a-f]{40}$", "a body file", re.sub("-[0-9a-f].*", "", harm[1]))
    counts = Counter({f"{harm[0]} in {kind}": 1, "messages lost": len(lost)})
    counts["messages out of place"] = sum(found[body] != mail[body] for body in found.keys() & mail.keys())
    # In a write-ahead log, one bit can take the only record of an unsent message's folder.
    assert harm[0] == "cut" or harm[1].endswith("-wal") or not counts["messages out of place"], harm
    return counts + Counter(f"`{command}`" for command in done[1:-1])


def main(count, first=0):
    keybox.FLOOR, accounts.REFUSAL = keybox.Cost(memory=128, passes=1, lanes=1), 0.01
    lineage._identity = lambda path: path.name  # So that files which are written again count as the same.
    for module in (
        "commands.status",
        "commands.sync",
        "control.server",
        "daemon.certificate",
        "daemon.listeners",
    ):
        importlib.import_module(f"hashpost.{module}")
    assert "twisted.internet.reactor" not in sys.modules, "each fork needs a reactor of its own"
    totals, failed = Counter(), []
    with tempfile.TemporaryDirectory() as scratch:
        daemon, specimens = Forked(Path(scratch), cache_size=120_000, log_level="warning"), []
        for killed, in_burst in [(False, False), (True, False), (True, True)]:
            shutil.rmtree(daemon.data_dir, ignore_errors=True)
            specimens.append(Specimen(daemon, killed, in_burst))
        for seed in range(first, first + count):
            try:
                totals += trial(daemon, specimens, seed)
            except Exception:
                failed.append(seed)
                print(f"seed {seed}: {traceback.format_exc(limit=-2)}")
    print(f"{count - len(failed)} passed, {len(failed)} failed {failed or ''}")
    print(", ".join(f"{number} {name}" for name, number in sorted(totals.items())))
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
