"""Getting the objects out of a damaged local store.

Nothing here can tell whether an object is whole; its seal will. So where a table and its index disagree on a
name, the object is given under both, and a blob with a hole is given with zeros in the hole.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from storage import pages
from storage.backends.remote import MAX_BLOB, is_name

PAGE_SIZE = 16 << 10
_FIRST_OVERFLOW, _LATER_OVERFLOW = 3, 4  # Kinds of page in a pointer map.
_MAP_SPAN = PAGE_SIZE // 5 + 1

# By their columns: the rows of the three tables, and the entries of their indexes.
_BLOB, _PIECE, _ROW = "ntti", "iib", "tttb"
_INDEXES = {"tti": _BLOB, "iii": _PIECE, "ttti": _ROW}


class Salvage:
    def __init__(self, path: Path) -> None:
        self._file = pages.PageFile(path, PAGE_SIZE)
        # From the pointer maps: the page after each overflow page, and first ones that no cell leads to.
        self._after: dict[int, int] = {}
        self._unclaimed: set[int] = set()
        self._read_maps()
        self._firsts = frozenset(self._unclaimed)
        self._torn: set[int] = set()  # Pieces whose cells no longer say where the rest of them is.
        self._sizes: dict[int, int] = {}  # Of the blobs.
        self._places: dict[tuple[str, int], tuple[int, int]] = {}  # The page and offset of each table's rows.
        self._keys: dict[tuple[str, int], set[tuple[Any, ...]]] = {}
        for number in self._file.numbers:
            for cell in pages.cells(self._file.read(number), number):
                self._note(number, cell)

    def close(self) -> None:
        self._file.close()

    def _read_maps(self) -> None:
        for number in self._file.numbers:
            if number % _MAP_SPAN == 2:
                page = self._file.read(number)
                for mapped, at in enumerate(range(0, PAGE_SIZE - 4, 5), number + 1):
                    if page[at] == _LATER_OVERFLOW:
                        self._after[int.from_bytes(page[at + 1 : at + 5])] = mapped
                    elif page[at] == _FIRST_OVERFLOW:
                        self._unclaimed.add(mapped)

    def _follow(self, number: int) -> tuple[int, bytes]:
        page = self._file.read(number)
        return self._after.get(number) or int.from_bytes(page[:4]), page[4:]

    def _note(self, number: int, cell: pages.Cell) -> None:
        if cell.size > MAX_BLOB:
            return
        self._unclaimed.discard(cell.overflow)
        if cell.rowid is None and cell.shape in _INDEXES:
            *key, rowid = pages.values(cell, self._follow)
            self._keys.setdefault((_INDEXES[cell.shape], rowid), set()).add(tuple(key))
        elif cell.rowid is not None and cell.shape in _INDEXES.values():
            *key, last = pages.values(cell, lambda number: (0, b""))[cell.shape == _BLOB :]
            if cell.shape == _BLOB:
                self._sizes[cell.rowid] = last
            self._keys.setdefault((cell.shape, cell.rowid), set()).add(tuple(key))
            self._places[cell.shape, cell.rowid] = number, cell.at
            if cell.shape == _PIECE and cell.size > len(cell.head) and cell.overflow not in self._firsts:
                self._torn.add(cell.rowid)

    def _value(self, table: str, rowid: int) -> bytes:
        number, at = self._places[table, rowid]
        cell = pages.cell_at(self._file.read(number), at, in_table=True)
        assert cell is not None
        return bytes(pages.values(cell, self._follow)[-1])

    def _headless(self, piece_size: int) -> dict[tuple[int, int], bytes]:
        """Pieces whose cells are gone or torn, from the chains of pages that hold the rest of them.

        Which chain is whose is a guess by their lengths, in the order that both were written in.
        """
        found, chains = {}, {first: self._chain(first) for first in sorted(self._unclaimed)}
        for (table, rowid), keys in sorted(self._keys.items()):
            if table == _PIECE and (rowid in self._torn or (table, rowid) not in self._places):
                blob, number = min(keys)
                size = min(piece_size, self._sizes.get(blob, 0) - number * piece_size)
                total = pages.record_size([blob, number], max(size, 0))
                rest = total - pages.local_size(total, PAGE_SIZE)
                fitting = (
                    first for first, chain in chains.items() if len(chain) == -(-rest // (PAGE_SIZE - 4))
                )
                if first := next(fitting, None):
                    data = b"".join(self._follow(page)[1] for page in chains.pop(first))
                    head = self._value(_PIECE, rowid) if rowid in self._torn else bytes(size)
                    found[blob, number] = head[: size - rest] + data[:rest]
        return found

    def _chain(self, first: int) -> list[int]:
        chain = [first]
        while (page := self._after.get(chain[-1])) and page not in chain:
            chain.append(page)
        return chain

    def _keyed(self, table: str) -> Iterator[tuple[Any, int]]:
        """Keys that table and index agree on come last, so that they replace any stray twin."""
        found = sorted(self._keys.items(), key=lambda item: -len(item[1]))
        for (kind, rowid), keys in found:
            if kind == table and (table == _BLOB or (table, rowid) in self._places):
                for key in sorted(keys):
                    if table == _PIECE or all(is_name(word, nested=True) for word in key):
                        yield key, rowid

    def rows(self) -> Iterator[tuple[str, str, str, bytes]]:
        """Space, partition, key and value."""
        return ((*key, self._value(_ROW, rowid)) for key, rowid in self._keyed(_ROW))

    def blobs(self, piece_size: int) -> Iterator[tuple[str, str, bytes]]:
        """Space, name and data."""
        pieces: dict[int, dict[int, int]] = {}
        doubtful = []
        for (blob, number), rowid in self._keyed(_PIECE):
            if len(self._keys[_PIECE, rowid]) > 1:
                doubtful.append((number, blob, rowid))
            elif 0 <= number < MAX_BLOB // piece_size:
                pieces.setdefault(blob, {})[number] = rowid
        for number, blob, rowid in doubtful:
            # Of its two places, the right one is free and follows another piece.
            others = pieces.setdefault(blob, {})
            if number not in others and (number == 0 or number - 1 in others):
                others[number] = rowid
        headless = self._headless(piece_size)
        for (space, name), blob in self._keyed(_BLOB):
            parts = {number: self._value(_PIECE, rowid) for number, rowid in pieces.get(blob, {}).items()}
            parts |= {number: part for (whose, number), part in headless.items() if whose == blob}
            data = bytearray()
            for number, part in sorted(parts.items()):
                data += bytes(max(0, number * piece_size - len(data))) + part
            yield space, name, bytes(data)
