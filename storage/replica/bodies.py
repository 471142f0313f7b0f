"""Message bodies in the replica: chunks of a fixed size, each a zstd frame that upload seals as it is."""

from collections.abc import Iterable, Iterator, Sequence

from storage.replica.sql import AMONG, Connection, among, insert, scalar, slices
from storage.sealing import compress, decompress

CHUNK = 256 << 10
_SHIFT = 16
_LAST = (1 << _SHIFT) - 1


def count(size: int) -> int:
    """An empty message has one chunk too."""
    return max(1, -(-size // CHUNK))


def split(data: bytes | bytearray) -> list[bytes]:
    view = memoryview(data)
    return [compress(view[at * CHUNK : (at + 1) * CHUNK]) for at in range(count(len(data)))]


def key(message: int, index: int) -> int:
    return message << _SHIFT | index


def _span(message: int, first: int = 0, last: int = _LAST) -> tuple[int, int]:
    return key(message, min(first, _LAST)), key(message, min(last, _LAST))


def put(db: Connection, chunks: Iterable[tuple[int, int, bytes]]) -> None:
    """Each chunk is a message, an index and a frame."""
    rows = [(key(message, index), frame) for message, index, frame in chunks]
    insert(db, "INSERT OR REPLACE INTO chunk", rows)


def duplicate(db: Connection, source: int, target: int) -> None:
    shift = (target - source) << _SHIFT
    db.execute(
        "INSERT OR REPLACE INTO chunk SELECT key + ?, frame FROM chunk WHERE key BETWEEN ? AND ?",
        (shift, *_span(source)),
    )


def drop(db: Connection, messages: Sequence[int]) -> None:
    db.execute(
        f"DELETE FROM chunk WHERE key IN (SELECT chunk.key FROM json_each(?) CROSS JOIN chunk"
        f" ON chunk.key BETWEEN value << {_SHIFT} AND (value << {_SHIFT}) + {_LAST})",
        (among(messages),),
    )
    db.execute(f"UPDATE message SET cached = NULL WHERE num {AMONG}", (among(messages),))


def frames(db: Connection, message: int, first: int = 0, last: int = _LAST) -> Iterator[bytes]:
    found = db.execute("SELECT frame FROM chunk WHERE key BETWEEN ? AND ?", _span(message, first, last))
    return (frame for (frame,) in found)


def read_range(db: Connection, message: int, start: int, end: int | None) -> bytes | None:
    if scalar(db, "SELECT cached FROM message WHERE num = ?", message) is None:
        return None
    if end is not None and end <= start:
        return b""
    first, last = start // CHUNK, _LAST if end is None else (end - 1) // CHUNK
    data = b"".join(map(decompress, frames(db, message, first, last)))
    return data[start - first * CHUNK : None if end is None else end - first * CHUNK]


def read_frames(db: Connection, messages: Sequence[int]) -> dict[int, list[bytes]]:
    """The frames of those messages that are cached, read in one step for many."""
    found: dict[int, list[bytes]] = {}
    for some in slices(messages, 512):
        keys, sizes, joined = db.execute(
            "SELECT group_concat(key), group_concat(length(frame)), CAST(group_concat(frame, '') AS BLOB)"
            f" FROM message CROSS JOIN chunk ON key BETWEEN num << {_SHIFT} AND (num << {_SHIFT}) + {_LAST}"
            f" WHERE num {AMONG} AND cached IS NOT NULL",
            (among(set(some).difference(found)),),
        ).fetchone()
        if keys is None:
            continue
        at = 0
        # The loop over `chunk` is the inner one and follows its key, so a message's frames come in order.
        for chunk, size in zip(map(int, keys.split(",")), map(int, sizes.split(",")), strict=True):
            found.setdefault(chunk >> _SHIFT, []).append(joined[at : at + size])
            at += size
    return found


def read_whole(db: Connection, messages: Sequence[int]) -> dict[int, bytes]:
    return {
        message: decompress(parts[0]) if len(parts) == 1 else b"".join(map(decompress, parts))
        for message, parts in read_frames(db, messages).items()
    }


def assemble(db: Connection, message: int, size: int) -> bytearray:
    """A large message, in memory only once."""
    data = bytearray(size)
    for index, frame in enumerate(frames(db, message)):
        data[index * CHUNK : (index + 1) * CHUNK] = decompress(frame)
    return data


def held(db: Connection, message: int) -> int:
    return int(scalar(db, "SELECT count(*) FROM chunk WHERE key BETWEEN ? AND ?", *_span(message)))
