"""Keeping up with one folder at a provider."""

import enum
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress

import msgspec
from msgspec.structs import replace
from twisted.internet.defer import Deferred

from delivery.ordinary.providers.connection import SENT, Connection, Listed, Selected, Withheld, apart
from delivery.ordinary.providers.logins import Logins
from delivery.ordinary.providers.records import (
    CREDENTIALS,
    CURSORS,
    PROVIDERS,
    Credentials,
    Cursor,
    Provider,
    cursor_key,
)
from delivery.ordinary.servers import Secret
from delivery.transport.tasks import PERSEVERE, Signal, Tasks, retry_delay, survivable
from storage.account import Account, Writer
from storage.errors import HashpostError, LoginFailed, NotFound, Problem, TooLarge, Unavailable
from storage.leases import within

log = logging.getLogger(__name__)

POLL = 30  # Seconds between looks where there is no IDLE. They are closer just after mail has come.
_IDLE = 240  # Routers forget a silent connection after about five minutes.
_LONGEST_PAUSE = 120
_AFTER_REFUSAL = 900  # Quicker tries get an account barred.
_CATCH_UP = 2
_ROUND = 200
_MOST_PENDING = 5000


class Fate(enum.Enum):
    LEAVE = enum.auto()
    DELETE = enum.auto()  # Once the store has what became of it.
    WAIT = enum.auto()  # Until `Fetched.settle` is called.


class Fetched(msgspec.Struct, frozen=True):
    provider: Provider
    role: str
    listed: Listed
    blocks: list[bytes]  # Empty if it is too large to fetch.
    settle: Callable[[Fate], None]


class _Progress(msgspec.Struct):
    """What this device knows of a folder, beyond what the account's cursor says."""

    selected: Selected
    fates: dict[int, Fate] = {}
    failed: dict[int, tuple[float, float, HashpostError]] = {}  # Since when, until when, and why.
    cut_off: bool = False  # Whether the last look lost its connection among the messages.


