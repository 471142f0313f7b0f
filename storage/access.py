"""The reactor's way to a replica: reads, writes, and word of what has changed."""

import logging
import threading
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

import msgspec
from twisted.internet.defer import Deferred
from twisted.internet.threads import deferToThreadPool
from twisted.python.threadpool import ThreadPool

from storage import errors
from storage.reactor import Reactor
from storage.replica import folders
from storage.replica.database import Sight
from storage.replica.reader import Reader
from storage.replica.replica import Replica
from storage.replica.transaction import Commit
from storage.replica.uidindex import Mailbox
from storage.replica.writer import Writer
from storage.threads import in_thread

T = TypeVar("T")
log = logging.getLogger(__name__)

_QUICK = 0.005  # Seconds.
_RECENT_DELAY = 0.2  # Seconds. To save each claim at once would double the writes of a burst.


class Change(msgspec.Struct, frozen=True):
    mailboxes: frozenset[int] = frozenset()  # Changed, made or removed.
    spaces: frozenset[str] = frozenset()  # Spaces in which a record changed.
    alerts: tuple[str, ...] = ()
    refused: bool = False  # A store that checks passwords has turned this device's down.
    closed: bool = False  # The account is locked although it is in use, as by a rekey.


class Access:
    """`mend` rebuilds a damaged replica, and `on_queued` is told of operations that wait for upload."""

    def __init__(
        self, reactor: Reactor, replica: Replica, mend: Callable[[], None], on_queued: Callable[[], None]
    ) -> None:
        self.reactor, self._replica, self._mend, self._on_queued = reactor, replica, mend, on_queued
        # Pools of their own, so that a store that hangs cannot hold up what the replica can answer.
        self._writes, self._reads = ThreadPool(0, 1, "replica write"), ThreadPool(0, 8, "replica read")
        self._watchers: dict[object, Callable[[Change], None]] = {}
        self._closed = False
        self._commits: deque[Commit] = deque()  # Those that `mailboxes` does not show yet.
        self._reactor_thread = self._writes_waiting = 0
        self._write_time = 0.0  # Of late, for a small write.
        self._saving_recent: Any = None
        self.mailboxes, self._recent = replica.mending(
            lambda: self.peek(lambda reader: (reader.mailboxes(), reader.first_recent()))
        )
        self._claims: dict[int, int] = {}  # Those in `_recent` that the replica lacks.
        replica.on_commit = self._committed

    def start(self) -> None:
        self._reactor_thread = threading.get_ident()
        self._writes.start()
        self._reads.start()

    def _refuse_more(self) -> None:
        self._save_recent()
        self._closed = True
        self._tell(Change(closed=True))
        self._watchers.clear()

    def _end_work(self) -> None:
        """It blocks until all that was asked for is done."""
        self._writes.stop()
        self._reads.stop()

    def peek(self, work: Callable[[Reader], T]) -> T:
        """Read on the calling thread, which is right for a few rows."""
        on_reactor = threading.get_ident() == self._reactor_thread
        return self._replica.read(work, Sight.GLANCE if on_reactor else Sight.SNAPSHOT)

    async def read(self, work: Callable[[Reader], T]) -> T:
        return await self._in(self._reads, lambda: self.peek(work))

    async def write(self, work: Callable[[Writer], T], durable: bool = True, small: bool = False) -> T:
        """One transaction. Writes run in the order they were asked for.

        A `small` one is spared the trip to a thread if it need wait for no other, and the disk is quick.
        A burst of those shares one commit.
        """
        quick = small and self._write_time < _QUICK and not self._writes_waiting

        def transact() -> T:
            began = time.monotonic()
            with self._replica.writing(durable, quick) as writer:
                result = work(writer)
            if small:
                self._write_time += (time.monotonic() - began - self._write_time) / 8
            return result

        if quick and not self._closed:
            try:
                with suppress(errors.ReplicaDamaged), self._replica.unless_busy() as free:
                    if free:
                        return transact()
            finally:
                self._publish()
        self._writes_waiting += 1
        try:
            return await self._in(self._writes, transact)
        finally:
            self._writes_waiting -= 1

    @property
    def is_writer_awaited(self) -> bool:
        """For a long write, which can then end its transaction early."""
        return self._writes_waiting > 1

    async def _in(self, pool: ThreadPool, work: Callable[[], T]) -> T:
        if self._closed:
            raise errors.Locked("the account is locked")
        result: T = await self.mending(lambda: deferToThreadPool(self.reactor, pool, work))
        return result

    async def mending(self, work: Callable[[], Awaitable[T]]) -> T:
        """Work that meets damage in the replica is done again, once that has been rebuilt."""
        try:
            return await work()
        except errors.ReplicaDamaged:
            await in_thread(self._mend)
        if self._closed:
            raise errors.Locked("the account is locked")
        return await work()

    def _committed(self, commit: Commit) -> None:
        if commit.queued:
            self._on_queued()
        if commit.mailboxes or commit.dropped or commit.spaces or commit.anew:
            self._commits.append(commit)
            if threading.get_ident() != self._reactor_thread:
                self.reactor.callFromThread(self._publish)

    def _publish(self) -> None:
        while self._commits:
            self._show(self._commits.popleft())

    def _show(self, commit: Commit) -> None:
        if commit.anew:
            commit.dropped = self.mailboxes.keys() - commit.mailboxes.keys()
        for mailbox in commit.dropped:
            self.mailboxes.pop(mailbox, None)
        self.mailboxes.update(commit.mailboxes)
        self._tell(Change(frozenset(commit.dropped.union(commit.mailboxes)), frozenset(commit.spaces)))

    def _tell(self, change: Change) -> None:
        for watcher in list(self._watchers.values()):
            try:
                watcher(change)
            except Exception:
                log.exception("a watcher failed")

    def watch(self, watcher: Callable[[Change], None]) -> Callable[[], None]:
        """Returns the function that ends the watch."""
        token = object()
        self._watchers[token] = watcher

        def unwatch() -> None:
            self._watchers.pop(token, None)

        return unwatch

    def mailbox(self, name: str) -> Mailbox | None:
        name = folders.canonical(name)
        return next((box for box in self.mailboxes.values() if box.name == name), None)

    def special(self, use: str) -> Mailbox | None:
        return next((box for box in self.mailboxes.values() if use in box.use.split()), None)

    def claim_recent(self, mailbox: int, peek: bool = False) -> int:
        """The first UID that no session has had as \\Recent. Unless `peek`, the caller takes them all."""
        first, box = self._recent.get(mailbox, 1), self.mailboxes.get(mailbox)
        if not (peek or self._closed) and box is not None and box.uidnext > first:
            if not self._claims:
                self._saving_recent = self.reactor.callLater(_RECENT_DELAY, self._save_recent)
            self._recent[mailbox] = self._claims[mailbox] = box.uidnext
        return first

    def _save_recent(self) -> None:
        def save(writer: Writer) -> None:
            for mailbox, first in claims.items():
                writer.set_first_recent(mailbox, first)

        async def attempt() -> None:
            with suppress(errors.HashpostError):  # At worst a message is \\Recent a second time.
                await self.write(save, durable=False)

        claims, self._claims = self._claims, {}
        if claims:
            if self._saving_recent.active():
                self._saving_recent.cancel()
            Deferred.fromCoroutine(attempt())
