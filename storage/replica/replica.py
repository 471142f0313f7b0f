"""The replica as a whole: opening it, transactions, and its face towards the log."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

from storage.errors import DiskFull
from storage.log.state import Ledger
from storage.replica import lineage, merge, messages, numbering, operations, schema
from storage.replica.database import Database
from storage.replica.dump import dump
from storage.replica.operations import FIRST_FOLDERS, KEPT_FOLDER, Put
from storage.replica.reader import SUBSCRIPTIONS, Reader
from storage.replica.sql import AMONG, Connection, among, scalar
from storage.replica.transaction import Commit, Transaction
from storage.replica.uidindex import KEPT, WAITING
from storage.replica.writer import Writer

P = ParamSpec("P")
T = TypeVar("T")
FILE = "replica.db"


class Replica:
    """Any thread may use it. `on_commit` is called in commit order, by the thread that committed."""

    def __init__(self, directory: Path, key: bytes, now: Callable[[], float] = time.time) -> None:
        self.now = now
        self.on_commit: Callable[[Commit], None] = lambda commit: None
        self._directory = directory
        self._database = Database(directory / FILE, key)
        try:
            self._open()
        except BaseException:
            self._database.close()
            raise

    def _open(self) -> None:
        with self.reading() as reader:
            new = schema.is_new(reader.db)
            original = not new and lineage.is_original(reader, self._directory)
        try:
            with self.writing() as tx:
                if new:
                    _begin(tx)
                elif not original:
                    lineage.renew(tx)
                if not original:
                    lineage.retire_predecessors(tx, self._directory)
                messages.unstage(tx.db)
                witness = lineage.new_witness(tx, self._directory)
            lineage.dismiss_witnesses(self._directory, but=witness)
        except DiskFull:
            if not original:  # Otherwise mail stays readable on a full disk.
                raise

    def close(self) -> None:
        with self._database.write_lock:
            try:
                with suppress(DiskFull):
                    with self.writing() as tx:
                        witness = lineage.new_witness(tx, self._directory)
                    lineage.dismiss_witnesses(self._directory, but=witness)
            finally:
                self._database.close()

    @contextmanager
    def reading(self) -> Iterator[Reader]:
        with self._database.reading() as db:
            yield Reader(db)

    def query(self, work: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        with self._database.reading() as db:
            return work(db, *args, **kwargs)

    @contextmanager
    def writing(self, durable: bool = True) -> Iterator[Writer]:
        with self._database.write_lock:
            with self._database.writing(durable) as db:
                tx = Writer(db, self.now())
                yield tx
                commit = tx.finish()
                writer = tx.meta("writer") if commit.mailboxes else None
            if writer and durable:
                lineage.note_progress(self._directory, writer, commit.mailboxes[max(commit.mailboxes)])
            self.on_commit(commit)

    # The rest is `storage.log.state.State`.

    def ledger(self) -> Ledger:
        with self.reading() as reader:
            return lineage.load_ledger(reader)

    def stamp(self) -> str:
        with self.writing() as tx:
            return tx.stamp()

    def merge(self, groups: Sequence[bytes], ledger: Ledger) -> None:
        decoded = [operation for group in groups for operation in operations.decode(group)]
        with self.writing() as tx:
            tx.observe(max([*ledger.claimed.values(), *ledger.checkpoints], default=""))
            lineage.save_ledger(tx, ledger)
            if decoded:
                merge.apply(tx, decoded)
                numbering.settle(tx)

    def queue_end(self) -> int:
        with self.reading() as reader:
            end: int = scalar(reader.db, "SELECT max(coalesce(max(position), 0), 0) FROM queue")
            return end

    def queued(self, end: int, size: int) -> dict[int, bytes]:
        found: dict[int, bytes] = {}
        with self.reading() as reader:
            for position, group in reader.db.execute("SELECT * FROM queue WHERE position <= ?", (end,)):
                size -= len(group) + 5
                if found and size < 0:
                    break
                found[position] = group
        return found

    def dequeue(self, positions: Sequence[int], ledger: Ledger) -> None:
        with self.writing() as tx:
            tx.db.execute(f"DELETE FROM queue WHERE position {AMONG}", (among(positions),))
            lineage.save_ledger(tx, ledger)

    def dump(self) -> Iterator[bytes]:
        with self.reading() as reader:
            for operation in dump(reader.db):
                yield operations.encode([operation])

    def renew(self) -> None:
        with self.writing() as tx:
            lineage.renew(tx)


def _begin(tx: Transaction) -> None:
    schema.create(tx.db)
    tx.set_meta("clock", "")
    lineage.save_ledger(tx, Ledger(lineage.new_writer(tx)))
    tx.index.create(WAITING, "", "")
    tx.index.create(KEPT, "", "")
    kept = merge.merge_folder(tx, KEPT_FOLDER)
    tx.db.execute("UPDATE folder SET mailbox = ? WHERE num = ?", (KEPT, kept))
    merge.apply(tx, FIRST_FOLDERS)
    merge.apply(tx, [Put("", SUBSCRIPTIONS, folder.name, b"") for folder in FIRST_FOLDERS])
