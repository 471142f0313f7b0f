"""What passes between the formats and an account."""

from collections.abc import Iterator
from typing import Protocol

import msgspec

from storage.errors import Invalid, TooLarge
from storage.limits import MAX_MESSAGE

INBOX = "INBOX"
SEEN, ANSWERED, FLAGGED, DELETED, DRAFT = "\\Seen", "\\Answered", "\\Flagged", "\\Deleted", "\\Draft"
FORWARDED = "$Forwarded"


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


class Failure(msgspec.Struct, frozen=True):
    origin: str
    reason: str


class Source(Protocol):
    """Mail that has been surveyed, and is read once."""

    folders: list[str]  # Those to make even if they are empty.
    total: int  # How many values `read` gives.
    ignored: int  # Files that are not mail.

    def read(self) -> Iterator[Mail | Failure | None]:
        """None stands for a message that needs no filing."""


def check_size(size: int) -> None:
    if size > MAX_MESSAGE:
        raise TooLarge(f"the message is larger than {MAX_MESSAGE >> 20} MiB")
    if size == 0:
        raise Invalid("the message is empty")
