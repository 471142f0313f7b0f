"""Exports as Dovecot and mutt see them, and imports from Dovecot."""

import os
import subprocess
from contextlib import suppress
from datetime import UTC, datetime

import pytest
import pytest_twisted
from imapclient import IMAPClient

from hashpost.transfer import mail
from hashpost.transfer.exporting import export_mail
from hashpost.transfer.imap import Address, RemoteAccount
from hashpost.transfer.importing import import_mail
from hashpost.transfer.tally import Tally
from hashpost.transfer.target import Target
from hashpost.transfer.vouchers import Vouchers
from storage.errors import Invalid, Unavailable
from tests.dovecot import Dovecot
from tests.hashpost.transfer.samples import ARRIVED, found, ignore, message, put
from tests.programs import require


def crlf(data):
    return data.replace(b"\n", b"\r\n")


MAIL = [
    ("INBOX", crlf(message("new")), set()),
    ("INBOX", message("read", "X-Status: D"), {"\\Seen", "\\Answered", "work"}),
    (
        "INBOX",
        crlf(message("flagged", body="Hi.\n\nFrom a@b Tue Nov 14 22:15:00 2023\n")),
        {"\\Flagged", "$Verified"},
    ),
    ("Entwürfe", crlf(message("draft")), {"\\Draft", "\\Deleted", "$Forwarded"}),
    ("Entwürfe/2023", crlf(message("old")), {"\\Seen"}),
]
LOCATIONS = {"maildir": "maildir:~/Maildir", "mbox": "mbox:~/Maildir:INBOX=~/Maildir/INBOX:UTF-8"}


def connect(dovecot):
    client = IMAPClient("127.0.0.1", dovecot.port, ssl=False, timeout=60)
    client.normalise_times = False
    client.login(dovecot.user, dovecot.password)
    return client


def contents(dovecot):
    held = []
    with connect(dovecot) as client:
        for attributes, delimiter, name in client.list_folders():
            if b"\\Noselect" not in attributes:
                client.select_folder(name, readonly=True)
                for facts in client.fetch(client.search(), ["BODY.PEEK[]", "FLAGS", "INTERNALDATE"]).values():
                    flags = {flag.decode() for flag in facts[b"FLAGS"]} - {"\\Recent"}
                    folder = name.replace(delimiter.decode(), "/")
                    held.append((folder, facts[b"BODY[]"], flags, facts[b"INTERNALDATE"].timestamp()))
    return sorted(held)


async def export(account, directory, form):
    for folder, data, flags in MAIL:
        await put(account, folder, data, flags)
    await export_mail(account, Target(directory, form, Vouchers(account.keys).issue), ignore, ignore)


@pytest.mark.parametrize("form", LOCATIONS)
@pytest_twisted.ensureDeferred
async def test_dovecot_opens_an_export(account, form):
    require("dovecot")
    with Dovecot(settings=f"mail_location = {LOCATIONS[form]}\n") as dovecot:
        await export(account, dovecot.maildir, form)
        dovecot.adopt()
        seen = contents(dovecot)

    expected = []
    for folder, data, flags in MAIL:
        data = crlf(data.replace(b"\r", b""))
        if form == "mbox":  # Dovecot hides the marks, and leaves quoted lines quoted.
            folder = folder.replace("/", ".sbd/")
            data = data.replace(b"X-Status: D\r\n", b"").replace(b"\nFrom ", b"\n>From ")
        expected.append((folder, data, flags, ARRIVED))
    assert seen == sorted(expected)


