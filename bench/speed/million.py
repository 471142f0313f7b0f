"""Commands on the whole of one very large folder, beside Dovecot's mdbox."""

import hashlib
import multiprocessing
import random
import re
import shutil
import sys
import tempfile
from contextlib import ExitStack, closing, contextmanager, nullcontext
from email.utils import formatdate
from pathlib import Path

from bench.speed import report
from bench.speed.client import Client
from bench.speed.servers import Hashpost, Rival, settle
from storage.backends.local import LocalStore
from storage.names import space_of
from storage.replica.replica import Replica
from storage.unlock import from_store
from tests.daemon import PASSWORD

_LOAD = 500
_START = 1_100_000_000
_SYLLABLES = [a + b for a in "bdfghklmnprstvw" for b in "aeiou"]


def letters(count):
    """Flags and bytes. Two in three answer one of the last few hundred, and one in ten is unseen."""
    chance = random.Random(1)
    words = ["".join(chance.choices(_SYLLABLES, k=chance.randint(1, 4))) for _ in range(5000)]
    people = [
        f"{a.title()} {b.title()} <{a}.{b}@example.org>" for a, b in zip(words, words[:500:-1], strict=False)
    ]
    recent = []
    for number in range(count):
        own = f"<{chance.getrandbits(48):x}.{number}@example.org>"
        if recent and chance.random() < 2 / 3:
            subject, ancestors = chance.choice(recent)
            thread = f"Subject: Re: {subject}\r\nReferences: {' '.join(ancestors)}"
        else:
            subject, ancestors = " ".join(chance.choices(words, k=4)), []
            thread = f"Subject: {subject}"
        recent.append((subject, [*ancestors[:1], *ancestors[1:][-4:], own]))
        del recent[:-300]
        if chance.random() < 0.05:  # Some of what is answered was never received.
            recent[-1][1].append(f"<absent.{number}@example.org>")
        body = " ".join(chance.choices(words, k=12)) + " qz" * (number % 1000 == 7)
        date = formatdate(_START + 600 * number + chance.randrange(3000))
        text = (
            f"From: {chance.choice(people)}\r\nTo: {chance.choice(people)}\r\nDate: {date}\r\n"
            f"Message-ID: {own}\r\n{thread}\r\n\r\n{body}\r\n"
        )
        yield b"()" if chance.random() < 0.1 else b"(\\Seen)", text.encode()


def _load(server, count):
    """A load that was cut short goes on where it stopped."""
    with server.connect() as client:
        if b"MESSAGES %d)" % (count + 1) in client.run("STATUS INBOX (MESSAGES)"):
            client.run("SELECT INBOX")
            client.run("CLOSE")
        held = int(re.search(rb"MESSAGES (\d+)", client.run("STATUS INBOX (MESSAGES)"))[1])
        if held > count:
            raise SystemExit(f"The kept folder holds {held:,} messages, not {count:,}")
        some = []
        for number, (flags, text) in enumerate(letters(count) if held < count else (), 1):
            if number > held:
                some.append(b" %s {%d+}\r\n%s" % (flags, len(text), text))
            if some and (len(some) == _LOAD or number == count):
                client.run(b"APPEND INBOX" + b"".join(some))
                some = []
            if number % 100_000 == 0:
                print(f"Loaded {number:,} messages", file=sys.stderr, flush=True)
        settle()


def _level(servers):
    """A run that was cut short may have left one server a UID ahead."""
    with ExitStack() as stack:
        clients = [stack.enter_context(server.connect()) for server in servers]
        nexts = [int(re.search(rb"UIDNEXT (\d+)", one.run("STATUS INBOX (UIDNEXT)"))[1]) for one in clients]
        for client, own in zip(clients, nexts, strict=True):
            for _ in range(own, max(nexts)):
                for command in ("APPEND INBOX (\\Deleted) {2+}\r\n\r\n", "SELECT INBOX", "CLOSE"):
                    client.run(command)


def _forget_threads(ours, mdbox):
    """So that on kept mail too, the first THREAD is the first ever. Dovecot's sort keys cannot be dropped."""
    for saved in mdbox.rglob("dovecot.index.thread"):
        saved.unlink()
    space = space_of("alice")
    with closing(LocalStore(ours.data_dir / "store.sqlite")) as store:
        key = from_store(store.space(space), space, "password", PASSWORD).keys.subkey("replica")
    with closing(Replica(ours.data_dir / "accounts" / space, key)) as replica, replica.writing() as tx:
        tx.db.execute("DELETE FROM derived WHERE name LIKE 'thread%'")


@contextmanager
def loaded(folder, count):
    ours = Hashpost(folder / "hashpost", log_level="info", scrub=0)
    if not ours.data_dir.exists():
        ours.create("alice")
    mdbox = folder / "mdbox"
    mdbox.mkdir(exist_ok=True)
    with Rival(settings=f"mail_location = mdbox:{mdbox}\n") as theirs:
        owner = (theirs.home / "mail").stat()
        shutil.chown(mdbox, owner.st_uid, owner.st_gid)
        with ours:
            _load(ours, count)
            _load(theirs, count)
            _level([ours, theirs])
        _forget_threads(ours, mdbox)
        with ours:
            yield ours, theirs


