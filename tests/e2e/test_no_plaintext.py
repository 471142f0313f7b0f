"""No file that the daemon writes holds mail or a secret: data, temporary files, or the log at debug level."""

import base64
import imaplib
import os
import smtplib
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import zstandard

from tests.daemon import Daemon, append, free_port, wait_until

SECRETS = {
    "subject": "QuinceHarvest",
    "body": "NightingaleProtocol",
    "folder": "ZeppelinPapers",
    "keyword": "MarmaladeTag",
    "correspondent": "ottoline.varga",
    "password": "walrus-trombone-41",
    "mistyped password": "walrus-trombone-14",
    "search": "ObsidianQuery",
}
PASSWORD = SECRETS["password"]
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def letter(sender, padding=0):
    head = "From: {}\r\nCc: {correspondent}@example.org\r\nSubject: {subject}\r\n\r\n".format(
        sender, **SECRETS
    )
    return (head + f"{SECRETS['body']} and so on\r\n" * (1 + padding)).encode()


def spellings(word):
    """Plain, in UTF-16, and in base64 at each alignment."""
    data = word.encode()
    return [data, word.encode("utf-16-le"), *(base64.b64encode(bytes(n) + data)[4:-4] for n in range(3))]


def leaks(data, secrets):
    texts = [data]
    for frame in data.split(ZSTD_MAGIC)[1:]:  # Compression is not encryption.
        with suppress(zstandard.ZstdError):
            texts.append(zstandard.ZstdDecompressor().decompressobj().decompress(ZSTD_MAGIC + frame))
    text = b"".join(texts).lower()
    return {kind for kind, word in secrets.items() if any(form.lower() in text for form in spellings(word))}


def search(daemon, secrets):
    paths = [path for path in daemon.folder.rglob("*") if path.is_file()]
    assert daemon.log in paths and daemon.data_dir / "store.sqlite" in paths
    if daemon.process and sys.platform == "linux" and os.geteuid() == 0:
        # Files that are open but already unlinked, as temporary files are. Only root may look.
        paths += [path for path in Path(f"/proc/{daemon.process.pid}/fd").iterdir() if path.is_file()]
    for path in paths:
        with suppress(FileNotFoundError):
            assert not (found := leaks(path.read_bytes(), secrets)), f"{path} holds {found}"


@pytest.mark.parametrize("disguise", [bytes, bytes.upper, base64.b64encode, zstandard.compress])
def test_the_search_finds_what_is_there(disguise):
    assert leaks(b"\0" + disguise(letter("a@b", 50)), SECRETS) == {"subject", "body", "correspondent"}


def test_nothing_is_written_in_clear(no_shortcuts, tmp_path):
    lmtp_port = free_port()
    large = letter("someone@example.org", 400_000)
    with Daemon(tmp_path, lock_after="500ms", lmtp={"listen": lmtp_port}) as daemon:
        alice, bob = daemon.create("alice", PASSWORD), daemon.create("bob", PASSWORD)
        secrets = SECRETS | {"recovery code": alice["recovery_code"]}
        wait_until(lambda: not daemon.json("account", "show", "bob")["open"], "bob's account to lock")

        with daemon.smtp("alice", PASSWORD) as smtp:
            smtp.sendmail(alice["address"], [bob["address"]], letter(alice["address"], 400_000))
            with pytest.raises(smtplib.SMTPRecipientsRefused):
                smtp.sendmail(alice["address"], [f"{SECRETS['correspondent']}@example.org"], b"")
        with smtplib.LMTP("127.0.0.1", lmtp_port, "localhost") as lmtp:
            lmtp.sendmail(f"{SECRETS['correspondent']}@example.org", [bob["address"]], large)
        with pytest.raises(imaplib.IMAP4.error):
            daemon.imap(PASSWORD, SECRETS["mistyped password"])  # The password typed as the name, too.

        with daemon.imap("alice", PASSWORD) as imap:
            imap.create(SECRETS["folder"])
            imap.subscribe(SECRETS["folder"])
            append(imap, SECRETS["folder"], letter("someone@example.org"), f"({SECRETS['keyword']})")
            append(imap, SECRETS["folder"], large)
            assert imap.select(SECRETS["folder"] + "/absent")[0] == "NO"
            imap.select(SECRETS["folder"])
            assert imap.search(None, "OR", "BODY", SECRETS["body"], "TEXT", SECRETS["search"])[1] == [b"1 2"]
            assert imap.sort("(SUBJECT SIZE)", "UTF-8", "ALL")[1] == [b"1 2"]
            with pytest.raises(imaplib.IMAP4.error):
                imap.search(None, SECRETS["search"])
            imap.copy("1:2", "Archive")
            imap.store("1", "+FLAGS", r"(\Deleted)")
            imap.expunge()

            # Part of a literal has arrived, and bob's mail waits for him.
            half = daemon.imap("alice", PASSWORD)
            half.send(b"a APPEND INBOX {%d+}\r\n" % (2 * len(large)) + large)
            daemon.run("verify", "alice", password=PASSWORD)
            search(daemon, secrets)
            half.shutdown()

        with daemon.imap("bob", PASSWORD):
            wait_until(lambda: len(daemon.messages("bob", password=PASSWORD)) == 2, "bob's mail")
            search(daemon, secrets)
        daemon.kill()
        search(daemon, secrets)
        daemon.run("sync", "bob", password=PASSWORD)
    search(daemon, secrets)
