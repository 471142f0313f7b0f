"""Emptying one drop box. An envelope is deleted there only once what became of it is in the store."""

import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import IO

from twisted.internet.defer import DeferredLock
from twisted.internet.task import deferLater

from delivery.incoming.boxes import Box
from delivery.transport.dropbox import Item
from delivery.transport.scratch import scratch_file
from delivery.transport.tasks import PERSEVERE, Signal, Tasks, retry_delay, survivable
from delivery.wire.envelope import BadEnvelope
from delivery.wire.errors import Forbidden, Removed, Suspended
from storage.account import Account
from storage.errors import DiskFull, HashpostError, LoginFailed, NewerFormat, NotFound, Problem, Unavailable

log = logging.getLogger(__name__)

_LONGEST_PAUSE = 60
_LONGEST_WAIT = 3600
_FAILURES_IN_A_ROW = 3
_BETWEEN_DELETIONS = 1  # Seconds.
_UPGRADE_WITHIN = 90 * 86400  # Anyone can claim a newer format, so such envelopes are not waited for longer.


class NoKeyYet(HashpostError):
    """An envelope is signed, and will not open. `replaced` says whether another copy has been filed."""

    def __init__(self, text: str, replaced: Callable[[], bool]) -> None:
        super().__init__(text)
        self.replaced = replaced


_LASTING = (NewerFormat, NoKeyYet)


