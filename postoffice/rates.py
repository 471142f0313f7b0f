"""Limits on rates and on room. Each process counts for itself."""

import ipaddress
import logging
from collections import Counter
from functools import lru_cache
from typing import Any

from delivery.wire.errors import Throttled
from storage.reactor import Reactor

log = logging.getLogger(__name__)

SHORT_ID = 12  # Digits of a drop box that name its user to the operator.
_LOG_EVERY = 60
_LOGGED = 20  # Clients that are named in that time.
_TRACKED = 100_000
_UNCOUNTED = 64 << 10
_IN_MEMORY, _IN_FILES = 256 << 20, 4 << 30


class Limited(Throttled):
    """One of this office's own limits. `what` is a plural from a fixed set, which names nobody."""

    def __init__(self, what: str) -> None:
        super().__init__(f"too many {what}; try again later")
        self.what = what


class Throttling:
    """Counts refusals by limit. It logs each client's first at once, and the rest once a minute."""

    def __init__(self, reactor: Reactor) -> None:
        self._reactor = reactor
        self.counts = Counter[str]()
        self._unlogged: dict[tuple[str, str], int] = {}
        self._timer: Any = None

    def note(self, what: str, client: str, user: str = "") -> None:
        self.counts[what] += 1
        who = " at ".join(filter(None, (user and f"user {user[:SHORT_ID]}", client)))
        if (who, what) not in self._unlogged and len(self._unlogged) >= _LOGGED:
            who = "other clients"
        if (who, what) in self._unlogged:
            self._unlogged[who, what] += 1
            return
        log.warning("throttled %s: too many %s", who, what)
        self._unlogged[who, what] = 0
        self._timer = self._timer or self._reactor.callLater(_LOG_EVERY, self.flush)

    def flush(self) -> None:
        if self._timer and self._timer.active():
            self._timer.cancel()
        unlogged, self._unlogged, self._timer = self._unlogged, {}, None
        for (who, what), count in unlogged.items():
            if count:
                log.warning("throttled %s %d more time(s): too many %s", who, count, what)


class RateLimit:
    """Allows each key `count` events in `seconds`, all at once if it likes. `what` is their plural."""

    def __init__(self, reactor: Reactor, count: int, seconds: float, what: str) -> None:
        self._reactor, self._seconds, self._what = reactor, seconds, what
        self._interval = seconds / count
        self._paid_until: dict[str, float] = {}

    def take(self, key: str, events: int = 1) -> None:
        now = self._reactor.seconds()
        until = max(self._paid_until.get(key, now), now) + events * self._interval
        if until - now > self._seconds + 1e-3:
            raise Limited(self._what)
        self._paid_until.pop(key, None)
        self._paid_until[key] = until
        if len(self._paid_until) > _TRACKED:
            self._paid_until = dict(list(self._paid_until.items())[_TRACKED // 2 :])


class Room:
    """For the large bodies and answers that are under way. One client may use a quarter of it."""

    def __init__(self) -> None:
        self._held: dict[object, tuple[str, bool, int]] = {}

    def take(self, holder: object, client: str, in_file: bool, size: int) -> bool:
        """In place of what `holder` had. False if there is no room."""
        self.free(holder)
        if size > _UNCOUNTED:
            alike = [(other, used) for other, filed, used in self._held.values() if filed == in_file]
            own = sum(used for other, used in alike if other == client)
            room = _IN_FILES if in_file else _IN_MEMORY
            if size + sum(used for _, used in alike) > room or (own and own + size > room // 4):
                return False
            self._held[holder] = client, in_file, size
        return True

    def free(self, holder: object) -> None:
        self._held.pop(holder, None)


@lru_cache(maxsize=1024)
def network_of(host: str) -> str:
    """Whom a limit applies to. One IPv6 customer has a whole /64."""
    try:
        ip = ipaddress.ip_address(host.strip())
    except ValueError:
        return "unknown"
    if isinstance(ip, ipaddress.IPv6Address):
        return str(ip.ipv4_mapped or ipaddress.IPv6Address(int(ip) >> 64 << 64))
    return str(ip)
