"""An open account, as the reactor sees it."""

import logging
import socket
import threading
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import partial
from typing import TypeVar

import msgspec
from twisted.internet.defer import Deferred
from twisted.internet.threads import deferToThreadPool
from twisted.python.threadpool import ThreadPool

from storage import errors, health, spool
from storage.backends.base import Backend
from storage.home import Home, Status
from storage.keys import Keys
from storage.options import Options
from storage.reactor import Reactor
from storage.readiness import Readiness
from storage.replica import bodies, folders, lineage
from storage.replica.database import Sight
from storage.replica.messages import Draft
from storage.replica.reader import Reader
from storage.replica.replica import Replica
from storage.replica.transaction import Commit
from storage.replica.uidindex import Mailbox
from storage.replica.writer import Writer
from storage.sync import audit, devices, packs
from storage.sync.audit import Report
from storage.sync.engine import Engine, Progress
from storage.sync.worker import Worker
from storage.threads import in_thread

__all__ = ["Account", "Change", "Draft", "Mailbox", "Reader", "Writer"]

T = TypeVar("T")
log = logging.getLogger(__name__)

_QUICK = 0.005  # Seconds.
_PIECE = 4 * bodies.CHUNK


class Change(msgspec.Struct, frozen=True):
    mailboxes: frozenset[int] = frozenset()  # Changed, made or removed.
    spaces: frozenset[str] = frozenset()  # Spaces in which a record changed.
    alerts: tuple[str, ...] = ()
    refused: bool = False  # A store that checks passwords has turned this device's down.
    closed: bool = False  # The account is locked although it is in use, as by a rekey.


