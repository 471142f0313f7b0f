"""Key records in a store, by drop box: an office's, or one that accounts share. All of it blocks."""

from collections.abc import Collection
from contextlib import suppress

from delivery.wire.addresses import box_of
from delivery.wire.records import HybridKey, KeyRecord, pieces_of
from storage.backends.base import Store
from storage.errors import Damaged, Invalid, NewerFormat
from storage.keys import PublicKeys

_KEYS = "keys"
_NEWER = "newer-keys"  # Apart, since a device of the first release writes its record over any other.


class Directory:
    """Whoever reads a record checks it."""

    def __init__(self, store: Store) -> None:
        self._backend = store.space("directory")

    def get(self, boxes: Collection[str]) -> dict[str, bytes]:
        """The records that the first release sees too."""
        return self._backend.get_rows(_KEYS, boxes)

    def put(self, record: KeyRecord) -> None:
        self._backend.put_rows(_KEYS, {record.box: record.signed})
        if record.revoked:
            self._backend.put_rows(_NEWER, {record.box: record.signed})

    def delete(self, box: str) -> None:
        self._backend.delete_rows(_NEWER, rows_of(box))
        self._backend.delete_rows(_KEYS, [box])

    def look_up(self, names: Collection[str]) -> dict[str, bytes]:
        """The newest record for each box, and the pieces of hybrid keys."""
        found = self.get(names)
        for name, newer in self._backend.get_rows(_NEWER, names).items():
            if name not in found or _serial(newer) >= _serial(found[name]):
                found[name] = newer
        return found

    def put_hybrid(self, fingerprint: str, offered: HybridKey) -> None:
        """Raises `Invalid` unless it is that address's. An older one is ignored."""
        record = offered.checked(fingerprint)
        pieces = offered.pieces(record.box)
        held = self._backend.get_rows(_NEWER, [record.box, *pieces])
        before = held.pop(record.box, b"")
        if (before, held) != (record.signed, pieces) and _serial(before) <= record.serial:
            self._backend.put_rows(_NEWER, pieces)
            self._backend.put_rows(_NEWER, {record.box: record.signed})

    def hybrid_key(self, owner: PublicKeys) -> bytes | None:
        box = box_of(owner.fingerprint)
        held = self._backend.get_rows(_NEWER, [box, *pieces_of(box)])
        if box not in held:
            return None
        found = HybridKey(held[box], b"".join(held.get(name, b"") for name in pieces_of(box)))
        try:
            if KeyRecord.checked(found.record).revoked:
                return None
            found.checked(owner.fingerprint)
        except Invalid:
            raise Damaged("the recipient's post-quantum key is damaged in the store") from None
        return found.key


def rows_of(box: str) -> list[str]:
    """The names under which its records and the pieces of its hybrid key are kept."""
    return [box, *pieces_of(box)]


def _serial(signed: bytes) -> int:
    with suppress(Invalid, NewerFormat):
        return KeyRecord.checked(signed).serial
    return -1
