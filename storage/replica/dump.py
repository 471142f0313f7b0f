"""The replicated state as operations, for a checkpoint."""

from collections.abc import Iterator
from itertools import groupby

from storage.replica import flags, messages
from storage.replica.numbering import SLICE
from storage.replica.operations import (
    Add,
    Distrust,
    Entry,
    Flag,
    Folder,
    Forget,
    Operation,
    Place,
    Put,
    Remove,
)
from storage.replica.sql import Connection, column, select, slices
from storage.replica.uidindex import WAITING, load_rows


def dump(db: Connection) -> Iterator[Operation]:
    """Additions come before removals, so a moved message stays in sight while the parts are applied."""
    found = db.execute("SELECT num, id, stamp, name, use, live FROM folder").fetchall()
    folders = {row[0]: Folder(row[1], row[2], row[3], row[4], bool(row[5])) for row in found}
    yield from folders.values()
    yield from _places(db)
    for mailbox in column(db, f"SELECT id FROM mailbox ORDER BY id = {WAITING}, id"):
        yield from _entries(db, mailbox, folders)
    yield from _flag_changes(db.execute("SELECT id, flags, stamps FROM early").fetchall())
    last = ""
    while gone := column(db, f"SELECT id FROM gone WHERE id > ? ORDER BY id LIMIT {SLICE}", last):
        yield Remove(gone)
        last = max(gone)
    for row in db.execute("SELECT stamp, space, key, value FROM record"):
        yield Put(*row)


def _places(db: Connection) -> Iterator[Operation]:
    for pack, size, members, damaged in db.execute("SELECT * FROM pack").fetchall():
        stamp = max(column(db, "SELECT DISTINCT placed FROM message WHERE pack = ?", pack), default="")
        places = select(db, tuple[str, int, int], "id, start, length", "message WHERE pack = ?", pack)
        if members:
            yield Place(stamp, pack, size, members, sorted(places, key=lambda place: place[1]))
        if damaged:
            yield Distrust(pack)
    forgotten = "SELECT placed, group_concat(id) FROM message WHERE pack IS NULL AND placed != '' GROUP BY 1"
    for stamp, ids in db.execute(forgotten):
        for some in slices(ids.split(","), SLICE):
            yield Forget(stamp, list(some))


def _entries(db: Connection, mailbox: int, folders: dict[int, Folder]) -> Iterator[Operation]:
    """In UID order, which a new device then keeps."""
    for uids in slices(sorted(column(db, "SELECT uid FROM entry WHERE mailbox = ?", mailbox)), SLICE):
        rows = load_rows(db, mailbox, uids)
        ids = messages.ids(db, (row.message for row in rows))
        for folder, run in groupby(rows, key=lambda row: row.folder):
            entries = [Entry(r.id, ids[r.message], r.size, r.received, r.zone, r.saved, r.flags) for r in run]
            yield Add(folders[folder], entries)
        yield from _flag_changes([(row.id, row.flags, row.stamps) for row in rows if row.stamps])


def _flag_changes(entries: list[tuple[str, str, str]]) -> Iterator[Flag]:
    changes: dict[tuple[str, str, bool], list[str]] = {}
    for entry, text, stamps in entries:
        for change in flags.history(text, stamps):
            changes.setdefault(change, []).append(entry)
    for (stamp, flag, on), ids in changes.items():
        yield Flag(stamp, ids, [flag] if on else [], [] if on else [flag])
