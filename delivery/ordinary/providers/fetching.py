"""A watcher for each folder of each provider, for as long as the account is open."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from math import inf

from twisted.internet.defer import DeferredList, DeferredLock

from delivery.ordinary.providers.logins import Logins
from delivery.ordinary.providers.records import CREDENTIALS, PROVIDERS, ROLES
from delivery.ordinary.providers.watcher import Fate, Fetched, Watcher
from delivery.transport.tasks import Tasks
from storage.account import Account, Change
from storage.errors import Problem


class Fetching:
    """Follows the account's records, so a provider that another device adds needs no restart."""

    def __init__(self, account: Account, logins: Logins) -> None:
        self._account, self._logins = account, logins
        self.watchers: dict[tuple[str, str], Watcher] = {}
        self._paused: list[str] = []
        self._tasks, self._turn = Tasks(), DeferredLock()

    def start(self, take: Callable[[Fetched], Awaitable[Fate]], looked: Callable[[], None]) -> None:
        self._take, self._looked = take, looked
        self._account.watch(self._changed)
        self._tasks.start(self.follow())

    async def stop(self) -> None:
        await self._tasks.stop()
        for watcher in list(self.watchers.values()):
            await watcher.stop()

    def _changed(self, change: Change) -> None:
        if PROVIDERS.space in change.spaces:
            self._tasks.start(self.follow())
        if CREDENTIALS.space in change.spaces:
            for watcher in self.watchers.values():
                watcher.login_changed()

    async def follow(self) -> None:
        async with self._turn:
            providers = self._account.peek(PROVIDERS.all)
            wanted = {key: provider for key, provider in providers.items() if key not in self._paused}
            for (key, role), watcher in list(self.watchers.items()):
                if wanted.get(key) != watcher.provider:
                    await watcher.stop()
                    del self.watchers[key, role]
            for key, provider in wanted.items():
                for role in ROLES:
                    if (key, role) not in self.watchers and not self._tasks.stopped:
                        self.watchers[key, role] = Watcher(
                            self._account, self._logins, provider, role, self._take, self._looked
                        )

    @asynccontextmanager
    async def paused(self, key: str) -> AsyncIterator[None]:
        self._paused.append(key)
        try:
            await self.follow()
            yield
        finally:
            self._paused.remove(key)
            self._tasks.start(self.follow())

    async def look(self) -> None:
        """Try each folder once, now. What fails shows in `problems` and `check`."""
        await self.follow()
        await DeferredList([watcher.look_now() for watcher in self.watchers.values()])

    def check(self) -> None:
        """Raises why a provider cannot be read."""
        if errors := [watcher.error for watcher in self.watchers.values() if watcher.error]:
            raise errors[0]

    @property
    def emptied(self) -> float:
        """Whatever arrived before this time has been dealt with."""
        return 0 if self._paused else min((one.emptied for one in self.watchers.values()), default=inf)

    @property
    def checked(self) -> float:
        """And before this, looked at; unless the provider has long been out of reach."""
        return 0 if self._paused else min((one.checked for one in self.watchers.values()), default=inf)

    @property
    def is_starting(self) -> bool:
        return any(not (watcher.checked or watcher.error) for watcher in self.watchers.values())

    def problems(self) -> list[Problem]:
        found = [problem for watcher in self.watchers.values() for problem in watcher.problems()]
        return list(dict.fromkeys(found))
