"""Reading the whole store, a little each day, so that rot is found while there is still a good copy."""

from collections.abc import Callable

import msgspec

from storage.replica import places
from storage.replica.replica import Replica

_DAY = 86400.0
_META = "scrub"


class _Place(msgspec.Struct):
    last: str | None = None  # The last pack that was read; empty after the log, and None between rounds.
    began: float = 0  # When the present round did.
    since: float = 0
    until: float = 0  # What was read has used up the budget from `since` until then.


class Scrubber:
    """Each of the two functions reads and repairs, and returns how many bytes that took."""

    def __init__(
        self, replica: Replica, budget: int, read_log: Callable[[], int], read_pack: Callable[[str], int]
    ) -> None:
        self._replica, self._budget, self._read_log, self._read_pack = replica, budget, read_log, read_pack

    def step(self) -> bool:
        """Read the next thing, if the budget allows. Returns whether it did."""
        with self._replica.reading() as reader:
            place = msgspec.msgpack.decode(reader.meta(_META) or b"\x80", type=_Place)
        now = self._replica.now()
        # A time before `since` or `began` means that the clock has been put back.
        if not self._budget or place.since <= now < place.until:
            return False
        if place.last is None:
            if place.began <= now < place.began + _DAY:
                return False
            place.last, place.began, size = "", now, self._read_log()
        else:
            rest = [pack for pack in self._replica.query(places.used_packs) if pack > place.last]
            place.last = min(rest, default=None)
            size = self._read_pack(place.last) if place.last else 0
        # An account that is seldom open catches up on a day's worth at most.
        start = max(place.until, now - _DAY) if place.since <= now else now
        place.since, place.until = now, start + _DAY * size / self._budget
        with self._replica.writing(durable=False) as tx:
            tx.set_meta(_META, msgspec.msgpack.encode(place))
        return True
