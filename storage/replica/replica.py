"""The replica as a whole: opening it, transactions, and its face towards the log."""

import os
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

from storage import files
from storage.errors import DiskFull, Locked, ReplicaDamaged
from storage.log.state import Ledger
from storage.replica import (
    founding,
    lineage,
    merge,
    numbering,
    outline,
    places,
    pushed,
    schema,
    strays,
    verbatim,
)
from storage.replica.database import Sight
from storage.replica.dump import dump
from storage.replica.operations import Add, decode, encode
from storage.replica.reader import Reader
from storage.replica.rebuild import Rebuild
from storage.replica.sharing import SharingDatabase
from storage.replica.sql import AMONG, Connection, among, scalar
from storage.replica.transaction import Commit
from storage.replica.upkeep import Upkeep, after_upgrade
from storage.replica.writer import Writer

P = ParamSpec("P")
T = TypeVar("T")
FILE = "replica.db"
_SLACK = 256 << 10  # Free space that is not worth giving back, since new mail will fill it.


class Replica:
    """Any thread may use it. `on_commit` is called in commit order, by the thread that committed."""

    def __init__(self, directory: Path, key: bytes, now: Callable[[], float] = time.time) -> None:
        self.now = now
        self.on_commit: Callable[[Commit], None] = lambda commit: None
        self.on_damage: Callable[[], None] = lambda: None
        self.was_rebuilt = False  # For whoever tells the user, who then clears it.
        self._directory, self._key = directory, key
        self._path, self._next = directory / FILE, directory / f"{FILE}.next"
        self._trusted = True
        self._swap()
        self._database = SharingDatabase(self._path, key)
        self.bodies, self.upkeep = self._database.bodies, Upkeep(self._database, self.writing)
        self._database.on_damage = self.bodies.on_damage = lambda: self.on_damage()
        try:
            self.mending(self._open)
        except BaseException:
            self._database.close()
            raise

    def _open(self) -> None:
        self._check_log()
        with self.reading() as reader:
            new = schema.is_new(reader.db)
            current = schema.is_current(reader.db)
            original = not new and lineage.is_original(reader, self._directory)
        try:
            with self.writing() as tx:
                if new:
                    schema.create(tx.db)
                    founding.begin(tx)
                schema.extend(tx.db)
                if not new and not current:
                    after_upgrade(tx)
                numbering.replace_oversized(tx)
                if not new and not original:
                    lineage.renew(tx)
                if not original:
                    lineage.retire_predecessors(tx, self._directory)
                    strays.note_unnamed(tx.db)
                witness = lineage.new_witness(tx, self._directory)
            lineage.dismiss_witnesses(self._directory, but=witness)
        except DiskFull:
            if not (original and current):  # Otherwise mail stays readable on a full disk.
                raise
        self._database.resume(on_loss=self._give_up_uids)
        with suppress(DiskFull):
            self._database.settle()  # Here, where damage that it meets is mended.

    def _give_up_uids(self) -> None:
        """The journal has lost a record, and clients know UIDs that would be given out again."""
        self._become_another(renew=True)
        self.was_rebuilt = True

    def _become_another(self, renew: bool) -> None:
        with self.writing() as tx:
            if renew:
                lineage.renew(tx)
                strays.note_unnamed(tx.db)
            lineage.retire_predecessors(tx, self._directory)
            witness = lineage.new_witness(tx, self._directory)
        lineage.dismiss_witnesses(self._directory, but=witness)

    def _check_log(self) -> None:
        """After a crash, SQLite drops the write-ahead log from its first bad bit on, and says nothing."""
        log = Path(f"{self._path}-wal")
        if self.was_rebuilt or not (log.exists() and log.stat().st_size):
            return
        self._trusted = False
        if not self._path.stat().st_size:
            raise self._database.note_damage()
        with self._database.reading(Sight.APART) as db:
            if lineage.is_behind(None if schema.is_new(db) else Reader(db), self._directory):
                raise self._database.note_damage()
        self._trusted = True

    def close(self, bound_for: Path | None = None) -> None:
        """A replica that is then moved to the directory `bound_for` is no copy there."""
        with self._database.write_lock:
            try:
                with suppress(DiskFull, ReplicaDamaged):
                    with self.writing() as tx:
                        witness = lineage.new_witness(tx, bound_for or self._directory)
                    lineage.dismiss_witnesses(self._directory, but=witness)
                    self._database.tidy(at_once=True)
            finally:
                self._key = b""
                self.bodies.close()
                self._database.close()

    # Damage, and the size of the file

    @property
    def damaged(self) -> bool:
        return self._database.damaged or self.bodies.damaged

    def check(self) -> None:
        """Raises `ReplicaDamaged`."""
        self._database.check()
        if self.upkeep.unsound():
            raise self.bodies.note_damage()

    def mending(self, work: Callable[[], T]) -> T:
        """Only for use before there is an engine, whose `mend` must be called from then on."""
        try:
            return work()
        except ReplicaDamaged:
            self.mend()
            return work()

    def mend(self) -> None:
        with self._database.write_lock:
            if self._database.damaged:
                self._rebuild(self._path.stat().st_size + _SLACK)
                self.was_rebuilt = True
        if self.bodies.damaged:
            self.upkeep.mend()
            self.was_rebuilt = True

    def _rebuild(self, room: int) -> None:
        """The old file is kept, unless it is certain to hold nothing that is needed."""
        if not self._key:
            raise Locked("the account is locked")
        draft = self._directory / f"{FILE}.new"
        files.remove_database(draft)
        if shutil.disk_usage(self._directory).free < room:
            raise DiskFull(
                f"rebuilding this device's copy of the account needs {(room >> 20) + 1} MiB of free disk"
            )
        try:
            rebuild = Rebuild(self._path, self._key, self.now(), self._trusted, self.bodies)
            rebuild.write(draft)
        except BaseException:
            files.remove_database(draft)
            raise

        def swap() -> None:
            os.rename(draft, self._next)
            self._swap(keep_old=not rebuild.whole)

        self._database.replace(swap)
        self._trusted = True
        # A copy keeps its witness, so that one which was restored from a backup is still known for that.
        if rebuild.anew:
            self._become_another(renew=False)
        with self.reading() as reader:
            shown = reader.mailboxes()
        self.on_commit(Commit(shown, set(), set(), queued=True, anew=True))

    def _swap(self, keep_old: bool = True) -> None:
        """A new file gets its name only when it is finished, so one that a crash left is taken too."""
        if self._next.exists():
            aside = files.unused(self._path, "damaged")
            files.swap_database(self._path, self._next, aside)
            if not keep_old:
                files.remove_database(aside)

    def resize_cache(self, size: int) -> int:
        """Set how many bytes of pages the connection that writes keeps. Returns how many it kept."""
        with self._database.writing(durable=False) as db:
            before = -int(scalar(db, "PRAGMA cache_size")) << 10
            db.execute(f"PRAGMA cache_size = -{size >> 10:d}")
        return before

    def tidy(self) -> None:
        """Remove the files that are of no more use."""
        self._database.tidy()
        self.upkeep.tidy()

    def shrink(self) -> None:
        """Give the space of evicted and expunged mail back to the file system."""
        self.tidy()
        free, used, in_place = self._database.slack()
        if free > max(_SLACK, used // 8) and in_place:
            self._database.give_back()
        elif free > max(_SLACK, used // 2) and shutil.disk_usage(self._directory).free > 3 * used:
            with self._database.write_lock:  # A replica of level 1 can only be copied, and that once.
                self._database.settle()
                self._rebuild(used)

    # Transactions

    @contextmanager
    def reading(self, sight: Sight = Sight.SNAPSHOT) -> Iterator[Reader]:
        with self._database.reading(sight) as db:
            yield Reader(db)

    def read(self, work: Callable[[Reader], T], sight: Sight) -> T:
        return self._database.run(lambda db: work(Reader(db)), sight)

    def query(self, work: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        return self._database.query(work, *args, **kwargs)

    @contextmanager
    def writing(self, durable: bool = True, small: bool = False) -> Iterator[Writer]:
        """A `small` one is brief, and durable. It may share its commit: see `sharing`."""
        database = self._database
        with database.write_lock:
            with database.small() if small else database.writing(durable) as db:
                yield (tx := Writer(db, self.now()))
                record, commit = tx.as_record(), tx.finish()
                last = lineage.last_change(tx, commit)
                is_owed = record is not None and database.owe(record, last)
            if last and durable and not is_owed:
                lineage.note_progress(self._directory, *last)
            self.on_commit(commit)

    @contextmanager
    def unless_busy(self) -> Iterator[bool]:
        """Whether no other thread is writing. If so, none begins within the block."""
        free = self._database.write_lock.acquire(blocking=False)
        try:
            yield free
        finally:
            if free:
                self._database.write_lock.release()

    # The rest is `storage.log.state.State`.

    def ledger(self) -> Ledger:
        with self.reading() as reader:
            return lineage.load_ledger(reader)

    def stamp(self) -> str:
        with self.writing() as tx:
            return tx.stamp()

    def merge(self, groups: Sequence[bytes], ledger: Ledger) -> None:
        decoded = [decode(group) for group in groups]
        with self.writing() as tx:
            tx.observe(max([*ledger.claimed.values(), *ledger.checkpoints], default=""))
            lineage.save_ledger(tx, ledger)
            for group, known in zip(groups, decoded, strict=True):
                verbatim.keep(tx.db, group, known)
            if decoded:
                merge.apply(tx, [operation for known in decoded for operation in known])
                numbering.settle(tx)

    def queue_end(self) -> int:
        return int(self.query(scalar, "SELECT max(coalesce(max(position), 0), 0) FROM queue"))

    def queue_before(self, unsent: set[int], end: int) -> int:
        """The last position, up to `end`, before any entry of these messages."""
        with self.reading() as reader:
            for position, group in reader.db.execute("SELECT * FROM queue WHERE position <= ?", (end,)):
                adds = (one for one in decode(group) if isinstance(one, Add))
                named = places.by_id(reader.db, (entry.message for add in adds for entry in add.entries))
                if any(one.num in unsent for one in named):
                    return max(int(position) - 1, 0)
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
            if ledger.unsent:
                pushed.keep(tx.db, ledger.unsent)
            lineage.save_ledger(tx, ledger)

    def dump(self) -> Iterator[bytes]:
        with self.reading() as reader:
            for operation in dump(reader.db):
                yield encode([operation])
            yield from verbatim.dump(reader.db)

    def outline(self) -> Iterator[bytes]:
        with self.reading() as reader:
            yield from outline.dump(reader.db)

    def bulk(self) -> Iterator[bytes]:
        with self.reading() as reader:
            yield from (encode([operation]) for operation in dump(reader.db) if not outline.has(operation))
            yield from (group for group in verbatim.dump(reader.db) if not outline.has(decode(group)[0]))

    def sift(self, groups: Sequence[bytes]) -> list[bytes]:
        with self.reading() as reader:
            return list(outline.sift(reader.db, groups))

    def renew(self) -> None:
        with self.writing() as tx:
            lineage.renew(tx)
