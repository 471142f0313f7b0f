"""One commit for a burst of small writes.

A commit encrypts and signs every page that has changed, which takes several times as long as an fsync. So in
a burst the transaction stays open, and each write is acknowledged once the journal has its deeds. Until the
commit, these deeds are *owed*:

- Any other write, and any snapshot, commits them first. A glance reads within the open transaction.
- Whatever else ends the transaction, be it an error, a rebuild or a crash, they are done again.
- If the disk has no room for the commit, all reads take turns within the transaction, until a write succeeds.
"""

import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec

from storage.errors import DiskFull, Invalid, NewerFormat
from storage.replica import deeds, journal, lineage
from storage.replica.database import Database, Sight
from storage.replica.deeds import Record
from storage.replica.reader import Reader
from storage.replica.sql import Connection
from storage.replica.transaction import Transaction
from storage.replica.uidindex import Mailbox

REACHED = "journal"  # In `meta`: the number of the last record that the database has.
BURST = 3  # Small writes in a row, after which the next ones share a commit.
GAP = 0.25  # Seconds between two of them, at most.
ROOM = 64 << 20  # With less free disk, a write had better learn at once whether its commit fits.
_QUIET = 0.05
_PATIENCE = 5.0
_LENT = -1  # In place of a snapshot's number.
_FULL = "the disk that holds the replica is full"


