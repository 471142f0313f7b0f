"""The accounts of one data directory and store: creating, logging in, and locking."""

import gc
import logging
import os
import re
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path

import msgspec
from twisted.internet.defer import Deferred
from twisted.internet.task import deferLater

from storage import health, keybox, memory, names, oldslots, passwords, unlock
from storage.account import Account
from storage.backends.base import Backend, Store
from storage.errors import (
    AlreadyExists,
    DiskFull,
    HashpostError,
    Locked,
    LoginFailed,
    NeedsRepair,
    NotInStore,
    Problem,
    Unavailable,
)
from storage.home import Home, Known, Status
from storage.keys import FINGERPRINT_LENGTH
from storage.leases import Lease, OpenAccount, Service, within
from storage.options import Options
from storage.reactor import Reactor
from storage.readiness import Stage
from storage.search.index import Indexer
from storage.sync import ownership, slots
from storage.threads import in_thread
from storage.turns import Turns
from storage.unlock import Source

__all__ = ["Accounts", "Created", "Known", "Lease", "Service"]

log = logging.getLogger(__name__)

# A refusal takes this long in all, whatever its cause, and longer while refusals keep coming.
REFUSAL, _LONGEST_REFUSAL, _CALM = 1.0, 8.0, 60.0
_FIRST_PULL = 1.0  # How long a login waits for news from the store, if there is a replica to serve from.
_LAST_PUSH = 3.0
_STATUS_PATIENCE = 2.0
_SPACE = re.compile("[0-9a-f]{32}")
_ADDRESS = re.compile(rf"([a-z2-7]{{{FINGERPRINT_LENGTH}}})@.+")


def _tidy() -> None:
    """A locked account is a cycle of objects, which holds its keys until it is collected."""
    gc.collect()
    memory.give_back()


class Created(Known, frozen=True):
    recovery_code: str


class Seeded(msgspec.Struct):
    lease: Lease
    was_absent: bool
    recovery_code: str | None = None


def has_accounts(data_dir: Path) -> bool:
    return any((data_dir / "accounts").glob("*/keybox"))


