"""Work that clients' commands leave for later: folding sweeps, and saving the columns of large mailboxes."""

import time
from collections.abc import Callable
from contextlib import suppress

from storage.errors import DiskFull
from storage.replica import columns, derived
from storage.replica.replica import Replica
from storage.replica.sql import Connection, column, select
from storage.replica.uidindex import KEPT

LARGE = 10_000  # Messages. The rows of fewer are read in about 10 ms.
_STEP = 2000  # Entries, which take about 25 ms of the write lock.


def run(replica: Replica, check: Callable[[], None] = lambda: None) -> None:
    """Afterwards the queue holds every change of flags that was made before the call."""
    _save_columns(replica)
    for mailbox, modseq in replica.query(select, tuple[int, int], "mailbox, modseq", "sweep"):
        while True:
            check()
            with replica.writing(durable=False) as tx:
                if not tx.index.fold_some(mailbox, modseq, _STEP):
                    break
            time.sleep(0.001)  # A lock is not handed to whoever has waited longest.
            # While a sweep is whole it is quick to catch up with.
            _save_columns(replica)


def _is_stale(db: Connection, mailbox: int) -> bool:
    most = LARGE // 2
    return columns.changes(db, mailbox, derived.modseq(db, mailbox, derived.COLUMNS), most) > most


def _save_columns(replica: Replica) -> None:
    large = f"SELECT id FROM mailbox WHERE id > {KEPT} AND messages >= {LARGE}"
    shrunk = f"SELECT mailbox FROM derived WHERE name = ? AND mailbox NOT IN ({large})"
    for mailbox in replica.query(column, shrunk, derived.COLUMNS):
        with suppress(DiskFull), replica.writing(durable=False) as tx:
            derived.drop(tx.db, mailbox)
    for mailbox in replica.query(column, large):
        with replica.reading() as reader:
            if mailbox not in reader.mailboxes() or not _is_stale(reader.db, mailbox):
                continue
            index = columns.load(reader.db, mailbox)
        packed = index.pack()
        with suppress(DiskFull), replica.writing(durable=False) as tx:
            derived.put(tx.db, mailbox, derived.COLUMNS, index.modseq, packed)
