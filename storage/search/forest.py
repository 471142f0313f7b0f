"""Threads as a THREAD response lists them, in a few flat arrays, so that a million take little room."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from itertools import compress
from typing import Any

from storage.replica.masks import STEP


class Rows:
    """Rows of any lengths, end to end."""

    def __init__(self, kind: str) -> None:
        self.values = array(kind)
        self.bounds = array("I", [0])

    def of(self, start: int, stop: int) -> "array[int]":
        return self.values[self.bounds[start] : self.bounds[stop]]

    def extend(self, other: "Rows", start: int, stop: int) -> None:
        shift = len(self.values) - other.bounds[start]
        self.values += other.of(start, stop)
        for at in range(start + 1, stop + 1, STEP):
            some = other.bounds[at : min(at + STEP, stop + 1)]
            self.bounds.extend(map(shift.__add__, some) if shift else some)

    def holding(self, wanted: Set[int]) -> set[int]:
        """The rows that have any of these values."""
        rows: set[int] = set()
        for start in range(0, len(self.values) if wanted else 0, STEP):
            if not wanted.isdisjoint(some := self.values[start : start + STEP]):
                hits = compress(range(start, start + STEP), map(wanted.__contains__, some))
                rows.update([bisect_right(self.bounds, at) - 1 for at in hits])
        return rows


class Forest:
    """One row for each thread, by date. Threads that have no key in common cannot affect each other."""

    def __init__(self) -> None:
        self.dates = array("q")
        self.shapes = Rows("B")  # The thread's list (RFC 5256 §4), with `%d` for each message.
        self.uids = Rows("I")
        self.keys = Rows("I")  # Checksums of the ids and the subject that decide its place.

    def __len__(self) -> int:
        return len(self.dates)

    def columns(self) -> list["array[Any]"]:
        return [
            self.dates,
            *(a for rows in (self.shapes, self.uids, self.keys) for a in (rows.values, rows.bounds)),
        ]

    def _rank(self, thread: int) -> tuple[int, int]:
        return self.dates[thread], self.uids.values[self.uids.bounds[thread]]

    def _extend(self, other: "Forest", start: int, stop: int) -> None:
        self.dates += other.dates[start:stop]
        self.shapes.extend(other.shapes, start, stop)
        self.uids.extend(other.uids, start, stop)
        self.keys.extend(other.keys, start, stop)

    def replaced(self, threads: Iterable[int], others: "Forest") -> "Forest":
        """A forest with `others` in place of some of the threads."""
        every, dropped = range(len(self)), len(others)
        places = [bisect_left(every, others._rank(new), key=self._rank) for new in range(len(others))]
        result, start = Forest(), 0
        for at, new in sorted(
            [*zip(places, range(dropped), strict=True), *((at, dropped) for at in threads)]
        ):
            result._extend(self, start, at)
            if new == dropped:
                start = at + 1
            else:
                result._extend(others, new, new + 1)
                start = at
        result._extend(self, start, len(self))
        return result

    def written(self, numbers: Callable[[Sequence[int]], Sequence[int]]) -> Iterator[bytes]:
        """`numbers` turns UIDs into what the client asked for."""
        values, shape, done, start = numbers(self.uids.values), self.shapes.values.tobytes(), 0, 0
        while start < len(shape):
            if (end := shape.find(b"%", start + STEP)) < 0:
                end = len(shape)
            count = shape.count(b"%", start, end)
            yield shape[start:end] % tuple(values[done : done + count])
            done, start = done + count, end
