"""Rows of the `message` table: how a message's summary and body come and go."""

from collections.abc import Iterable, Sequence

import msgspec

from storage.errors import Invalid
from storage.mime.summary import Summary, summarise
from storage.replica import bodies, summaries
from storage.replica.operations import random_id
from storage.replica.sql import AMONG, Connection, among, column, scalar, select
from storage.sealing import decompress
from storage.search import tables

UNUSED = "NOT EXISTS (SELECT 1 FROM entry WHERE entry.message = message.num)"
EXPUNGED = "EXISTS (SELECT 1 FROM expunged WHERE expunged.message = message.num)"


class Draft(msgspec.Struct):
    """A message that is scanned and compressed, and in no folder yet."""

    id: str
    summary: Summary
    frames: list[bytes]
    staged: int | None = None  # The row that holds the frames of a large message.


def prepare(data: bytes | bytearray) -> Draft:
    return Draft(random_id(), summarise(data), bodies.split(data))


def from_frames(message: str, frames: list[bytes]) -> Draft:
    data = bytearray()
    for frame in frames:
        data += decompress(frame)
    return Draft(message, summarise(data), frames)


def stage(db: Connection) -> int:
    return int(scalar(db, "INSERT INTO message (id) VALUES (NULL) RETURNING num"))


def unstage(db: Connection, num: int | None = None) -> None:
    """Drop a large message that was never filed, or all of them."""
    left = column(db, "SELECT num FROM message WHERE id IS NULL AND (?1 IS NULL OR num = ?1)", num)
    if left:
        bodies.drop(db, left)
        db.execute(f"DELETE FROM message WHERE num {AMONG}", (among(left),))


def store(db: Connection, message: str, draft: Draft, now: float) -> int:
    """Make the draft's summary and body those of `message`. Returns its number."""
    row = db.execute("SELECT num, described, cached FROM message WHERE id = ?", (message,)).fetchone()
    if row is not None:
        num: int = row[0]
        reprieve(db, [num])
        db.execute("UPDATE message SET described = 1, cached = ? WHERE num = ?", (int(now), num))
    elif draft.staged is not None and _adopt(db, draft.staged, message, now):
        num = draft.staged
    else:
        statement = "INSERT INTO message (id, described, cached) VALUES (?, 1, ?)"
        num = db.execute(statement, (message, int(now))).lastrowid or 0
    if row is None or not row[1]:
        summaries.put(db, [(num, draft.summary)])
    if row is None or row[2] is None:
        if draft.staged is None:
            bodies.put(db, [(num, at, frame) for at, frame in enumerate(draft.frames)])
        elif next(bodies.frames(db, draft.staged, 0, 0), None) is None:
            raise Invalid("the message was discarded before it was filed")
        elif draft.staged != num:
            bodies.duplicate(db, draft.staged, num)
    return num


def _adopt(db: Connection, staged: int, message: str, now: float) -> bool:
    statement = "UPDATE message SET id = ?, described = 1, cached = ? WHERE num = ? AND id IS NULL"
    return db.execute(statement, (message, int(now), staged)).rowcount == 1


def numbers(db: Connection, ids: Sequence[str]) -> dict[str, int]:
    """This device's numbers for messages, which need not be known yet."""
    listed = among(dict.fromkeys(ids))
    db.execute(
        "INSERT INTO message (id) SELECT value FROM json_each(?) AS new"
        " WHERE NOT EXISTS (SELECT 1 FROM message WHERE message.id = new.value)",
        (listed,),
    )
    return dict(select(db, tuple[str, int], "id, num", f"message WHERE id {AMONG}", listed))


def ids(db: Connection, nums: Iterable[int]) -> dict[int, str]:
    return dict(select(db, tuple[int, str], "num, id", f"message WHERE num {AMONG}", among(nums)))


def describe(db: Connection, found: Sequence[tuple[int, Summary]]) -> None:
    listed = among(num for num, _ in found)
    wanted = set(column(db, f"SELECT num FROM message WHERE num {AMONG} AND NOT described", listed))
    summaries.put(db, [pair for pair in found if pair[0] in wanted])
    db.execute(f"UPDATE message SET described = 1 WHERE num {AMONG}", (among(wanted),))


def reprieve(db: Connection, nums: Iterable[int]) -> None:
    db.execute(f"DELETE FROM doomed WHERE message {AMONG}", (among(nums),))


def erase_unused(db: Connection) -> None:
    """Drop all that is held of messages that are neither in a folder, nor in the store, nor on their way.

    One that was expunged before its upload still goes to the store, so that it can be brought back.
    """
    held = (
        f"pack IS NULL AND (described OR cached NOT NULL) AND {UNUSED} AND NOT (placed = '' AND {EXPUNGED})"
    )
    erase(db, column(db, f"SELECT num FROM message WHERE {held}"))


def erase(db: Connection, nums: Sequence[int]) -> None:
    if nums:
        tables.drop(db, nums)
        summaries.drop(db, nums)
        bodies.drop(db, nums)
        reprieve(db, nums)
        db.execute(f"UPDATE message SET described = 0 WHERE num {AMONG}", (among(nums),))


def unfiled(db: Connection, nums: Iterable[int]) -> list[int]:
    """Those that are in no folder, and that no user is known to have expunged."""
    return column(
        db, f"SELECT num FROM message WHERE num {AMONG} AND {UNUSED} AND NOT {EXPUNGED}", among(nums)
    )
