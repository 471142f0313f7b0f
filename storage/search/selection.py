"""Which messages of a mailbox match a key. UIDs and flags are decided in memory, and the rest in SQL."""

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from operator import and_, itemgetter, or_

from storage.replica import masks
from storage.replica.columns import Index
from storage.replica.masks import Mask
from storage.replica.sql import Connection, numbers
from storage.search import query as q
from storage.search.conditions import KEYS, Condition, TextKey, leaves, needs_text, operands

_WINDOW = 1 << 15  # Messages. However many keys a search has, each costs memory for only these.


def is_in_memory(key: q.Key) -> bool:
    return all(isinstance(leaf, q.Uids | q.Flag | q.ModSeq | q.And | q.Or) for leaf in leaves(key))


class Selector:
    """`texts` gives the ascending positions that match each key that needs text."""

    def __init__(self, index: Index, now: int, texts: Mapping[TextKey, Sequence[int]]) -> None:
        self._index, self._now, self._texts = index, now, texts
        self._leaves: dict[int, Callable[[range], Mask]] = {}

    def select(self, db: Connection, key: q.Key, among: Mask, check: Callable[[], None]) -> bytearray:
        required = operands(key, q.And)
        known = [one for one in required if self._is_known(one)]
        rest = q.And(tuple(one for one in required if not self._is_known(one)))
        found = bytearray()
        for start in range(0, len(among), _WINDOW):
            check()
            window = range(start, min(start + _WINDOW, len(among)))
            bits = masks.bits(among[window.start : window.stop])
            for one in known:
                bits = bits and bits & self._bits(one, window)
            if bits and rest.keys:
                masks.mark(found, self._ask(db, rest, window, bits))
            elif bits:
                found += bytes(start - len(found)) + masks.from_bits(bits)
        return found

    def _is_known(self, key: q.Key) -> bool:
        return all(needs_text(leaf) or is_in_memory(leaf) for leaf in leaves(key))

    def _ask(self, db: Connection, key: q.Key, window: range, scope: int) -> Sequence[int]:
        index = self._index

        def uids(bits: int) -> Sequence[int]:
            positions = masks.positions(masks.from_bits(bits))
            found = masks.pick(index.uids[window.start : window.stop], positions)
            return range(found[0], found[-1] + 1) if found and isinstance(positions, range) else found

        def decided(one: q.Key) -> Sequence[int] | None:
            return uids(self._bits(one, window) & scope) if self._is_known(one) else None

        condition = Condition(index.mailbox.id, uids(scope), key, self._now, decided)
        query = f"SELECT uid FROM entry {KEYS} WHERE {condition.sql}"
        return index.positions(numbers(db, query, *condition.parameters))

    def _bits(self, key: q.Key, window: range) -> int:
        match key:
            case q.And():
                every = masks.bits(b"\1" * len(window))
                return reduce(and_, (self._bits(one, window) for one in operands(key, q.And)), every)
            case q.Or():
                return reduce(or_, (self._bits(one, window) for one in operands(key, q.Or)), 0)
            case q.Not():
                return masks.bits(b"\1" * len(window)) & ~self._bits(key.key, window)
        if id(key) not in self._leaves:
            self._leaves[id(key)] = self._leaf(key)
        return masks.bits(self._leaves[id(key)](window))

    def _leaf(self, key: q.Key) -> Callable[[range], Mask]:
        """What gives the key's mask, counted from the start of a window."""
        index = self._index
        if isinstance(key, q.Flag):
            return index.having(key.name)
        if isinstance(key, q.ModSeq):
            return lambda window: index.later(key.modseq - 1, window)
        if isinstance(key, q.Uids):
            ranges = q.merged(key.ranges)

            def within(window: range) -> Mask:
                uids = index.uids[window.start : window.stop]
                first = bisect_left(ranges, uids[0], key=itemgetter(1))
                some = ranges[first : bisect_left(ranges, uids[-1] + 1, key=itemgetter(0))]
                return masks.of(range(bisect_left(uids, a), bisect_left(uids, b + 1)) for a, b in some)

            return within
        assert needs_text(key)
        positions = self._texts[key]

        def matching(window: range) -> Mask:
            mask = bytearray(len(window))
            for at in positions[bisect_left(positions, window.start) : bisect_left(positions, window.stop)]:
                mask[at - window.start] = 1
            return mask

        return matching