class SharingDatabase(Database):
    def __init__(self, path: Path, key: bytes) -> None:
        super().__init__(path, key)
        self._directory = path.parent
        self._file = journal.Journal(path.with_name(journal.FILE), key)
        # It guards the connection that writes while anything is owed. No long write holds it.
        self._turn = threading.RLock()
        self._depth = 0  # Reads and writes under way within the open transaction, all by one thread.
        self._owed: dict[int, Record] = {}
        self._number = self._reached = 0  # Of the last record, and of the last that is committed.
        self._last: tuple[str, Mailbox] | None = None  # See `lineage.last_change`.
        self._run, self._written = 0, 0.0
        self._resumed = self._stuck = self._sharing = self._recorded = self._used = False

    def resume(self, on_loss: Callable[[], None]) -> None:
        """Owe what a crash has left in the journal. The database must have its tables."""
        if self._resumed:
            return
        with self.reading() as db:
            reached = Reader(db).meta(REACHED) or 0
            promised = lineage.last_journaled(Reader(db), self._directory)
        found, whole = self._file.read()
        try:
            owed = {n: msgspec.msgpack.decode(found[n], type=Record) for n in sorted(found) if n > reached}
        except msgspec.DecodeError:
            raise NewerFormat("the replica's journal") from None
        last = max([reached, *found])
        if promised > last or (owed and not whole):
            on_loss()  # Now, since a commit would leave no sign of it.
        if not owed:
            self._file.rewind()
        self._number, self._reached, self._owed = last, reached, owed
        self._resumed = self._used = True

    # Writes

    @contextmanager
    def small(self) -> Iterator[Connection]:
        """Like `writing`, but within a burst the commit is left for later if the block calls `owe`."""
        with self.write_lock:
            now = time.monotonic()
            self._run, self._written = self._run + 1 if now - self._written < GAP else 1, now
            if self._stuck or not (self._owed or (self._run > BURST and self._has_room())):
                with self.writing() as db:
                    yield db
                return
            with self._taking_turn(), self._translated():
                db = self._within()
                self._sharing, self._recorded, self._depth = True, False, 1
                before = db.total_changes
                try:
                    yield db
                    if not (self._recorded and self._owed):
                        self._commit(db)
                except BaseException as error:
                    # A refusal that has changed nothing need not make the next read do the burst again.
                    if not (isinstance(error, Invalid) and self._owed and db.total_changes == before):
                        self._abort(db)
                    raise
                finally:
                    self._sharing, self._depth = False, 0

    def _has_room(self) -> bool:
        with suppress(OSError):
            return shutil.disk_usage(self._directory).free >= ROOM
        return False

    def owe(self, record: Record, last: tuple[str, Mailbox] | None) -> bool:
        """Call it last in the block of `small`, with all that the block did. Returns whether it is owed."""
        if not self._sharing:
            return False
        if record.deeds:
            self._number, self._used = self._number + 1, True
            if not self._file.add(self._number, msgspec.msgpack.encode(record)):
                return False
            self._owed[self._number] = record
        if last:
            self._last = last
            lineage.note_journaled(self._directory, last[0], self._number)
        self._recorded = True
        return True

    def settle(self) -> None:
        if self._owed:
            with self._taking_turn(), self._translated():
                if self._depth:  # A write within a read, which only a full disk has put there.
                    raise DiskFull(_FULL)
                if len(self._owed) == 1:  # Reads come between the writes, so sharing gains nothing.
                    self._run = 0
                if self._owed:
                    self._commit(self._within())

    def _open_writer(self) -> Connection:
        self.settle()
        return super()._open_writer()

    def _within(self) -> Connection:
        """The connection that writes, in a transaction that has all that is owed."""
        db = super()._open_writer()
        if not db.in_transaction:
            self._begin(db, durable=True)
            try:
                for record in self._owed.values():
                    self._redo(Transaction(db, record.now), record)
            except BaseException:
                self._abort(db)
                raise
        return db

    def _redo(self, tx: Transaction, record: Record) -> None:
        for deed in record.deeds:
            deeds.redo(tx, deed)
        self._last = lineage.last_change(tx, tx.finish()) or self._last

    def _commit(self, db: Connection) -> None:
        try:
            if self._number != self._reached:
                Transaction(db, 0).set_meta(REACHED, self._number)
            db.execute("COMMIT")
        except BaseException:
            self._abort(db)
            raise
        if self._last:
            lineage.note_progress(self._directory, *self._last)
        self._file.rewind()
        self._reached = self._number
        self._last, self._stuck, self._owed = None, False, {}

    def _abort(self, db: Connection) -> None:
        self._last = None
        if db.in_transaction:
            db.execute("ROLLBACK")

    def _take_turn(self) -> None:
        while not self._turn.acquire(timeout=_PATIENCE):
            if self._stuck:  # A long read has the turn, and may be waiting for this thread.
                raise DiskFull(_FULL)

    @contextmanager
    def _taking_turn(self) -> Iterator[None]:
        self._take_turn()
        try:
            yield
        finally:
            self._turn.release()

    # Reads

    def _borrow(self, sight: Sight) -> tuple[Connection, int]:
        if self._owed and sight in (Sight.GLANCE, Sight.SNAPSHOT):
            self._take_turn()
            try:
                if sight is Sight.SNAPSHOT and not (self._stuck or self._depth):
                    try:
                        self.settle()
                    except DiskFull:
                        self._stuck = True
                if self._owed:
                    db = self._within()
                    self._depth += 1
                    return db, _LENT
            except BaseException:
                self._turn.release()
                raise
            self._turn.release()
        return super()._borrow(sight)

    def _return(self, db: Connection, snapshot: int, keep: bool) -> None:
        if snapshot != _LENT:
            return super()._return(db, snapshot, keep)
        self._depth -= 1
        self._turn.release()

    # The files

    def tidy(self, at_once: bool = False) -> None:
        """Once a burst is over, the journal goes, so that it keeps no mail that is later expunged."""
        if self._used and (at_once or time.monotonic() - self._written > _QUIET):
            with self.write_lock, suppress(DiskFull):
                self.settle()
                self._remove()

    def _remove(self) -> None:
        with suppress(OSError):
            self._file.remove()
            (self._directory / lineage.JOURNAL_PROGRESS).unlink(missing_ok=True)
            self._used = False

    def _shrink(self) -> None:
        with self.write_lock, suppress(DiskFull), self._taking_turn():
            super()._shrink()

    def replace(self, swap: Callable[[], None]) -> None:
        with self.write_lock:
            with self._taking_turn():  # No read borrows the connection of a damaged file after this.
                if not self.damaged:
                    self.settle()
            super().replace(swap)

    def close(self) -> None:
        with self.write_lock, self._turn:
            self._file.close()
            super().close()
