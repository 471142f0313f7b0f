"""Sharing one trip to the store among all who want it at the same time."""

from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from twisted.internet.defer import Deferred

T = TypeVar("T")


class Batches(Generic[T]):
    """Runs `work` for one batch at a time. Nobody waits for a batch to fill."""

    def __init__(self, work: Callable[[list[T]], Awaitable[None]], most: int | None = None) -> None:
        self._work, self._most = work, most
        self._queued: list[tuple[T, Deferred[None]]] = []
        self._running = False

    async def join(self, item: T) -> None:
        """Returns after a run that began after this call, or raises what that raised."""
        done: Deferred[None] = Deferred()
        self._queued.append((item, done))
        if not self._running:
            self._running = True
            Deferred.fromCoroutine(self._run())
        await done

    async def _run(self) -> None:
        while batch := self._queued[: self._most]:
            del self._queued[: len(batch)]
            try:
                await self._work([item for item, _ in batch])
            except Exception as error:
                for _, done in batch:
                    if not done.called:  # Or else it was cancelled.
                        done.errback(error)
            else:
                for _, done in batch:
                    if not done.called:
                        done.callback(None)
        self._running = False
