"""Message bodies in the replica, in chunks of a fixed size.

A small body is one zstd frame in the table `chunk`, and any other is a file that the table
`bodyfile` names. The first release kept all in `chunk`, from where `upkeep` moves the large ones.
"""

from collections.abc import Iterable, Iterator, Sequence

import msgspec

from storage.replica.bodyfiles import BodyFile, BodyFolder, NewFile
from storage.replica.sql import AMONG, Connection, among, column, insert, scalar, select, slices
from storage.sealing import compress, decompress

CHUNK = 256 << 10
SMALL = 48 << 10  # Up to here a frame costs the database less than a file's own fsync would.
_SHIFT = 16
_LAST = (1 << _SHIFT) - 1

Body = list[bytes] | BodyFile  # The first is zstd frames.
Piece = bytes | bytearray


def count(size: int) -> int:
    """An empty message has one chunk too."""
    return max(1, -(-size // CHUNK))


def split(data: bytes | bytearray) -> list[bytes]:
    view = memoryview(data)
    return [compress(view[at * CHUNK : (at + 1) * CHUNK]) for at in range(count(len(data)))]


def is_small(frames: Sequence[bytes]) -> bool:
    return len(frames) == 1 and len(frames[0]) <= SMALL


def write(file: NewFile, data: bytes | bytearray, last: bool) -> None:
    """Unless they are the `last`, the bytes must be whole chunks."""
    with memoryview(data) as view:
        for at in range(0, max(len(data), 1), CHUNK):
            file.add(bytes(view[at : at + CHUNK]), last and at + CHUNK >= len(data))


def _is_mostly_encoded(data: bytes | bytearray) -> bool:
    """Too large for a row, as far as can be told without compressing it. Base64 has no spaces."""
    return len(data) > 2 * SMALL and data.find(b" ", len(data) // 4, -1024) < 0


def from_bytes(folder: BodyFolder, data: bytes | bytearray) -> Body:
    if len(data) <= CHUNK and not _is_mostly_encoded(data) and is_small(frames := split(data)):
        return frames
    write(file := NewFile(folder), data, last=True)
    return file.finish()


def from_frames(folder: BodyFolder, frames: Iterable[bytes]) -> Body:
    rest = iter(frames)
    frame, following = next(rest), next(rest, None)
    if following is None and is_small([frame]):
        return [frame]
    file = NewFile(folder)
    while following is not None:
        file.add(decompress(frame), last=False)
        frame, following = following, next(rest, None)
    file.add(decompress(frame), last=True)
    return file.finish()


def chunks(body: Body, first: int = 0, last: int = _LAST) -> Iterator[Piece]:
    return map(decompress, body[first : last + 1]) if isinstance(body, list) else body.chunks(first, last)


def joined(pieces: Iterable[Piece]) -> bytearray:
    """A large message, in memory only once."""
    data = bytearray()
    for piece in pieces:
        data += piece
    return data


def part(body: Body, start: int, end: int) -> bytes:
    return _cut(chunks(body, start // CHUNK, (end - 1) // CHUNK), start, end) if start < end else b""


def _cut(pieces: Iterable[Piece], start: int, end: int | None) -> bytes:
    """The pieces begin with the chunk that holds `start`."""
    before = start - start % CHUNK
    return b"".join(pieces)[start - before : None if end is None else end - before]


# In the database


def key(message: int, index: int) -> int:
    return message << _SHIFT | index


def _span(message: int, first: int = 0, last: int = _LAST) -> tuple[int, int]:
    return key(message, min(first, _LAST)), key(message, min(last, _LAST))


def put(db: Connection, found: Iterable[tuple[int, Body]]) -> None:
    """For messages that have no body here."""
    rows: list[tuple[int, bytes]] = []
    files: list[tuple[int, str, str]] = []
    for message, body in found:
        if isinstance(body, list):
            rows += [(key(message, index), frame) for index, frame in enumerate(body)]
        else:
            files.append((message, body.name, among(body.ends)))
    insert(db, "INSERT OR REPLACE INTO chunk", rows)
    insert(db, "INSERT OR REPLACE INTO bodyfile", files)


def drop_frames(db: Connection, messages: Sequence[int]) -> None:
    db.execute(
        f"DELETE FROM chunk WHERE key IN (SELECT chunk.key FROM json_each(?) CROSS JOIN chunk"
        f" ON chunk.key BETWEEN value << {_SHIFT} AND (value << {_SHIFT}) + {_LAST})",
        (among(messages),),
    )


def drop(db: Connection, messages: Sequence[int]) -> None:
    listed = among(messages)
    drop_frames(db, messages)
    db.bodies.suspects += column(db, f"SELECT name FROM bodyfile WHERE message {AMONG}", listed)
    db.execute(f"DELETE FROM bodyfile WHERE message {AMONG}", (listed,))
    db.execute(f"UPDATE message SET cached = NULL WHERE num {AMONG}", (listed,))


def in_files(db: Connection, messages: Iterable[int] | None = None) -> dict[int, BodyFile]:
    """Of these messages, or of all."""
    source, listed = (
        ("bodyfile", []) if messages is None else (f"bodyfile WHERE message {AMONG}", [among(messages)])
    )
    found = select(db, tuple[int, str, list[int]], "message, name, json(ends)", source, *listed)
    return {message: BodyFile(db.bodies, name, ends) for message, name, ends in found}


def in_file(db: Connection, message: int) -> BodyFile | None:
    row = db.execute("SELECT name, ends FROM bodyfile WHERE message = ?", (message,)).fetchone()
    return None if row is None else named(db, *row)


def named(db: Connection, name: str, ends: str) -> BodyFile:
    """From the columns of its row."""
    return BodyFile(db.bodies, name, msgspec.json.decode(ends))


def _rows(db: Connection, message: int, first: int, last: int) -> Iterator[bytes]:
    found = db.execute("SELECT frame FROM chunk WHERE key BETWEEN ? AND ?", _span(message, first, last))
    return (frame for (frame,) in found)


def frames(db: Connection, message: int, first: int = 0, last: int = _LAST) -> Iterator[bytes]:
    """As zstd frames."""
    return file.frames(first, last) if (file := in_file(db, message)) else _rows(db, message, first, last)


def read(db: Connection, message: int, first: int = 0, last: int = _LAST) -> Iterator[Piece]:
    if file := in_file(db, message):
        return file.chunks(first, last)
    return map(decompress, _rows(db, message, first, last))


def read_range(db: Connection, message: int, start: int, end: int | None) -> bytes | None:
    if scalar(db, "SELECT cached FROM message WHERE num = ?", message) is None:
        return None
    if end is not None and end <= start:
        return b""
    return _cut(read(db, message, start // CHUNK, _LAST if end is None else (end - 1) // CHUNK), start, end)


def in_rows(db: Connection, messages: Sequence[int]) -> dict[int, list[bytes]]:
    """The frames of those messages that the database itself holds, read in one step for many."""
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


def located(db: Connection, messages: Sequence[int]) -> dict[int, Body]:
    """Of those messages that are cached."""
    found: dict[int, Body] = {**in_rows(db, messages)}
    if rest := [message for message in messages if message not in found]:
        found.update(in_files(db, rest))
    return found


def read_frames(db: Connection, messages: Sequence[int]) -> dict[int, list[bytes]]:
    found = located(db, messages).items()
    return {message: body if isinstance(body, list) else list(body.frames()) for message, body in found}


def read_whole(db: Connection, messages: Sequence[int]) -> dict[int, bytes]:
    return {message: b"".join(chunks(body)) for message, body in located(db, messages).items()}


def held(db: Connection, message: int) -> bool:
    in_chunk = scalar(db, "SELECT 1 FROM chunk WHERE key BETWEEN ? AND ?", *_span(message))
    return bool(in_chunk or in_file(db, message))
