"""Rewriting, a little at a time, the packs that are still under retired keys."""

import random
from collections.abc import Callable, Sequence

from storage import generations
from storage.errors import Unavailable
from storage.rekey.leftovers import Leftovers
from storage.replica import places
from storage.replica.reader import Reader
from storage.replica.replica import Replica
from storage.sync.collect import GarbageCollector, in_step
from storage.sync.packs import PACK_SIZE

_PACKS_A_STEP = 64
_EMPTIED = 16 * PACK_SIZE  # Bytes that may be in the store twice, which a quota has to allow for.
_PAUSE, _RETRY = 30.0, 600.0
STALLED = "resealing stalled"  # In the replica's `meta`: why the store refused the last step.


def carried(packs: dict[str, int]) -> dict[str, int]:
    return {pack: size for pack, size in packs.items() if generations.origin(pack)}


def messages_left(reader: Reader) -> int:
    return places.count_in(reader.db, carried(places.used_packs(reader.db)))


class Resealer:
    """`exchange` is as for the collector."""

    def __init__(
        self,
        replica: Replica,
        repack: Callable[[Sequence[str]], None],
        exchange: Callable[[], bool],
        collector: GarbageCollector,
        leftovers: Leftovers,
    ) -> None:
        self._replica, self._repack, self._exchange = replica, repack, exchange
        self._collector, self._leftovers = collector, leftovers
        self._tried: set[str] = set()  # A message that cannot be read stays in its pack.
        self._rests_until = 0.0
        self._emptied = self._most = 0

    def look_again(self) -> None:
        self._tried.clear()
        self._rests_until = 0.0

    def step(self, progress: Callable[[int, int], None] = lambda done, total: None) -> bool:
        """Returns whether it did anything."""
        if not self._leftovers or self._replica.now() < self._rests_until:
            return False
        used = carried(self._replica.query(places.used_packs))
        self._most = max(self._most, len(used))
        # In an order of its own, so that two devices seldom take the same ones.
        due, group, size = sorted(used.keys() - self._tried), list[str](), 0
        random.Random(self._replica.ledger().writer).shuffle(due)
        while due and size < PACK_SIZE and len(group) < _PACKS_A_STEP:
            group.append(due.pop())
            size += used[group[-1]]
        if group:
            progress(self._most - len(due) - len(group), self._most)
            self._rewrite(group, size)
        else:
            self._finish()
        return True

    def _rewrite(self, group: list[str], size: int) -> None:
        try:
            self._repack(group)
        except Unavailable as error:
            self._note(str(error))
            self._emptied = _EMPTIED
            self._rests_until = self._replica.now() + _PAUSE  # The other chores go on, and may make room.
            raise
        self._note(None)
        self._tried.update(group)
        self._emptied += size
        if self._exchange() and self._emptied >= _EMPTIED:
            self._collector.delete_empty_packs()
            self._emptied = 0

    def _note(self, refusal: str | None) -> None:
        """The worker forgets a failure at its next exchange, which even a full store allows."""
        with self._replica.reading() as reader:
            if (reader.meta(STALLED) or None) == refusal:
                return
        with self._replica.writing(durable=False) as tx:
            tx.set_meta(STALLED, refusal)

    def _finish(self) -> None:
        is_done = False
        self._leftovers.find_lost()
        if self._exchange():
            self._collector.delete_empty_packs()
            with self._replica.reading() as reader:
                is_ready = in_step(reader)
            is_done = is_ready and self._leftovers.clear()
        self._rests_until = float("inf") if is_done else self._replica.now() + _RETRY
