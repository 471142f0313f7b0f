"""What passes between the formats and an account."""

import re
from collections.abc import Iterator
from typing import Protocol

import msgspec

from storage.errors import Invalid, TooLarge
from storage.limits import MAX_KEYWORD, MAX_MESSAGE

INBOX = "INBOX"
SEEN, ANSWERED, FLAGGED, DELETED, DRAFT = "\\Seen", "\\Answered", "\\Flagged", "\\Deleted", "\\Draft"
FORWARDED, IMPORTANT = "$Forwarded", "$Important"


class Date(msgspec.Struct, frozen=True):
    seconds: int  # Since 1970, in UTC.
    zone: int = 0  # Minutes east of UTC.


class Mail(msgspec.Struct, frozen=True):
    origin: str  # Where the user finds it, should it fail.
    folders: tuple[str, ...]
    data: bytes
    flags: frozenset[str]
    date: Date
    voucher: str = ""  # See `vouchers`.
    # What the first release made of the same message, so that running its import again doubles nothing.
    former_folders: tuple[str, ...] = ()
    former_data: bytes | None = None
    claimed_size: int | None = None  # RFC822.SIZE at a server.


class Failure(msgspec.Struct, frozen=True):
    origin: str
    reason: str


Reading = Iterator[Mail | Failure | None]


class Source(Protocol):
    """Mail that has been surveyed, and is read once."""

    folders: list[str]  # Those to make even if they are empty.
    total: int  # How many values `read` gives.
    ignored: int  # Files that are not mail.

    def read(self) -> Reading:
        """None stands for a message that needs no filing."""


def keyword(text: str) -> str:
    """The nearest valid IMAP keyword (RFC 9051, section 9)."""
    return re.sub(r'[^!-~]|[(){%*"\\\]]', "_", text)[:MAX_KEYWORD]


def check_size(size: int) -> None:
    if size > MAX_MESSAGE:
        raise TooLarge(f"the message is larger than {MAX_MESSAGE >> 20} MiB")
    if size == 0:
        raise Invalid("the message is empty")
