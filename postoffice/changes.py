"""Keeping what this process remembers in step with the store.

A write is logged before it is acknowledged, and a request that depends on memory reads the log first. So
memory is as good as the store: a write that returned, in any process, is seen by every later request.
"""

import logging
from collections import deque
from collections.abc import Callable, Collection, Sequence
from typing import Protocol, TypeVar

from twisted.internet.task import deferLater

from delivery.transport.tasks import survivable
from postoffice.batches import Batches
from postoffice.changelog import EVERYTHING, OUT_OF_TOUCH, Change, LogReader, LogWriter
from postoffice.troubles import cause_of
from storage.backends.base import Store
from storage.reactor import Reactor
from storage.threads import in_thread

T = TypeVar("T")
log = logging.getLogger(__name__)

_MOST = 256  # Writes in one batch.

_Job = Callable[[], Change | None]


class Follower(Protocol):
    @property
    def awaited(self) -> Collection[str]:
        """The keys that clients wait on."""

    @property
    def polls(self) -> int:
        """How many requests wait."""

    def apply(self, change: Change) -> None: ...

    async def review(self, key: str) -> None:
        """Read it from the store again."""


class Changes:
    """`followers` has one for each topic."""

    def __init__(self, reactor: Reactor, store: Store) -> None:
        self.reactor, self._store = reactor, store
        self.followers: dict[str, Follower] = {}
        self._writer = LogWriter(store, reactor.seconds)
        self._reader = LogReader(store, self._writer, reactor.seconds)
        self._reads, self._writes = Batches[None](self._read), Batches[_Job](self._write, _MOST)
        self._round: deque[tuple[Follower, str]] = deque()
        self.readable = self.writable = True  # As far as the last tries showed.

    async def look(self, read: Callable[[], T]) -> T:
        """A read of a few rows.

        The local store never makes it wait, and answers sooner than a thread would.
        """
        return read() if self._store.has_transactions else await in_thread(read)

    async def catch_up(self) -> None:
        await self._reads.join(None)

    async def check(self) -> None:
        """Raises unless the store can be read and, if the last write failed, written."""
        await self.catch_up()
        if not self.writable:
            await self.announce(Change("probe", ""))

    async def _read(self, callers: list[None]) -> None:
        try:
            changes = await self.look(self._reader.read)
        except Exception:
            self.readable = False
            raise
        self.readable = True
        self._apply(changes)

    def _apply(self, changes: Sequence[Change]) -> None:
        for change in [EVERYTHING] if EVERYTHING in changes else changes:
            for topic, follower in self.followers.items():
                if change.topic in (topic, EVERYTHING.topic):
                    follower.apply(change)

    async def announce(self, change: Change) -> None:
        """For a write that has been made."""
        await self._writes.join(lambda: change)

    async def write(
        self, work: Callable[[], T], effect: Callable[[T], Change | None], *, small: bool = True
    ) -> T:
        """Run `work`, which blocks, and announce the `effect` of its result.

        Small writes share a transaction if the store has them, so `work` must raise none but the store's
        errors.
        """
        if small and self._store.has_transactions:
            results: list[T] = []

            def job() -> Change | None:
                results.append(work())
                return effect(results[0])

            await self._writes.join(job)
            return results[0]
        try:
            result = await in_thread(work)
        except Exception:
            self.writable = False
            raise
        if change := effect(result):
            await self.announce(change)
        return result

    async def _write(self, jobs: list[_Job]) -> None:
        made: list[Change] = []

        def work() -> list[Change]:
            made.extend(filter(None, (job() for job in jobs)))
            return made

        try:
            await in_thread(self._writer.write, work)
        except Exception:
            self.writable = False
            self._apply([Change(change.topic, change.key) for change in made])  # Each may have taken effect.
            raise
        self.writable = True
        self._apply(made)

    async def run(self, poll: float) -> None:
        """All that an idle office asks of its store."""
        failing = False
        while True:
            try:
                await self.catch_up()
                await self._review_one()
                await in_thread(self._tidy)
                failing = False
            except Exception as raised:
                error = survivable(raised)
                if not failing:
                    log.warning("the store cannot be followed: %s", cause_of(error))
                failing = True
            await deferLater(self.reactor, min(poll, OUT_OF_TOUCH / 2))

    async def _review_one(self) -> None:
        """For what was never logged: the writer died first, or is of the first release."""
        if not self._round:
            self._round.extend((each, key) for each in self.followers.values() for key in each.awaited)
        while self._round:
            follower, key = self._round.popleft()
            if key in follower.awaited:
                return await follower.review(key)

    def _tidy(self) -> None:
        self._reader.tidy()
        self._store.settle()
