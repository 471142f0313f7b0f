"""The operations of an account's log. They commute, and applying one twice changes nothing."""

import hashlib
import os

import msgspec


class _Operation(msgspec.Struct, array_like=True):
    pass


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


class Remove(_Operation, tag=3):
    """For good: an entry's id is never used again."""

    entries: list[str]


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
decode = msgspec.msgpack.Decoder(list[Operation]).decode


def random_id() -> str:
    return os.urandom(16).hex()


def derived_id(*parts: str) -> str:
    """The id that every device gives to the same deed, so that doing it twice makes one entry."""
    return hashlib.blake2b(" ".join(parts).encode(), digest_size=16, person=b"hashpost id 1").hexdigest()


KEPT_FOLDER = Folder(derived_id("kept"), "", "", "", True)

# Every account starts from these, with no operation in its log.
FIRST_FOLDERS = [
    Folder(derived_id("folder", name), "", name, "" if name == "INBOX" else f"\\{name}", True)
    for name in ("INBOX", "Sent", "Drafts", "Trash", "Junk", "Archive")
]
