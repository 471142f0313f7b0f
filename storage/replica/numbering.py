"""From replicated folders to this device's mailboxes, and from waiting entries to UIDs."""

from array import array
from collections.abc import Sequence

import msgspec

from storage.replica import schema, stages
from storage.replica.levels import RETIRED
from storage.replica.sql import AMONG, Connection, among, column, scalar, select, slices
from storage.replica.stages import Stage
from storage.replica.transaction import Transaction
from storage.replica.uidindex import KEPT, WAITING, Row, load_rows

SLICE = 2000
_NUMBERING = "numbering"
_OBTAINABLE = "(described OR pack NOT NULL)"  # A summary, that is.
_MAX_VALIDITY = (1 << 32) - 1  # RFC 9051, section 2.3.1.1.
_LATEST_CLOCK = 15 << 28  # A clock past 2097 is wrong, and would leave too few values after it.
_LEAST_LEAP = 1 << 16


class _Folder(msgspec.Struct, array_like=True):
    num: int
    name: str
    use: str
    mailbox: int | None
    shown: int


def arrange(tx: Transaction, behind: bool = False) -> None:
    """Give each name in use one mailbox. A mailbox keeps its id through a rename.

    The replica is `behind` if clients may know of mail that it lacks.
    """
    folders = select(
        tx.db,
        _Folder,
        f"""num, name, use, mailbox, live OR num IN (SELECT folder FROM entry WHERE mailbox = {WAITING})
            OR EXISTS (SELECT 1 FROM entry WHERE entry.mailbox = folder.mailbox AND entry.folder = num)""",
        f"folder WHERE mailbox IS NOT {KEPT}",
    )
    by_name: dict[str, list[_Folder]] = {}
    for folder in sorted(folders, key=lambda folder: folder.num):
        if folder.shown:
            by_name.setdefault(folder.name, []).append(folder)
    present = tx.mailboxes()
    # A name keeps its mailbox if one of its folders is there. Otherwise it takes one over, or a new one.
    chosen = {
        name: folder.mailbox
        for name, group in by_name.items()
        for folder in group
        if folder.mailbox is not None and present[folder.mailbox].name == name
    }
    spare = set(present).difference(chosen.values())
    for name, group in by_name.items():
        use = " ".join(sorted({word for folder in group for word in folder.use.split()}))
        if name not in chosen:
            chosen[name] = next((f.mailbox for f in group if f.mailbox in spare), None) or _create(
                tx, name, use, behind
            )
            spare.discard(chosen[name])
        before = present.get(chosen[name])
        if before and (before.name, before.use) != (name, use):
            box = tx.index.touch(before.id)
            box.name, box.use = name, use
    for folder in folders:
        _rehouse(tx, folder.num, folder.mailbox, chosen[folder.name] if folder.shown else None)
    for mailbox in spare:
        tx.index.drop(mailbox)


def _create(tx: Transaction, name: str, use: str, behind: bool) -> int:
    """A replica must not repeat the values of one before it, which may have had more than it recorded.

    So its first value, and any that follows a retired replica's, leaps by an amount of its own.
    """
    writer, own, records = tx.meta("writer"), tx.meta("validity") or KEPT, tx.records(_NUMBERING)
    is_first, retired = writer not in records, tx.records(RETIRED)
    earlier = [int(value) for key, value in records.items() if is_first or key in retired]
    last = max(value for value in (KEPT, own, *earlier) if value < _MAX_VALIDITY)
    mailbox: int = max(int(tx.now) if tx.now < _LATEST_CLOCK else 0, last + 1)
    if last > KEPT and (is_first or last != own):
        mailbox += int(writer[:4], 16)
    tx.set_meta("validity", mailbox)
    tx.index.create(mailbox, name, use)
    if behind or stages.of(tx) < Stage.WHOLE or tx.meta(stages.PARTIAL):
        # mbsync overlooks a new UIDVALIDITY if 20 messages have the UIDs that it knows them by, and then
        # deletes its copies of all that are missing. So a mailbox that has yet to fill starts elsewhere.
        tx.index.touch(mailbox).uidnext = _LEAST_LEAP + int(writer[4:10], 16)
    announce(tx)
    return mailbox


def announce(tx: Transaction) -> None:
    """Leave a trace in the log. A copy of this replica from before now will find it, and start afresh."""
    tx.put_record(_NUMBERING, tx.meta("writer"), b"%d" % tx.meta("validity"))


