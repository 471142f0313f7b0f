"""SORT and THREAD of the messages that a search found.

To order a large mailbox takes seconds, and clients ask again at each new message. So a result is kept in
`derived`, and the next one is made from it by taking out the messages that have left and putting in the new.
"""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from itertools import filterfalse
from operator import attrgetter
from typing import Any, Generic, Protocol, TypeVar

import msgspec

from storage.replica import derived, masks
from storage.replica.columns import Index
from storage.replica.masks import STEP
from storage.replica.sql import AMONG, Connection, among, numbers, select, slices
from storage.search import query as q
from storage.search import threads
from storage.search.forest import Forest
from storage.search.threads import Check, Numbers

T = TypeVar("T")

WORTH_KEEPING = 1000  # Messages.
_WORTH_SAVING = 200  # Changes. Fewer are quicker to make again than the result is to write.
_SORT_KEYS = "CROSS JOIN summary_sort AS sort ON sort.message = entry.message"
_SENT = "coalesce(sent, received)"  # RFC 5256 §2.2
_ORDER: dict[q.SortField, str] = {
    "ARRIVAL": "received",
    "SIZE": "entry.size",
    "DATE": _SENT,
    "SUBJECT": "base_subject",
    "FROM": "from_mailbox",
    "TO": "to_mailbox",
    "CC": "cc_mailbox",
    "DISPLAYFROM": "from_display",
    "DISPLAYTO": "to_display",
}
_INSERTION = 100  # To find one message's place costs as much as to sort this many.
_ROUNDS = 6
LETTERS_AT_ONCE = 8192


class Order(Protocol[T]):
    name: str

    def build(self, uids: Numbers, gapless: bool) -> T:
        """`uids` are ascending. If they are `gapless`, the mailbox has no others between them."""

    def update(self, old: T, gone: Set[int], new: Sequence[int]) -> T | None:
        """None if it is better to build anew."""

    def size(self, result: T) -> int: ...

    def empty(self) -> T: ...

    def columns(self, result: T) -> list["array[Any]"]: ...


class Ordered(msgspec.Struct, Generic[T]):
    result: T
    name: str = ""
    packed: bytes = b""  # For `derived`, if it is worth writing.