def _digest(reply):
    """Of the untagged answer. `\\Recent` depends on which session came first."""
    lines = reply.replace(b" \\Recent", b"").replace(b"\\Recent", b"").splitlines()[:-1]
    return hashlib.sha256(b"".join(line for line in lines if not line.startswith(b"* OK"))).hexdigest()


def _asking(command, answer=_digest):
    def ask(client):
        seconds, reply = client.timed(command)
        return seconds, answer(reply)

    return ask


def _select(client):
    seconds, reply = client.timed("SELECT INBOX")
    return seconds, re.findall(rb"\d+ EXISTS|UNSEEN \d+", reply)


def _flag(client):
    seconds = client.timed("UID STORE 1:* +FLAGS.SILENT (\\Flagged)")[0]
    flagged = _count(client.run("SEARCH RETURN (COUNT) FLAGGED"))
    settle()
    client.run("UID STORE 1:* -FLAGS.SILENT (\\Flagged)")
    return seconds, flagged


def _count(reply):
    return re.search(rb"COUNT \d+", reply)[0]


ACTIONS = {
    "SELECT": _select,
    "Count UNSEEN": _asking("SEARCH RETURN (COUNT) UNSEEN", _count),
    "FETCH all flags": _asking("UID FETCH 1:* (FLAGS)"),
    "SEARCH BODY, two letters": _asking("UID SEARCH BODY qz"),
    "SEARCH SUBJECT": _asking("UID SEARCH SUBJECT baba"),
    "SORT by date": _asking("UID SORT (REVERSE DATE) UTF-8 ALL"),
    "SORT by subject": _asking("UID SORT (SUBJECT) UTF-8 ALL"),
    "THREAD": _asking("UID THREAD REFERENCES UTF-8 ALL"),
    "Flag everything": _flag,
}


def _noops(port, mailbox, pipe):
    with Client(port, "alice", PASSWORD) as client:
        client.run(f"EXAMINE {mailbox}")
        pipe.send(None)
        longest = 0
        while not pipe.poll(0.01):
            longest = max(longest, client.timed("NOOP")[0])
    pipe.send(longest)


@contextmanager
def _watched(daemon, mailbox, waits):
    """Adds to `waits` the longest that a NOOP of another process takes meanwhile."""
    ours, theirs = multiprocessing.Pipe()
    watcher = multiprocessing.get_context("fork").Process(
        target=_noops, args=(daemon.imap_port, mailbox, theirs), daemon=True
    )
    watcher.start()
    ours.recv()
    yield
    ours.send(None)
    waits.append(ours.recv())
    watcher.join()


def _stir(client, number):
    """A reply comes, so that no earlier answer holds. The next EXPUNGE takes it away."""
    parent = re.search(rb"<.*>", client.run(f"FETCH {number} BODY.PEEK[HEADER.FIELDS (Message-ID)]"))[0]
    text = b"Date: %s\r\nSubject: Re: late\r\nReferences: %s\r\n\r\n" % (formatdate(_START).encode(), parent)
    client.run(b"APPEND INBOX (\\Deleted) {%d+}\r\n%s" % (len(text), text))
    client.run("NOOP")


def run(count, keep=None, only=""):
    """With `keep`, both servers' mail stays in that folder for the next run."""
    with ExitStack() as stack:
        folder = keep or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.mkdir(exist_ok=True)
        folder.chmod(0o755)
        servers = stack.enter_context(loaded(folder.absolute(), count))
        clients = [stack.enter_context(server.connect()) for server in servers]
        settle()
        rows = [
            _row(name, servers[0], clients) for name in ACTIONS if name == "SELECT" or re.search(only, name)
        ]
        header = [
            "Action",
            "First: Hashpost",
            "mdbox",
            "Ratio",
            "Again: Hashpost",
            "mdbox",
            "Ratio",
            "Longest NOOP",
        ]
        report.table(f"{count:,} messages in one folder", header, rows)
        print(f"\nThe daemon's memory peaked at {servers[0].peak():.0f} MB.")


def _row(name, daemon, clients):
    row, waits = [name], []
    for turn in range(2):
        results = []
        for client in clients:
            if turn:
                _stir(client, 1000)
                settle()
            # A client that has the folder open would be sent every message's new flags.
            mailbox = "Drafts" if name in ("SELECT", "Flag everything") else "INBOX"
            with _watched(daemon, mailbox, waits) if client is clients[0] else nullcontext():
                results.append(ACTIONS[name](client))
                settle()
            if turn:
                client.run("EXPUNGE")
        (ours, answer), (theirs, expected) = results
        if answer != expected:
            raise SystemExit(f"The servers disagree on: {name}")
        row += [report.duration(ours), report.duration(theirs), f"{ours / theirs:.2f}"]
    row.append(report.duration(max(waits)))
    print(" | ".join(row), f"| {daemon.peak():.0f} MB", file=sys.stderr, flush=True)
    return row
