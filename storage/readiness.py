"""What of an account a new device can be asked for, as the reactor sees it while `sync.joining` works."""

from collections.abc import Callable, Coroutine, Iterable, Sequence
from functools import partial
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.task import LoopingCall
from twisted.python.failure import Failure

from storage.home import Learning
from storage.reactor import Reactor
from storage.replica import places
from storage.replica.sql import Connection
from storage.replica.stages import Stage
from storage.sync.engine import Engine
from storage.threads import in_thread

__all__ = ["Readiness", "Stage"]

_REPORT_EVERY = 0.25


class Readiness:
    """`exchange` has the sync thread learn all of the account, and raises whatever stops that."""

    def __init__(
        self, reactor: Reactor, engine: Engine, exchange: Callable[[], Coroutine[Any, Any, None]]
    ) -> None:
        self._engine, self._exchange = engine, exchange
        self.stage = engine.joining.stage
        self.on_whole: Callable[[], None] = lambda: None
        self._waiting: dict[Deferred[None], Stage] = {}
        self._exchanging = False
        # Behind the commit's own news, so that whoever is woken finds the mailboxes.
        engine.joining.on_stage = partial(reactor.callFromThread, self._entered)

    @property
    def is_whole(self) -> bool:
        return self.stage is Stage.WHOLE

    @property
    def progress(self) -> Learning | None:
        return None if self.is_whole else self._engine.joining.progress

    async def reach(self, stage: Stage) -> None:
        if self.stage < stage:
            reached: Deferred[None] = Deferred(self._forget)
            self._waiting[reached] = stage
            if not self._exchanging:
                self._exchanging = True
                Deferred.fromCoroutine(self._exchange()).addBoth(self._ended)
            await reached

    async def wait(self, report: Callable[[Learning], None]) -> None:
        """Until the replica is whole."""
        if not self.is_whole:
            reporting = LoopingCall(lambda: report(self._engine.joining.progress))
            reporting.start(_REPORT_EVERY)
            try:
                await self.reach(Stage.WHOLE)
            finally:
                if reporting.running:
                    reporting.stop()

    def _forget(self, waiter: Deferred[None]) -> None:
        self._waiting.pop(waiter, None)

    def _entered(self, stage: Stage) -> None:
        if stage <= self.stage:
            return
        self.stage = stage
        if stage is Stage.WHOLE:
            self.on_whole()  # Those who wait do so until the store has heard of it too.
        else:
            for waiter in [waiter for waiter, wanted in self._waiting.items() if wanted <= stage]:
                if self._waiting.pop(waiter, None):
                    waiter.callback(None)

    def _ended(self, failure: Failure | None) -> None:
        waiting, self._waiting, self._exchanging = self._waiting, {}, False
        for waiter in waiting:
            waiter.errback(failure) if failure else waiter.callback(None)

    async def describe(self, messages: Sequence[int]) -> None:
        """Get the summaries of these messages now. Raises `Unavailable`."""
        await self._describe(lambda db: places.packs_describing(db, messages))

    async def describe_mailbox(self, mailbox: int) -> None:
        await self._describe(lambda db: places.packs_describing_mailbox(db, mailbox))

    async def _describe(self, packs: Callable[[Connection], Iterable[str]]) -> None:
        if not self.is_whole:
            await in_thread(self._engine.downloader.describe_packs, packs, self._engine.check)