class Collector:
    def __init__(self, account: Account, folder: Path, box: Box) -> None:
        self._account, self.box, self._folder, self._reactor = account, box, folder, account.reactor
        self.emptied = 0.0  # Whatever arrived before this time has been dealt with.
        self.checked = 0.0  # And before this, looked at; unless the box has long been out of reach.
        self.unreachable = self.has_looked = self._published = False
        self._listed: list[Item] = []
        self._done: set[Item] = set()  # Dealt with, and still listed.
        self._undeleted: set[Item] = set()
        self._held: dict[Item, tuple[float, float, HashpostError]] = {}  # Since when, until when, and why.
        self._discarded, self._cause = 0, ""
        self._error: HashpostError | None = None
        self._refused: Signal | None = None  # Ends the pause after a refusal.
        self._turn, self._deletions, self._tasks = DeferredLock(), Signal(self._reactor), Tasks()

    def start(self, receive: Callable[[IO[bytes]], Awaitable[None]], looked: Callable[[], None]) -> None:
        """`receive` files an envelope, or raises `BadEnvelope`. `looked` follows each look at the box."""
        self._receive, self._looked = receive, looked
        self._tasks.start(self._persist(self._wait_and_collect))
        self._tasks.start(self._persist(self._wait_and_delete))

    async def stop(self) -> None:
        await self._tasks.stop()

    async def publish(self) -> None:
        await self.box.publish()
        self._published = True
        if self._refused:
            self._refused.set()

    async def _keep_published(self) -> None:
        if not self._published or self.box.outdated:
            await self.publish()

    def republish(self) -> None:
        """At once, and not after the long poll. If it fails, the next look tries again."""

        async def attempt() -> None:
            with suppress(HashpostError):
                await self.publish()

        if self.box.outdated:
            self._tasks.start(attempt())

    @property
    def is_published(self) -> bool:
        return self._published

    @property
    def is_removed(self) -> bool:
        """The operator has deleted the box."""
        return isinstance(self._error, Removed)

    @property
    def has_mail(self) -> bool:
        return bool(self._listed)

    async def collect_now(self) -> None:
        try:
            try:
                await self._look_now()
            except LoginFailed:  # The office has lost the record, or has let a removed user back.
                self._published = False
                await self._look_now()
        except Forbidden as refusal:
            self._error = refusal  # The next look of its own may be an hour away.
            raise

    async def _look_now(self) -> None:
        await self._keep_published()
        self._held = {item: (since, 1, error) for item, (since, _, error) in self._held.items()}
        await self._collect(0)
        await self._delete()

    async def _persist(self, step: Callable[[], Awaitable[None]]) -> None:
        failing_since = None
        while True:
            try:
                await step()
                failing_since = None
            except Exception as raised:
                error = survivable(raised)
                if failing_since is None:
                    failing_since = self._reactor.seconds()
                    log.warning("cannot collect from %s: %s", self.box.place, error)
                self._error = error
                self._published &= not isinstance(error, LoginFailed)  # The office may have lost the record.
                failing_for = self._reactor.seconds() - failing_since
                self.unreachable = failing_for >= PERSEVERE and not self._listed
                self.checked = self._reactor.seconds() if failing_for >= PERSEVERE else self.checked
                self.has_looked = True
                self._looked()
                if isinstance(error, Forbidden) and step == self._wait_and_collect:
                    await self._sit_out(min(max(3 * failing_for, _LONGEST_PAUSE), _LONGEST_WAIT))
                else:
                    await deferLater(self._reactor, retry_delay(failing_for, _LONGEST_PAUSE))

    async def _sit_out(self, seconds: float) -> None:
        """Or until `publish` succeeds. An office may count each try against everybody at this IP address."""
        self._published, self._refused = False, Signal(self._reactor)
        try:
            await self._refused.wait(seconds)
        finally:
            self._refused = None

    async def _wait_and_collect(self) -> None:
        await self._keep_published()
        began, before = self._reactor.seconds(), self._listed
        due = min((until - began for _, until, _ in self._held.values()), default=_LONGEST_WAIT)
        backlog = any(item not in self._done and item not in self._held for item in before)
        await self._collect(0 if backlog or self._error else max(due, 0))
        if self._listed == before:  # An office that never waits is not asked in a spin.
            await deferLater(self._reactor, max(0, began + 0.25 - self._reactor.seconds()))

    async def _collect(self, wait: float) -> None:
        began = self._reactor.seconds()
        listed = await self.box.items(wait)
        async with self._turn:
            self._listed, self._error, self.unreachable = listed, None, False
            self._done.intersection_update(listed)
            self._held = {item: self._held[item] for item in listed if item in self._held}
            failures = 0
            # The longest untried go first, so that a few which always fail cannot shut out the rest.
            for item in sorted(listed, key=self._due):
                if item not in self._done and self._due(item) <= self._reactor.seconds():
                    failures = 0 if await self._take(item) else failures + 1
                    if failures == _FAILURES_IN_A_ROW:
                        raise self._held[item][2]
            for item, (_, _, error) in list(self._held.items()):
                if isinstance(error, NoKeyYet) and error.replaced():
                    self._finish(item)
            self.checked, self.has_looked = max(self.checked, began), True
            if all(item in self._held and isinstance(self._held[item][2], _LASTING) for item in listed):
                self.emptied = max(min([began, *(item.arrived for item in listed)]), began - _UPGRADE_WITHIN)
        self._looked()

    def _due(self, item: Item) -> float:
        return self._held[item][1] if item in self._held else 0

    async def _take(self, item: Item) -> bool:
        """False if the trouble may not be this envelope's alone."""
        try:
            with scratch_file(self._folder) as envelope:
                await self.box.fetch(item, envelope)
                await self._open(envelope)
        except Exception as raised:
            self._hold(item, error := survivable(raised))
            return not isinstance(error, Unavailable | DiskFull | LoginFailed)
        self._finish(item)
        return True

    def _finish(self, item: Item) -> None:
        self._held.pop(item, None)
        self._done.add(item)
        self._undeleted.add(item)
        self._deletions.set()

    async def _open(self, envelope: IO[bytes]) -> None:
        try:
            await self._receive(envelope)
        except BadEnvelope as error:
            log.warning("discarded an envelope from %s: %s", self.box.place, error)
            self._discarded, self._cause = self._discarded + 1, str(error)

    def _hold(self, item: Item, error: HashpostError) -> None:
        """Leave an envelope where it is, and go on with the others."""
        now = self._reactor.seconds()
        since = self._held[item][0] if item in self._held else now
        pause = _LONGEST_WAIT if isinstance(error, _LASTING) else retry_delay(now - since, _LONGEST_WAIT)
        self._held[item] = since, now + pause, error

    async def _wait_and_delete(self) -> None:
        if not self._undeleted:
            await self._deletions.wait(_LONGEST_WAIT)
        if self._undeleted:
            await self._delete()
            # Each deletion needs an upload first, which the messages of a burst had better share.
            await deferLater(self._reactor, _BETWEEN_DELETIONS)

    async def _delete(self) -> None:
        if gone := list(self._undeleted):
            await self._account.flush()
            await self.box.delete(gone)
            self._undeleted.difference_update(gone)

    def problems(self, remedy: str | None = None) -> list[Problem]:
        """`remedy` replaces the usual one for a box that is out of reach."""
        name, place, found = self._account.name, self.box.place, []
        if isinstance(self._error, Suspended):
            text = f"The operator of {place} has suspended this account, and mail for it waits there."
            found.append(Problem(text, f"Ask them to end that, and then run `hashpost sync {name}`."))
        elif isinstance(self._error, Forbidden) and not remedy:
            remedy = "Set home_token to a token from its operator, and run `hashpost reload`."
            found.append(Problem(f"This account is not registered at {place}: {self._error}.", remedy))
        elif self._error:
            remedy = remedy or "Hashpost keeps trying. If it lasts, check the network and the settings."
            found.append(Problem(f"Mail cannot be collected from {place}: {self._error}.", remedy))
        if held := [error for _, _, error in self._held.values() if not isinstance(error, NotFound)]:
            text = f"{len(held)} envelope(s) at {place} cannot be filed yet: {held[-1]}."
            found.append(Problem(text, "They stay there, and are tried again."))
        if self._discarded:
            text = (
                f"{self._discarded} envelope(s) from {place} were discarded; the last because {self._cause}."
            )
            found.append(Problem(text, "None is needed, unless mail that you expect is missing."))
        return found
