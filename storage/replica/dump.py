"""The replicated state as operations, for a checkpoint."""

from collections.abc import Iterator
from itertools import groupby

from storage.replica import expunged, flags, folders, messages
from storage.replica.numbering import SLICE
from storage.replica.operations import Add, Distrust, Entry, Folder, Forget, Operation, Place, Put, Remove
from storage.replica.reader import Reader
from storage.replica.sql import Connection, column, select, slices
from storage.replica.uidindex import WAITING, load_rows


def dump(db: Connection) -> Iterator[Operation]:
    """Additions come before removals, so a moved message stays in sight while the parts are applied."""
    by_num = folders.known(db)
    yield from by_num.values()
    yield from _places(db)
    for mailbox in column(db, f"SELECT id FROM mailbox ORDER BY id = {WAITING}, id"):
        yield from _entries(db, mailbox, by_num)
    yield from flags.changes(db.execute("SELECT id, flags, stamps FROM early").fetchall())
    yield from expunged.dump(db, {folder.id: folder for folder in by_num.values()})
    last = ""
    while gone := column(db, f"SELECT id FROM gone WHERE id > ? ORDER BY id LIMIT {SLICE}", last):
        yield Remove(gone)
        last = max(gone)
    for row in db.execute("SELECT stamp, space, key, value FROM record"):
        yield Put(*row)


def _places(db: Connection) -> Iterator[Operation]:
    for pack, size, members, damaged in db.execute("SELECT * FROM pack").fetchall():
        columns = "placed, start, id, length"
        found = sorted(select(db, tuple[str, int, str, int], columns, "message WHERE pack = ?", pack))
        for stamp, run in groupby(found, key=lambda place: place[0]):
            yield Place(stamp, pack, size, members, [(message, at, length) for _, at, message, length in run])
        if members and not found:
            yield Place("", pack, size, members, [])
        if damaged:
            yield Distrust(pack)
    forgotten = "SELECT placed, group_concat(id) FROM message WHERE pack IS NULL AND placed != '' GROUP BY 1"
    for stamp, ids in db.execute(forgotten):
        for some in slices(ids.split(","), SLICE):
            yield Forget(stamp, list(some))


def _entries(db: Connection, mailbox: int, by_num: dict[int, Folder]) -> Iterator[Operation]:
    """In UID order, which a new device then keeps."""
    for uids in slices(Reader(db).ordered_uids(mailbox), SLICE):
        rows = load_rows(db, mailbox, uids)
        ids = messages.ids(db, (row.message for row in rows))
        for folder, run in groupby(rows, key=lambda row: row.folder):
            entries = [Entry(r.id, ids[r.message], r.size, r.received, r.zone, r.saved, r.flags) for r in run]
            yield Add(by_num[folder], entries)
        yield from flags.changes((row.id, row.flags, row.stamps) for row in rows if row.stamps)
