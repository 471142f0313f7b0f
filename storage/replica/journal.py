"""The journal's file, which makes a small write durable with one short fsync. `sharing` says when.

    each record, twice: box size (4) | nonce (12) | AES-256-GCM( number (8) | length (4) | content | zeros )

Each copy is a whole number of blocks, so a reader finds the next one after damage. Records are written from
the start of the file again once the database has them, and what is left of older ones has lower numbers.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from storage import files

FILE = "journal"
SIZE = 2 << 20
_BLOCK = 2048
_GROWTH = 256 << 10  # A write within the file's size takes half the time to sync.
_HEAD, _OVERHEAD = 4 + 12, 4 + 12 + 8 + 4 + 16


class Journal:
    """One thread at a time uses it."""

    def __init__(self, path: Path, key: bytes) -> None:
        self._path = path
        self._key = hashlib.blake2b(key=key, digest_size=32, person=b"hashpost jrnl 1").digest()
        self._descriptor: int | None = None
        self._at = self._size = 0

    def read(self) -> dict[int, bytes]:
        """The records that are whole, by number. Nothing can be added until `rewind`."""
        found: dict[int, bytes] = {}
        try:
            data = self._path.read_bytes()
        except FileNotFoundError:
            return found
        cipher, self._at = AESGCM(self._key), SIZE
        for at in range(0, len(data) - _OVERHEAD, _BLOCK):
            if _HEAD < (end := _HEAD + int.from_bytes(data[at : at + 4])) <= len(data) - at:
                with suppress(InvalidTag):
                    plain = cipher.decrypt(data[at + 4 : at + _HEAD], data[at + _HEAD : at + end], None)
                    found[int.from_bytes(plain[:8])] = plain[12 : 12 + int.from_bytes(plain[8:12])]
        return found

    def add(self, number: int, content: bytes) -> bool:
        """Whether the record is on the disk. If not, the journal takes no more until `rewind`."""
        size = _OVERHEAD + len(content) + -(_OVERHEAD + len(content)) % _BLOCK
        at, end, self._at = self._at, self._at + 2 * size, SIZE
        if end > SIZE:
            return False
        plain = (number.to_bytes(8) + len(content).to_bytes(4) + content).ljust(size - _HEAD - 16, b"\0")
        nonce = os.urandom(12)
        data = 2 * ((size - _HEAD).to_bytes(4) + nonce + AESGCM(self._key).encrypt(nonce, plain, None))
        if end > self._size:
            data += bytes(-end % _GROWTH)
        with suppress(OSError):  # The commit that takes its place will meet the cause too, and name it.
            descriptor = self._open()
            if os.pwrite(descriptor, data, at) == len(data):
                files.sync_data(descriptor)
                self._at, self._size = end, max(self._size, at + len(data))
                return True
        return False

    def _open(self) -> int:
        if self._descriptor is None:
            descriptor = files.owner_only(str(self._path), os.O_WRONLY | os.O_CREAT)
            try:
                files.sync_directory(self._path.parent)
            except OSError:
                os.close(descriptor)
                raise
            self._descriptor = descriptor
        return self._descriptor

    def rewind(self) -> None:
        self._at = 0

    def _release(self) -> None:
        descriptor, self._descriptor, self._size = self._descriptor, None, 0
        if descriptor is not None:
            os.close(descriptor)

    def remove(self) -> None:
        self._release()
        self._path.unlink(missing_ok=True)

    def close(self) -> None:
        self._release()
        self._key = b""
