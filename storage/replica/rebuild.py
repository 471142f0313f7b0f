"""Making a new replica from a damaged one, without the store.

If all the tables of the account's state can be read, they are copied and clients notice nothing: bodies,
summaries and the search index can be had again. Otherwise the new replica is a new device, which starts from
every row that is left, sends them all in case they were unsent, and reads the log from its beginning.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cached_property, partial
from itertools import groupby
from operator import methodcaller
from pathlib import Path
from typing import Any, TypeVar

from sqlcipher3 import dbapi2

from storage.errors import NotFound, ReplicaDamaged
from storage.mime.summary import Summary, summarise
from storage.replica import (
    bodies,
    flags,
    founding,
    journal,
    lineage,
    merge,
    messages,
    numbering,
    operations,
    recovered,
    schema,
    stages,
    strays,
    summaries,
    sweeps,
    upkeep,
)
from storage.replica.bodyfiles import BodyFile, BodyFolder
from storage.replica.database import Database, connect
from storage.replica.numbering import SLICE
from storage.replica.operations import Add, Entry, Expunged, Flag, Folder, Operation, Put, Remove, random_id
from storage.replica.reader import Reader
from storage.replica.remains import Remains
from storage.replica.sql import Connection, column, insert, select, slices
from storage.replica.stages import Stage
from storage.replica.transaction import Transaction
from storage.replica.uidindex import Row
from storage.search import tables

T = TypeVar("T")

_ID = re.compile("[0-9a-f]{32}")
_SPARE_NUMBERS = 1 << 10  # Work under way may hold the number of a message whose row is lost.


class Rebuild:
    def __init__(self, path: Path, key: bytes, now: float, trusted: bool, folder: BodyFolder) -> None:
        """Unless the old file is `trusted`, what SQLCipher reads of it is not the last that was written."""
        self._path, self._key, self._now, self._trusted = path, key, now, trusted
        self._folder, self._stack = folder, ExitStack()
        self._old: Connection | None = None
        self.whole = True  # Whether the old file holds nothing that the new one and the store lack.
        self.anew = False  # Whether the new one is a new device.

    def write(self, target: Path) -> None:
        with self._stack:
            self._stack.callback(self._disconnect)
            with self._writing(target) as tx:
                schema.create(tx.db)
            with self._writing(target) as tx:
                present = self._read(lambda old: column(old, "SELECT name FROM sqlite_master")) or []
                state = [table for table in schema.STATE if table in present]
                if self._trusted and "entry" in state and self._copy(tx.db, state):
                    self._copy_the_rest(tx, "bodyfile" in present)
                else:
                    self.whole, self.anew = False, True
                    self._start_over(tx)

    @contextmanager
    def _writing(self, target: Path) -> Iterator[Transaction]:
        # A write-ahead log would hold everything a second time, and a full disk could leave it there.
        with (
            closing(Database(target, self._key, "DELETE", self._folder)) as database,
            database.writing() as db,
        ):
            yield (tx := Transaction(db, self._now))
            tx.finish()

    @cached_property
    def _remains(self) -> Remains:
        return self._stack.enter_context(closing(Remains(self._path, self._key)))

    def _read(self, work: Callable[[Connection], T]) -> T | None:
        """None if the old file fails. After that a connection is of no more use."""
        if not self._path.stat().st_size:  # To open it would delete its write-ahead log.
            return None
        try:
            if self._old is None:
                # The pragma opens a file that is shorter than its header says.
                self._old = connect(
                    self._path, self._key, 2048, "PRAGMA writable_schema = ON", read_only=True
                )
            return work(self._old)
        except (dbapi2.Error, MemoryError):
            self._disconnect()
            return None

    def _disconnect(self) -> None:
        if self._old is not None:
            self._old.close()
            self._old = None

    def _copy(self, db: Connection, names: Sequence[str]) -> bool:
        """All of these tables, or none."""
        db.execute("SAVEPOINT copy")
        for table in names:
            db.execute(f"DELETE FROM {table}")
            found = self._read(methodcaller("execute", f"SELECT * FROM {table}"))
            while rows := found and self._read(partial(_some, found)):
                insert(db, f"INSERT INTO {table}", rows)
            if rows is None:
                db.execute("ROLLBACK TO copy")
                return False
        return True

    def _copy_the_rest(self, tx: Transaction, has_files: bool) -> None:
        db = tx.db
        if not self._copy(db, summaries.TABLES):
            for num in messages.described(db):
                if summary := self._summary(num):
                    summaries.put(db, [(num, summary)])
        if not all([self._copy(db, ["chunk"]), not has_files or self._copy(db, ["bodyfile"])]):
            held = "message LEFT JOIN pack ON pack.id = message.pack WHERE cached NOT NULL"
            for num, stored in select(db, tuple[int, int], "num, damaged IS 0", held):
                if bodies.held(db, num):
                    continue
                if body := self._body(num):
                    bodies.put(db, [(num, body)])
                else:
                    bodies.drop(db, [num])
                    self.whole = self.whole and bool(stored)
            strays.note_unnamed(db)
        if not has_files:
            upkeep.after_upgrade(tx)
        lacking = "SELECT num FROM message WHERE described AND num NOT IN (SELECT message FROM summary)"
        for num in column(db, f"{lacking} AND cached NOT NULL"):
            with suppress(ReplicaDamaged):  # Its file is damaged too.
                summaries.put(db, [(num, summarise(bodies.joined(bodies.read(db, num))))])
        undescribed = column(db, lacking)
        self._copy(db, tables.NAMES)
        messages.erase(db, undescribed)
        if undescribed:  # Clients may know of mod-sequences that only the journal has yet.
            for mailbox in tx.mailboxes():
                tx.index.touch(mailbox).modseq += journal.MOST
        numbering.hide(tx, undescribed)

    def _summary(self, num: int) -> Summary | None:
        with suppress(NotFound):
            return self._read(lambda old: summaries.get(old, num))
        return None

    @cached_property
    def _measures(self) -> dict[int, tuple[int, bytes | None]]:
        """The size of each message, and its digest if that is left."""
        rows = self._remains.rows
        sizes = [*(row[5:7] for row in rows["entry"]), *(row[2:4] for row in rows["expunged"])]
        return {num: (size, None) for num, size in sizes} | {n: (size, d) for n, size, d in rows["summary"]}

    @cached_property
    def _files(self) -> dict[bytes | None, BodyFile]:
        """The body files that are whole, by their messages' digests."""
        found = filter(None, map(self._folder.identify, self._folder.names()))
        return {digest: file for file, digest in found}

    def _body(self, num: int) -> bodies.Body | None:
        if num not in self._measures:
            return None
        size, digest = self._measures[num]
        in_file = self._files.get(digest) if size > bodies.SMALL // 2 else None
        return in_file or self._remains.body(num, size, digest)

    def _start_over(self, tx: Transaction) -> None:
        rows, queue = self._remains.rows, self._read(_unsent)
        queued = [operation for group in queue or () for operation in operations.decode(group)]
        ids = _message_ids(rows, queued)
        founding.begin(tx)
        # Messages keep their numbers, so that a command that is under way cannot come to read another's body.
        insert(tx.db, "INSERT OR IGNORE INTO message (num, id)", list(ids.items()))
        tx.db.execute("DELETE FROM sqlite_sequence WHERE name = 'message'")
        last = max([0, *ids, *self._measures]) + _SPARE_NUMBERS
        tx.db.execute("INSERT INTO sqlite_sequence VALUES ('message', ?)", (last,))
        for operation in [*_operations(rows, ids), *queued]:
            merge.perform(tx, operation)
        sent = {row[0] for row in rows["message"] if row[2]}
        unsent = []
        for num in sorted({*ids, *self._measures}):
            # A message with no row, and which is not in a queue that is whole, is in the store.
            if (num in ids or queue is None) and (body := self._body(num)):
                message = ids.get(num) or random_id()
                stored = messages.store(tx.db, message, messages.from_body(message, body), tx.now)
                if num not in sent:
                    unsent.append(stored)
            elif num in ids and (summary := self._summary(num)):
                messages.describe(tx.db, [(num, summary)])
        if validity := max((row[0] for row in rows["mailbox"]), default=0):
            tx.set_meta("validity", validity)
            # One that was still joining must not pass for whole. In doubt, its mail stays in reach.
            before = self._read(lambda old: stages.of(Reader(old)))
            if before is None or before is Stage.WHOLE:
                stages.enter(tx, Stage.WHOLE)
            else:
                stages.enter(tx, min(before, Stage.RECORDS))
        tx.set_meta(lineage.PARTIAL, 1)
        if stages.of(tx) is Stage.RECORDS:
            numbering.arrange(tx)
        strays.note_unnamed(tx.db)
        recovered.file(tx, messages.unfiled(tx.db, unsent))


