"""Reading many messages' rows in few SQL steps, with a bound on what is in memory at once."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import msgspec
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
_FOR_TWO = 1024  # Frames, which take some milliseconds: enough to pay for a second thread.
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


class Texts(msgspec.Struct):
    """The indexed texts of some messages, end to end, so that one search passes over all that lack a word."""

    messages: Sequence[int]
    joined: bytes
    bounds: Sequence[int]

    @classmethod
    def of(cls, message: int, text: bytes) -> "Texts":
        return cls([message], text, [0, len(text)])

    def having(self, word: bytes) -> Iterator[tuple[int, bytes]]:
        joined, bounds, end, after = self.joined, self.bounds, 0, 0
        while end < len(joined) and (at := joined.find(word, end)) >= 0:
            after = after + 1 if at < bounds[after + 1] else bisect_right(bounds, at, after)
            end = bounds[after]
            yield self.messages[after - 1], joined[bounds[after - 1] : end]


def texts(db: Connection, messages: Sequence[int]) -> Iterator[Texts]:
    """Of a few thousand messages at most, which are ascending and different."""
    is_dense = messages[-1] - messages[0] < len(messages)
    which, *given = ("BETWEEN ? AND ?", messages[0], messages[-1]) if is_dense else (AMONG, among(messages))
    *listed, joined = db.execute(
        "SELECT json_group_array(message), json_group_array(length(frame)),"
        " CAST(group_concat(frame, '') AS BLOB)"
        f" FROM search_text WHERE message {which} AND length(frame) <= {_SMALL}",
        given,
    ).fetchone()
    small, lengths = map(msgspec.json.decode, listed)
    frames = [joined[start:end] for start, end in pairwise(accumulate(lengths, initial=0))]
    bounds = list(accumulate(map(zstandard.frame_content_size, frames), initial=0))
    if _IN_BULK and 0 < bounds[-1] <= 8 * _BYTES:
        # A call for each frame would give up the GIL each time, and wait for it beside any busy thread.
        threads = 2 if len(frames) >= _FOR_TWO else 0
        opened: Any = zstandard.ZstdDecompressor().multi_decompress_to_buffer(frames, threads=threads)
        yield Texts(small, b"".join(map(opened.__getitem__, range(len(frames)))), bounds)
    else:
        yield from map(Texts.of, small, map(decompress, frames))
    if len(small) < len(messages):
        for message, frame in blobs(db, "search_text", "frame", sorted(set(messages).difference(small))):
            yield Texts.of(message, decompress(frame))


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
