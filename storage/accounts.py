"""The accounts of one data directory and store: creating, logging in, and locking."""

import gc
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path

import msgspec
from twisted.internet.defer import Deferred
from twisted.internet.task import deferLater

from storage import generations, keybox, memory, names, oldslots, passwords, unlock
from storage.account import Account
from storage.backends.base import Backend, Store
from storage.confirming import confirm
from storage.errors import (
    AlreadyExists,
    HashpostError,
    Locked,
    LoginFailed,
    Superseded,
    Unavailable,
)
from storage.home import Known, Status
from storage.known import KnownAccounts
from storage.leases import Lease, OpenAccount, Service
from storage.options import Options
from storage.reactor import Reactor
from storage.readiness import Stage
from storage.rekey import steps
from storage.search.index import Indexer
from storage.sync import ownership
from storage.sync.engine import Progress
from storage.threads import in_thread
from storage.turns import Turns
from storage.unlock import Source

__all__ = ["Accounts", "Created", "Known", "Lease", "Service"]

log = logging.getLogger(__name__)

# A refusal takes this long in all, whatever its cause, and longer while refusals keep coming.
REFUSAL, _LONGEST_REFUSAL, _CALM = 1.0, 8.0, 60.0
_LAST_PUSH = 3.0


def _tidy() -> None:
    """A locked account is a cycle of objects, which holds its keys until it is collected."""
    gc.collect()
    memory.give_back()


class Created(Known, frozen=True):
    recovery_code: str


class Rekeyed(msgspec.Struct):
    lease: Lease
    recovery_code: str
    resumed: bool  # The keys had been replaced already, by a run that may have been cut short.


class Seeded(msgspec.Struct):
    lease: Lease
    was_absent: bool
    recovery_code: str | None = None


def has_accounts(data_dir: Path) -> bool:
    return any((data_dir / "accounts").glob("*/keybox"))