def _some(rows: Any, db: Connection) -> list[Any]:
    return list(rows.fetchmany(16))


def _unsent(db: Connection) -> list[bytes]:
    batch = lineage.load_ledger(Reader(db)).unsent
    return [*(batch.operations if batch else ()), *(row[1] for row in db.execute("SELECT * FROM queue"))]


def _message_ids(rows: dict[str, list[list[Any]]], queued: list[Operation]) -> dict[int, str]:
    by_entry = {e.id: e.message for one in queued if isinstance(one, Add) for e in one.entries}
    through_entries = {row[5]: by_entry[row[3]] for row in rows["entry"] if row[3] in by_entry}
    # An index entry is not believed where it could be a folder's, or where a Message-ID looks like an id.
    folders, indexed = {row[1] for row in rows["folder"]}, defaultdict(set)
    for text, num in rows["id"]:
        if folders and text not in folders and _ID.fullmatch(text):
            indexed[num].add(text)
    through_the_index = {num: found.pop() for num, found in indexed.items() if len(found) == 1}
    return through_the_index | through_entries | {row[0]: row[1] for row in rows["message"]}


def _sweep(rows: dict[str, list[list[Any]]], entries: dict[str, list[Any]]) -> Iterator[Flag]:
    """Apply the sweeps to the entries. Of one whose row is lost, an index still tells the id."""
    keywords = {row[0]: row[9].split() for row in rows["mailbox"]}
    for sweep in sweeps.salvaged(rows["sweep"], rows["meta"]):
        for row in entries.values():
            if row[0] == sweep.mailbox:
                sweeps.overlay([sweep], [entry := Row(*row[1:])])
                row[2], row[10:] = entry.modseq, [entry.flags, entry.stamps]
        swept = {
            entry for entry, box, uid in rows["entry_by_id"] if box == sweep.mailbox and sweep.covers(uid)
        }
        possible = " ".join([*flags.SYSTEM, *keywords.get(sweep.mailbox, ())])
        for lost in slices(sorted(swept - entries.keys()), SLICE):
            yield Flag(sweep.stamp, list(lost), list(sweep.rule.add), sweep.rule.difference(possible)[1])


def _operations(rows: dict[str, list[list[Any]]], ids: dict[int, str]) -> Iterator[Operation]:
    """The rows as operations. Where messages are in the store is left to the log, or else to `verify`."""
    folders = {row[0]: Folder(row[1], row[2], row[3], row[4], bool(row[5])) for row in rows["folder"]}
    yield from folders.values()
    latest = {row[3]: row for row in rows["entry"] if row[4] in folders and row[5] in ids}
    yield from _sweep(rows, latest)
    for folder, run in groupby(sorted(latest.values()), key=lambda row: row[4]):
        for some in slices(list(run), SLICE // 4):
            yield Add(folders[folder], [Entry(row[3], ids[row[5]], *row[6:11]) for row in some])
            yield from flags.changes((row[3], row[10], row[11]) for row in some)
    for gone_id, folder, num, size, received, zone, text, time in rows["expunged"]:
        if folder in folders and num in ids:
            was = Entry(gone_id, ids[num], size, received, zone, 0, text)
            yield Remove([gone_id], Expunged(time, folders[folder], [was]))
    for gone in slices(sorted({row[0] for row in rows["gone"]}), SLICE):
        yield Remove(list(gone))
    yield from (Put(stamp, space, key, value) for space, key, stamp, value in rows["record"])
