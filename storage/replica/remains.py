"""What is left in the pages of a replica that SQLCipher can no longer read.

A page is AES-256-CBC, then its IV and an HMAC. A row counts only if the HMAC of each of its pages holds.
Bodies are the exception: a bad bit garbles 17 bytes of a page that several messages may share, and a
message's digest shows whether it is among those that were spared.
"""

import hashlib
import hmac
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, product
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from storage import pages
from storage.errors import Damaged
from storage.mime.summary import new_digest
from storage.replica import bodies
from storage.replica.database import PAGE_SIZE
from storage.sealing import decompress

_SALT, _IV, _HMAC = 16, 16, 32
_END = PAGE_SIZE - _IV - _HMAC
_RESERVED = 80  # SQLite leaves room for the longer HMAC that SQLCipher starts with. Byte 20 says so.
_MOST_GUESSES = 16
_MOST_GARBLED = 2000  # Searching such a page is slow, and with another account's key every page is one.
_ZSTD = b"\x28\xb5\x2f\xfd"

# Tables by the types of their columns (see `schema`), after R for one with rowids and K for one without.
# The queue is not among them: its rows look like those that hold headers, which anyone may have written.
_TABLES = re.compile(
    "(?P<folder>Rntttti[in])|(?P<mailbox>Rnttiiiiiiti)|(?P<message>Rntt[tn][in][in]i[in])"
    "|(?P<summary>Rnibbbbbtt)|(?P<chunk>Rnb)"
    "|(?P<entry>Kiiitiiiiiitt)|(?P<expunged>Ktiiiiiti)|(?P<record>Kttt[bn])|(?P<gone>Kt)"
    "|(?P<sweep>Kiitttib)|(?P<meta>Ktb)|(?P<entry_by_id>Ktii)"
    "|(?P<id>Kti)"  # The indexes of the ids of messages and of folders, and that of Message-IDs.
)


class _Decrypted:
    def __init__(self, path: Path, key: bytes, with_log: bool) -> None:
        self.file, self._key = pages.PageFile(path, PAGE_SIZE, with_log), key
        salt = int.from_bytes(self.file.read(1)[:_SALT])
        some = [(number, self.file.read(number)) for number in self.file.numbers[:4]]
        # Every HMAC depends on the salt, which no HMAC covers.
        for guess in (salt, *(salt ^ 1 << bit for bit in range(8 * _SALT))):
            masked = bytes(byte ^ 0x3A for byte in guess.to_bytes(_SALT))
            self._hmac_key = hashlib.pbkdf2_hmac("sha512", key, masked, 2, 32)
            if any(self._holds(*page) for page in some):
                break
        self._usable = _END
        first, sound = self.read(1)
        self._usable = PAGE_SIZE - (first[20] if sound else _RESERVED)

    def _holds(self, number: int, raw: bytes) -> bool:
        signed = raw[_SALT * (number == 1) : -_HMAC] + number.to_bytes(4, "little")
        return hmac.digest(self._hmac_key, signed, "sha256") == raw[-_HMAC:]

    def read(self, number: int) -> tuple[bytes, bool]:
        """The page, and whether it is sound."""
        raw, start = self.file.read(number), _SALT * (number == 1)
        cipher = Cipher(algorithms.AES(self._key), modes.CBC(raw[_END:-_HMAC])).decryptor()
        return raw[:start] + cipher.update(raw[start : self._usable]), self._holds(number, raw)

    def values(self, cell: pages.Cell) -> tuple[list[Any], bool]:
        verdicts = []

        def follow(number: int) -> tuple[int, bytes]:
            page, sound = self.read(number)
            verdicts.append(sound)
            return int.from_bytes(page[:4]), page[4:]

        return pages.values(cell, follow), all(verdicts)


class Remains:
    """`rows` has each table's rows, a rowid in place of its NULL. Old versions of a row come before new."""

    def __init__(self, path: Path, key: bytes) -> None:
        self.rows: dict[str, list[list[Any]]] = {name: [] for name in _TABLES.groupindex}
        self._chunks: dict[int, list[tuple[_Decrypted, int, int]]] = {}
        # If the write-ahead log is the damaged part, the file alone may be the better witness.
        log = Path(f"{path}-wal")
        views = (False, True) if log.exists() and log.stat().st_size else (False,)
        self._views = [_Decrypted(path, key, with_log) for with_log in views]
        for view in self._views:
            unsound = 0
            for number in view.file.numbers:
                page, sound = view.read(number)
                unsound += not sound
                if unsound <= _MOST_GARBLED or sound:
                    self._search(view, number, page, sound)

    def close(self) -> None:
        for view in self._views:
            view.file.close()

    def _search(self, view: _Decrypted, number: int, page: bytes, sound: bool) -> None:
        for cell in pages.cells(page, number, garbled=not sound):
            found = _TABLES.fullmatch("KR"[cell.rowid is not None] + cell.shape)
            if found is None or found.lastgroup is None:
                continue
            if found.lastgroup == "chunk":
                if cell.rowid and cell.head.startswith(_ZSTD) and cell.size < 2 * bodies.CHUNK:
                    self._chunks.setdefault(cell.rowid, []).insert(0, (view, number, cell.at))
            elif sound:
                row, whole = view.values(cell)
                if cell.rowid is not None:
                    row[0] = cell.rowid
                if whole:
                    self.rows[found.lastgroup].append(row[:3] if found.lastgroup == "summary" else row)

    def _frames(self, key: int, must_be_sound: bool) -> Iterator[bytes]:
        for view, number, at in self._chunks.get(key, ()):
            page, sound = view.read(number)
            if cell := pages.cell_at(page, at, in_table=True):
                (_, frame), whole = view.values(cell)
                if (sound and whole) or not must_be_sound:
                    yield frame

    def body(self, message: int, size: int, digest: bytes | None) -> list[bytes] | None:
        """The frames of a message, if all of them are there and unharmed."""
        keys = (bodies.key(message, index) for index in range(bodies.count(size)))
        choices = [dict.fromkeys(self._frames(key, must_be_sound=digest is None)) for key in keys]
        for frames in islice(product(*choices), _MOST_GUESSES):
            found, length = new_digest(), 0
            with suppress(Damaged):
                for frame in frames:
                    found.update(data := decompress(frame, bodies.CHUNK))
                    length += len(data)
                if length == size and digest in (None, found.digest()):
                    return list(frames)
        return None
