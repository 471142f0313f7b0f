"""Which bodies the replica keeps, of those that the store holds too."""

import threading
from collections.abc import Sequence
from contextlib import suppress

from storage.errors import Damaged, Unavailable
from storage.replica import bodies, places
from storage.replica.replica import Replica
from storage.sync.download import Downloader

_IN_USE = 10.0  # Seconds for which a body that was asked for is not evicted.
_AHEAD_BYTES, _AHEAD_COUNT = 4 << 20, 2000
_EVICT_BYTES, _EVICT_COUNT = 32 << 20, 10_000  # At once.


class Cache:
    """Any thread may call `fetch`."""

    def __init__(self, replica: Replica, downloader: Downloader, size: int) -> None:
        self._replica, self._downloader, self._size = replica, downloader, size
        # Eviction goes down to here and prefetching up to here, so that neither runs for every message.
        self._level = size - size // 10
        self._asked: dict[int, float] = {}
        self._fetched = 0  # Bytes since the last trim.
        self._evicting = False  # On the way down to the level.
        self._lock = threading.Lock()

    def _spare(self, nums: Sequence[int]) -> None:
        with self._lock:
            self._asked.update(dict.fromkeys(nums, self._replica.now() + _IN_USE))

    def fetch(self, nums: Sequence[int]) -> None:
        """Make these bodies local. Raises `Unavailable`, or `Damaged` after getting all that it can."""
        failed: set[tuple[int, str | None]] = set()
        self._spare(nums)
        while missing := self._replica.query(places.uncached, nums):
            wanted = [one for one in missing if (one.num, one.pack) not in failed]
            if not wanted:
                raise Damaged("the store has lost or altered this message; see `hashpost status`")
            bad = self._downloader.download(wanted)
            failed.update((one.num, one.pack) for one in bad)
            self._fetched += sum(one.length for one in wanted)
            self._spare(nums)
            if not failed:
                break
        if self._fetched > min(self._size - self._level, _EVICT_BYTES // 2):
            with suppress(Unavailable):  # The caller has what it asked for.
                self.evict()

    def used(self) -> int:
        return self._replica.query(places.cached_bytes)

    def missing(self) -> int:
        return self._replica.query(places.count_uncached)

    def prefetch(self) -> bool:
        """Download some of the newest bodies that fit. Returns whether there may be more."""
        if self._replica.upkeep.step(self._downloader.describe_pack):  # It may find them here.
            return True
        hopeless = list(self._downloader.hopeless)
        if not self._replica.query(places.newest_uncached, hopeless, self._level, 1):
            return False
        room, size, wanted = self._level - self.used(), 0, []
        for one in self._replica.query(places.newest_uncached, hopeless, room, _AHEAD_COUNT):
            if size < _AHEAD_BYTES and size + one.length <= room:
                wanted.append(one)
                size += one.length
        self._downloader.download(wanted)
        return bool(wanted)

    def trim(self) -> bool:
        """Evict all that is too much, and give its room back. Returns whether the rest fits."""
        while self.evict():
            pass
        self._replica.shrink()
        return self._at_most() <= self._size

    def _at_most(self) -> int:
        """What is used, or more if even that fits. `used` reads every row, and this follows each write."""
        stored = self._replica.query(places.stored_bytes)
        return stored if stored <= self._level else self.used()

    def evict(self) -> bool:
        """Drop some of the bodies that came first, if there are too many. Returns whether it dropped any."""
        used = self._at_most()
        with self._lock:
            now, self._fetched = self._replica.now(), 0
            self._asked = {num: until for num, until in self._asked.items() if until > now}
            in_use = set(self._asked)
        self._evicting = used > (self._level if self._evicting else self._size)
        chosen, size = [], 0
        for one in (
            self._replica.query(places.evictable, _EVICT_COUNT + len(in_use)) if self._evicting else ()
        ):
            if size < min(used - self._level, _EVICT_BYTES) and one.num not in in_use:
                chosen.append(one)
                size += one.length
        # This may be the last good copy, so the store must show its own first.
        proven = {one.num: one for one in self._downloader.read_back(chosen)}
        if not proven:
            return False
        with self._replica.writing(durable=False) as tx, self._lock:
            same = [one.num for one in places.safe(tx.db, proven) if one == proven[one.num]]
            bodies.drop(tx.db, going := [num for num in same if num not in self._asked])
        self._replica.upkeep.tidy()
        self._evicting = used - size > self._level
        return bool(going)