class Accounts:
    def __init__(
        self, reactor: Reactor, data_dir: Path, store: Store, options: Options | None = None
    ) -> None:
        self.reactor, self.store, self._options = reactor, store, options or Options()
        self._directory = data_dir / "accounts"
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

    def _home(self, space: str) -> Home:
        return Home(self._directory / space)

    def directory(self, name: str) -> Path:
        """Where this device keeps an account's files."""
        return self._home(names.space_of(name)).directory

    def known(self) -> list[Known]:
        """The accounts that have been used on this device."""
        copies = (Home(path.parent).copy() for path in self._directory.glob("*/keybox"))
        return sorted((copy.known for copy in copies if copy), key=lambda known: known.name)

    def find(self, user: str) -> Known | None:
        """By name, or by hash address at any domain."""
        if address := _ADDRESS.fullmatch(user.lower()):
            return next((known for known in self.known() if known.public.fingerprint == address[1]), None)
        copy = self._home(names.space_of(user)).copy()
        return copy.known if copy else None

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

    async def check_present(self, user: str) -> None:
        """Raises `Unavailable` unless mail for an account may be left in the store. Needs no password."""
        home = self._home(await self._space(user))
        backend = self.store.space(home.space)
        if copy := home.copy():
            await in_thread(unlock.check_present, copy, backend, self.store.domain)
            return
        box = (
            {}
            if self.store.domain
            else await in_thread(backend.get_rows, keybox.PARTITION, ["salt", "public"])
        )
        if box or home.directory.exists() or self.nameless():
            raise NeedsRepair("this device does not have that account's keys yet", "Log in to it once.")

    async def trouble(self, name: str) -> list[Problem]:
        """What a look at the store shows to be wrong with an account, if the store answers soon."""
        found: list[Problem] = []

        async def look() -> None:
            try:
                await self.check_present(name)
            except NeedsRepair as error:
                found.append(health.addressed(error.problem, name))

        await within(self.reactor, _STATUS_PATIENCE, Deferred.fromCoroutine(look()))
        return found

    def nameless(self) -> list[Problem]:
        """Accounts whose copy of the key box is damaged, so that not even their names are known."""
        damaged = [path for path in self._directory.glob("*/keybox") if not Home(path.parent).copy()]
        remedy = "Log in to that account, or run `hashpost sync` for it. That writes the file again."
        return [
            Problem(f"{path} is damaged.", remedy) for path in damaged if _SPACE.fullmatch(path.parent.name)
        ]

    def note_host(self) -> None:
        """Call it before the store is changed, so that an account which is left behind can be told."""
        for home in (self._home(names.space_of(known.name)) for known in self.known()):
            if (copy := home.copy()) and copy.host is None:
                home.keep_rows(copy.name, {}, set(), self.store.domain)

    def old_slots(self, user: str) -> list[Problem]:
        """The warning, if the store keeps what a removed password or recovery code opens."""
        known = self.find(user)
        return oldslots.problems(self._home(names.space_of(known.name)), known.name) if known else []

    async def _space(self, user: str) -> str:
        if not (address := _ADDRESS.fullmatch(user.lower())):
            return names.space_of(user)
        if known := self.find(user):
            return names.space_of(known.name)
        with suppress(HashpostError):
            if space := await in_thread(self.store.recall, address[1]):
                return space
        return os.urandom(16).hex()  # Go through the motions, as for any account that does not exist.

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
        return self._open[space].account.backend if space in self._open else self.store.space(space)

    async def _unlock(self, space: str, kind: keybox.Kind, secret: str) -> tuple[Lease, keybox.Opened]:
        backend, home = self._backend(space), self._home(space)
        opened, source = await in_thread(unlock.unlock, home, backend, kind, secret, self.store.domain)
        return await self._enter(
            space, backend, opened, source, secret if kind == "password" else None
        ), opened

    async def _enter(
        self,
        space: str,
        backend: Backend,
        opened: keybox.Opened,
        source: Source,
        password: str | None,
        first: Callable[[Account], Awaitable[object]] | None = None,
    ) -> Lease:
        if self._closed:
            raise Locked("Hashpost is shutting down")
        if space not in self._open:
            home, options = self._home(space), self._options
            account = await in_thread(Account, self.reactor, home, opened.name, opened.keys, backend, options)
            account.start()
            self._open[space] = OpenAccount(account, options.lock_after, self._expired)
        held = self._open[space]
        lease = held.lease()
        try:
            account = held.account
            refusal = ownership.elsewhere(opened.name, self.store.domain)
            account.recognise(dict(opened.rows), refusal if source is Source.ELSEWHERE else None)
            if first:
                await first(account)
            await account.mending(lambda: self._confirm(account, opened, source, password is not None))
            if password is not None and opened.slot not in passwords.revoked(account):
                held.admit(opened.slot, password)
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

    async def _confirm(self, account: Account, opened: keybox.Opened, source: Source, keep: bool) -> None:
        """Catch up with the log, which has the last word on whether the secret is still good."""
        if account.readiness.stage < Stage.RECORDS:
            await account.readiness.reach(Stage.RECORDS)
        elif source is Source.DISPUTED or opened.slot in passwords.revoked(account):
            with suppress(NotInStore):  # Then the store has no say, and the replica serves alone.
                await account.receive()
        else:
            patience = 0 if source is Source.OFFLINE else _FIRST_PULL
            await within(self.reactor, patience, Deferred.fromCoroutine(account.receive()))
        if source is Source.DISPUTED and opened.slot not in passwords.revoked(account):
            with suppress(NotInStore):
                await account.audit()
        if opened.flawed:
            opened.rows |= {key: row for key, row in account.peek(slots.rows).items() if key in opened.rows}
        rows = {key: row for key, row in opened.rows.items() if keep or key != opened.slot}
        host = self.store.domain if source in (Source.STORE, Source.BACKUP) else None
        with suppress(DiskFull):
            await in_thread(account.home.keep_rows, account.name, rows, passwords.revoked(account), host)
        # Last, with no wait after it: a revocation that comes later must find the password admitted.
        if source is not Source.BACKUP and opened.slot in passwords.revoked(account):
            raise LoginFailed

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
            unlock.check_same(self._home(space), opened, "backup")
            return await self._seed(space, opened, secret, rows, Source.BACKUP)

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

    async def change_password(self, user: str, old: str, new: str) -> None:
        keybox.check_password(new)
        async with self._with_secret(user, "password", old) as (account, opened):
            await passwords.change(account, opened, new)

    async def add_password(self, user: str, old: str, new: str) -> None:
        keybox.check_password(new)
        async with self._with_secret(user, "password", old) as (account, opened):
            await passwords.add(account, opened, new)

    async def remove_password(self, user: str, password: str) -> None:
        async with self._with_secret(user, "password", password) as (account, opened):
            await passwords.remove(account, opened)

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
            if held.idle:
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
