"""Taking in a message piece by piece. A large one goes into its sealed file as it comes."""

from collections.abc import Callable
from typing import Any
from weakref import WeakSet

from twisted.internet.defer import Deferred, DeferredList, DeferredLock
from twisted.internet.threads import deferToThread

from storage.errors import TooLarge
from storage.limits import MAX_MESSAGE
from storage.mime.summary import Summary, new_digest, summarise
from storage.replica import bodies, database, messages
from storage.replica.bodyfiles import BodyFile, BodyFolder, NewFile
from storage.replica.messages import Draft
from storage.threads import in_thread

_IN_MEMORY = 4 * bodies.CHUNK
_ROOMY = 16 << 20
_KEPT_WHOLE = 40 << 20
_CHEAP = 32 << 10  # Scanning this much takes less than a trip to a thread and back.

# The scanner needs a whole message in memory, so large ones take turns.
_large = DeferredLock()
# One spool at a time also keeps its message in memory as it comes, which saves reading it back.
_keeping: WeakSet["Spool"] = WeakSet()


def _check(size: int) -> None:
    if size > MAX_MESSAGE:
        raise TooLarge(f"a message has at most {MAX_MESSAGE >> 20} MiB")


def _side_by_side(*works: Callable[[], Any]) -> Deferred[list[Any]]:
    """Each in a thread. A failure is raised once all have ended."""

    def results(outcomes: list[tuple[bool, Any]]) -> Any:
        return next((value for ok, value in outcomes if not ok), None) or [value for _, value in outcomes]

    return DeferredList([deferToThread(work) for work in works], consumeErrors=True).addCallback(results)


async def prepare(data: bytes | bytearray, folder: BodyFolder | None = None) -> Draft:
    _check(len(data))
    if len(data) <= _CHEAP:
        return messages.prepare(data)
    if folder is None:
        return await in_thread(messages.prepare, data)
    return messages.drafted(
        *await _side_by_side(lambda: summarise(data), lambda: bodies.from_bytes(folder, data))
    )


class Spool:
    """Await each `write` before the next, and call `discard` at the end whatever happened."""

    def __init__(self, folder: BodyFolder) -> None:
        self._folder = folder
        self._buffer = bytearray()
        self._file: NewFile | None = None
        self._writing: Deferred[list[Any]] | None = None
        self._digest = new_digest()
        self._whole: bytearray | None = None
        self.size = 0

    async def write(self, data: bytes | bytearray | memoryview) -> None:
        self.size += len(data)
        _check(self.size)
        self._buffer += data
        if len(self._buffer) > _IN_MEMORY:
            # At least a byte stays, since the last chunk is marked as that.
            await self._stage((len(self._buffer) - 1) // bodies.CHUNK * bodies.CHUNK, last=False)

    async def _stage(self, size: int, last: bool) -> NewFile:
        data, self._buffer = self._buffer, self._buffer[size:]
        del data[size:]
        if self._file is None:
            self._file = await in_thread(NewFile, self._folder)
            if not _keeping:
                _keeping.add(self)
                self._whole = bytearray()
        if self.size > _KEPT_WHOLE:
            self._let_go()
        if self._whole is not None:
            self._whole += data
        await self._settle()
        file = self._file
        # The next piece is read meanwhile.
        self._writing = _side_by_side(
            lambda: self._digest.update(data), lambda: bodies.write(file, data, last)
        )
        return file

    async def _settle(self) -> None:
        writing, self._writing = self._writing, None
        if writing is not None:
            await writing

    def _let_go(self) -> None:
        self._whole = None
        _keeping.discard(self)

    async def finish(self) -> Draft:
        if self._file is None:
            return await prepare(self._buffer, self._folder)
        file = await self._stage(len(self._buffer), last=True)
        await self._settle()
        digest, whole = self._digest.digest(), self._whole
        summary, body = await _side_by_side(lambda: whole and summarise(whole, digest), file.finish)
        self._let_go()
        return messages.drafted(summary or await self._scan(body, digest), body)

    async def _scan(self, body: BodyFile, digest: bytes) -> Summary:
        async with _large:
            if self.size > _ROOMY:
                await in_thread(database.make_room)
            return await in_thread(lambda: summarise(bodies.joined(body.chunks()), digest))

    def discard(self) -> None:
        """Drop whatever has not become a draft."""
        self._buffer, self._file = bytearray(), None
        self._let_go()
        if self._writing is not None:
            self._writing.addErrback(lambda failure: None)
