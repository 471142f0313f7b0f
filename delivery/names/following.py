"""Watching an account's own names at their key servers, and acting on what happens to them there."""

from contextlib import suppress
from typing import Any

from msgspec.structs import replace
from twisted.internet.defer import Deferred

from delivery.names import spelling
from delivery.names.filing import Filing
from delivery.names.holdings import Holdings
from delivery.names.pins import Pins
from delivery.names.registry import Registry, Standing
from delivery.names.spelling import Name
from delivery.state.notes import Note
from delivery.transport.tasks import Signal, Tasks, retry_delay
from delivery.wire.names import MAX_LOOKUP, MAX_WAIT
from storage.account import Account
from storage.errors import HashpostError, Invalid, Locked
from storage.keys import fingerprint


class Follower:
    def __init__(
        self,
        account: Account,
        holdings: Holdings,
        filing: Filing,
        registry: Registry,
        pins: Pins,
        tasks: Tasks,
    ) -> None:
        self._account, self._holdings, self._filing = account, holdings, filing
        self._registry, self._pins, self._tasks = registry, pins, tasks
        self.troubles: dict[str, str] = {}  # Why a name could not be held against its key server.
        self._followed: dict[Name, str] = {}  # With their key servers.
        self._following: list[Deferred[Any]] = []

    def follow_held(self) -> None:
        """Call it whenever the names that are held may have changed."""
        followed = {spelling.person(name): each.server for name, each in self._holdings.held().items()}
        if followed != self._followed:
            for task in self._following:
                task.cancel()
            self._followed = followed
            self._following = [self._tasks.start(self._follow(each)) for each in set(followed.values())]

    async def _follow(self, server: str) -> None:
        names = [name for name, at in self._followed.items() if at == server]
        registry = self._registry.at(server)
        hashes = [each.hash for name in names for each in (name, name.parent) if each.user or name.is_member]
        clock, pause = self._account.reactor.seconds, Signal(self._account.reactor)
        known: list[int] = []
        last_success = clock()
        while True:
            try:
                entries = await registry.entries(hashes[:MAX_LOOKUP], known, MAX_WAIT)
                serials = [entry.serial for entry in entries]
                if serials != known or self.troubles:
                    known = []
                    await self.refresh(names)
                known, last_success = serials, clock()
            except Locked:
                return
            except HashpostError:
                pass
            await pause.wait(retry_delay(clock() - last_success, 300))

    async def refresh(self, only: list[Name] | None = None) -> None:
        """Hold every name against the key server. Raises the last failure, if there was one."""
        failure = None
        async with self._holdings.lock:
            for name in only or list(self._followed):
                try:
                    await self._refresh(name)
                    self.troubles.pop(str(name), None)
                except HashpostError as error:
                    self.troubles[str(name)], failure = str(error), error
        if failure:
            raise failure

    async def _refresh(self, name: Name) -> None:
        if (held := self._holdings.held().get(str(name))) is None:
            return
        registry = self._registry.at(held.server)
        # Read first: another device may change the name during the look-up.
        known, standing = self._holdings.highest_serial(name, registry), await registry.standing(name)
        if self._account.retired:
            standing = await self._filing.inherit(registry, standing, held)
        if standing.serial < known and not (held.lost or held.leaving):
            standing = await self._filing.put_back(registry, standing, held.route, known)
        if standing.holding is None or standing.holding.key != self._account.public.identity:
            await self._lose(standing)
            return
        if (newer := self._filing.renewed(standing, standing.holding.record)) != standing.holding.record:
            newer = replace(newer, serial=standing.serial + 1, route=standing.holding.route)
            with suppress(Invalid):  # Another device may have been quicker.
                await registry.file(name, newer.signed(self._account.keys.identity))
        standing = await self._pins.current(name, registry)
        held = self._holdings.held().get(str(name))
        if held is None or (held.serials == standing.serials and not held.lost):
            return
        assert standing.holding and standing.holding.entry.record
        record, organisation, note = standing.holding.entry.record, standing.organisation, None
        if organisation and held.route != standing.route:
            if held.token:
                # The organisation has most likely opened the drop box. If nobody can, `status` will say so.
                with suppress(Invalid):
                    await registry.admit(standing.route, record, held.token, organisation.entry.record)
            note = Note(
                self._account,
                f"{name} moved {standing.serial} {organisation.serial}",
                f"{name} has moved to {standing.route}",
                f"The organisation has moved {name} from the post office {held.route} to {standing.route}. "
                "Hashpost now collects your mail there, and the address stays the same.",
                f"If {held.route} is your `home` and is closing, set `home: {standing.route}`.",
            )
        await self._holdings.update(
            name, replace(await self._holdings.moved(standing, held, standing.route), lost=None), note
        )

    async def _lose(self, standing: Standing) -> None:
        name, holding = standing.name, standing.holding
        lost = f"{name} is no longer registered"
        if holding:
            lost = f"{name} now stands for the key {fingerprint(holding.key)}, which is not yours"
        await self._account.receive()
        held = self._holdings.held().get(str(name))
        if held is None or held.lost == lost:
            return
        if holding is None and held.leaving == standing.serial > 0:
            await self._holdings.update(name, await self._holdings.moved(standing, held, ""), None)
            return
        note = Note(
            self._account,
            f"{lost} {standing.serial}",
            f"{name} is no longer yours",
            f"At the key server {held.server}, {lost}.",
            "Mail to that name no longer reaches you. Anyone who has used it before is stopped from sending, "
            "and told why. Your mail, your contacts and your hash address are not affected.",
        )
        await self._holdings.update(
            name, replace(await self._holdings.moved(standing, held, held.route), lost=lost), note
        )
