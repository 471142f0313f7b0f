"""Checking the store's objects against what the replica knows of them."""

from collections.abc import Callable, Iterable

from storage import keybox
from storage.backends.base import Backend
from storage.errors import Damaged
from storage.replica.reader import Reader
from storage.replica.sql import select
from storage.sealing import Sealer, decompress
from storage.sync import packs

KEY_BOX = "keybox"  # A record for each row of the key box, so that any device can put it back.
REVOKED = b""


def key_box_rows(reader: Reader) -> dict[str, bytes]:
    return {key: row for key, row in reader.records(KEY_BOX).items() if row != REVOKED}


def stored_key_box(backend: Backend) -> dict[str, bytes]:
    return backend.get_rows(keybox.PARTITION, backend.list_rows(keybox.PARTITION))


def packs_in_use(reader: Reader) -> dict[str, int]:
    used = "pack WHERE EXISTS (SELECT 1 FROM message WHERE message.pack = pack.id)"
    return dict(select(reader.db, tuple[str, int], "id, size", used))


def list_packs(backend: Backend) -> dict[str, int]:
    return backend.list_blobs("blob/") | backend.list_blobs("summary/")


def is_listed(pack: str, size: int, listing: dict[str, int]) -> bool:
    return packs.summary_name(pack) in listing and packs.segments(pack, size).items() <= listing.items()


def strays(listing: Iterable[str], known: Iterable[str]) -> int:
    """Packs that no operation names: uploads in progress, or cut short on a device that never came back."""
    return len({name.partition("/")[2].partition(".")[0] for name in listing}.difference(known))


def read_pack(backend: Backend, sealer: Sealer, pack: str, size: int, advance: Callable[[], None]) -> int:
    """Open every byte of a pack. Returns the number of its messages, or raises `Damaged`."""
    source = packs.PackReader(backend, sealer, pack, size)
    members = source.members()
    for member in members:
        advance()
        frames = source.frames(member.message, member.start, member.length)
        if sum(len(decompress(frame)) for frame in frames) != member.summary.size:
            raise Damaged(f"a message in blob/{pack} does not have the size its summary gives")
    return len(members)
