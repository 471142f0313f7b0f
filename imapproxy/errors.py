"""How a command fails, and the one place where a failure becomes a reply."""

import logging

from storage import errors
from storage.mime.sections import UnknownEncoding

log = logging.getLogger(__name__)


class Bad(errors.HashpostError):
    """The command is malformed, or out of place."""


class Refused(errors.HashpostError):
    """A NO with a response code of its own."""

    def __init__(self, code: str, text: str) -> None:
        super().__init__(text)
        self.code = code


class Goodbye(Exception):
    """The session is over. The text goes in a BYE, if the client is still there."""


# RFC 5530. The first that fits is taken.
_CODES: dict[type[errors.HashpostError], str] = {
    errors.LoginFailed: "AUTHENTICATIONFAILED",
    errors.Unavailable: "UNAVAILABLE",
    errors.Locked: "UNAVAILABLE",
    errors.Damaged: "CORRUPTION",
    errors.NotFound: "CORRUPTION",
    errors.NewerFormat: "CONTACTADMIN",
    errors.DiskFull: "OVERQUOTA",
    errors.TooLarge: "LIMIT",
    errors.AlreadyExists: "ALREADYEXISTS",
    errors.NoSuchMailbox: "NONEXISTENT",
    UnknownEncoding: "UNKNOWN-CTE",
    errors.HashpostError: "CANNOT",
}


def reply_to(error: Exception) -> tuple[str, str, str]:
    """The status, the response code and the text."""
    if isinstance(error, Bad):
        return "BAD", "", str(error)
    if isinstance(error, Refused):
        return "NO", error.code, str(error)
    for kind, code in _CODES.items():
        if isinstance(error, kind):
            return "NO", code, str(error)
    log.error("a command failed", exc_info=error)
    return "NO", "SERVERBUG", "internal error; see Hashpost's log"
