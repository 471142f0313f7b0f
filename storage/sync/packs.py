"""Packs: the objects that hold messages in a store.

A pack is a stream of sealed chunks, each after its length (4 bytes), cut into the blobs `blob/<id>`,
`blob/<id>.1`, ... so that no request is larger than `SEGMENT`. `summary/<id>` lists its members.

A pack that is carried over a rekey is under keys with which a thief could write it anew. Its summary is under
the present keys, and nothing is taken from it that does not match a digest.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import msgspec

from storage import generations
from storage.backends.base import Backend
from storage.errors import Damaged, NewerFormat, NotFound
from storage.mime.summary import Summary, new_digest
from storage.replica import bodies
from storage.replica.operations import Place
from storage.sealing import Sealer, decompress, store_sealer

SEGMENT = 8 << 20
PACK_SIZE, PACK_MEMBERS = 4 << 20, 1000


class Member(msgspec.Struct, array_like=True):
    message: str
    start: int
    length: int
    summary: Summary


def placing(stamp: str, pack: str, members: Sequence[Member], chosen: Iterable[Member]) -> Place:
    """The operation which says that the chosen of a pack's members are there."""
    size = max(member.start + member.length for member in members)
    return Place(stamp, pack, size, len(members), [(one.message, one.start, one.length) for one in chosen])


def segment_name(pack: str, number: int) -> str:
    return f"blob/{pack}.{number}" if number else f"blob/{pack}"


def summary_name(pack: str) -> str:
    return f"summary/{pack}"