class Watcher:
    """`take` files a message. `looked` follows each look at the folder."""

    def __init__(
        self,
        account: Account,
        logins: Logins,
        provider: Provider,
        role: str,
        take: Callable[[Fetched], Awaitable[Fate]],
        looked: Callable[[], None],
    ) -> None:
        self._account, self._logins, self.provider, self._role = account, logins, provider, role
        self._take, self._looked, self._reactor = take, looked, account.reactor
        self.emptied = 0.0  # Whatever arrived before this time has been dealt with.
        self.checked = 0.0  # And before this, looked at; unless the provider has long been out of reach.
        self.error: HashpostError | None = None
        self._connection: Connection | None = None
        self._progress: _Progress | None = None
        self._undeletable: HashpostError | None = None
        self._refused: Credentials | None = None
        self._safe: set[int] = set()
        self._flushing = False
        self._active = self._reactor.seconds()
        self._asking: list[Deferred[None]] = []
        self._answering: list[Deferred[None]] = []
        self._sweep: Callable[[Connection], None] | None = None
        self._tasks, self._pause = Tasks(), Signal(self._reactor)
        self._tasks.start(self._run())

    async def stop(self) -> None:
        await self._tasks.stop()
        self._answer(self._asking + self._answering)

    def wake(self) -> None:
        if self._connection:
            self._connection.wake()

    def login_changed(self) -> None:
        """A token that was renewed and then refused must not bring the next try about by itself."""
        if self._account.peek(lambda reader: CREDENTIALS.get(reader, self.provider.key)) != self._refused:
            self._pause.set()

    def look_now(self) -> Deferred[None]:
        """Fires after a whole look that began later, or a failure to look."""
        done: Deferred[None] = Deferred()
        self._asking.append(done)
        if self._progress:
            failed = self._progress.failed
            failed.update({uid: (since, 0, error) for uid, (since, _, error) in failed.items()})
        self.wake()
        self._pause.set()
        return done

    def sweep(self, work: Callable[[Connection], None]) -> None:
        """Run `work` before the next look, with the folder of sent mail selected if there is one."""
        self._sweep = work
        self.wake()

    def _answer(self, waiting: list[Deferred[None]]) -> None:
        for done in waiting:
            if not done.called:
                done.callback(None)

    async def _run(self) -> None:
        failing_since = 0.0
        while True:
            began = self._reactor.seconds()
            try:
                await self._logins.using(self.provider, self._session)
            except Exception as raised:
                error, now = survivable(raised), self._reactor.seconds()
                # Servers drop a connection that has served for long, and that is no trouble yet.
                worked = self.checked >= began and now - began > POLL
                if not (self.error or worked):
                    log.warning("cannot fetch mail from a provider (%s)", type(error).__name__)
                failing_since = failing_since if self.error else now
                self.error = None if worked else error
                if now - failing_since >= PERSEVERE:
                    self.checked = now
                    self._looked()
                waiting, self._asking, self._answering = self._asking + self._answering, [], []
                self._pause, self._refused = Signal(self._reactor), self._logins.last_used(self.provider)
                self._reactor.callLater(0, self._answer, waiting)
                pause = retry_delay(now - failing_since, _LONGEST_PAUSE)
                await self._pause.wait(_AFTER_REFUSAL if isinstance(error, LoginFailed) else pause)

    async def _session(self, secret: Secret) -> None:
        connection = self._connection = Connection(self.provider.imap)
        try:
            await apart(self._reactor, connection.open, secret)
            while True:
                began, self._answering, self._asking = self._reactor.seconds(), self._asking, []
                if sweep := self._sweep:
                    self._sweep = None
                    with suppress(Withheld):
                        if await apart(self._reactor, connection.select, SENT):
                            await apart(self._reactor, sweep, connection)
                selected = await apart(self._reactor, connection.select, self._role)
                self._progress = self._progress if selected else None
                if selected and await self._look(connection, selected):
                    self._asking += self._answering
                    continue
                self.error, self.checked = None, began
                if not (self._progress and self._progress.failed):
                    self.emptied = began
                self._looked()
                self._answer(self._answering)
                idle = bool(selected) and connection.can_idle
                await apart(self._reactor, connection.wait, self._patience(idle), idle)
        finally:
            self._connection = None
            connection.close()

    def _patience(self, idle: bool) -> float:
        now, failed = self._reactor.seconds(), self._progress.failed.values() if self._progress else ()
        usual = _IDLE if idle else max(retry_delay(now - self._active, POLL), min(POLL, 3))
        return min([usual, *([POLL] if self._undeletable else []), *(until - now for _, until, _ in failed)])

    def _stored(self, selected: Selected) -> Cursor | None:
        cursor = self._account.peek(lambda reader: CURSORS.get(reader, cursor_key(self.provider, self._role)))
        return cursor if cursor and Selected(cursor.folder, cursor.validity) == selected else None

    async def _look(self, connection: Connection, selected: Selected) -> bool:
        """True if there is more to do at once."""
        if self._progress is None or self._progress.selected != selected:
            self._progress, self._safe = _Progress(selected), set()
        progress, cursor = self._progress, self._stored(selected)
        fresh = await apart(self._reactor, connection.uids_from, cursor.next if cursor else 1)
        if cursor is None:
            cursor = Cursor(selected.folder, selected.validity, by_date=max(fresh, default=0) + 1)
        if any(uid not in progress.fates and uid not in progress.failed for uid in fresh):
            self._active = self._reactor.seconds()
            # Another device may have filed them, and in another folder if the provider has moved them since.
            await within(self._reactor, _CATCH_UP, Deferred.fromCoroutine(self._account.receive()))
            if (newer := self._stored(selected)) and newer.next > cursor.next:
                cursor, fresh = newer, [uid for uid in fresh if uid >= newer.next]
        uids, now = sorted({*cursor.pending, *fresh}), self._reactor.seconds()
        due = [
            uid for uid in uids if uid not in progress.fates and progress.failed.get(uid, (0, 0))[1] <= now
        ]
        await self._attend_all(connection, progress, due[:_ROUND], cursor.by_date)
        await self._delete(connection, progress)
        await self._advance(progress, cursor, uids)
        return len(due) > _ROUND

    async def _attend_all(
        self, connection: Connection, progress: _Progress, uids: list[int], by_date: int
    ) -> None:
        """A server may hang up over one damaged message. Taking them singly then shows which it is."""
        singly, progress.cut_off = progress.cut_off, True
        described = await apart(self._reactor, connection.describe, uids) if uids and not singly else {}
        for uid in sorted(uids, key=lambda uid: uid in progress.failed):
            try:
                if singly:
                    described = await apart(self._reactor, connection.describe, [uid])
                await self._attend(connection, progress, uid, described.get(uid), uid < by_date)
            except Unavailable as error:
                self._hold(progress, uid, error, at_least=POLL if singly else 0)
                raise
        progress.cut_off = False

    async def _attend(
        self, connection: Connection, progress: _Progress, uid: int, listed: Listed | None, by_date: bool
    ) -> None:
        def settle(fate: Fate) -> None:
            progress.fates[uid] = fate
            self.wake()

        horizon, fate = self.provider.horizon, Fate.LEAVE
        if listed and not (by_date and (listed.received < horizon.time or listed.mark in horizon.old)):
            try:
                blocks = await apart(self._reactor, connection.download, listed)
            except NotFound:
                listed = None
            except TooLarge:
                blocks = []
            except Withheld as error:
                return self._hold(progress, uid, error)
            try:
                if listed:
                    fate = await self._take(Fetched(self.provider, self._role, listed, blocks, settle))
            except Exception as error:
                return self._hold(progress, uid, survivable(error))
        progress.failed.pop(uid, None)
        progress.fates.setdefault(uid, fate)

    def _hold(self, progress: _Progress, uid: int, error: HashpostError, at_least: float = 0) -> None:
        """Leave a message where it is, and go on with the others."""
        now = self._reactor.seconds()
        since = progress.failed.get(uid, (now,))[0]
        progress.failed[uid] = since, now + max(retry_delay(now - since, 3600), at_least), error

    async def _delete(self, connection: Connection, progress: _Progress) -> None:
        doomed = {uid for uid, fate in progress.fates.items() if fate is Fate.DELETE}
        if doomed - self._safe and not self._flushing:
            # A store that is slow or away must not hold up the mail that comes meanwhile.
            await within(self._reactor, _CATCH_UP, self._tasks.start(self._flush(doomed, self._safe)))
        if safe := sorted(doomed & self._safe):
            try:
                await apart(self._reactor, connection.delete, safe)
            except Withheld as error:
                self._undeletable = error
                return
            progress.fates.update(dict.fromkeys(safe, Fate.LEAVE))
            self._safe.difference_update(safe)
        if doomed <= set(safe):
            self._undeletable = None

    async def _flush(self, doomed: set[int], safe: set[int]) -> None:
        self._flushing = True
        try:
            await self._account.flush()
            safe.update(doomed)
            self.wake()
        except (Unavailable, LoginFailed) as error:
            self._undeletable = error
        finally:
            self._flushing = False

    async def _advance(self, progress: _Progress, cursor: Cursor, uids: list[int]) -> None:
        pending, following = list[int](), cursor.next
        for uid in uids:
            untried = uid not in progress.fates and uid not in progress.failed
            if uid >= cursor.next and (untried or len(pending) >= _MOST_PENDING):
                break
            following = max(following, uid + 1)
            if progress.fates.get(uid) is not Fate.LEAVE:
                pending.append(uid)
        advanced = replace(cursor, next=following, pending=pending)

        def put(writer: Writer) -> None:
            if PROVIDERS.get(writer, self.provider.key):
                CURSORS.put(writer, cursor_key(self.provider, self._role), advanced)

        if advanced != self._stored(progress.selected):
            await self._account.write(put)
        unfinished = {*pending, *(uid for uid in uids if uid >= following)}
        progress.failed = {uid: why for uid, why in progress.failed.items() if uid in unfinished}
        for uid in [uid for uid, fate in progress.fates.items() if fate is Fate.LEAVE]:
            if uid not in unfinished:
                del progress.fates[uid]

    def problems(self) -> list[Problem]:
        address, found = self.provider.address, []
        if error := self.error:
            remedy = "Hashpost keeps trying. If it lasts, check the network and `hashpost provider list`."
            if isinstance(error, LoginFailed):
                remedy = f"To give a new login, {self._logins.remedy(self.provider)}."
            found.append(Problem(f"Mail cannot be fetched from {address}: {str(error).rstrip('.')}.", remedy))
        if self._progress and (failed := [error for _, _, error in self._progress.failed.values()]):
            text = f"{len(failed)} message(s) in {self._role} at {address} cannot be filed yet: {failed[-1]}."
            found.append(Problem(text, "They stay there, and are tried again."))
        if self._undeletable:
            text = f"Mail that was fetched from {address} is not deleted there yet: {self._undeletable}."
            found.append(Problem(text, "Hashpost keeps trying."))
        return found
