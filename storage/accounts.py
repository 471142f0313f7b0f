"""The accounts of one data directory and store: creating them, logging in, and changing their secrets."""

import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path

from twisted.internet.task import deferLater

from storage import keybox, memory, names, oldslots, passwords, seeding
from storage.account import Account
from storage.backends.base import Store
from storage.errors import AlreadyExists, HashpostError, Locked, LoginFailed, Unavailable
from storage.home import Known, Status
from storage.known import KnownAccounts
from storage.leases import Lease, Service
from storage.opening import OpenAccounts
from storage.options import Options
from storage.reactor import Reactor
from storage.readiness import Stage
from storage.rekey import running
from storage.sync.engine import Progress
from storage.threads import in_thread
from storage.unlock import Source

__all__ = ["Accounts", "Created", "Known", "Lease", "Service"]

log = logging.getLogger(__name__)

# A refusal takes this long in all, whatever its cause, and longer while refusals keep coming.
REFUSAL, _LONGEST_REFUSAL, _CALM = 1.0, 8.0, 60.0


class Created(Known, frozen=True):
    recovery_code: str


def has_accounts(data_dir: Path) -> bool:
    return any((data_dir / "accounts").glob("*/keybox"))


class Accounts(KnownAccounts):
    def __init__(
        self, reactor: Reactor, data_dir: Path, store: Store, options: Options | None = None
    ) -> None:
        super().__init__(reactor, data_dir, store)
        self._open = OpenAccounts(reactor, self._home, store, options or Options())
        self._refusals: list[float] = []
        memory.share_one_heap()
        reactor.suggestThreadPoolSize(32)  # Most of them only wait for the store.

    def attach(self, start: Callable[[Account], Service]) -> None:
        """Run a service for each account while it is open."""
        self._open.attach(start)

    def detach(self, start: Callable[[Account], Service]) -> None:
        """Start no more of that service. Those that run are stopped as usual."""
        self._open.detach(start)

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
        if held := self._open.get(space):
            with suppress(Locked):
                status = await held.account.status()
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
        async with self._open.turns.take(space):
            if self.find(name) or (self._home(space).directory / "keybox").exists():
                raise AlreadyExists(f"an account named {name} exists")
            backend = self.store.space(space)
            opened, rows = await in_thread(keybox.initialise, backend, name, password, code)
            # The account exists now, and its code must reach the user whatever else fails.
            try:
                await in_thread(self._home(space).keep_rows, name, opened.rows, set(), self.store.domain)
                await in_thread(self.store.remember, opened.keys.public.fingerprint, space)
                record = partial(passwords.record, rows=rows)
                lease = await self._open.enter(space, backend, opened, Source.STORE, password, record)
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
            if space not in self._open.turns.taken and (lease := self._open.readmit(space, password)):
                return lease
            async with self._open.turns.take(space):
                return (
                    self._open.readmit(space, password)
                    or (await self._open.unlock(space, "password", password))[0]
                )

    async def reseed(self, user: str, password: str) -> seeding.Seeded:
        """Fill a store that has lost an account from this device."""
        space = await self._space(user)
        async with self._slowed(), self._open.turns.take(space):
            return await seeding.from_device(self._open, space, password)

    async def open_from_backup(
        self, opened: keybox.Opened, secret: str, rows: dict[str, bytes]
    ) -> seeding.Seeded:
        """Open an account with keys from a backup, and start it anew in a store that does not have it."""
        space = names.space_of(opened.name)
        async with self._open.turns.take(space):
            return await seeding.from_backup(self._open, space, opened, secret, rows)

    @asynccontextmanager
    async def _with_secret(
        self, user: str, kind: keybox.Kind, secret: str
    ) -> AsyncIterator[tuple[Account, keybox.Opened]]:
        space = await self._space(user)
        async with self._slowed(), self._open.turns.take(space):
            lease, opened = await self._open.unlock(space, kind, secret)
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
    ) -> running.Rekeyed:
        """Replace the account's keys and all its secrets. Any thread may call `progress`.

        Called again with the same passwords, it finishes the work and gives another recovery code.
        """
        keybox.check_password(new)
        space = await self._space(user)
        async with self._slowed(), self._open.turns.take(space):
            return await running.rekey(self._open, space, old, new, anyway, progress)

    async def close(self) -> None:
        """Upload what waits, for a few seconds at most, and lock every account."""
        await self._open.close()
