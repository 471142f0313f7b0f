"""Rate limits. Each process counts for itself."""

import ipaddress
from typing import Any

from delivery.wire.problems import Throttled

_TRACKED = 100_000


class RateLimit:
    """Allows each key `count` events in `seconds`, all at once if it likes. `what` is their plural."""

    def __init__(self, reactor: Any, count: int, seconds: float, what: str) -> None:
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


def network_of(host: str) -> str:
    """Whom a limit applies to. One IPv6 customer has a whole /64."""
    try:
        ip = ipaddress.ip_address(host.strip())
    except ValueError:
        return "unknown"
    if isinstance(ip, ipaddress.IPv6Address):
        return str(ip.ipv4_mapped or ipaddress.IPv6Address(int(ip) >> 64 << 64))
    return str(ip)
