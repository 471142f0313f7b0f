"""What a data directory can say of its accounts without a password."""

import os
import re
from contextlib import suppress
from pathlib import Path

from twisted.internet.defer import Deferred

from storage import generations, health, keybox, names, oldslots, unlock
from storage.backends.base import Store
from storage.errors import HashpostError, NeedsRepair, Problem
from storage.home import Copy, Home, Known
from storage.keys import FINGERPRINT_LENGTH
from storage.leases import within
from storage.reactor import Reactor
from storage.threads import in_thread

_STATUS_PATIENCE = 2.0
_SPACE = re.compile("[0-9a-f]{32}")
_ADDRESS = re.compile(rf"([a-z2-7]{{{FINGERPRINT_LENGTH}}})@.+")


class KnownAccounts:
    def __init__(self, reactor: Reactor, data_dir: Path, store: Store) -> None:
        self.reactor, self.store, self._directory = reactor, store, data_dir / "accounts"

    def _home(self, space: str) -> Home:
        return Home(self._directory / space)

    def directory(self, name: str) -> Path:
        """Where this device keeps an account's files."""
        return self._home(names.space_of(name)).directory

    def _copies(self) -> list[Copy]:
        return [copy for path in self._directory.glob("*/keybox") if (copy := Home(path.parent).copy())]

    def known(self) -> list[Known]:
        """The accounts that have been used on this device."""
        return sorted((copy.known for copy in self._copies()), key=lambda known: known.name)

    def find(self, user: str) -> Known | None:
        """By name, or by hash address at any domain. One from before a rekey gives the present keys."""
        if address := _ADDRESS.fullmatch(user.lower()):
            found = (
                one for one in self._copies() if address[1] in (one.known.public.fingerprint, *one.earlier)
            )
            return next((one.known for one in found), None)
        copy = self._home(names.space_of(user)).copy()
        return copy.known if copy else None

    async def check_present(self, user: str) -> None:
        """Raises `Unavailable` unless mail for an account may be left in the store. Needs no password."""
        home = self._home(await self._space(user))
        backend = self.store.space(home.space)
        if copy := home.copy():
            await in_thread(unlock.check_present, home, copy, backend, self.store.domain)
            return
        box = not self.store.domain and await in_thread(
            lambda: bool(
                backend.get_rows(keybox.PARTITION, ["salt", "public"]) or generations.listed(backend)
            )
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
