"""Taking in a message piece by piece. A large one goes into the replica as it comes, never to a file."""

from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Protocol, TypeVar
from weakref import WeakSet

from twisted.internet.defer import Deferred, DeferredLock

from storage.errors import TooLarge
from storage.limits import MAX_MESSAGE
from storage.mime.summary import Summary, new_digest, summarise
from storage.replica import bodies, database, messages
from storage.replica.messages import Draft
from storage.replica.operations import random_id
from storage.replica.reader import Reader
from storage.replica.writer import Writer
from storage.threads import in_thread

T = TypeVar("T")

_IN_MEMORY = 8 * bodies.CHUNK
_ROOMY = 16 << 20
_KEPT_WHOLE = 40 << 20
_CHEAP = 32 << 10  # Scanning this much takes less than a trip to a thread and back.

# The scanner needs a whole message in memory, so large ones take turns.
_large = DeferredLock()
# One spool at a time also keeps its message in memory as it comes, which saves reading it back.
_keeping: WeakSet["Spool"] = WeakSet()


class _Host(Protocol):
    def read(self, work: Callable[[Reader], T]) -> Awaitable[T]: ...

    def write(self, work: Callable[[Writer], T], durable: bool = True) -> Coroutine[Any, Any, T]: ...


def _check(size: int) -> None:
    if size > MAX_MESSAGE:
        raise TooLarge(f"a message has at most {MAX_MESSAGE >> 20} MiB")


async def prepare(data: bytes | bytearray) -> Draft:
    _check(len(data))
    return messages.prepare(data) if len(data) <= _CHEAP else await in_thread(messages.prepare, data)


class Spool:
    """Await each `write` before the next, and call `discard` at the end whatever happened."""

    def __init__(self, host: _Host) -> None:
        self._host = host
        self._buffer = bytearray()
        self._staged: int | None = None
        self._staging = False
        self._putting: Deferred[None] | None = None
        self._digest = new_digest()
        self._whole: bytearray | None = None
        self._chunks = 0
        self.size = 0

    async def write(self, data: bytes | bytearray | memoryview) -> None:
        self.size += len(data)
        _check(self.size)
        self._buffer += data
        if len(self._buffer) > _IN_MEMORY:
            await self._stage(len(self._buffer) - len(self._buffer) % bodies.CHUNK)

    async def _stage(self, size: int) -> None:
        data, self._buffer = self._buffer[:size], self._buffer[size:]
        if not self._chunks and not _keeping:
            _keeping.add(self)
            self._whole = bytearray()
        if self.size > _KEPT_WHOLE:
            self._let_go()
        if self._whole is not None:
            self._whole += data
        frames = await in_thread(self._split, data)
        await self._settle()
        first, self._staging = self._chunks, True
        self._chunks += len(frames)

        def put(writer: Writer) -> None:
            if self._staged is None:
                self._staged = messages.stage(writer.db)
            bodies.put(writer.db, [(self._staged, first + at, frame) for at, frame in enumerate(frames)])

        # The next piece is read and compressed while this one is written.
        self._putting = Deferred.fromCoroutine(self._host.write(put, durable=False))

    def _split(self, data: bytearray) -> list[bytes]:
        self._digest.update(data)
        return bodies.split(data)

    async def _settle(self) -> None:
        putting, self._putting = self._putting, None
        if putting is not None:
            await putting

    def _let_go(self) -> None:
        self._whole = None
        _keeping.discard(self)

    async def finish(self) -> Draft:
        if not self._staging:
            return await prepare(bytes(self._buffer))
        if self._buffer:
            await self._stage(len(self._buffer))
        digest = self._digest.digest()
        summary = None if self._whole is None else await in_thread(summarise, self._whole, digest)
        self._let_go()
        await self._settle()
        return Draft(random_id(), summary or await self._scan_staged(digest), [], self._staged)

    async def _scan_staged(self, digest: bytes) -> Summary:
        staged = self._staged
        assert staged is not None
        async with _large:
            if self.size > _ROOMY:
                await in_thread(database.make_room)
            return await self._host.read(
                lambda r: summarise(bodies.assemble(r.db, staged, self.size), digest)
            )

    def discard(self) -> None:
        """Drop whatever was staged and not filed. What a failure leaves goes when the replica next opens."""
        self._buffer = bytearray()
        self._let_go()
        if self._putting is not None:
            self._putting.addErrback(lambda failure: None)
        if self._staging:
            self._staging = False
            dropping = self._host.write(lambda w: messages.unstage(w.db, self._staged or 0), durable=False)
            Deferred.fromCoroutine(dropping).addErrback(lambda failure: None)
