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


class NeedsRepair(Unavailable):
    """Waiting will not help. In the remedy, ACCOUNT stands for the account's name."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"{cause}. {remedy}")
        self.cause, self.remedy = cause, remedy

    @property
    def problem(self) -> "Problem":
        return Problem(f"{self.cause[0].upper()}{self.cause[1:]}.", self.remedy)


class NotInStore(NeedsRepair):
    """The store that the settings name is not the one that holds the account."""


class Superseded(NeedsRepair):
    """These keys were replaced by a rekey, or somebody who has them says so. An `own` one was begun here."""

    def __init__(self, name: str, own: bool = False) -> None:
        if own:
            cause = f"this device has begun a rekey of account {name}"
            remedy = (
                f"Unless that is still running, run `hashpost account rekey {name}` again, with the same two"
                " passwords. Only if the new one is lost, choose another and add --anyway."
            )
        else:
            cause = (
                f"account {name} has been given new keys, so this device writes nothing more under the old"
                " ones"
            )
            remedy = (
                f"Log in with the new password, as with `hashpost sync {name}`. If the rekey was not yours,"
                f" somebody has your keys: run `hashpost account rekey {name} --anyway` here."
            )
        super().__init__(cause, remedy)


class ReplicaDamaged(Unavailable):
    """Not a `Damaged`, which blames the store. The work can be repeated once the replica is rebuilt."""

    def __init__(self) -> None:
        super().__init__("this device's copy of the account is damaged and is being rebuilt; try again")


class NotFound(HashpostError):
    """The store answered, and holds no such object."""


class Damaged(HashpostError):
    """Stored data is altered, swapped, cut short or missing."""


class NewerFormat(HashpostError):
    """The data was written by a later release, and is left untouched."""

    def __init__(self, what: str, version: int | None = None) -> None:
        has = "a format that" if version is None else f"format {version}, which"
        super().__init__(f"{what} has {has} is newer than this Hashpost; upgrade Hashpost")


def is_later(version: int, known: int) -> bool:
    """For a version that no seal covers. One that is a bit away from ours is damage, and never issued."""
    return version > known and (version ^ known).bit_count() > 1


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
