"""The accounts that are open in this process: opening each, running its services, and locking it."""

import gc
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from twisted.internet.defer import Deferred

from storage import generations, keybox, memory, passwords, unlock
from storage.account import Account
from storage.backends.base import Backend, Store
from storage.confirming import confirm
from storage.errors import HashpostError, Locked
from storage.home import Home
from storage.leases import Lease, OpenAccount, Service
from storage.options import Options
from storage.reactor import Reactor
from storage.readiness import Stage
from storage.rekey import steps
from storage.search.index import Indexer
from storage.sync import ownership
from storage.threads import in_thread
from storage.turns import Turns
from storage.unlock import Source

log = logging.getLogger(__name__)

_LAST_PUSH = 3.0


def _tidy() -> None:
    """A locked account is a cycle of objects, which holds its keys until it is collected."""
    gc.collect()
    memory.give_back()


class OpenAccounts:
    """By space. Whoever opens or locks one takes its turn first."""

    def __init__(self, reactor: Reactor, home: Callable[[str], Home], store: Store, options: Options) -> None:
        self.reactor, self.home, self.store, self._options = reactor, home, store, options
        self.turns = Turns()
        self._open: dict[str, OpenAccount] = {}
        self._starters: list[Callable[[Account], Service]] = [Indexer]
        self._closed = False

    def get(self, space: str) -> OpenAccount | None:
        return self._open.get(space)

    def values(self) -> list[OpenAccount]:
        return list(self._open.values())

    def attach(self, start: Callable[[Account], Service]) -> None:
        self._starters.append(start)
        for held in self.values():
            if held.serving:
                held.services.append(start(held.account))

    def detach(self, start: Callable[[Account], Service]) -> None:
        self._starters = [other for other in self._starters if other != start]

    def readmit(self, space: str, password: str) -> Lease | None:
        held = self._open.get(space)
        return held.lease() if held and held.admits(password) else None

    def backend(self, space: str) -> Backend:
        held = self._open.get(space)
        return generations.root_of(held.account.backend) if held else self.store.space(space)

    async def unlock(self, space: str, kind: keybox.Kind, secret: str) -> tuple[Lease, keybox.Opened]:
        backend, home = self.backend(space), self.home(space)
        opened, source = await in_thread(unlock.unlock, home, backend, kind, secret, self.store.domain)
        lease = await self.enter(space, backend, opened, source, secret if kind == "password" else None)
        return lease, opened

    async def hold(self, space: str, backend: Backend, opened: keybox.Opened, source: Source) -> OpenAccount:
        """Open the account, without its services. The caller takes a lease at once."""
        if (held := self._open.get(space)) and held.account.keys != opened.keys:
            await self.lock(held)
        if self._closed:
            raise Locked("Hashpost is shutting down")
        if space not in self._open:
            home, options = self.home(space), self._options
            backend = generations.of(backend, opened.keys, opened.retired)
            if opened.retired:
                await in_thread(steps.join, home, backend, opened, options, self.store.domain)
            account = await in_thread(
                Account, self.reactor, home, opened.name, opened.keys, backend, options, opened.retired
            )
            account.start()
            self._open[space] = OpenAccount(account, options.lock_after, self._expired)
        refusal = ownership.elsewhere(opened.name, self.store.domain)
        self._open[space].account.recognise(
            dict(opened.rows), refusal if source is Source.ELSEWHERE else None
        )
        return self._open[space]

    async def enter(
        self,
        space: str,
        backend: Backend,
        opened: keybox.Opened,
        source: Source,
        password: str | None,
        first: Callable[[Account], Awaitable[object]] | None = None,
    ) -> Lease:
        held = await self.hold(space, backend, opened, source)
        lease, account = held.lease(), held.account
        try:
            if first:
                await first(account)
            await account.mending(
                lambda: confirm(account, opened, source, password is not None, self.store.domain)
            )
            if password is not None and opened.slot not in passwords.revoked(account):
                held.admit(opened.slot, password)
                if source is Source.STORE and steps.is_unfinished(account):
                    with suppress(HashpostError):  # The next login tries again.
                        await steps.finish(account, opened, password)
            held.entered, account.readiness.on_whole = True, partial(self._serve, held)
            if account.readiness.is_whole:
                self._serve(held)
        except BaseException:
            lease.release()
            raise
        return lease

    def _serve(self, held: OpenAccount) -> None:
        if not held.serving and self._open.get(held.account.home.space) is held:
            held.serving = True
            held.services = [start(held.account) for start in self._starters]

    def _expired(self, held: OpenAccount) -> None:
        locking = Deferred.fromCoroutine(self._lock_idle(held))
        locking.addErrback(lambda failure: log.error("locking failed", exc_info=failure.value))

    async def _lock_idle(self, held: OpenAccount) -> None:
        # The keys outlast `lock_after` for as long as an upload, or a new replica, is getting somewhere.
        if held.entered:
            with suppress(HashpostError):
                await held.account.readiness.reach(Stage.WHOLE)
        with suppress(Locked):
            await held.flush(patience=None)
        async with self.turns.take(held.account.home.space):
            if held.idle or held.is_superseded:
                await self.lock(held)

    async def lock(self, held: OpenAccount) -> None:
        space = held.account.home.space
        if self._open.get(space) is held:
            del self._open[space]
            await held.end(_LAST_PUSH)
            if not self._closed:
                self.reactor.callLater(0, _tidy)

    async def close(self) -> None:
        """Upload what waits, for a few seconds at most, and lock every account."""
        self._closed = True
        for locking in [Deferred.fromCoroutine(self.lock(held)) for held in self.values()]:
            await locking
        # An opening or a locking may have been under way.
        for space in list(self.turns.taken):
            async with self.turns.take(space):
                if space in self._open:
                    await self.lock(self._open[space])
