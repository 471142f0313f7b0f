"""Entries that a user removed, remembered for as long as their messages are, so that they can come back."""

from collections.abc import Iterator, Sequence
from itertools import chain, groupby, islice

import msgspec

from storage.replica import messages
from storage.replica.messages import UNUSED
from storage.replica.numbering import SLICE
from storage.replica.operations import Entry, Expunged, Folder, Remove, sent_copy_id
from storage.replica.sql import AMONG, Connection, among, column, insert, scalar, select
from storage.replica.uidindex import Row

PAGE = 10_000


class Removed(msgspec.Struct, array_like=True):
    time: int
    folder: str  # Its id.
    received: int
    id: str
    message: int
    size: int
    zone: int
    flags: str


def note(db: Connection, time: float, rows: Sequence[Row]) -> None:
    values = [(r.id, r.folder, r.message, r.size, r.received, r.zone, r.flags, int(time)) for r in rows]
    insert(db, "INSERT INTO expunged", values, "ON CONFLICT DO UPDATE SET time = max(time, excluded.time)")


def infer(db: Connection, time: float, rows: Sequence[Row]) -> None:
    """A device of level 1 does not say why it removes an entry. One that was a message's last was deleted."""
    last = f"num {AMONG} AND {UNUSED} AND NOT EXISTS (SELECT 1 FROM expunged WHERE expunged.message = num)"
    ids = messages.ids(
        db, column(db, f"SELECT num FROM message WHERE {last}", among(r.message for r in rows))
    )
    note(db, time, [row for row in rows if row.message in ids and row.id != sent_copy_id(ids[row.message])])


def since(db: Connection, time: float = 0) -> list[Removed]:
    return _found(db, "time >= ?", int(time))


def _found(db: Connection, condition: str, *parameters: int) -> list[Removed]:
    """Those whose messages are still to be had, by time and then in the order they had come."""
    columns = "time, folder.id, received, expunged.id, message, size, zone, flags"
    source = (
        "expunged CROSS JOIN message ON message.num = message CROSS JOIN folder ON folder.num = folder"
        f" WHERE {condition} AND (pack NOT NULL OR cached NOT NULL)"
    )
    found = select(db, Removed, columns, source, *parameters)
    return sorted(found, key=lambda one: (one.time, one.folder, one.received, one.message))


def prune(db: Connection, before: float) -> None:
    """A message that is in another folder too is never collected, so age alone must end these."""
    used = "EXISTS (SELECT 1 FROM entry WHERE entry.message = expunged.message)"
    db.execute(f"DELETE FROM expunged WHERE time < ? AND {used}", (before,))


def _pages(db: Connection) -> Iterator[list[Removed]]:
    """There may be a million."""
    page = "SELECT message FROM expunged WHERE message > ? ORDER BY message LIMIT ?"
    after = 0
    while last := scalar(db, f"SELECT max(message) FROM ({page})", after, PAGE):
        yield _found(db, "message > ? AND message <= ?", after, last)
        after = last


def dump(db: Connection, folders: dict[str, Folder]) -> Iterator[Remove]:
    for (time, folder), run in groupby(chain.from_iterable(_pages(db)), lambda one: (one.time, one.folder)):
        while some := list(islice(run, SLICE)):
            ids = messages.ids(db, (one.message for one in some))
            entries = [Entry(r.id, ids[r.message], r.size, r.received, r.zone, 0, r.flags) for r in some]
            yield Remove([one.id for one in some], Expunged(time, folders[folder], entries))
