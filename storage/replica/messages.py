"""Rows of the `message` table: how a message's summary and body come and go."""

from collections.abc import Iterable, Mapping, Sequence

import msgspec

from storage.mime.summary import Summary, summarise
from storage.replica import bodies, summaries
from storage.replica.bodyfiles import BodyFile, BodyFolder
from storage.replica.operations import random_id
from storage.replica.sql import AMONG, Connection, among, column, insert, select
from storage.search import tables

UNUSED = "NOT EXISTS (SELECT 1 FROM entry WHERE entry.message = message.num)"
EXPUNGED = "EXISTS (SELECT 1 FROM expunged WHERE expunged.message = message.num)"


class Draft(msgspec.Struct):
    """A message that is scanned and compressed, and in no folder yet."""

    id: str
    summary: Summary
    frames: list[bytes]
    staged: BodyFile | None = None  # In place of the frames, for a large message.

    @property
    def body(self) -> bodies.Body:
        return self.staged or self.frames


def drafted(summary: Summary, body: bodies.Body, message: str = "") -> Draft:
    frames, file = (body, None) if isinstance(body, list) else ([], body)
    return Draft(message or random_id(), summary, frames, file)


def prepare(data: bytes | bytearray, folder: BodyFolder | None = None) -> Draft:
    """With the replica's `folder`, a large body is written now, and so outside the transaction."""
    return drafted(summarise(data), bodies.split(data) if folder is None else bodies.from_bytes(folder, data))


def from_body(message: str, body: bodies.Body) -> Draft:
    return drafted(summarise(bodies.joined(bodies.chunks(body))), body, message)


def from_frames(message: str, frames: list[bytes]) -> Draft:
    return from_body(message, frames)


def store(db: Connection, message: str, draft: Draft, now: float) -> int:
    """Make the draft's summary and body those of `message`. Returns its number."""
    row = db.execute("SELECT num, described, cached FROM message WHERE id = ?", (message,)).fetchone()
    if row is not None:
        num: int = row[0]
        reprieve(db, [num])
        db.execute("UPDATE message SET described = 1, cached = ? WHERE num = ?", (int(now), num))
    else:
        statement = "INSERT INTO message (id, described, cached) VALUES (?, 1, ?)"
        num = db.execute(statement, (message, int(now))).lastrowid or 0
    if row is None or not row[1]:
        summaries.put(db, [(num, draft.summary)])
    if row is None or row[2] is None:
        bodies.put(db, [(num, _own_body(db.bodies, draft))])
    return num


def store_all(db: Connection, drafts: Mapping[str, Draft], now: float) -> dict[str, int]:
    """Like `store` for each, in a few statements for all that are new."""
    if len(drafts) == 1:
        return {message: store(db, message, draft, now) for message, draft in drafts.items()}
    known = column(db, f"SELECT id FROM message WHERE id {AMONG}", among(drafts))
    nums = {message: store(db, message, drafts[message], now) for message in known}
    new = [message for message in drafts if message not in nums]
    insert(db, "INSERT INTO message (id, described, cached)", [(message, 1, int(now)) for message in new])
    nums |= numbers(db, new)
    summaries.put(db, [(nums[message], drafts[message].summary) for message in new])
    bodies.put(db, [(nums[message], _own_body(db.bodies, drafts[message])) for message in new])
    return nums


def _own_body(folder: BodyFolder, draft: Draft) -> bodies.Body:
    if draft.staged is None:
        return bodies.from_frames(folder, draft.frames)
    # A draft may have been made for another replica.
    return (
        draft.staged if draft.staged.folder is folder else bodies.from_frames(folder, draft.staged.frames())
    )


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


def described(db: Connection) -> list[int]:
    return column(db, "SELECT num FROM message WHERE described")


def cache(db: Connection, found: dict[int, bodies.Body], now: float) -> None:
    """Take the bodies of those messages that still want one."""
    wanted = column(
        db, f"SELECT num FROM message WHERE num {AMONG} AND described AND cached IS NULL", among(found)
    )
    bodies.put(db, [(num, found[num]) for num in wanted])
    db.execute(f"UPDATE message SET cached = ? WHERE num {AMONG}", (int(now), among(wanted)))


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