def segments(pack: str, size: int) -> dict[str, int]:
    """The name and size of each blob of a pack."""
    return {segment_name(pack, at // SEGMENT): min(SEGMENT, size - at) for at in range(0, size, SEGMENT)}


def listed(backend: Backend, pack: str = "") -> dict[str, int]:
    """The blobs of one pack, or of all."""
    return backend.list_blobs(f"blob/{pack}") | backend.list_blobs(f"summary/{pack}")


def named(listing: Iterable[str]) -> set[str]:
    """The packs that these blobs are of."""
    return {name.partition("/")[2].partition(".")[0] for name in listing}


def finished(listing: Iterable[str]) -> set[str]:
    """The packs that have their summary, which is written last."""
    return named(name for name in listing if name.startswith("summary/"))


def is_whole(pack: str, size: int, listing: dict[str, int]) -> bool:
    return summary_name(pack) in listing and segments(pack, size).items() <= listing.items()


def _chunk_name(pack: str, message: str, index: int) -> str:
    return f"blob/{pack}/{message}/{index}"


def matches(frames: Sequence[bytes], digest: bytes | None) -> bool:
    """Whether these are a message's bytes, and cut as a range read expects them."""
    found, sizes = new_digest(), []
    with suppress(Damaged):
        for frame in frames:
            found.update(data := decompress(frame, bodies.CHUNK))
            sizes.append(len(data))
        is_cut_right = set(sizes[:-1]) <= {bodies.CHUNK} and len(sizes) == bodies.count(sum(sizes))
        return is_cut_right and found.digest() == digest
    return False


class PackWriter:
    def __init__(self, backend: Backend, sealer: Sealer, pack: str) -> None:
        self._backend, self._sealer, self.pack = backend, sealer, pack
        self._buffer = bytearray()
        self._written = 0
        self._headers = 0
        self.members: list[Member] = []

    @property
    def size(self) -> int:
        return self._written * SEGMENT + len(self._buffer)

    @property
    def is_full(self) -> bool:
        return max(self.size, self._headers // 2) >= PACK_SIZE or len(self.members) >= PACK_MEMBERS

    def add(self, message: str, summary: Summary, frames: Iterable[bytes]) -> None:
        start = self.size
        for index, frame in enumerate(frames):
            sealed = self._sealer.seal_frame(_chunk_name(self.pack, message, index), frame)
            self._buffer += len(sealed).to_bytes(4) + sealed
            if len(self._buffer) > SEGMENT:
                self._backend.put_blob(segment_name(self.pack, self._written), bytes(self._buffer[:SEGMENT]))
                del self._buffer[:SEGMENT]
                self._written += 1
        self.members.append(Member(message, start, self.size - start, summary))
        self._headers += len(summary.header)

    def finish(self) -> None:
        self._backend.put_blob(segment_name(self.pack, self._written), bytes(self._buffer))
        put_summary(self._backend, self._sealer, self.pack, self.members)


def put_summary(backend: Backend, sealer: Sealer, pack: str, members: Sequence[Member]) -> None:
    name = summary_name(pack)
    backend.put_blob(name, sealer.seal(name, members))


class PackReader:
    """Reads messages in the order they lie in, asking for no byte past `end`. Raises `Damaged`."""

    def __init__(self, backend: Backend, sealer: Sealer, pack: str, end: int = 0) -> None:
        self._backend, self._sealer, self._pack, self._end = backend, sealer, pack, end
        self._at, self._window = 0, b""
        self._missing: set[str] = set()
        self.digests: dict[str, bytes] = {}  # Of a carried pack's messages. Otherwise its summary is read.

    def _get(self, name: str, start: int = 0, length: int | None = None) -> bytes:
        if name not in self._missing:
            try:
                return self._backend.get_blob(name, start, length)
            except NotFound:
                self._missing.add(name)
        raise Damaged(f"{name} is missing")

    def members(self) -> list[Member]:
        name = summary_name(self._pack)
        members = self._sealer.open(name, self._get(name), list[Member])
        self._end = max([self._end, *(member.start + member.length for member in members)])
        if generations.origin(self._pack):
            self.digests |= {member.message: member.summary.digest for member in members}
        return members

    def holds(self, member: Member) -> bool:
        """Whether all of a member's bytes are there."""
        try:
            frames = self.frames(member.message, member.start, member.length)
            return sum(len(decompress(frame)) for frame in frames) == member.summary.size
        except Damaged:
            return False

    def _read(self, start: int, length: int) -> bytes:
        data = b""
        while len(data) < length:
            at = start + len(data)
            if not self._at <= at < self._at + len(self._window):
                number, offset = divmod(at, SEGMENT)
                name = segment_name(self._pack, number)
                self._at, self._window = at, self._get(name, offset, min(SEGMENT - offset, self._end - at))
                if not self._window:
                    raise Damaged(f"{name} is cut short")
            data += self._window[at - self._at : start + length - self._at]
        return data

    def frames(self, message: str, start: int, length: int) -> Iterator[bytes]:
        """The length comes from the log, so the store cannot drop a message's last chunks unnoticed."""
        if origin := generations.origin(self._pack):
            yield from self._checked(*origin, message, start, length)
        else:
            yield from self._opened(self._sealer, self._pack, message, start, length)

    def _checked(self, pack: str, number: int, message: str, start: int, length: int) -> list[bytes]:
        """All of a message before any is given out."""
        if message not in self.digests:
            self.members()
        sealer = store_sealer(generations.earlier(self._backend, number)[1])
        with suppress(NewerFormat):
            frames = list(self._opened(sealer, pack, message, start, length))
            if matches(frames, self.digests.get(message)):
                return frames
        raise Damaged(f"blob/{self._pack} is altered")

    def _opened(self, sealer: Sealer, pack: str, message: str, start: int, length: int) -> Iterator[bytes]:
        at, end, index = start, start + length, 0
        while at < end:
            size = int.from_bytes(self._read(at, 4))
            if at + 4 + size > end or size > SEGMENT:
                raise Damaged(f"blob/{self._pack} is altered")
            yield sealer.open_frame(_chunk_name(pack, message, index), self._read(at + 4, size))
            at, index = at + 4 + size, index + 1
