"""Messages from Hashpost in the user's INBOX. Each is dated when it is made, and is there once.

Devices that notice one event at the same time file a copy each, and the dates differ. So each copy leaves a
record, and whichever device sees two records of one event removes all copies but the first.
"""

import hashlib
import textwrap
from contextlib import suppress
from email.utils import formatdate

from delivery.keywords import VERIFIED
from delivery.state import rekeys
from delivery.state.table import Table
from delivery.transport.tasks import Signal
from storage.account import Account, Reader, Writer
from storage.errors import DiskFull
from storage.replica.messages import prepare
from storage.replica.uidindex import load_rows

FILED = "reported"
COPIES: Table[float] = Table("note-copies", float)  # When each was filed, by "event.entry".
_COPIES_FOR = 90 * 86400


def file_once(writer: Writer, event: str, message: bytes) -> None:
    """`event` is in hexadecimal."""
    if writer.record(FILED, event) is None:
        inbox = next(box for box in writer.mailboxes().values() if box.name == "INBOX")
        uid = writer.append(
            inbox.id, prepare(message), writer.fitting(inbox.id, [VERIFIED]), token=bytes.fromhex(event)
        )
        writer.put_record(FILED, event, b"")
        for row in load_rows(writer.db, inbox.id, [uid] if uid else []):
            COPIES.put(writer, f"{event}.{row.id}", writer.now)
        for key, filed in COPIES.all(writer).items():
            if filed < writer.now - _COPIES_FOR:
                COPIES.put(writer, key, None)


def _extra_copies(reader: Reader) -> list[str]:
    first: dict[str, str] = {}
    return [key for key in sorted(COPIES.all(reader)) if first.setdefault(key.partition(".")[0], key) != key]


async def keep_one_copy(account: Account) -> None:
    """Runs while the account is open."""

    def remove(writer: Writer) -> None:
        for key in _extra_copies(writer):
            writer.release(key.partition(".")[2])
            COPIES.put(writer, key, None)

    news = Signal(account.reactor)
    account.watch(lambda change: news.set() if COPIES.space in change.spaces else None)
    while True:
        with suppress(DiskFull):
            if account.peek(_extra_copies):
                await account.write(remove)
        await news.wait(86400)


class Note:
    """About one `event`, whose name is the same on every device."""

    def __init__(self, account: Account, event: str, subject: str, *paragraphs: str) -> None:
        """A paragraph that starts with a space is not wrapped."""
        key = rekeys.line(account)[0].subkey("notes")  # An event keeps its name through a rekey.
        self._name = hashlib.blake2b(event.encode(), key=key, digest_size=16).hexdigest()
        wrapped = (
            text
            if text.startswith(" ")
            else textwrap.fill(text, 76, break_long_words=False, break_on_hyphens=False)
            for text in paragraphs
        )
        lines = [
            "Hashpost-Sender: daemon",
            "From: Hashpost <mailer-daemon@local.hashpost.alt>",
            f"Subject: {subject}",
            f"Date: {formatdate(account.reactor.seconds(), usegmt=True)}",
            f"Message-ID: <{self._name}@local.hashpost.alt>",
            "Auto-Submitted: auto-generated",
            "MIME-Version: 1.0",
            "Content-Type: text/plain; charset=utf-8",
            "Content-Transfer-Encoding: 8bit",
            "",
            *"\n\n".join(wrapped).splitlines(),
        ]
        self._message = "".join(f"{line}\r\n" for line in lines).encode()

    def file(self, writer: Writer) -> None:
        file_once(writer, self._name, self._message)
