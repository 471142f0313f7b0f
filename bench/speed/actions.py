"""What mail clients do, as functions that return seconds, and an answer that the servers must agree on."""

import hashlib
import re
import statistics

from bench.speed.client import literals
from bench.speed.mail import RARE_WORD

APPENDS, OPENED, FLAGGED = 6046, 3023, 300
FLAG_ALL, FLAG_EACH = "Flag everything", f"Flag {FLAGGED} messages, one by one"
APPEND, RARE = "APPEND, one at a time, each durable", "SEARCH BODY, rare word"
THUNDERBIRD = (
    "(UID RFC822.SIZE FLAGS BODY.PEEK[HEADER.FIELDS (From To Cc Bcc Subject Date Message-ID Priority"
    " X-Priority References Newsgroups In-Reply-To Content-Type Reply-To)])"
)


def _digest(pieces):
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest()


def _uids(reply):
    return re.findall(rb"^\* \d+ FETCH \(.*?UID (\d+)", reply, re.MULTILINE)


def append(client, messages):
    seconds = sum(client.append("INBOX", message) for message in messages[-APPENDS:])
    return seconds, re.search(rb"MESSAGES \d+", client.run("STATUS INBOX (MESSAGES)"))[0]


def headers(client):
    client.run("SELECT INBOX")
    seconds, reply = client.timed(f"UID FETCH 1:* {THUNDERBIRD}")
    return seconds, (re.findall(rb"RFC822.SIZE (\d+)", reply), _digest(literals(reply)))


def structure(client):
    """The two differ on a few malformed messages; `make compare` goes into that."""
    seconds, reply = client.timed("UID FETCH 1:* (ENVELOPE BODYSTRUCTURE)")
    return seconds, (_uids(reply), reply.count(b" BODYSTRUCTURE ("))


def select(client):
    client.run("UNSELECT")
    opening, fetching = client.timed("SELECT INBOX"), client.timed("UID FETCH 1:* (FLAGS)")
    return opening[0] + fetching[0], _uids(fetching[1])


def download(client):
    seconds, reply = client.timed("UID FETCH 1:* (BODY.PEEK[])")
    return seconds, _digest(literals(reply))


def open_each(client):
    fetched = [client.timed(f"FETCH {number} (BODY.PEEK[])") for number in _numbers(client, OPENED)]
    return sum(seconds for seconds, _ in fetched), _digest(next(literals(reply)) for _, reply in fetched)


def _numbers(client, most):
    count = int(re.search(rb"MESSAGES (\d+)", client.run("STATUS INBOX (MESSAGES)"))[1])
    return range(max(1, count - most + 1), count + 1)


def thread(client):
    """The two break some ties differently; `make compare` goes into that."""
    seconds, reply = client.timed("UID THREAD REFERENCES UTF-8 ALL")
    return seconds, sorted(re.findall(rb"\d+", re.search(rb"^\* THREAD .*", reply, re.MULTILINE)[0]))


def searching(key):
    def search(client):
        seconds, reply = client.timed(f"UID SEARCH {key}")
        found = re.search(rb"^\* SEARCH([\d ]*)", reply, re.MULTILINE)
        return seconds, found[1].split()

    return search


def flag(client):
    seconds, _ = client.timed("UID STORE 1:* +FLAGS.SILENT (\\Flagged)")
    flagged = searching("FLAGGED")(client)[1]
    client.run("UID STORE 1:* -FLAGS.SILENT (\\Flagged)")
    return seconds, flagged


def flag_each(client):
    numbers = _numbers(client, FLAGGED)
    seconds = sum(client.timed(f"STORE {number} +FLAGS (\\Seen)")[0] for number in numbers)
    seen = searching("SEEN")(client)[1]
    client.run(f"STORE {numbers[0]}:* -FLAGS.SILENT (\\Seen)")
    return seconds, seen


def move(client):
    client.run("CREATE Moved")
    seconds, reply = client.timed("UID MOVE 1:* Moved")
    count = re.search(rb"MESSAGES \d+", client.run("STATUS Moved (MESSAGES)"))[0]
    return seconds, (count, reply.count(b" EXPUNGE\r\n"))


# Each with whether it can be repeated on one mailbox.
AFTER_APPEND = {
    "First fetch of Thunderbird's header fields": (headers, False),
    "First ENVELOPE and BODYSTRUCTURE": (structure, False),
    "SELECT and all flags": (select, True),
    "Download everything": (download, True),
    f"Open {OPENED:,} messages, one by one": (open_each, True),
    "SEARCH BODY": (searching("BODY kernel"), True),
    "SEARCH SUBJECT": (searching("SUBJECT linux"), True),
    RARE: (searching(f"BODY {RARE_WORD}"), True),
    "THREAD": (thread, True),
    FLAG_ALL: (flag, True),
    FLAG_EACH: (flag_each, True),
    "MOVE everything": (move, False),
}


def small_steps(client, mailbox, message):
    """Median seconds of the steps whose cost should not depend on the size of the mailbox."""
    client.run("ENABLE QRESYNC")
    opened = client.run(f"SELECT {mailbox}")
    validity, modseq = (
        int(re.search(rb"%s (\d+)" % key, opened)[1]) for key in (b"UIDVALIDITY", b"HIGHESTMODSEQ")
    )
    flags = [client.timed(f"STORE {number} +FLAGS (\\Answered)")[0] for number in range(100, 5100, 100)]
    client.run("UNSELECT")
    appends = [client.append(mailbox, message) for _ in range(50)]
    status = [client.timed(f"STATUS {mailbox} (MESSAGES UNSEEN UIDNEXT SIZE)")[0] for _ in range(50)]
    resyncs = []
    for _ in range(20):
        seconds, reply = client.timed(f"SELECT {mailbox} (QRESYNC ({validity} {modseq}))")
        assert len(_uids(reply)) == 100
        client.run("UNSELECT")
        resyncs.append(seconds)
    steps = {
        "One flag change": flags,
        "One APPEND": appends,
        "STATUS": status,
        "QRESYNC, 100 changes": resyncs,
    }
    return {name: statistics.median(times) for name, times in steps.items()}
