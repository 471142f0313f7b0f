"""Trying to hand an envelope over until it is taken, refused for good, or five days old."""

from collections.abc import Awaitable, Callable

from delivery.transport.tasks import GIVE_UP, PERSEVERE, Signal, retry_delay, survivable
from delivery.wire.errors import Forbidden, OverQuota
from delivery.wire.requests import Refusal
from storage.errors import HashpostError, Invalid, NotFound, TooLarge
from storage.reactor import Reactor

# RFC 3463. A subclass stands before its base.
_FINAL = ((NotFound, "5.1.1"), (TooLarge, "5.3.4"), (Forbidden, "5.7.1"), (Invalid, "5.5.0"))


def refusal_for(error: HashpostError, age: float = 0, failing_for: float = 0) -> Refusal | None:
    """None while there is hope. `failing_for` counts only the attempts of this run."""
    for kind, status in _FINAL:
        if isinstance(error, kind):
            return Refusal(status, str(error))
    if age >= GIVE_UP and failing_for >= PERSEVERE:
        return Refusal("4.2.2" if isinstance(error, OverQuota) else "4.4.7", f"gave up after 5 days: {error}")
    return None


class Retries:
    """`error` is that of the last attempt. `hurry` ends the pause between two."""

    def __init__(self, reactor: Reactor, since: float, longest_pause: float) -> None:
        self._reactor, self._since, self._longest_pause = reactor, since, longest_pause
        self.error: HashpostError | None = None
        self.failed = self.failing_for = 0.0  # When the last attempt failed, and how long after the first.
        self.hurry = Signal(reactor)

    async def run(self, attempt: Callable[[], Awaitable[None]]) -> Refusal | None:
        """None if an attempt succeeded."""
        began = self._reactor.seconds()
        while True:
            try:
                await attempt()
                return None
            except Exception as error:
                self.error = survivable(error)
            now = self._reactor.seconds()
            self.failed, self.failing_for = now, now - began
            if refusal := refusal_for(self.error, now - self._since, now - began):
                return refusal
            await self.hurry.wait(retry_delay(now - began, self._longest_pause))
