"""Taking in a message piece by piece. A large one goes into the replica as it comes, never to a file."""

from collections.abc import Awaitable, Callable
from typing import Protocol, TypeVar

from twisted.internet.defer import Deferred, DeferredLock

from storage.errors import TooLarge
from storage.limits import MAX_MESSAGE
from storage.mime.summary import summarise
from storage.replica import bodies, messages
from storage.replica.messages import Draft
from storage.replica.operations import random_id
from storage.replica.reader import Reader
from storage.replica.writer import Writer
from storage.threads import in_thread

T = TypeVar("T")

_IN_MEMORY = 8 * bodies.CHUNK
_ROOMY = 16 << 20
_CHEAP = 32 << 10  # Scanning this much takes less than a trip to a thread and back.

# The scanner needs a whole message in memory, so large ones take turns.
_large = DeferredLock()


class _Host(Protocol):
    def read(self, work: Callable[[Reader], T]) -> Awaitable[T]: ...

    def write(self, work: Callable[[Writer], T], durable: bool = True) -> Awaitable[T]: ...

    def make_room(self) -> Awaitable[None]: ...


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
        frames = await in_thread(bodies.split, data)
        first, self._staging = self._chunks, True
        self._chunks += len(frames)

        def put(writer: Writer) -> None:
            if self._staged is None:
                self._staged = messages.stage(writer.db)
            bodies.put(writer.db, [(self._staged, first + at, frame) for at, frame in enumerate(frames)])

        await self._host.write(put, durable=False)

    async def finish(self) -> Draft:
        if not self._staging:
            return await prepare(bytes(self._buffer))
        if self._buffer:
            await self._stage(len(self._buffer))
        staged = self._staged
        assert staged is not None
        async with _large:
            if self.size > _ROOMY:
                await self._host.make_room()
            summary = await self._host.read(lambda r: summarise(bodies.assemble(r.db, staged, self.size)))
        return Draft(random_id(), summary, [], staged)

    def discard(self) -> None:
        """Drop whatever was staged and not filed. What a failure leaves goes when the replica next opens."""
        self._buffer = bytearray()
        if self._staging:
            self._staging = False
            Deferred.fromCoroutine(self._unstage()).addErrback(lambda failure: None)

    async def _unstage(self) -> None:
        await self._host.write(lambda w: messages.unstage(w.db, self._staged or 0), durable=False)
