"""Limits on rates and on room. Each process counts for itself."""

import ipaddress

from delivery.wire.errors import Throttled
from storage.reactor import Reactor

_TRACKED = 100_000
_UNCOUNTED = 64 << 10
_IN_MEMORY, _IN_FILES = 256 << 20, 4 << 30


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
            raise Throttled(f"too many {self._what}; try again later")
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


def network_of(host: str) -> str:
    """Whom a limit applies to. One IPv6 customer has a whole /64."""
    try:
        ip = ipaddress.ip_address(host.strip())
    except ValueError:
        return "unknown"
    if isinstance(ip, ipaddress.IPv6Address):
        return str(ip.ipv4_mapped or ipaddress.IPv6Address(int(ip) >> 64 << 64))
    return str(ip)
