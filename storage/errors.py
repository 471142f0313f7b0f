"""Typed errors. Each message is one line that is safe to show and to log."""

import msgspec


class Problem(msgspec.Struct, frozen=True):
    """A lasting trouble, for `hashpost status`."""

    text: str
    remedy: str


class HashpostError(Exception):
    """A failure with a cause that the user can be told."""


class LoginFailed(HashpostError):
    """The account is unknown or the secret is wrong; which of the two is never said."""

    def __init__(self, message: str = "wrong account name or password") -> None:
        super().__init__(message)


class Unavailable(HashpostError):
    """The store cannot serve this now. Trying again later may work."""


class NotFound(HashpostError):
    """The store answered, and holds no such object."""


class Damaged(HashpostError):
    """Stored data is altered, swapped, cut short or missing."""


class NewerFormat(HashpostError):
    """The data was written by a later release, and is left untouched."""

    def __init__(self, what: str, version: int) -> None:
        super().__init__(f"{what} has format {version}, which is newer than this Hashpost; upgrade Hashpost")


class DiskFull(HashpostError):
    """A write did not fit, and changed nothing."""


class Invalid(HashpostError):
    """The request cannot be carried out as given."""


class TooLarge(Invalid):
    """The input is past a stated limit."""


class AlreadyExists(Invalid):
    """An account or mailbox of that name is there already."""


class NoSuchMailbox(Invalid):
    """The mailbox does not exist, or no longer does."""


class Locked(HashpostError):
    """The account was closed while the work was waiting."""