class Account:
    """Making one blocks, so it is made in a thread. From `start` on, only the reactor thread may call it."""

    def __init__(
        self,
        reactor: Reactor,
        home: Home,
        name: str,
        keys: Keys,
        backend: Backend,
        options: Options,
        retired: Sequence[Keys] = (),
    ) -> None:
        self.retired = retired  # The keys that rekeys have replaced, oldest first.
        self.reactor, self.name, self.keys, self.public = reactor, name, keys, keys.public
        self.home, self.backend, self._options = home, backend, options
        self._replica = Replica(home.directory, keys.subkey("replica"))
        self.bodies = self._replica.bodies
        self._engine = self._replica.mending(
            lambda: Engine(self._replica, backend, keys, options, socket.gethostname(), name)
        )
        self._engine.site = home.site()
        self._worker = Worker(self._engine, backend, options, lambda: self._keep_status(exact=False))
        self._worker.last_sync = home.status().last_sync
        # Pools of their own, so that a store that hangs cannot hold up what the replica can answer.
        self._writes, self._reads = ThreadPool(0, 1, "replica write"), ThreadPool(0, 8, "replica read")
        self._watchers: dict[object, Callable[[Change], None]] = {}
        self._closed = False
        self._commits: deque[Commit] = deque()  # Those that `mailboxes` does not show yet.
        self._reactor_thread = self._writes_waiting = 0
        self._write_time = 0.0  # Of late, for a small write.
        self.mailboxes, self._recent = self._replica.mending(
            lambda: self.peek(lambda reader: (reader.mailboxes(), reader.first_recent()))
        )
        self.readiness = self._replica.mending(lambda: Readiness(reactor, self._engine, self.flush))
        self._replica.on_commit = self._committed
        self._replica.on_damage = self._worker.poke
        self._engine.problems.on_new = self._worker.on_problem = lambda problem: reactor.callFromThread(
            self._tell, Change(alerts=(f"{problem.text} See `hashpost status`.",))
        )
        self._worker.on_refused = lambda: reactor.callFromThread(self._tell, Change(refused=True))
        self._keep_status(exact=False)

    def start(self) -> None:
        self._reactor_thread = threading.get_ident()
        self._writes.start()
        self._reads.start()
        self._worker.start()

    async def close(self) -> None:
        """Uploads nothing: `flush` first."""
        self._closed = True
        self._tell(Change(closed=True))
        self._watchers.clear()
        await in_thread(self._shut)

    def _shut(self) -> None:
        self._worker.stop(patience=1.0)
        self._writes.stop()
        self._reads.stop()
        try:
            self._keep_status(exact=True)
        finally:
            self._replica.close()

    # The replica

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

        quick = small and self._write_time < _QUICK

        def transact() -> T:
            began = time.monotonic()
            with self._replica.writing(durable, quick) as writer:
                result = work(writer)
            if small:
                self._write_time += (time.monotonic() - began - self._write_time) / 8
            return result

        if quick and not (self._writes_waiting or self._closed):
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
            await in_thread(self._engine.mend)
        if self._closed:
            raise errors.Locked("the account is locked")
        return await work()

    def _committed(self, commit: Commit) -> None:
        if commit.queued:
            self._worker.poke()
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
        if not peek and box is not None and box.uidnext > first:
            self._recent[mailbox] = box.uidnext
            Deferred.fromCoroutine(self._save_recent(mailbox, box.uidnext))
        return first

    async def _save_recent(self, mailbox: int, first: int) -> None:
        with suppress(errors.HashpostError):  # At worst a message is \Recent a second time.
            await self.write(lambda writer: writer.set_first_recent(mailbox, first), durable=False)

    # Message bodies

    async def prepare(self, data: bytes | bytearray) -> Draft:
        return await spool.prepare(data, self.bodies)

    def spool(self) -> spool.Spool:
        return spool.Spool(self.bodies)

    async def fetch(self, nums: Sequence[int]) -> None:
        """Make bodies local for the next seconds at least. Raises `Unavailable` or `Damaged`."""
        try:
            await self.readiness.describe(nums)
            await self.mending(lambda: in_thread(self._engine.cache.fetch, nums))
        except errors.LoginFailed:
            raise errors.Unavailable(
                "the store no longer takes this password; log in with the new one"
            ) from None
        self._worker.cache_grew()

    async def content(self, message: int, start: int = 0, end: int | None = None) -> bytes:
        while (data := await self.read(lambda reader: reader.content(message, start, end))) is None:
            if not self.peek(lambda reader: reader.is_described(message)):
                raise errors.Invalid("the message has been expunged")
            await self.fetch([message])
        return data

    async def pieces(
        self, message: int, start: int, end: int, begun: Iterator[bodies.Piece] | None = None
    ) -> AsyncIterator[bodies.Piece]:
        """A range of any size. A chunk of a file is read in less time than a trip to a thread takes."""

        def begin(reader: Reader) -> Iterator[bodies.Piece]:
            file = bodies.in_file(reader.db, message) if start < end else None
            return file.begun(start // bodies.CHUNK) if file else iter(())

        with suppress(errors.ReplicaDamaged):
            for chunk in begun or self.peek(begin):
                if (skip := start % bodies.CHUNK) or start + len(chunk) > end:
                    chunk = chunk[skip : skip + end - start]
                yield chunk
                if (start := start + len(chunk)) >= end:
                    return
        while start < end:
            stop = min(end, start - start % _PIECE + _PIECE)
            yield await self.content(message, start, stop)
            start = stop

    async def kept(self, kept: str) -> bytes:
        """The bytes that `Writer.keep` was given, on any device."""
        return await self.content(self.kept_message(kept))

    def kept_message(self, kept: str) -> int:
        """The number of a kept message, for `content`."""
        if (message := self.peek(lambda reader: reader.kept_message(kept))) is None:
            raise errors.NotFound("the message has been released, or has not reached this device yet")
        return message

    # The store

    async def _job(self, job: Callable[[], T]) -> T:
        done: Deferred[Future[T]] = Deferred()
        self._worker.submit(job).add_done_callback(partial(self.reactor.callFromThread, done.callback))
        return (await done).result()

    async def with_engine(self, work: Callable[[Engine], T], alone: bool = True) -> T:
        """Repair and backup. Work that need not have the engine `alone` runs beside sync."""
        if alone:
            return await self._job(lambda: work(self._engine))
        return await self.mending(lambda: in_thread(work, self._engine))

    def recognise(self, key_box: dict[str, bytes], refusal: errors.NotInStore | None) -> None:
        """What a login has learned of the store: rows that it should have, or that it is the wrong one."""
        self._engine.ownership.rows, self._engine.ownership.refusal = key_box, refusal

    def _reporter(self, progress: Progress | None) -> Progress:
        return partial(self.reactor.callFromThread, progress) if progress else lambda done, total: None

    @property
    def ready(self) -> bool:
        """Whether the replica has been built from the store."""
        return self._engine.is_ready()

    @property
    def complete(self) -> bool:
        """Whether the store gave all that other devices are known to have done, when it was last asked."""
        findings = self._engine.findings
        return not (findings.lacks or findings.rolled_back or self.peek(lambda r: r.meta(lineage.PARTIAL)))

    @property
    def uploading(self) -> bool:
        return self._engine.uploader.busy

    @contextmanager
    def urgently(self) -> Iterator[None]:
        """Background uploads wait for the block, though for a few seconds at most."""
        self._worker.urgent += 1
        try:
            yield
        finally:
            self._worker.urgent -= 1

    async def receive(self) -> None:
        """Learn what other devices have done."""
        await self._job(self._engine.receive)

    async def flush(self) -> None:
        """Returns once all that was written before the call is in the store."""
        await self._job(self._worker.exchange)

    async def sync(self, progress: Progress | None = None) -> None:
        """Exchange everything with the store, collect what is due, and fill the cache."""
        await self._job(lambda: self._worker.catch_up(self._reporter(progress)))

    async def verify(self, progress: Progress | None = None) -> Report:
        return await self._job(lambda: audit.verify(self._engine, self._reporter(progress)))

    async def compact(self) -> None:
        """Fold the log into a checkpoint now, so that replaced and deleted records leave the store."""
        await self.flush()
        await self._job(self._engine.fold)

    async def audit(self) -> None:
        await self._job(self._engine.audit)

    async def devices(self) -> list[devices.DeviceInfo]:
        return await self.read(devices.listed)

    async def forget_device(self, device: str) -> None:
        if any(one.id == device and one.incomplete for one in await self.devices()):
            # Once its missing changes are given up, collection takes whatever is in no folder.
            await self._job(lambda: audit.recover_mail(self._engine, packs.listed(self.backend)))
        await self.write(lambda writer: devices.forget(writer, device))

    def problems(self) -> list[errors.Problem]:
        """What is wrong with the store."""
        return [*self._engine.problems.standing, *filter(None, [self._worker.last_problem])]

    async def status(self) -> Status:
        return await in_thread(self._status)

    def _status(self) -> Status:
        try:
            status = self.peek(lambda reader: health.figures(reader, self.name, self._replica.now()))
        except errors.ReplicaDamaged:
            status = msgspec.structs.replace(self.home.status(), problems=[], exact=False)
        return msgspec.structs.replace(
            status,
            open=True,
            learning=self.readiness.progress,
            last_sync=self._worker.last_sync,
            last_error=self._worker.last_error,
            explained=self._worker.last_problem is not None,
            cache_size=self._options.cache_size,
            problems=[*(health.addressed(one, self.name) for one in self.problems()), *status.problems],
        )

    def _keep_status(self, exact: bool) -> None:
        """For `status` while the account is locked."""
        with suppress(errors.DiskFull, errors.Locked):
            status = self._status()
            if not exact:  # It would be out of date after a crash.
                status.learning = None
            self.home.keep_status(msgspec.structs.replace(status, open=False, exact=exact and status.exact))
