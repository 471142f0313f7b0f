"""Reading many messages' rows in few SQL steps, with a bound on what is in memory at once."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import TypeVar

import zstandard

from storage.mime.parts import Part, decode_parts
from storage.replica.listing import blob_column
from storage.replica.reader import Reader
from storage.replica.sql import AMONG, Connection, among, select, slices
from storage.sealing import decompress
from storage.search.text import Read

T = TypeVar("T")
_ROWS = 512
_BYTES = 2 << 20
_SMALL = 4096  # Bytes of a frame.
_IN_BULK = "multi_decompress_to_buffer" in zstandard.backend_features


def batches(sized: Iterable[tuple[T, int]], limit: int = _BYTES, most: int = 0) -> Iterator[list[T]]:
    """Groups of (message, size) within `limit`, and `most` in number if given. A larger one goes alone."""
    batch: list[T] = []
    total = 0
    for message, size in sized:
        if batch and (total + size > limit or len(batch) == most):
            yield batch
            batch, total = [], 0
        batch.append(message)
        total += size
    if batch:
        yield batch


def blobs(db: Connection, table: str, name: str, messages: Sequence[int]) -> Iterator[tuple[int, bytes]]:
    source = f"{table} WHERE message {AMONG}"
    for some in slices(messages, _ROWS):
        for batch in batches(select(db, tuple[int, int], f"message, length({name})", source, among(some))):
            yield from blob_column(db, table, name, batch).items()


def texts(db: Connection, messages: Sequence[int]) -> Iterator[tuple[Sequence[int], Sequence[bytes]]]:
    """The indexed texts of a few thousand messages at most, some at a time."""
    small = blob_column(db, "search_text", "frame", messages, _SMALL)
    for nums, frames in [(list(small), list(small.values()))] if small else ():
        if _IN_BULK and sum(map(zstandard.frame_content_size, frames)) <= 16 * _BYTES:
            # A call for each frame would give up the GIL each time, and wait for it beside any busy thread.
            opened = zstandard.ZstdDecompressor().multi_decompress_to_buffer([*frames])
            yield nums, [opened[at].tobytes() for at in range(len(nums))]
        else:
            yield from (([num], [decompress(frame)]) for num, frame in small.items())
    large = [num for num in messages if num not in small] if len(small) < len(messages) else []
    yield from (([num], [decompress(frame)]) for num, frame in blobs(db, "search_text", "frame", large))


def roots(db: Connection, messages: Sequence[int]) -> dict[int, Part]:
    return {num: decode_parts(parts) for num, parts in blobs(db, "summary", "parts", messages)}


def cached_messages(reader: Reader, messages: Sequence[int]) -> Iterator[tuple[int, Part, Read]]:
    """Those whose bodies are on this device. A large one is read by ranges, and never whole."""
    source = f"summary CROSS JOIN message ON num = summary.message WHERE summary.message {AMONG}"
    for some in slices(messages, _ROWS):
        sized = select(reader.db, tuple[int, int], "num, size", source + " AND cached NOT NULL", among(some))
        for batch in batches(sized):
            trees = roots(reader.db, batch)
            whole = reader.bodies([num for num, root in trees.items() if root.end <= _BYTES])
            for num, root in trees.items():
                yield num, root, partial(_slice, whole[num]) if num in whole else partial(_range, reader, num)


def _slice(data: bytes, start: int, end: int) -> bytes:
    return data[start:end]


def _range(reader: Reader, message: int, start: int, end: int) -> bytes:
    data = reader.content(message, start, end)
    assert data is not None, "the snapshot said that the body is cached"
    return data
