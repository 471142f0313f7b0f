"""Replies, and the one place where errors become them. Enhanced codes are from RFC 3463."""

import logging
import textwrap

from delivery.outgoing.confirmation import Unconfirmed
from delivery.wire.errors import MAX_TEXT, Forbidden, OverQuota, one_line
from delivery.wire.records import WrongKey
from storage.errors import DiskFull, HashpostError, Invalid, LoginFailed, NotFound, TooLarge, Unavailable

log = logging.getLogger(__name__)


class Refused(HashpostError):
    """A fault in the conversation itself. One that is `fatal` ends it."""

    def __init__(self, code: str, text: str, fatal: bool = False) -> None:
        super().__init__(text)
        self.code, self.fatal = code, fatal


# A subclass stands before its base.
_CODES: tuple[tuple[type[HashpostError], str], ...] = (
    (LoginFailed, "535 5.7.8"),
    (TooLarge, "552 5.3.4"),
    (WrongKey, "550 5.7.5"),
    (Forbidden, "550 5.7.1"),
    (NotFound, "550 5.1.1"),
    (Invalid, "550 5.1.0"),
    (DiskFull, "452 4.3.1"),
    (OverQuota, "452 4.2.2"),
    (Unavailable, "451 4.4.3"),
    (HashpostError, "451 4.3.0"),
)


def reply(code: str, text: str) -> bytes:
    return f"{code} {one_line(text)}\r\n".encode("ascii", "replace")


def _long_reply(code: str, text: str) -> bytes:
    """In as few lines as possible, since some clients show only the last."""
    *lines, last = textwrap.wrap(text, MAX_TEXT, break_on_hyphens=False)
    return b"".join([*(reply(code.replace(" ", "-"), line) for line in lines), reply(code, last)])


def reply_to(error: Exception) -> bytes:
    if isinstance(error, Unconfirmed):
        return _long_reply("554 5.7.1", str(error))  # Not 4xx, which a client may repeat by itself.
    if isinstance(error, Refused):
        return reply(error.code, str(error))
    for kind, code in _CODES:
        if isinstance(error, kind):
            return reply(code, str(error))
    log.error("a command failed", exc_info=error)
    return reply("451 4.3.0", "internal error; see the log")