def _rehouse(tx: Transaction, folder: int, old: int | None, new: int | None) -> None:
    if old == new:
        return
    tx.db.execute("UPDATE folder SET mailbox = ? WHERE num = ?", (new, folder))
    if old is not None:
        _renumber(
            tx,
            old,
            column(tx.db, "SELECT uid FROM entry WHERE mailbox = ? AND folder = ?", old, folder),
            WAITING,
        )


def _renumber(tx: Transaction, source: int, uids: list[int], target: int) -> None:
    for some in slices(sorted(uids), SLICE):
        rows = load_rows(tx.db, source, some)
        tx.index.take(source, rows)
        tx.index.place(target, rows)


def is_due(db: Connection) -> bool:
    query = f"SELECT 1 FROM entry JOIN message ON num = message WHERE mailbox = {WAITING} AND described"
    return bool(scalar(db, query))


def lacks_summaries(db: Connection) -> bool:
    query = f"SELECT 1 FROM entry JOIN message ON num = message WHERE mailbox = {WAITING} AND NOT described"
    return bool(scalar(db, query))


def settle(tx: Transaction) -> None:
    """Bring the mailboxes up to date, and number the entries that can now be shown, oldest first."""
    if (stage := stages.of(tx)) >= Stage.READ:
        arrange(tx)
    if stage < Stage.LISTED:
        return
    showable = "described" if stage is Stage.WHOLE else _OBTAINABLE
    ready: dict[int, list[int]] = {}
    for mailbox, uid in select(
        tx.db,
        tuple[int, int],
        "folder.mailbox, uid",
        "entry CROSS JOIN message ON message.num = entry.message"
        f" CROSS JOIN folder ON folder.num = entry.folder WHERE entry.mailbox = {WAITING} AND {showable}",
    ):
        ready.setdefault(mailbox, []).append(uid)
    for mailbox, uids in ready.items():
        _renumber(tx, WAITING, uids, mailbox)
    if ready:
        announce(tx)


def waiting_by_date(db: Connection) -> "array[int]":
    """The entries that a new replica can show ahead of their summaries, by their UIDs while they wait."""
    source = f"entry CROSS JOIN message ON num = message WHERE mailbox = {WAITING} AND {_OBTAINABLE}"
    found, uids = db.execute(f"SELECT uid FROM {source} ORDER BY received, uid"), array("I")
    while rows := found.fetchmany(SLICE):
        uids.extend(uid for (uid,) in rows)
    return uids


def show(tx: Transaction, waiting: Sequence[int]) -> None:
    """Number these entries, in this order."""
    homes = dict(select(tx.db, tuple[int, int], "num, mailbox", "folder WHERE mailbox NOT NULL"))
    for some in slices(waiting, SLICE):
        rows = {row.uid: row for row in load_rows(tx.db, WAITING, some)}
        tx.index.take(WAITING, list(rows.values()))
        by_mailbox: dict[int, list[Row]] = {}
        for row in filter(None, map(rows.get, some)):
            by_mailbox.setdefault(homes[row.folder], []).append(row)
        for mailbox, housed in by_mailbox.items():
            tx.index.place(mailbox, housed)
    announce(tx)


def hide(tx: Transaction, messages: list[int]) -> None:
    """Take entries out of sight until their messages have summaries again."""
    shown = f"entry WHERE message {AMONG} AND mailbox > {KEPT}"
    by_mailbox: dict[int, list[int]] = {}
    for mailbox, uid in select(tx.db, tuple[int, int], "mailbox, uid", shown, among(messages)):
        by_mailbox.setdefault(mailbox, []).append(uid)
    for mailbox, uids in by_mailbox.items():
        _renumber(tx, mailbox, uids, WAITING)


def replace_oversized(tx: Transaction) -> None:
    """A replica of level 1 took a wrong clock at its word, and may have values that IMAP cannot carry."""
    if (tx.meta("validity") or 0) > _MAX_VALIDITY:
        mailboxes = tx.mailboxes()
        tx.set_meta("validity", max([KEPT, *(box for box in mailboxes if box <= _MAX_VALIDITY)]))
        start_afresh(tx, [box for box in mailboxes if box > _MAX_VALIDITY])


def start_afresh(tx: Transaction, mailboxes: list[int]) -> None:
    """Give mailboxes new UIDVALIDITY values, and their entries new UIDs. A login waits for this."""
    with schema.unindexed(tx.db, "entry"):
        for old in map(tx.mailbox, mailboxes):
            new = _create(tx, old.name, old.use, behind=True)
            tx.index.hand_over(old.id, new)
            tx.db.execute("UPDATE folder SET mailbox = ? WHERE mailbox = ?", (new, old.id))
    settle(tx)
