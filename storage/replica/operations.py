"""The operations of an account's log. They commute, and applying one twice changes nothing."""

import hashlib
import os
from typing import ClassVar

import msgspec

from storage.errors import NewerFormat


class _Operation(msgspec.Struct, array_like=True, omit_defaults=True):
    """A later release may add a field at the end, if it is safe to ignore. Anything else needs a level."""

    level: ClassVar[int] = 1  # What every device of the account must read, before this may be written.


class Folder(_Operation, tag=1):
    """The last writer wins. A folder that is not `live` still shows while it holds mail."""

    id: str
    stamp: str
    name: str
    use: str
    live: bool


class Entry(msgspec.Struct, array_like=True, gc=False):
    id: str
    message: str
    size: int
    received: int
    zone: int
    saved: int
    flags: str  # The flags it starts with. Any `Flag` outranks them.


class Add(_Operation, tag=2):
    folder: Folder  # Repeated here so that mail never waits for another operation to have a home.
    entries: list[Entry]


class Expunged(msgspec.Struct, array_like=True):
    """What it takes to bring entries back."""

    time: int
    folder: Folder
    entries: list[Entry]


class Remove(_Operation, tag=3):
    """For good: an entry's id is never used again."""

    entries: list[str]
    expunged: Expunged | None = None  # Only where a user deleted mail, as opposed to moving it.


class Flag(_Operation, tag=4):
    """The last writer wins, for each flag of each entry."""

    stamp: str
    entries: list[str]
    on: list[str]
    off: list[str]


class Place(_Operation, tag=5):
    """Where messages are in the store. The last writer wins, for each message."""

    stamp: str
    pack: str
    size: int
    members: int  # How many messages the pack was written with.
    places: list[tuple[str, int, int]]  # Message, start, length.


class Forget(_Operation, tag=6):
    """A `Place` that says nowhere."""

    stamp: str
    messages: list[str]


class Distrust(_Operation, tag=7):
    """The store lost or altered this pack. Whoever holds its messages uploads them again."""

    pack: str


class Put(_Operation, tag=8):
    """The last writer wins. None deletes."""

    stamp: str
    space: str
    key: str
    value: bytes | None


Operation = Folder | Add | Remove | Flag | Place | Forget | Distrust | Put

encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(list[Operation]).decode


def decode(group: bytes) -> list[Operation]:
    """A group comes from a sealed object, so one that does not decode is not damaged but too new."""
    try:
        return _decode(group)
    except msgspec.ValidationError:
        raise NewerFormat("a change that another device made") from None


def random_id() -> str:
    return os.urandom(16).hex()


def derived_id(*parts: str) -> str:
    """The id that every device gives to the same deed, so that doing it twice makes one entry."""
    return hashlib.blake2b(" ".join(parts).encode(), digest_size=16, person=b"hashpost id 1").hexdigest()


def sent_copy_id(message: str) -> str:
    """The id of the entry that Hashpost itself files in Sent."""
    return derived_id("sent", message)


KEPT_FOLDER = Folder(derived_id("kept"), "", "", "", True)

# Every account starts from these, with no operation in its log.
FIRST_FOLDERS = [
    Folder(derived_id("folder", name), "", name, "" if name == "INBOX" else f"\\{name}", True)
    for name in ("INBOX", "Sent", "Drafts", "Trash", "Junk", "Archive")
]
