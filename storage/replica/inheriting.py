"""Giving a new replica the part of the one that it replaces, so that mail clients notice nothing."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from msgspec.structs import replace

from storage.replica import folders, lineage, merge, messages, numbering, places, stages
from storage.replica.numbering import SLICE
from storage.replica.operations import Flag
from storage.replica.reader import Reader
from storage.replica.sql import AMONG, Connection, among, column, insert, select, slices
from storage.replica.transaction import Transaction
from storage.replica.uidindex import KEPT, WAITING, Mailbox, Row, find_rows, load_rows


def take_writer(tx: Transaction, old: Reader) -> None:
    """The new replica has written nothing yet."""
    ledger = lineage.load_ledger(tx)
    ledger.writer = old.meta("writer")
    tx.set_meta("writer", ledger.writer)
    lineage.save_ledger(tx, ledger)


def late_flags(tx: Reader, old: Reader) -> Iterator[Flag]:
    """What the old replica would have sent on hearing of the moves and copies that it has missed."""
    by_num = folders.known(tx.db)
    for uids in slices(tx.uids(WAITING), SLICE):
        rows = load_rows(tx.db, WAITING, uids)
        known = old.known_entries([row.id for row in rows])
        ids = messages.ids(tx.db, (row.message for row in rows if row.id not in known))
        nums = {one.id: one.num for one in places.by_id(old.db, ids.values())}
        new = [
            replace(row, message=nums[ids[row.message]])
            for row in rows
            if row.id not in known and ids[row.message] in nums
        ]
        for folder, run in groupby(new, key=lambda row: row.folder):
            yield from merge.late_flags(old, by_num[folder], list(run))


def take_numbering(tx: Transaction, old: Reader) -> None:
    """The new replica has every summary, and no mailboxes yet. Entries that the old one lacks come last."""
    before = old.mailboxes()
    for box in before.values():
        tx.index.create(box.id, box.name, box.use)
        made = tx.index.touch(box.id)
        made.uidnext, made.modseq, made.keywords = box.uidnext, box.modseq + 1, box.keywords
    for folder, mailbox in old.db.execute("SELECT id, mailbox FROM folder WHERE mailbox > ?", (KEPT,)):
        tx.db.execute("UPDATE folder SET mailbox = ? WHERE id = ?", (mailbox, folder))
    for mailbox, first in old.first_recent().items():
        tx.db.execute("UPDATE mailbox SET recent = ? WHERE id = ?", (first, mailbox))
    if validity := old.meta("validity"):
        tx.set_meta("validity", validity)
        stages.enter(tx, stages.Stage.WHOLE)
        numbering.arrange(tx)
        numbering.announce(tx)
    for mailbox in before.keys() & tx.mailboxes().keys():
        _take_uids(tx, old, before[mailbox])
    numbering.settle(tx)


def _take_uids(tx: Transaction, old: Reader, was: Mailbox) -> None:
    box, housed = (
        tx.index.touch(was.id),
        set(column(tx.db, "SELECT num FROM folder WHERE mailbox = ?", was.id)),
    )
    vanished = old.db.execute("SELECT * FROM vanished WHERE mailbox = ?", (was.id,))
    while rows := vanished.fetchmany(SLICE):
        insert(tx.db, "INSERT INTO vanished", rows)
    for uids in slices(sorted(old.uids(was.id)), SLICE):
        shown = load_rows(old.db, was.id, uids)
        waiting = [
            row
            for row in find_rows(tx.db, (row.id for row in shown)).get(WAITING, ())
            if row.folder in housed
        ]
        uid_of = dict(zip(_identities(old.db, shown), uids, strict=True))
        pairs = zip(_identities(tx.db, waiting), waiting, strict=True)
        kept = dict(sorted((uid_of[identity], row) for identity, row in pairs if identity in uid_of))
        tx.index.take(WAITING, list(kept.values()))
        for _, run in groupby(enumerate(kept), key=lambda pair: pair[1] - pair[0]):
            consecutive = [uid for _, uid in run]
            box.uidnext = consecutive[0]
            tx.index.place(was.id, [kept[uid] for uid in consecutive])
        insert(tx.db, "INSERT INTO vanished", [(was.id, box.modseq, uid) for uid in uids if uid not in kept])
    box.uidnext = was.uidnext


def _identities(db: Connection, rows: Sequence[Row]) -> list[tuple[object, ...]]:
    """All that a UID promises never changes."""
    source = f"summary JOIN message ON num = summary.message WHERE num {AMONG}"
    found = select(
        db, tuple[int, str, str], "num, id, hex(digest)", source, among(row.message for row in rows)
    )
    messages = {num: (message, digest) for num, message, digest in found}
    return [(row.id, messages.get(row.message, object()), row.size, row.received, row.zone) for row in rows]
