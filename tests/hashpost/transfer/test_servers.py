"""Imports from servers with conventions and habits of their own."""

from datetime import UTC, datetime

import pytest
import pytest_twisted

from tests.dovecot import Dovecot
from tests.hashpost.transfer.habits import Provider
from tests.hashpost.transfer.samples import ARRIVED, PATCH, found, message
from tests.hashpost.transfer.test_other_programs import connect, crlf, fetch_from
from tests.programs import require

MAIL = [crlf(message(n, f"Message-ID: <{n}@example.org>")) for n in range(30)]
COURIER_LIKE = """
namespace inbox {
  inbox = yes
  prefix = INBOX.
  separator = .
  mailbox "Sent Items" {
    special_use = \\Sent
  }
  mailbox Everything {
    special_use = \\All
  }
  mailbox Stars {
    special_use = \\Flagged
  }
}
"""


def fill(dovecot, folders):
    with connect(dovecot) as client:
        for name, messages in folders.items():
            if name != "INBOX":
                client.create_folder(name)
            for data in messages:
                client.append(name, data, (), datetime.fromtimestamp(ARRIVED, UTC))


def flags_in(account, name):
    return [row.flags for row in account.peek(lambda reader: reader.rows(account.mailbox(name).id))]


@pytest_twisted.ensureDeferred
async def test_special_uses_and_the_namespace_prefix(account):
    require("dovecot")
    twin = MAIL[5].replace(b"Hello", b"Hallo")  # Its header and size do not tell it from its twin.
    folders = {
        "INBOX": [MAIL[0], MAIL[5]],
        "INBOX.Sent Items": [MAIL[1]],
        "INBOX.Sent Items.2015": [MAIL[2]],
        "INBOX.Work": [MAIL[0]],
        "INBOX.Everything": [*MAIL[:4], MAIL[5], twin],
        "INBOX.Stars": [MAIL[1], MAIL[3]],
    }
    await account.write(lambda writer: writer.rename("Sent", "Gesendet"))
    with Dovecot(settings=COURIER_LIKE) as dovecot:
        fill(dovecot, folders)
        result = await fetch_from(dovecot, account)
        assert result.folders == {"INBOX": 2, "Gesendet": 1, "Sent/2015": 1, "Work": 1, "Archive": 3}
        assert (await fetch_from(dovecot, account)).imported == 0
    assert flags_in(account, "Archive") == ["\\Flagged", "", ""]


@pytest_twisted.ensureDeferred
async def test_gmail_gives_each_message_once(account):
    folders = {
        ("", "INBOX"): MAIL[:10],
        ("", "Work"): MAIL[8:12],
        ("\\Noselect", "[Gmail]"): [],
        ("\\All", "[Gmail]/All Mail"): MAIL[:20],
        ("\\Important", "[Gmail]/Important"): MAIL[11:13],
        ("\\Sent", "[Gmail]/Sent Mail"): MAIL[12:15],
        ("\\Flagged", "[Gmail]/Starred"): MAIL[:2],
        ("\\Trash", "[Gmail]/Bin"): MAIL[20:21],
    }
    expected = {"INBOX": 10, "Work": 4, "Sent": 3, "Trash": 1, "Archive": 5}
    with Provider(folders, "X-GM-EXT-1") as gmail:
        assert (await fetch_from(gmail, account, dry_run=True)).folders == expected
        assert gmail.downloads == 0
        assert (await fetch_from(gmail, account)).folders == expected
        assert (await fetch_from(gmail, account)).imported == 0
        assert gmail.downloads == 21
    assert flags_in(account, "Sent") == ["$Important", "", ""]
    assert not any("Gmail" in box.name for box in account.mailboxes.values())


@pytest_twisted.ensureDeferred
async def test_yahoos_limit_is_lifted_or_named_and_the_remedy_works(account):
    with Provider({("", "Inbox"): MAIL, ("", "Small"): MAIL[:5]}, "UIDONLY", limit=5, window=20) as yahoo:
        result = await fetch_from(yahoo, account)
        assert (result.folders, result.failed) == ({"INBOX": 30, "Small": 5}, 0)
    with Provider({("", "Big"): MAIL}, limit=5, window=20) as older:
        result = await fetch_from(older, account)
        assert (result.imported, result.failures[0].origin) == (20, "the rest of the folder Big")
        older.folders = {("", "Big"): MAIL[:13], ("", "More"): MAIL[13:]}
        result = await fetch_from(older, account)
        assert (result.folders["Big"], result.failed) == (10, 0)


@pytest_twisted.ensureDeferred
async def test_sizes_that_exchange_estimates_cause_no_second_download(account):
    with Provider({("", "INBOX"): MAIL}, padding=1234) as exchange:
        assert [(await fetch_from(exchange, account)).imported for _ in range(2)] == [30, 0]
        assert exchange.downloads == 30


@pytest.mark.parametrize(
    "settings",
    [
        "mail_location = mbox:~/Maildir:INBOX=~/Maildir/INBOX\n",
        *(
            f"mail_plugins = zlib\nplugin {{\n  zlib_save = {how}\n}}\n"
            for how in ("lz4", "zstd", "gz", "bz2")
        ),
    ],
    ids=["mbox", "lz4", "zstd", "gz", "bz2"],
)
def test_dovecots_own_files(settings):
    require("dovecot")
    bodies = [PATCH, "A long line of text.\n" * 9000]
    with Dovecot(settings=settings) as dovecot:
        fill(dovecot, {"INBOX": [crlf(message(1, body=body)) for body in bodies]})
        mail, failures = found(dovecot.maildir)
    read = [(folder, data.partition(b"\n\n")[2].decode(), date) for folder, data, _, date in mail]
    assert (sorted(read), failures) == ([("INBOX", body, ARRIVED) for body in sorted(bodies)], [])
