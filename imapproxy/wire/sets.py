"""Sets of sequence numbers and UIDs. They stay ranges, so `1:4294967295` costs no more than `1`."""

import re
from collections.abc import Iterable, Iterator

from msgspec import Struct

from imapproxy.errors import Bad
from imapproxy.wire.scanner import MAX_NUMBER, Scanner
from storage.search.query import merged

STAR = MAX_NUMBER + 1

_NUMBER = rb"(?:0*+[1-9][0-9]{0,9}|\*)"
SET = re.compile(rb"\$|%s(?::%s)?+(?:,%s(?::%s)?+)*+,?" % ((_NUMBER,) * 4))

Ranges = tuple[tuple[int, int], ...]


class MessageSet(Struct, frozen=True):
    ranges: Ranges  # Inclusive, with the lower end first. `*` is STAR.
    by_uid: bool
    saved: bool = False  # `$` (RFC 5182), which has no ranges.

    def resolved(self, star: int) -> Ranges:
        """Ascending ranges that do not touch, given the number that `*` stands for."""
        if len(self.ranges) == 1 and self.ranges[0][1] != STAR:
            return self.ranges
        return merged(
            (min(low, star), star if low == STAR else max(low, star)) if high == STAR else (low, high)
            for low, high in self.ranges
        )


def parse(scanner: Scanner, by_uid: bool) -> MessageSet:
    return from_text(scanner.match(SET, "a set of messages")[0], by_uid)


def from_text(text: bytes, by_uid: bool) -> MessageSet:
    """`text` matches `SET`."""
    if text == b"$":
        return MessageSet((), by_uid, saved=True)
    if text.isdigit():
        return MessageSet(((_end(text),) * 2,), by_uid)
    ranges = []
    for item in text.removesuffix(b",").split(b","):
        ends = [_end(end) for end in item.split(b":")]
        ranges.append((min(ends), max(ends)))
    return MessageSet(tuple(ranges), by_uid)


def _end(text: bytes) -> int:
    if text == b"*":
        return STAR
    if (number := int(text.lstrip(b"0"))) > MAX_NUMBER:
        raise Bad(f"a message number is at most {MAX_NUMBER}")
    return number


def runs(numbers: Iterable[int]) -> Iterator[tuple[int, int]]:
    """The numbers in their order, as inclusive ranges."""
    rest = iter(numbers)
    if (low := next(rest, None)) is None:
        return
    high = low
    for number in rest:
        if number != high + 1:
            yield low, high
            low = number
        high = number
    yield low, high


def within(numbers: Iterable[int], ranges: Ranges) -> Iterator[int]:
    """Both are ascending."""
    at = 0
    for number in numbers:
        while at < len(ranges) and ranges[at][1] < number:
            at += 1
        if at < len(ranges) and ranges[at][0] <= number:
            yield number


def write(numbers: Iterable[int]) -> str:
    return ",".join([str(low) if low == high else f"{low}:{high}" for low, high in runs(numbers)])