@pytest.mark.parametrize(("form", "inbox"), [("maildir", "."), ("mbox", "INBOX")])
@pytest_twisted.ensureDeferred
async def test_mutt_opens_an_export(account, tmp_path, form, inbox):
    mutt = require("mutt")
    await export(account, tmp_path / "out", form)
    patterns = {
        "all": "~A",
        "read": "~R",
        "answered": "~Q",
        "flagged": "~F",
        "dated": "~r 13/11/2023-15/11/2023",
    }
    keys = "".join(
        f"<untag-pattern>~A<enter><tag-pattern>{pattern}<enter>"
        f"<tag-prefix><pipe-message>grep Subject: >{name}<enter>"
        for name, pattern in patterns.items()
    )
    (tmp_path / "muttrc").write_text(f'set nowait_key sleep_time=0 folder=.\npush "{keys}<quit>"\n')
    screen, terminal = os.openpty()
    with open(screen, "rb", buffering=0) as output, suppress(OSError):  # Linux ends a terminal with EIO.
        process = subprocess.Popen(
            [mutt, "-n", "-F", "muttrc", "-R", "-f", f"out/{inbox}"],
            stdin=terminal,
            stdout=terminal,
            stderr=terminal,
            cwd=tmp_path,
            env=os.environ | {"HOME": str(tmp_path), "TERM": "vt100"},
        )
        os.close(terminal)
        while shown := output.read(4096):
            print(shown)
    assert process.wait(60) == 0
    assert {name: sorted((tmp_path / name).read_text().split()[1::2]) for name in patterns} == {
        "all": ["flagged", "new", "read"],
        "read": ["read"],
        "answered": ["read"],
        "flagged": ["flagged"],
        "dated": ["flagged", "new", "read"],
    }


@pytest.fixture(scope="module")
def server():
    require("dovecot")
    with Dovecot() as dovecot:
        with connect(dovecot) as client:
            for name in ("Entwürfe", "Entwürfe.2023", "007", 'Empty "one"'):
                client.create_folder(name)
            for folder, data, flags in [*MAIL, MAIL[0], ("007", crlf(message(7, "Message-ID: <7@x>")), ())]:
                client.append(folder.replace("/", "."), data, flags, datetime.fromtimestamp(ARRIVED, UTC))
        yield dovecot


async def fetch_from(server, account, path="", password=Dovecot.password, scheme="imap", dry_run=False):
    address = Address.parse(f"{scheme}://alice@127.0.0.1:{server.port}{path}")
    tally = await account.read(lambda reader: Tally(reader, by_likeness=True))
    source = RemoteAccount(address, password, None, "", tally.match_likeness, not dry_run)
    try:
        return await import_mail(account, source, tally, ignore, ignore, dry_run)
    finally:
        source.close()


@pytest_twisted.ensureDeferred
async def test_import_from_imap(server, account, tmp_path):
    before = contents(server)
    assert (await fetch_from(server, account, "/Entw%C3%BCrfe")).folders == {
        "Entwürfe": 1,
        "Entwürfe/2023": 1,
    }
    assert (await fetch_from(server, account)).folders == {"INBOX": 4, "007": 1}
    again = await fetch_from(server, account)
    assert (again.imported, again.skipped, again.failed) == (0, 7, 0)

    await export_mail(account, Target(tmp_path / "out", "maildir"), ignore, ignore)
    assert before == contents(server)
    admitted = [(folder, data, flags - {"$Verified"}, date) for folder, data, flags, date in before]
    assert sorted(found(tmp_path / "out")[0]) == admitted
    assert account.mailbox('Empty "one"')


@pytest_twisted.ensureDeferred
async def test_a_resumed_import_downloads_nothing_twice(server, account, monkeypatch):
    await fetch_from(server, account, "/007")
    monkeypatch.setattr(mail, "MAX_MESSAGE", 10)  # Any download would now be refused.
    again = await fetch_from(server, account, "/007")
    assert (again.skipped, again.failed) == (1, 0)
    (failure,) = (await fetch_from(server, account, "/Entwürfe/2023")).failures
    assert failure.origin == "Entwürfe/2023, UID 1"


@pytest_twisted.ensureDeferred
async def test_refusals_name_their_cause(server, account, monkeypatch):
    with pytest.raises(Invalid, match="refused the user name or password"):
        await fetch_from(server, account, password="wrong")
    with pytest.raises(Invalid, match="no folder Absent"):
        await fetch_from(server, account, "/Absent")
    with pytest.raises(Unavailable, match="SSL"):
        await fetch_from(server, account, scheme="imaps")
    monkeypatch.setattr("delivery.ordinary.imap.is_loopback", lambda host: False)
    with pytest.raises(Invalid, match="no STARTTLS"):
        await fetch_from(server, account)


def test_urls():
    assert Address.parse("imaps://me@example.org@imap.example.org/A%20b/") == Address(
        "imap.example.org", 993, True, "me@example.org", "A b"
    )
    for url in ("imaps://imap.example.org", "imaps://me:secret@host", "imap://me@host:port"):
        with pytest.raises(Invalid):
            Address.parse(url)
