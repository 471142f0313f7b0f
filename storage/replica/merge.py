"""The merge rules: applying operations to the replica, in any order and any number of times."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

from storage.log.stamps import writer_of
from storage.replica import expunged, flags, messages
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
    derived_id,
)
from storage.replica.reader import Reader
from storage.replica.sql import AMONG, among, column, insert, scalar, select
from storage.replica.transaction import Transaction
from storage.replica.uidindex import KEPT, WAITING, Row, find_rows


def apply(tx: Transaction, operations: Iterable[Operation]) -> None:
    """New entries are left waiting; `numbering.settle` shows them."""
    latest = ""
    for operation, following in pairwise([*_coalesced(operations), None]):
        match operation:
            case Folder():
                merge_folder(tx, operation)
            case Add():
                _add(tx, operation, is_move=isinstance(following, Remove))
            case Remove():
                _remove(tx, operation)
            case Flag():
                _flag(tx, operation)
            case Place():
                _place(tx, operation)
            case Forget():
                _forget(tx, operation)
            case Distrust():
                _distrust(tx, operation)
            case Put():
                tx.merge_record(operation)
        stamped = operation.folder if isinstance(operation, Add) else operation
        latest = max(latest, getattr(stamped, "stamp", ""))
    tx.observe(latest)


def _coalesced(operations: Iterable[Operation]) -> list[Operation]:
    """Runs of additions to one folder as one, since a bulk upload makes one for each message."""
    result: list[Operation] = []
    for operation in operations:
        last = result[-1] if result else None
        if isinstance(operation, Add) and isinstance(last, Add) and last.folder == operation.folder:
            last.entries += operation.entries
        else:
            result.append(operation)
    return result


def merge_folder(tx: Transaction, folder: Folder) -> int:
    tx.db.execute(
        "INSERT INTO folder (id, stamp, name, use, live) VALUES (?, ?, ?, ?, ?) ON CONFLICT (id) DO UPDATE"
        " SET (stamp, name, use, live) = (excluded.stamp, excluded.name, excluded.use, excluded.live)"
        " WHERE excluded.stamp > stamp",
        (folder.id, folder.stamp, folder.name, folder.use, folder.live),
    )
    num: int = scalar(tx.db, "SELECT num FROM folder WHERE id = ?", folder.id)
    return num


def _not_gone(tx: Transaction, ids: Iterable[str]) -> set[str]:
    wanted = set(ids)
    return wanted.difference(column(tx.db, f"SELECT id FROM gone WHERE id {AMONG}", among(wanted)))


def _early(tx: Transaction, ids: Iterable[str]) -> dict[str, tuple[str, str]]:
    found = select(tx.db, tuple[str, str, str], "id, flags, stamps", f"early WHERE id {AMONG}", among(ids))
    return {entry: (text, stamps) for entry, text, stamps in found}


def _add(tx: Transaction, add: Add, is_move: bool) -> None:
    folder = merge_folder(tx, add.folder)
    numbers = messages.numbers(tx.db, [entry.message for entry in add.entries])
    messages.reprieve(tx.db, numbers.values())
    alive = _not_gone(tx, (entry.id for entry in add.entries))
    entries: dict[str, Entry] = {}
    for entry in add.entries:
        if entry.id in alive and (first := entries.setdefault(entry.id, entry)) is not entry:
            first.flags = flags.start_with(first.flags, "", entry.flags)
    # Two devices that do the same thing make the same entry. It starts with the flags of both.
    for mailbox, rows in find_rows(tx.db, entries).items():
        for row in rows:
            offered = entries.pop(row.id).flags
            if (
                offered != row.flags
                and (both := flags.start_with(row.flags, row.stamps, offered)) != row.flags
            ):
                tx.index.reflag(mailbox, [row], both, row.stamps)
    early, rows = _early(tx, entries), []
    for e in entries.values():
        text, stamps = e.flags, ""
        if e.id in early:
            text, stamps = flags.start_with(*early[e.id], e.flags), early[e.id][1]
        rows.append(
            Row(0, 0, e.id, folder, numbers[e.message], e.size, e.received, e.zone, e.saved, text, stamps)
        )
    tx.db.execute(f"DELETE FROM early WHERE id {AMONG}", (among(early),))
    late = late_flags(tx, add.folder, rows)
    tx.index.place(WAITING, rows)
    # A device of level 1 copies flags without their stamps. Seen through a checkpoint, a flag that it had
    # cleared would look like one that it had not heard of.
    if late and (is_move or tx.level() > 1):
        for flag in late:
            perform(tx, flag)


def late_flags(tx: Reader, folder: Folder, new: Sequence[Row]) -> list[Flag]:
    """What this device did to entries that another moved or copied without knowing, addressed to the copies.

    Each change keeps its stamp, so later ones still outrank it. \\Deleted does not follow: mail wins.
    """
    writer, copies = tx.meta("writer"), f"entry INDEXED BY entry_by_message WHERE message {AMONG}"
    swept = "mailbox IN (SELECT mailbox FROM sweep)"
    query = f"SELECT message FROM {copies} AND (instr(stamps, ?) OR {swept})"
    if not (ours := column(tx.db, query, among(row.message for row in new), writer)):
        return []
    held: dict[int, list[tuple[str, str, str]]] = {}
    for rows in find_rows(tx.db, column(tx.db, f"SELECT id FROM {copies}", among(ours))).values():
        for row in rows:
            held.setdefault(row.message, []).append((row.id, row.flags, row.stamps))
    missed: dict[tuple[str, str, bool], list[str]] = {}
    for row in new:
        sources = held.get(row.message, [])
        if len(sources) > 1:
            sources = [source for source in sources if derived_id(source[0], folder.id) == row.id]
        for stamp, flag, on in (change for source in sources for change in flags.history(*source[1:])):
            is_news = flags.change(row.flags, row.stamps, stamp, [flag], [])[1] != row.stamps
            if is_news and writer_of(stamp) == writer and flag.lower() != flags.DELETED.lower():
                missed.setdefault((stamp, flag, on), []).append(row.id)
    return [Flag(stamp, ids, [flag] * on, [flag] * (not on)) for (stamp, flag, on), ids in missed.items()]


def bury(tx: Transaction, ids: Sequence[str]) -> int:
    """Record that entries are gone. Returns for how many that is news."""
    statement = "INSERT OR IGNORE INTO gone SELECT value FROM json_each(?) ORDER BY value"
    return tx.db.execute(statement, (among(ids),)).rowcount


def _remove(tx: Transaction, remove: Remove) -> None:
    unseen = bury(tx, remove.entries)
    for mailbox, rows in find_rows(tx.db, remove.entries).items():
        tx.index.take(mailbox, rows)
        unseen -= len(rows)
        if remove.expunged is None and tx.level() == 1:
            kept = scalar(tx.db, "SELECT num FROM folder WHERE mailbox = ?", KEPT)
            expunged.infer(tx.db, tx.now, [row for row in rows if row.folder != kept])
    if deleted := remove.expunged:
        folder = merge_folder(tx, deleted.folder)
        nums = messages.numbers(tx.db, [entry.message for entry in deleted.entries])
        were = [
            Row(0, 0, e.id, folder, nums[e.message], e.size, e.received, e.zone, 0, e.flags, "")
            for e in deleted.entries
        ]
        expunged.note(tx.db, deleted.time, were)
    if unseen:
        tx.db.execute(f"DELETE FROM early WHERE id {AMONG}", (among(remove.entries),))
        # An entry came and went without our seeing it. It may have revived any doomed message for a while,
        # long enough for a device that has already agreed to the message's end to copy it.
        tx.db.execute("UPDATE doomed SET asked = 0 WHERE asked")


def alike(rows: Iterable[Row]) -> Iterable[list[Row]]:
    """Rows grouped by their flags and stamps, so that the rule runs once for each group."""
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        groups.setdefault((row.flags, row.stamps), []).append(row)
    return groups.values()


def _flag(tx: Transaction, flag: Flag) -> None:
    unknown = set(flag.entries)
    for mailbox, rows in find_rows(tx.db, flag.entries).items():
        unknown.difference_update(row.id for row in rows)
        for group in alike(rows):
            before = group[0].flags, group[0].stamps
            if (after := flags.change(*before, flag.stamp, flag.on, flag.off)) != before:
                tx.index.reflag(mailbox, group, *after)
    if unknown:
        ahead = _not_gone(tx, unknown)
        early = _early(tx, ahead)
        changed = [(e, *flags.change(*early.get(e, ("", "")), flag.stamp, flag.on, flag.off)) for e in ahead]
        insert(tx.db, "INSERT OR REPLACE INTO early", changed)


def _locate(tx: Transaction, rows: Sequence[tuple[str, str, str | None, int | None, int | None]]) -> None:
    insert(
        tx.db,
        "INSERT INTO message (id, placed, pack, start, length)",
        rows,
        "ON CONFLICT (id) DO UPDATE SET (placed, pack, start, length) ="
        " (excluded.placed, excluded.pack, excluded.start, excluded.length) WHERE excluded.placed > placed",
    )


def _place(tx: Transaction, place: Place) -> None:
    tx.db.execute(
        "INSERT INTO pack VALUES (?1, ?2, ?3, 0) ON CONFLICT DO UPDATE SET size = ?2, members = ?3",
        (place.pack, place.size, place.members),
    )
    _locate(
        tx, [(message, place.stamp, place.pack, start, length) for message, start, length in place.places]
    )


def _forget(tx: Transaction, forget: Forget) -> None:
    _locate(tx, [(message, forget.stamp, None, None, None) for message in forget.messages])
    nowhere = f"SELECT num FROM message WHERE id {AMONG} AND pack IS NULL"
    tx.db.execute(f"DELETE FROM expunged WHERE message IN ({nowhere})", (among(forget.messages),))


def _distrust(tx: Transaction, distrust: Distrust) -> None:
    tx.db.execute(
        "INSERT INTO pack VALUES (?, 0, 0, 1) ON CONFLICT DO UPDATE SET damaged = 1", (distrust.pack,)
    )


def perform(tx: Transaction, operation: Operation, first: bool = False) -> None:
    """Apply an operation of this device's own, and queue it."""
    tx.emit(operation, first=first)
    apply(tx, [operation])
