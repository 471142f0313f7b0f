"""Background work, and when to try it again."""

import logging
from collections.abc import Coroutine
from typing import Any

from twisted.internet.defer import CancelledError, Deferred, DeferredList
from twisted.internet.task import deferLater
from twisted.python.failure import Failure

from storage.errors import HashpostError, Locked
from storage.reactor import Reactor

log = logging.getLogger(__name__)

GIVE_UP = 5 * 86400  # RFC 5321, 4.5.4.1
PERSEVERE = 600  # The least that is tried before giving up: a laptop wakes before its network does.
WAKING = 30  # And before a notice of delay.
BETWEEN_REVIEWS = 0.2  # Of an outbox. Each message changes it several times, and a burst shares one review.


def retry_delay(failing_for: float, longest: float) -> float:
    """Grows with the trouble's age, so it needs no count of attempts that a restart would lose."""
    return min(max(failing_for / 4, 1.0), longest)


class Tasks:
    """Coroutines that end together."""

    def __init__(self) -> None:
        self._running: set[Deferred[Any]] = set()
        self.stopped = False

    def start(self, work: Coroutine[Any, Any, Any]) -> Deferred[Any]:
        """The result is for cancelling only."""
        if self.stopped:
            work.close()
            return Deferred()
        task = Deferred.fromCoroutine(work)
        self._running.add(task)
        return task.addBoth(self._ended, task)

    def _ended(self, result: object, task: Deferred[Any]) -> None:
        self._running.discard(task)
        if isinstance(result, Failure) and not isinstance(result.value, CancelledError | Locked):
            log.error("background work failed", exc_info=result.value)

    async def finish(self, reactor: Reactor, patience: float) -> None:
        """Wait for what runs now, for a while."""
        ended = Signal(reactor)
        DeferredList(list(self._running)).addCallback(lambda _: ended.set())
        await ended.wait(patience)

    async def stop(self) -> None:
        from twisted.internet import reactor

        self.stopped = True
        # One of the tasks may have woken the caller, and a coroutine cannot be cancelled while it runs.
        await deferLater(reactor, 0)
        running = list(self._running)
        for task in running:
            task.cancel()
        await DeferredList(running)


class Signal:
    """Wakes whoever waits. If nobody does, the next wait ends at once."""

    def __init__(self, reactor: Reactor) -> None:
        self._reactor = reactor
        self._waiting: list[Deferred[bool]] = []
        self._set = False

    def set(self) -> None:
        waiting, self._waiting = self._waiting, []
        self._set = not waiting
        for waiter in waiting:
            if not waiter.called:
                waiter.callback(True)

    async def wait(self, seconds: float) -> bool:
        """False if the time ran out."""
        if self._set:
            self._set = False
            return True
        waiter: Deferred[bool] = Deferred()
        self._waiting.append(waiter)
        timer = self._reactor.callLater(max(seconds, 0), waiter.callback, False)
        try:
            return await waiter
        finally:
            if timer.active():
                timer.cancel()
            if waiter in self._waiting:
                self._waiting.remove(waiter)


def survivable(error: Exception) -> HashpostError:
    """For a loop that goes on after any error but the one that ends it."""
    if isinstance(error, CancelledError | Locked):
        raise error
    if isinstance(error, HashpostError):
        return error
    log.error("background work failed, and is tried again", exc_info=error)
    return HashpostError("an internal error, which is in the log")
