"""Checkpoints in a store: the row `log/<stamp>.checkpoint`, and the blobs `checkpoint/<stamp>.<n>`.

A checkpoint replaces the batches that it covers, so it is written twice, as twins with stamps of their own.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import msgspec

from storage.backends.base import Backend
from storage.errors import Damaged, NotFound, Unavailable
from storage.log.stamps import Marks, is_stamp
from storage.log.state import Checkpoint
from storage.sealing import Sealer, compress, decompress

PARTITION = "log"
HEAD = ".checkpoint"
PREFIX = "checkpoint/"
PART_SIZE = 1 << 20


def heads(listing: Iterable[str]) -> list[str]:
    return [key[:32] for key in listing if key[32:] == HEAD and is_stamp(key[:32])]


def part_name(stamp: str, number: int) -> str:
    return f"{PREFIX}{stamp}.{number}"


def stamp_of(part: str) -> str:
    return part.removeprefix(PREFIX)[:32]


def parts_of(operations: Iterable[bytes]) -> list[bytes]:
    """The operations in parts, each compressed."""
    return [compress(msgspec.msgpack.encode(group)) for group in _grouped(operations)]


def operations_of(parts: Iterable[bytes]) -> Iterator[bytes]:
    for part in parts:
        yield from msgspec.msgpack.decode(decompress(part), type=list[bytes])


def _grouped(operations: Iterable[bytes]) -> Iterator[list[bytes]]:
    group: list[bytes] = []
    size = 0
    for operation in operations:
        group.append(operation)
        size += len(operation)
        if size >= PART_SIZE:
            yield group
            group, size = [], 0
    if group:
        yield group


class Checkpoints:
    def __init__(self, backend: Backend, sealer: Sealer) -> None:
        self._backend, self._sealer = backend, sealer

    def head(self, stamp: str) -> Checkpoint:
        """Raises `Damaged`."""
        key = stamp + HEAD
        row = self._backend.get_rows(PARTITION, [key]).get(key, b"")
        return self._sealer.open(f"{PARTITION}/{key}", row, Checkpoint)

    def part(self, stamp: str, number: int) -> list[bytes]:
        """Raises `Damaged`."""
        name = part_name(stamp, number)
        try:
            return self._sealer.open(name, self._backend.get_blob(name), list[bytes])
        except NotFound:
            raise Damaged(f"{name} is missing") from None

    def part_of_either(self, twins: Sequence[str], number: int) -> list[bytes]:
        with suppress(Damaged):
            return self.part(twins[0], number)
        return self.part(twins[-1], number)

    def parts(self, stamp: str, head: Checkpoint) -> Iterator[list[bytes]]:
        """Raises `Damaged`, after giving all the parts that can be read."""
        whole = True
        for number in range(head.parts):
            try:
                yield self.part(stamp, number)
            except Damaged:
                whole = False
        if not whole:
            raise Damaged(f"{PARTITION}/{stamp}{HEAD} has lost a part")

    def write(self, stamps: tuple[str, str], marks: Marks, seen: Marks, parts: Sequence[bytes]) -> None:
        """Write a checkpoint that holds the whole state."""
        self.put(stamps, Checkpoint(marks, seen, len(parts)), parts)

    def put(self, stamps: tuple[str, str], checkpoint: Checkpoint, parts: Sequence[bytes]) -> None:
        """Returns once both twins have been read back."""
        size = sum(map(len, parts))
        for stamp, twin in (stamps, stamps[::-1]):
            for number, frame in enumerate(parts):
                name = part_name(stamp, number)
                part = self._sealer.seal_frame(name, frame)
                self._backend.put_blob(name, part)
                if self._read_back(name) != part:
                    raise Damaged("the store did not keep a checkpoint as it was written")
            key = stamp + HEAD
            record = msgspec.structs.replace(checkpoint, twin=twin, size=size)
            head = {key: self._sealer.seal(f"{PARTITION}/{key}", record)}
            self._backend.put_rows(PARTITION, head)
            if self._backend.get_rows(PARTITION, [key]) != head:
                raise Unavailable("a new checkpoint did not read back; another device may have replaced it")

    def _read_back(self, name: str) -> bytes | None:
        try:
            return self._backend.get_blob(name)
        except NotFound:
            return None
