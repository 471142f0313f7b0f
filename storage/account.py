"""An open account, as the reactor sees it."""

import socket
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import partial
from typing import TypeVar

import msgspec
from twisted.internet.defer import Deferred

from storage import errors, health, spool
from storage.access import Access, Change
from storage.backends.base import Backend
from storage.home import Home, Status
from storage.keys import Keys
from storage.options import Options
from storage.reactor import Reactor
from storage.readiness import Readiness
from storage.replica import bodies, lineage
from storage.replica.messages import Draft
from storage.replica.reader import Reader
from storage.replica.replica import Replica
from storage.replica.uidindex import Mailbox
from storage.replica.writer import Writer
from storage.sync import audit, devices, packs
from storage.sync.audit import Report
from storage.sync.engine import Engine, Progress
from storage.sync.worker import Worker
from storage.threads import in_thread

__all__ = ["Account", "Change", "Draft", "Mailbox", "Reader", "Writer"]

T = TypeVar("T")

_PIECE = 4 * bodies.CHUNK


class Account(Access):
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
        self.name, self.keys, self.public = name, keys, keys.public
        self.home, self.backend, self._options = home, backend, options
        replica = Replica(home.directory, keys.subkey("replica"))
        self.bodies = replica.bodies
        self._engine = replica.mending(
            lambda: Engine(replica, backend, keys, options, socket.gethostname(), name)
        )
        self._engine.site = home.site()
        self._worker = Worker(self._engine, backend, options, lambda: self._keep_status(exact=False))
        self._worker.last_sync = home.status().last_sync
        super().__init__(reactor, replica, self._engine.mend, self._worker.poke)
        self.readiness = self._replica.mending(lambda: Readiness(reactor, self._engine, self.flush))
        self._replica.on_damage = self._worker.poke
        self._engine.problems.on_new = self._worker.on_problem = lambda problem: reactor.callFromThread(
            self._tell, Change(alerts=(f"{problem.text} See `hashpost status`.",))
        )
        self._worker.on_refused = lambda: reactor.callFromThread(self._tell, Change(refused=True))
        self._keep_status(exact=False)

    def start(self) -> None:
        super().start()
        self._worker.start()

    async def close(self) -> None:
        """Uploads nothing: `flush` first."""
        self._refuse_more()
        await in_thread(self._shut)

    def _shut(self) -> None:
        self._worker.stop(patience=1.0)
        try:
            self._end_work()
            self._keep_status(exact=True)
        finally:
            self._replica.close()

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
