"""Mail goes in by APPEND and comes back byte for byte: at once, after kill -9, and from the store alone."""

import email.message
import os
import random
import re
import shutil
from pathlib import Path

import pytest
from imapclient import IMAPClient

from tests.daemon import DEADLINE, PASSWORD, Daemon, append

FOLDERS = ["INBOX", "Archive", "Lists/2002"]
ODD = [
    b"Subject: no body\r\n",
    b"\r\nno header\r\n",
    b"Subject: bare line feeds\n\none\ntwo\r\nthree\rfour",
    b'From: Ren\xe9 <@>, ;;"\r\nDate: someday\r\nSubject: caf\xe9 =?x-unknown?q?=FF?=\r\n\r\n\xff\xfe\r\n',
    b"Content-Type: multipart/mixed\r\n\r\n--lost\r\n\r\nno boundary is named\r\n",
    b"Content-Type: multipart/mixed; boundary=b\r\n\r\n--b\r\nContent-Type: message/rfc822\r\n\r\nTo: a",
    b"Subject: " + b"long " * 20_000 + b"\r\n\r\n.\r\n",
]


def own_messages():
    rng = random.Random(1)
    yield from ODD
    for number, size in enumerate([*range(0, 40_000, 1000), 5 << 20]):
        message = email.message.EmailMessage()
        message["From"], message["To"] = "Zoë <zoe@example.org>", "bob@example.net"
        message["Subject"] = f"Übersicht {number}"
        message.set_content(f"Text {number}\n")
        message.add_attachment(rng.randbytes(size), "application", "octet-stream", filename=f"{number}.bin")
        yield message.as_bytes(policy=message.policy.clone(linesep="\r\n"))


def contents(daemon):
    """Everything that a client can see of each folder, as an independent parser reads it."""
    found = {}
    with IMAPClient("127.0.0.1", daemon.imap_port, ssl=False, timeout=DEADLINE) as client:
        client.login("alice", PASSWORD)
        for attributes, _, folder in client.list_folders():
            if rb"\Noselect" in attributes:
                continue
            validity = client.select_folder(folder, readonly=True)[b"UIDVALIDITY"]
            items = ["BODY.PEEK[]", "RFC822.SIZE", "ENVELOPE", "BODYSTRUCTURE", "FLAGS", "INTERNALDATE"]
            messages = client.fetch(client.search(), items)
            for message in messages.values():
                assert message[b"RFC822.SIZE"] == len(message[b"BODY[]"])
                assert len(message[b"BODYSTRUCTURE"]) >= 2
                message[b"FLAGS"] = set(message[b"FLAGS"]) - {rb"\Recent"}
            found[folder] = validity, messages
    return found


def round_trip(tmp_path, messages):
    def flags(number):
        return {flag for bit, flag in enumerate([rb"\Seen", rb"\Flagged", b"Work"]) if number >> bit & 1}

    with Daemon(tmp_path) as daemon:
        daemon.create("alice")
        with daemon.imap("alice") as imap:
            imap.create(FOLDERS[2])
            for number, message in enumerate(messages[:-1]):
                append(imap, FOLDERS[number % 3], message, b"(%s)" % b" ".join(flags(number)))
            before = contents(daemon)
        # One more, with the kill right behind its acknowledgement.
        imap = daemon.imap("alice")
        append(imap, "Junk", messages[-1])
        daemon.kill()
        imap.shutdown()
        for first, folder in enumerate(FOLDERS):
            got = [(message[b"BODY[]"], message[b"FLAGS"]) for message in before[folder][1].values()]
            assert got == [(messages[number], flags(number)) for number in range(first, len(messages) - 1, 3)]

        daemon.start()
        after = contents(daemon)
        assert [message[b"BODY[]"] for message in after["Junk"][1].values()] == messages[-1:]
        assert after == before | {"Junk": after["Junk"]}

        daemon.run("sync", "alice", password=PASSWORD)
        daemon.stop()
        shutil.rmtree(daemon.data_dir / "accounts")
        daemon.start()
        rebuilt = contents(daemon)
        assert set(rebuilt) == set(after)
        for folder, (validity, found) in rebuilt.items():
            assert list(found.values()) == list(after[folder][1].values())
            assert validity != after[folder][0]
        assert daemon.json("verify", "alice", password=PASSWORD)["messages"] == len(messages)
    return rebuilt


def test_messages_of_our_own(tmp_path):
    *_, last = round_trip(tmp_path, list(own_messages()))["INBOX"][1].values()
    assert last[b"ENVELOPE"].from_[0].host == b"example.org"
    assert [part[:2] for part in last[b"BODYSTRUCTURE"][0]] == [
        (b"text", b"plain"),
        (b"application", b"octet-stream"),
    ]


@pytest.mark.timeout(1200)
def test_the_spamassassin_corpus(tmp_path):
    corpus = os.environ.get("HASHPOST_CORPUS") or pytest.skip("HASHPOST_CORPUS does not name the corpus")
    messages = [
        re.sub(rb"\r?\n", b"\r\n", path.read_bytes()) for path in sorted(Path(corpus).glob("*/*.txt"))
    ]
    assert len(messages) == 6046
    round_trip(tmp_path, messages)
