"""The journal's file, which makes a small write durable with one short fsync. `sharing` says when.

    each record, twice: size (4) | nonce (12) | AES-256-GCM( number (8) | place (4) | length (4) | content )

Each copy is padded to whole blocks, so that a bad sector takes only one, and a reader finds the next. Records
are written from the start again once the database has them. What is left of older ones has lower numbers.
"""

import errno
import hashlib
import os
import struct
from contextlib import suppress
from pathlib import Path

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from storage import files

FILE = "journal"
SIZE = 2 << 20
_BLOCK = 4096
MOST = SIZE // _BLOCK // 2  # Records.
_GROWTH = 256 << 10  # A write within the file's size takes half the time to sync.
_FIELDS = struct.Struct(">QII")  # `place` counts the records since the start of the file.
_HEAD, _TAG = 4 + 12, 16
_OVERHEAD = _HEAD + _FIELDS.size + _TAG


def _block(descriptor: int, at: int) -> bytes:
    try:
        return os.pread(descriptor, _BLOCK, at)
    except OSError as error:
        if error.errno in (errno.EIO, errno.EBADMSG):
            return bytes(_BLOCK)
        raise


class Journal:
    """One thread at a time uses it."""

    def __init__(self, path: Path, key: bytes) -> None:
        self._path = path
        self._key = hashlib.blake2b(key=key, digest_size=32, person=b"hashpost jrnl 1").digest()
        self._descriptor: int | None = None
        self._at = self._size = self._place = 0

    def read(self) -> tuple[dict[int, bytes], bool]:
        """The records by number, and whether all that led up to the last are there. `rewind` before `add`."""
        found: dict[int, bytes] = {}
        if not self._path.is_file():
            return found, True
        with open(self._path, "rb") as file:
            data = b"".join(_block(file.fileno(), at) for at in range(0, self._path.stat().st_size, _BLOCK))
        cipher, series, self._at = AESGCM(self._key), range(0), SIZE
        for at in range(0, len(data) - _OVERHEAD, _BLOCK):
            if _HEAD < (end := _HEAD + int.from_bytes(data[at : at + 4])) <= len(data) - at:
                with suppress(InvalidTag):
                    plain = cipher.decrypt(data[at + 4 : at + _HEAD], data[at + _HEAD : at + end], None)
                    number, place, length = _FIELDS.unpack_from(plain)
                    found[number] = plain[_FIELDS.size :][:length]
                    if number > series.stop:
                        series = range(number - place, number)
        return found, all(number in found for number in series)

    def add(self, number: int, content: bytes) -> bool:
        """Whether the record is on the disk. If not, the journal takes no more until `rewind`."""
        size = _OVERHEAD + len(content) + -(_OVERHEAD + len(content)) % _BLOCK
        at, end, self._at = self._at, self._at + 2 * size, SIZE
        if end > SIZE:
            return False
        plain = (_FIELDS.pack(number, self._place, len(content)) + content).ljust(size - _HEAD - _TAG, b"\0")
        nonce = os.urandom(12)
        data = 2 * ((size - _HEAD).to_bytes(4) + nonce + AESGCM(self._key).encrypt(nonce, plain, None))
        if end > self._size:
            data += bytes(-end % _GROWTH)
        with suppress(OSError):  # The commit that takes its place will meet the cause too, and name it.
            descriptor = self._open()
            if os.pwrite(descriptor, data, at) == len(data):
                files.sync_data(descriptor)
                self._at, self._size = end, max(self._size, at + len(data))
                self._place += 1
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
        self._at = self._place = 0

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
