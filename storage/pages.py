"""Reading rows straight from the pages of an SQLite file that SQLite itself gives up on.

The format is at sqlite.org/fileformat.html. No tree is walked, so a damaged page hides no other: each page is
searched for cells, and the caller tells their tables apart by the types of their columns. Both of Hashpost's
databases overwrite what they delete, so no deleted row turns up.
"""

import os
import struct
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import msgspec

_INDEX_BRANCH, _INDEX_LEAF, _TABLE_LEAF = 2, 10, 13
_FIXED_SIZES = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0)
_MOST_COLUMNS = 40
_WAL_HEADER, _FRAME_HEADER = 32, 24


class Cell(msgspec.Struct):
    rowid: int | None  # None in an index, and in a table WITHOUT ROWID.
    types: list[int]
    head: bytes  # The values, as far as they are on this page.
    size: int  # Of all the values.
    overflow: int  # The page with more of them.
    at: int

    @property
    def shape(self) -> str:
        """A letter for each column: null, integer, float, blob or text."""
        return "".join("niiiiiifii"[kind] if kind < 10 else "bt"[kind % 2] for kind in self.types)


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return value, end + 1
    return value << 8 | data[at + 8], at + 9


def _size(kind: int) -> int:
    return _FIXED_SIZES[kind] if kind < 12 else (kind - 12) // 2


def local_size(total: int, usable: int, in_table: bool = True) -> int:
    """How much of a record is on its cell's own page."""
    most, least = usable - 35 if in_table else (usable - 12) * 64 // 255 - 23, (usable - 12) * 32 // 255 - 23
    local = least + (total - least) % (usable - 4)
    return total if total <= most else local if local <= most else least


def record_size(numbers: Sequence[int], blob: int) -> int:
    """Of a record of small natural numbers and then a blob of that size."""
    widths = (0 if number < 2 else number.bit_length() // 8 + 1 for number in numbers)
    return 1 + len(numbers) + -(-(2 * blob + 12).bit_length() // 7) + sum(widths) + blob


def cell_at(page: bytes, at: int, in_table: bool) -> Cell | None:
    """`page` is without its reserved bytes. A cell states its size twice, which chance seldom does."""
    try:
        total, start = _varint(page, at)
        rowid, start = _varint(page, start) if in_table else (None, start)
        length, next_type = _varint(page, start)
        types: list[int] = []
        while next_type < start + length and len(types) < _MOST_COLUMNS:
            kind, next_type = _varint(page, next_type)
            types.append(kind)
        if not types or next_type != start + length or length + sum(map(_size, types)) != total:
            return None
    except IndexError:
        return None
    usable, local = len(page), local_size(total, len(page), in_table)
    end = start + local
    overflow = int.from_bytes(page[end : end + 4]) if local < total else 0
    return Cell(rowid, types, page[next_type:end], total - length, overflow, at) if end <= usable else None


def cells(page: bytes, number: int, garbled: bool = False) -> Iterator[Cell]:
    """Where the page's own list of its cells is in doubt, every offset is tried for a table's row."""
    start = 100 if number == 1 else 0
    kind, count = page[start], int.from_bytes(page[start + 3 : start + 5])
    garbled = garbled or (kind ^ _TABLE_LEAF).bit_count() == 1
    if kind in (_INDEX_BRANCH, _INDEX_LEAF, _TABLE_LEAF) and not garbled:
        child = 4 * (kind == _INDEX_BRANCH)
        pointers = struct.iter_unpack(">H", page[start + 8 + child :])
        # The count may be the damaged part, so go on for as long as there are cells.
        for index, (at,) in enumerate(pointers):
            if cell := at and cell_at(page, at + child, kind == _TABLE_LEAF):
                yield cell
            elif index >= count:
                break
            else:
                garbled = kind == _TABLE_LEAF
    if garbled:
        yield from filter(None, (cell_at(page, at, True) for at in range(start + 8, len(page))))


def values(cell: Cell, follow: Callable[[int], tuple[int, bytes]]) -> list[Any]:
    """`follow` gives the next page and the content of an overflow page. What it cannot give is zeros."""
    data, page = bytearray(cell.head), cell.overflow
    while page and len(data) < cell.size:
        page, more = follow(page)
        data += more
    found: list[Any] = []
    at = 0
    for kind in cell.types:
        raw = bytes(data[at : at + _size(kind)]).ljust(_size(kind), b"\0")
        at += len(raw)
        if kind >= 12:
            found.append(raw.decode(errors="replace") if kind % 2 else raw)
        elif kind == 7:
            found.append(struct.unpack(">d", raw)[0])
        else:
            found.append(None if kind == 0 else kind - 8 if kind > 7 else int.from_bytes(raw, signed=True))
    return found


def _logged(log: int, page_size: int) -> dict[int, int]:
    """Where a write-ahead log has the last committed version of each page.

    SQLite stops at the first frame whose checksum fails, and so drops every later commit. This goes on.
    """
    committed: dict[int, int] = {}
    pending: dict[int, int] = {}
    salt, at = os.pread(log, 8, 16), _WAL_HEADER
    while len(frame := os.pread(log, _FRAME_HEADER + page_size, at)) == _FRAME_HEADER + page_size:
        # Frames from before the log was last restarted differ in both halves of the salt.
        if frame[8:12] == salt[:4] or frame[12:16] == salt[4:]:
            pending[int.from_bytes(frame[:4])] = at + _FRAME_HEADER
            if any(frame[4:8]):
                committed |= pending
                pending.clear()
        at += len(frame)
    return committed


class PageFile:
    """A database and its write-ahead log. Closing it drops every lock that this process has on them."""

    def __init__(self, path: Path, page_size: int, with_log: bool = True) -> None:
        self._size, log = page_size, Path(f"{path}-wal")
        self._main = os.open(path, os.O_RDONLY)
        self._log = os.open(log if with_log and log.exists() else os.devnull, os.O_RDONLY)
        self._logged = _logged(self._log, page_size)
        count = -(-os.fstat(self._main).st_size // page_size)
        self.numbers = sorted({*range(1, count + 1), *self._logged})

    def read(self, number: int) -> bytes:
        """What is cut off, or on a sector that the disk cannot read, is zeros."""
        file, at = self._main, (number - 1) * self._size
        if number in self._logged:
            file, at = self._log, self._logged[number]
        try:
            return os.pread(file, self._size, at).ljust(self._size, b"\0")
        except OSError:
            return bytes(self._size)

    def close(self) -> None:
        os.close(self._main)
        os.close(self._log)