class Accounts(KnownAccounts):
    def __init__(
        self, reactor: Reactor, data_dir: Path, store: Store, options: Options | None = None
    ) -> None:
        super().__init__(reactor, data_dir, store)
        self._options = options or Options()
        self._open: dict[str, OpenAccount] = {}
        self._turns = Turns()  # One opening or closing of an account at a time.
        self._starters: list[Callable[[Account], Service]] = [Indexer]
        self._refusals: list[float] = []
        self._closed = False
        memory.share_one_heap()
        reactor.suggestThreadPoolSize(32)  # Most of them only wait for the store.

    def attach(self, start: Callable[[Account], Service]) -> None:
        """Run a service for each account while it is open."""
        self._starters.append(start)
        for held in self._open.values():
            if held.serving:
                held.services.append(start(held.account))

    def detach(self, start: Callable[[Account], Service]) -> None:
        """Start no more of that service. Those that run are stopped as usual."""
        self._starters = [other for other in self._starters if other != start]

    def opened(self) -> list[Account]:
        return [held.account for held in self._open.values() if held.serving]

    def hold(self, account: Account) -> Lease:
        """Keep an open account open, for work that goes on after its caller has left."""
        held = self._open.get(account.home.space)
        if held is None or held.account is not account:
            raise Locked("the account is locked")
        return held.lease()

    async def status(self, name: str) -> Status:
        """Needs no password. For a locked account it is as of the locking."""
        space, status = names.space_of(name), None
        if space in self._open:
            with suppress(Locked):
                status = await self._open[space].account.status()
        status = status or self._home(space).status()
        status.problems = status.problems + oldslots.problems(self._home(space), name)
        return status

    @asynccontextmanager
    async def _slowed(self) -> AsyncIterator[None]:
        began = self.reactor.seconds()
        try:
            yield
        except (LoginFailed, Unavailable):
            self._refusals = [*(at for at in self._refusals[-32:] if at > began - _CALM), began]
            delay = min(REFUSAL * 2 ** (len(self._refusals) // 4), _LONGEST_REFUSAL * REFUSAL)
            await deferLater(self.reactor, max(0.0, began + delay - self.reactor.seconds()))
            raise

    async def create(self, name: str, password: str) -> Created:
        name, code = names.checked(name), keybox.new_recovery_code()
        keybox.check_password(password)
        space = names.space_of(name)
        async with self._turns.take(space):
            if self.find(name) or (self._home(space).directory / "keybox").exists():
                raise AlreadyExists(f"an account named {name} exists")
            backend = self.store.space(space)
            opened, rows = await in_thread(keybox.initialise, backend, name, password, code)
            # The account exists now, and its code must reach the user whatever else fails.
            try:
                await in_thread(self._home(space).keep_rows, name, opened.rows, set(), self.store.domain)
                await in_thread(self.store.remember, opened.keys.public.fingerprint, space)
                record = partial(passwords.record, rows=rows)
                lease = await self._enter(space, backend, opened, Source.STORE, password, record)
                lease.release()
            except HashpostError as error:
                log.warning("the new account could not be opened yet: %s", error)
        return Created(name, opened.keys.public, code)

    async def login(self, user: str, password: str, early: bool = False) -> Lease:
        """Raises `LoginFailed`, slowly, or an error of the store.

        On a new device it waits for all of the account. An `early` caller must mind `Account.readiness`.
        """
        lease = await self._login(user, password)
        try:
            await lease.account.readiness.reach(Stage.RECORDS if early else Stage.WHOLE)
        except BaseException:
            lease.release()
            raise
        return lease

    async def _login(self, user: str, password: str) -> Lease:
        async with self._slowed():
            space = await self._space(user)
            # While a wrong password is being tried, the right one waits its turn too. Otherwise a guesser
            # could tell from the lack of an instant answer, and skip Argon2.
            if space not in self._turns.taken and (lease := self._readmit(space, password)):
                return lease
            async with self._turns.take(space):
                return self._readmit(space, password) or (await self._unlock(space, "password", password))[0]

    def _readmit(self, space: str, password: str) -> Lease | None:
        held = self._open.get(space)
        return held.lease() if held and held.admits(password) else None

    def _backend(self, space: str) -> Backend:
        held = self._open.get(space)
        return generations.root_of(held.account.backend) if held else self.store.space(space)

    async def _unlock(self, space: str, kind: keybox.Kind, secret: str) -> tuple[Lease, keybox.Opened]:
        backend, home = self._backend(space), self._home(space)
        opened, source = await in_thread(unlock.unlock, home, backend, kind, secret, self.store.domain)
        lease = await self._enter(space, backend, opened, source, secret if kind == "password" else None)
        return lease, opened

    async def _hold(self, space: str, backend: Backend, opened: keybox.Opened, source: Source) -> OpenAccount:
        """Open the account, without its services. The caller takes a lease at once."""
        if (held := self._open.get(space)) and held.account.keys != opened.keys:
            await self._lock(held)
        if self._closed:
            raise Locked("Hashpost is shutting down")
        if space not in self._open:
            home, options = self._home(space), self._options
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

    async def _enter(
        self,
        space: str,
        backend: Backend,
        opened: keybox.Opened,
        source: Source,
        password: str | None,
        first: Callable[[Account], Awaitable[object]] | None = None,
    ) -> Lease:
        held = await self._hold(space, backend, opened, source)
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

    async def reseed(self, user: str, password: str) -> Seeded:
        """Fill a store that has lost an account from this device."""
        space = await self._space(user)
        async with self._slowed(), self._turns.take(space):
            opened = await in_thread(unlock.from_copy, self._home(space), "password", password, LoginFailed())
            seeded = await self._seed(space, opened, password, opened.rows, Source.STORE)
            if seeded.was_absent and self.store.domain:  # An office lets in only the secrets it is told of.
                seeded.recovery_code = await passwords.new_code(seeded.lease.account, opened)
            return seeded

    async def open_from_backup(self, opened: keybox.Opened, secret: str, rows: dict[str, bytes]) -> Seeded:
        """Open an account with keys from a backup, and start it anew in a store that does not have it."""
        space = names.space_of(opened.name)
        async with self._turns.take(space):
            if (held := self._open.get(space)) and held.serving and opened.keys in held.account.retired:
                return Seeded(held.lease(), was_absent=False)
            rekeyed = unlock.NotAdmitted("the account has been rekeyed since the backup")
            if (copy := self._home(space).copy()) and opened.keys.public.fingerprint in copy.earlier:
                raise rekeyed
            unlock.check_same(self._home(space), opened, "backup")
            try:
                return await self._seed(space, opened, secret, rows, Source.BACKUP)
            except Superseded:
                raise rekeyed from None

    async def _seed(
        self, space: str, opened: keybox.Opened, secret: str, rows: dict[str, bytes], source: Source
    ) -> Seeded:
        backend, was_absent = self._backend(space), False

        async def fill(account: Account) -> None:
            nonlocal was_absent
            if was_absent := await account.with_engine(lambda engine: engine.reseed(rows)):
                await in_thread(backend.grant, opened.slot, secret)
                await in_thread(self.store.remember, opened.keys.public.fingerprint, space)

        await in_thread(self.store.mend)
        await in_thread(self.store.make)
        if self.store.domain and source is Source.BACKUP and space in self._open:
            await self._open[space].account.receive()  # It has signed in, or will say why it cannot.
        elif self.store.domain:
            await in_thread(unlock.sign_in_or_enrol, self._home(space), backend, opened, secret)
        is_password = opened.slot.startswith("password:")
        return Seeded(
            await self._enter(space, backend, opened, source, secret if is_password else None, fill),
            was_absent,
        )

    @asynccontextmanager
    async def _with_secret(
        self, user: str, kind: keybox.Kind, secret: str
    ) -> AsyncIterator[tuple[Account, keybox.Opened]]:
        space = await self._space(user)
        async with self._slowed(), self._turns.take(space):
            lease, opened = await self._unlock(space, kind, secret)
            try:
                await lease.account.readiness.reach(Stage.WHOLE)
                yield lease.account, opened
            finally:
                lease.release()

    async def change_password(self, user: str, old: str, new: str) -> list[str]:
        """Returns warnings, as `remove_password` does."""
        keybox.check_password(new)
        async with self._with_secret(user, "password", old) as (account, opened):
            return await passwords.change(account, opened, new)

    async def add_password(self, user: str, old: str, new: str) -> None:
        keybox.check_password(new)
        async with self._with_secret(user, "password", old) as (account, opened):
            await passwords.add(account, opened, new)

    async def remove_password(self, user: str, password: str) -> list[str]:
        async with self._with_secret(user, "password", password) as (account, opened):
            return await passwords.remove(account, opened)

    async def recover(self, user: str, code: str, new: str) -> str:
        """Set a new password in place of all others. Returns the recovery code that replaces `code`."""
        keybox.check_password(new)
        code = keybox.canonical_code(code)
        async with self._with_secret(user, "recovery", code) as (account, opened):
            await in_thread(account.backend.evict, code)  # A thief may have granted a login of their own.
            return await passwords.reset(account, opened, new)

    async def new_recovery_code(self, user: str, password: str) -> str:
        async with self._with_secret(user, "password", password) as (account, opened):
            return await passwords.new_code(account, opened)

    async def rekey(
        self,
        user: str,
        old: str,
        new: str,
        anyway: bool = False,
        progress: Progress = lambda done, total: None,
    ) -> Rekeyed:
        """Replace the account's keys and all its secrets. Any thread may call `progress`.

        Called again with the same passwords, it finishes the work and gives another recovery code.
        """
        keybox.check_password(new)
        space = await self._space(user)
        async with self._slowed(), self._turns.take(space):
            refusal = None
            try:
                await self._commit_rekey(space, old, new, anyway, progress)
            except (LoginFailed, Superseded) as error:
                refusal = error
            try:
                lease, opened = await self._unlock(space, "password", new)
            except LoginFailed as error:
                raise refusal or error from None
            try:
                await lease.account.readiness.reach(Stage.WHOLE)
                if refusal and not await steps.was_password(lease.account, old):
                    raise refusal
                if steps.is_unfinished(lease.account):
                    await steps.finish(lease.account, opened, new)
                await in_thread(self.store.remember, opened.keys.public.fingerprint, space)
                return Rekeyed(lease, await passwords.new_code(lease.account, opened), refusal is not None)
            except BaseException:
                lease.release()
                raise

    async def _commit_rekey(self, space: str, old: str, new: str, anyway: bool, progress: Progress) -> None:
        backend, home = self._backend(space), self._home(space)
        opened, source = await in_thread(unlock.unlock, home, backend, "password", old, self.store.domain)
        if await in_thread(steps.is_done, backend, opened, new):
            raise Superseded(opened.name)
        held = await self._hold(space, backend, opened, source)
        lease = held.lease()
        try:
            await steps.prepare(held.account, opened, anyway)
            await steps.commit(held.account, opened, new, anyway, progress)
            await self._lock(held)
        finally:
            lease.release()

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
        async with self._turns.take(held.account.home.space):
            if held.idle or held.is_superseded:
                await self._lock(held)

    async def _lock(self, held: OpenAccount) -> None:
        space = held.account.home.space
        if self._open.get(space) is held:
            del self._open[space]
            await held.end(_LAST_PUSH)
            if not self._closed:
                self.reactor.callLater(0, _tidy)

    async def close(self) -> None:
        """Upload what waits, for a few seconds at most, and lock every account."""
        self._closed = True
        for locking in [Deferred.fromCoroutine(self._lock(held)) for held in list(self._open.values())]:
            await locking
        # An opening or a locking may have been under way.
        for space in list(self._turns.taken):
            async with self._turns.take(space):
                if space in self._open:
                    await self._lock(self._open[space])
