"""Looking up, in one request, the keys that are wanted at one moment."""

from collections.abc import Callable, Coroutine, Hashable
from typing import Any

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from delivery.wire.requests import MAX_LOOK_UP, Found, Wanted
from storage.reactor import Reactor

_DOMAINS = 20  # The most that an office forwards a look-up to.

Ask = Callable[[list[Wanted]], Coroutine[Any, Any, list[Found]]]


class _Batch:
    def __init__(self) -> None:
        self.wanted: dict[Wanted, None] = {}
        self.askers: list[Deferred[dict[Wanted, Found]]] = []
        self.request: Deferred[list[Found]] | None = None

    def has_room(self, wanted: list[Wanted]) -> bool:
        domains = {one.domain for one in (*self.wanted, *wanted)}
        return len(self.wanted) + len(wanted) <= MAX_LOOK_UP and len(domains) <= _DOMAINS


class LookUps:
    def __init__(self, reactor: Reactor) -> None:
        self._reactor = reactor
        self._open: dict[Hashable, _Batch] = {}

    async def ask(self, group: Hashable, wanted: list[Wanted], ask: Ask) -> list[Found]:
        """All who name one `group` in one turn of the reactor share the first one's `ask`."""
        batch = self._open.get(group)
        if batch is None or not batch.has_room(wanted):
            batch = self._open[group] = _Batch()
            self._reactor.callLater(0, self._send, group, batch, ask)
        batch.wanted |= dict.fromkeys(wanted)
        batch.askers.append(answer := Deferred[dict[Wanted, Found]]())
        try:
            found = await answer
        finally:
            batch.askers.remove(answer)
            if batch.request and not batch.askers:
                batch.request.cancel()
        return [found[one] for one in wanted]

    def _send(self, group: Hashable, batch: _Batch, ask: Ask) -> None:
        if self._open.get(group) is batch:
            del self._open[group]

        def answered(result: list[Found] | Failure) -> None:
            batch.request = None
            for asker in list(batch.askers):
                if asker.called:
                    continue
                if isinstance(result, Failure):
                    asker.errback(result)
                else:
                    asker.callback(dict(zip(batch.wanted, result, strict=True)))

        if batch.askers:
            batch.request = Deferred.fromCoroutine(ask(list(batch.wanted)))
            batch.request.addBoth(answered)
