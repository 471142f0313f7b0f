"""Sets of positions as one byte each, 1 or 0. Beyond its end a mask is all 0.

A million take a megabyte, and no function here holds the GIL for more than a few milliseconds at a time.
"""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from typing import TypeVar

Mask = bytes | bytearray
Column = TypeVar("Column", bytearray, "array[int]")

STEP = 1 << 15  # Items for one call into C.
_LONG_RUN = 16  # From this length on, a slice is quicker than its items one by one.


def bits(mask: Mask) -> int:
    """The form in which `&`, `|` and `& ~` combine masks."""
    return int.from_bytes(mask, "little")


def from_bits(value: int) -> bytes:
    return value.to_bytes((value.bit_length() + 7) // 8, "little")


def has(mask: Mask, at: int) -> bool:
    return at < len(mask) and mask[at] == 1


def mark(mask: bytearray, positions: Sequence[int]) -> None:
    if isinstance(positions, range):
        if positions:
            _reach(mask, positions.stop)
            mask[positions.start : positions.stop] = b"\1" * len(positions)
        return
    for start in range(0, len(positions), STEP):
        some = positions[start : start + STEP]
        _reach(mask, max(some) + 1)
        for at in some:
            mask[at] = 1


def _reach(mask: bytearray, size: int) -> None:
    if len(mask) < size:
        mask += bytes(size - len(mask))


def of(spans: Iterable[range]) -> bytearray:
    mask = bytearray()
    for span in spans:
        mark(mask, span)
    return mask


def add(mask: bytearray, other: Mask, start: int = 0) -> None:
    """Mark what `other` has, which begins at `start`."""
    if stop := other.rfind(1) + 1:
        _reach(mask, start + stop)
        mask[start : start + stop] = from_bits(bits(mask[start : start + stop]) | bits(other))


def cut(mask: bytearray, size: int) -> None:
    """Keep that many positions at most. A mask with no mark becomes empty, and so false."""
    del mask[mask.rfind(1, 0, size) + 1 :]


def both(one: Mask, other: Mask) -> bytes:
    return from_bits(bits(one) & bits(other)) if one and other else b""


def less(one: Mask, other: Mask) -> Mask:
    return from_bits(bits(one) & ~bits(other)) if one and other else one


def runs(mask: Mask) -> Iterator[range]:
    stop = 0
    while (start := mask.find(1, stop)) >= 0:
        if (stop := mask.find(0, start)) < 0:
            stop = len(mask)
        yield range(start, stop)


def _has_long_runs(mask: Mask) -> bool:
    return mask.count(b"\1\0") * _LONG_RUN <= len(mask)


def positions(mask: Mask) -> Sequence[int]:
    """Ascending. They are a `range` if they have no gap."""
    first, stop = max(mask.find(1), 0), mask.rfind(1) + 1
    if mask.find(0, first, stop) < 0:
        return range(first, stop)
    found = array("I")
    for start in range(first, stop, STEP):
        if 1 in (some := mask[start : start + STEP]):
            found.extend(compress(range(start, stop), some))
    return found


def joined(spans: Sequence[range]) -> Sequence[int]:
    """The positions in ascending spans."""
    return spans[0] if len(spans) == 1 else positions(of(spans))


def pick(column: "array[int]", chosen: Sequence[int]) -> "array[int]":
    if isinstance(chosen, range):
        return column[chosen.start : chosen.stop]
    found = column[:0]
    for start in range(0, len(chosen), STEP):
        found.fromlist([column[at] for at in chosen[start : start + STEP]])
    return found


def without(column: Column, mask: Mask) -> Column:
    """A new column that lacks the marked positions."""
    kept = mask[: len(column)].translate(b"\1" + bytes(255))
    rest = column[:0]
    if _has_long_runs(kept):
        for run in runs(kept):
            rest += column[run.start : run.stop]
    else:
        for start in range(0, len(kept), STEP):
            rest.extend(compress(column[start : start + STEP], kept[start : start + STEP]))
    rest += column[len(kept) :]
    return rest


def fill(column: "array[int]", value: int, mask: Mask, start: int = 0) -> None:
    one = array(column.typecode, [value])
    if _has_long_runs(mask) and mask.count(b"\1\1") * 4 > mask.count(1):
        for run in runs(mask):
            column[start + run.start : start + run.stop] = one * len(run)
    else:
        for at in compress(range(start, len(column)), mask):
            column[at] = value