def arrange(db: Connection, index: Index, positions: Sequence[int], order: Order[T]) -> Ordered[T]:
    uids, gapless = masks.pick(index.uids, positions), isinstance(positions, range)
    if len(uids) < max(WORTH_KEEPING, len(index.uids) // 4):
        return Ordered(order.build(uids, gapless))
    result, changes = _updated(db, index.mailbox.id, uids, order) or (order.build(uids, gapless), len(uids))
    # A result lacks the messages that left while it was made, and those that have no summary yet.
    if changes < _WORTH_SAVING or order.size(result) != len(uids):
        return Ordered(result)
    return Ordered(
        result, order.name, derived.pack([memoryview(one) for one in (uids, *order.columns(result))])
    )


def _updated(db: Connection, mailbox: int, uids: Numbers, order: Order[T]) -> tuple[T, int] | None:
    if (saved := derived.get(db, mailbox, order.name, list[memoryview])) is None:
        return None
    members, old = array("I"), order.empty()
    for column in [members, *order.columns(old)]:
        del column[:]
        column.frombytes(saved.pop(0))
    if members == uids:
        return old, 0
    gone, new = _missing(members, uids), _missing(uids, members)
    if len(gone) + len(new) > len(uids) // 4 or (result := order.update(old, set(gone), new)) is None:
        return None
    return result, len(gone) + len(new)


def _missing(uids: Numbers, others: Numbers) -> Numbers:
    """Those that `others` lack. Both are ascending."""
    found = array("I")
    for some in slices(uids, STEP // 8):
        beside = others[bisect_left(others, some[0]) : bisect_right(others, some[-1])]
        if some != beside:
            found.extend(sorted(set(some).difference(beside)))
    return found


class Sorting:
    """Ties stay in mailbox order, even under REVERSE (RFC 5256 §3)."""

    def __init__(self, db: Connection, mailbox: int, check: Check, criteria: Sequence[q.Criterion]) -> None:
        self._db, self._check = db, check
        self._reverse: dict[q.SortField, bool] = {}
        for criterion in criteria:
            self._reverse.setdefault(criterion.field, criterion.reverse)
        self.name = " ".join(["sort", *("-" * down + field for field, down in self._reverse.items())])
        join = _SORT_KEYS if self._reverse.keys() - {"ARRIVAL", "SIZE"} else ""
        self._source = f"entry {join} WHERE mailbox = {mailbox:d}"

    def build(self, uids: Sequence[int], gapless: bool) -> Numbers:
        order = ", ".join([*(_ORDER[field] + " DESC" * down for field, down in self._reverse.items()), "uid"])
        if gapless and uids:
            which, given = f"uid BETWEEN {uids[0]} AND {uids[-1]}", []
        else:
            which = f"uid {AMONG}"
            given = [f"[{','.join(among(some)[1:-1] for some in slices(uids, STEP))}]"]
        return numbers(self._db, f"SELECT uid FROM {self._source} AND {which} ORDER BY {order}", *given)

    def update(self, old: Numbers, gone: Set[int], new: Sequence[int]) -> "Numbers | None":
        if len(new) * _INSERTION > len(old):
            return None
        if gone:
            kept = array("I")
            for some in slices(old, STEP):
                kept.extend(filterfalse(gone.__contains__, some))
            old = kept
        result, start = array("I"), 0
        try:
            for uid in self.build(new, gapless=False):
                self._check()
                at = bisect_left(old, True, start, key=partial(self._precedes, uid, self._keys(uid)))
                result += old[start:at]
                result.append(uid)
                start = at
        except LookupError:
            return None
        return result + old[start:]

    def _keys(self, uid: int) -> Sequence[Any]:
        """Python orders text as SQLite orders its UTF-8."""
        columns = ", ".join([*map(_ORDER.__getitem__, self._reverse), "uid"])
        keys: Sequence[Any] = self._db.execute(
            f"SELECT {columns} FROM {self._source} AND uid = ?", (uid,)
        ).fetchall()[0]
        return keys

    def _precedes(self, uid: int, keys: Sequence[Any], other: int) -> bool:
        for ours, theirs, down in zip(keys, self._keys(other), self._reverse.values(), strict=False):
            if ours != theirs:
                return bool(ours < theirs) != down
        return uid < other

    def size(self, result: Numbers) -> int:
        return len(result)

    def empty(self) -> Numbers:
        return array("I")

    def columns(self, result: Numbers) -> list[Numbers]:
        return [result]


def _ahead(
    pool: Executor, read: Callable[[Sequence[int]], list[T]], parts: Iterable[Sequence[int]]
) -> Iterator[T]:
    """SQLite needs no GIL, so it reads one part while the last is being taken in."""
    reading = None
    for part in parts:
        done, reading = reading, pool.submit(read, part)
        yield from done.result() if done else ()
    yield from reading.result() if reading else ()


class Threading:
    def __init__(self, db: Connection, mailbox: int, check: Check, algorithm: q.Algorithm) -> None:
        self._db, self._check, self._by_references = db, check, algorithm == "REFERENCES"
        self.name = f"thread {algorithm}"
        self._source = f"entry {_SORT_KEYS} WHERE mailbox = {mailbox:d}"

    def build(self, uids: Sequence[int], gapless: bool) -> Forest:
        algorithm = threads.by_references if self._by_references else threads.by_subject
        read = partial(self._letters, gapless=gapless)
        if len(uids) <= LETTERS_AT_ONCE:
            return algorithm(read(uids) if uids else (), self._check)
        with ThreadPoolExecutor(1) as other_core:
            return algorithm(_ahead(other_core, read, slices(uids, LETTERS_AT_ONCE)), self._check)

    def _letters(self, uids: Sequence[int], gapless: bool) -> list[threads.Letter]:
        self._check()
        columns = f"uid, {_SENT}, base_subject, is_reply" + ", own_id, ancestors" * self._by_references
        which, *given = ("BETWEEN ? AND ?", uids[0], uids[-1]) if gapless else (AMONG, among(uids))
        letters = select(self._db, threads.Letter, columns, f"{self._source} AND uid {which}", *given)
        return sorted(letters, key=attrgetter("uid"))

    def update(self, old: Forest, gone: Set[int], new: Sequence[int]) -> Forest | None:
        """Thread the new messages with the old threads that they touch, until those touch no others."""
        affected, asked = old.uids.holding(gone), set[int]()
        for _ in range(_ROUNDS):
            if sum(old.uids.bounds[at + 1] - old.uids.bounds[at] for at in affected) > self.size(old) // 8:
                break
            uids = {uid for at in affected for uid in old.uids.of(at, at + 1)}.difference(gone).union(new)
            part = self.build(sorted(uids), gapless=False)
            keys = {key for at in affected for key in old.keys.of(at, at + 1)}.union(part.keys.values) - asked
            asked |= keys
            if (touched := old.keys.holding(keys)) <= affected:
                return old.replaced(affected, part)
            affected |= touched
        return None

    def size(self, result: Forest) -> int:
        return len(result.uids.values)

    def empty(self) -> Forest:
        return Forest()

    def columns(self, result: Forest) -> list["array[Any]"]:
        return result.columns()
