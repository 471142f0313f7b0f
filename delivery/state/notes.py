"""Notes from Hashpost in the user's INBOX."""

import hashlib
import textwrap
from email.utils import formatdate

from delivery.keywords import VERIFIED
from storage.account import Account, Draft, Writer


class Note:
    """The bytes follow from the arguments alone, so devices that notice the same event file one note."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft

    @classmethod
    async def about(cls, account: Account, event: str, when: float, subject: str, *paragraphs: str) -> "Note":
        """A paragraph that starts with a space is not wrapped."""
        name = hashlib.blake2b(event.encode(), key=account.keys.subkey("notes"), digest_size=16).hexdigest()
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
            f"Date: {formatdate(when, usegmt=True)}",
            f"Message-ID: <{name}@local.hashpost.alt>",
            "Auto-Submitted: auto-generated",
            "MIME-Version: 1.0",
            "Content-Type: text/plain; charset=utf-8",
            "Content-Transfer-Encoding: 8bit",
            "",
            *"\n\n".join(wrapped).splitlines(),
        ]
        return cls(await account.prepare("".join(f"{line}\r\n" for line in lines).encode()))

    def file(self, writer: Writer) -> None:
        inbox = next(box for box in writer.mailboxes().values() if box.name == "INBOX")
        writer.append(inbox.id, self._draft, writer.fitting(inbox.id, [VERIFIED]), token=b"note")
