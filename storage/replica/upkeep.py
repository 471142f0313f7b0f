"""Keeping the body files and the database in step. All of it is background work, in short steps."""

import shutil
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress

from storage.errors import DiskFull
from storage.replica import bodies, lineage, messages, places, recovered, summaries
from storage.replica.database import Database
from storage.replica.operations import random_id
from storage.replica.reader import Reader
from storage.replica.sql import AMONG, Connection, among, column, scalar
from storage.replica.transaction import Transaction

# In `meta`:
STRAYS = "strays"  # The database is not the one that the files were written with, and may lack their mail.
MOVED = "bodies moved"  # Up to this message, large bodies have left the database.

_MESSAGES_A_STEP, _BYTES_A_STEP = 2000, 4 << 20
_PATIENCE = 1.0


def after_upgrade(tx: Transaction) -> None:
    """For a replica of version 1, in which a row without an id was a large message on its way in."""
    arriving = column(tx.db, "SELECT num FROM message WHERE id IS NULL")
    bodies.drop(tx.db, arriving)
    tx.db.execute("DELETE FROM message WHERE id IS NULL")
    tx.set_meta(MOVED, 0)


class Upkeep:
    def __init__(
        self, database: Database, writing: Callable[[], AbstractContextManager[Transaction]]
    ) -> None:
        self._database, self._folder, self._writing = database, database.bodies, writing
        self._listed = False

    def step(self) -> bool:
        """Returns whether it did anything."""
        with self._database.reading() as db:
            reader = Reader(db)
            moved, adopting = reader.meta(MOVED), reader.meta(STRAYS) and _knows_all_mail(reader)
        if adopting:
            self._adopt_strays()
        return bool(adopting) or (moved is not None and self._move_out(moved))

    def _move_out(self, after: int) -> bool:
        # The database keeps its size until the end, and is then copied.
        if shutil.disk_usage(self._folder.path.parent).free < 2 * self._database.slack()[1]:
            return False
        files, size, until = {}, 0, after + _MESSAGES_A_STEP
        with self._database.reading() as db:
            last = scalar(db, "SELECT max(num) FROM message") or 0
            query = "SELECT message FROM summary WHERE message BETWEEN ? AND ? AND size > ?"
            for num in column(db, query, after + 1, until, bodies.SMALL):
                if not bodies.in_files(db, [num]) and bodies.held(db, num):
                    body = bodies.from_frames(self._folder, bodies.frames(db, num))
                    if not isinstance(body, list):
                        files[num], size = body, size + body.ends[-1]
                if size > _BYTES_A_STEP:
                    until = num
                    break
        with self._writing() as tx:
            still = (
                files.keys()
                - bodies.in_files(tx.db, files)
                - {one.num for one in places.uncached(tx.db, files)}
            )
            bodies.drop_frames(tx.db, sorted(still))
            bodies.put(tx.db, [(num, files[num]) for num in still])
            tx.set_meta(MOVED, until if until < last else None)
        return True

    def _adopt_strays(self) -> None:
        """A file that no row names serves a message with its digest, or else is filed in `Recovered`."""
        with self._database.reading() as db:
            strays = _unnamed(db, self._folder.names())
            known = summaries.by_digest(db, messages.described(db)) if strays else {}
        for name in strays:
            found = self._folder.identify(name)
            draft = messages.from_body("", found[0]) if found and found[1] not in known else None
            with self._writing() as tx:
                if not _unnamed(tx.db, [name]):
                    continue
                if found is None:
                    self._folder.set_aside(name)
                elif draft:
                    known[found[1]] = [messages.store(tx.db, random_id(), draft, tx.now)]
                    recovered.file(tx, known[found[1]])
                else:
                    messages.cache(tx.db, dict.fromkeys(known[found[1]], found[0]), tx.now)
        with self._writing() as tx:
            tx.set_meta(STRAYS, None)
        self._listed = False

    def tidy(self) -> None:
        """Remove the files that nothing names. The first call also finds those that a crash has left."""
        folder = self._folder
        if not self._listed:
            self._listed = True
            folder.suspects += folder.names()
        suspects = []
        with suppress(IndexError):
            while True:
                suspects.append(folder.suspects.pop())
        with self._database.reading() as db:
            if not suspects or Reader(db).meta(STRAYS) or not (suspects := _unnamed(db, suspects)):
                return
        try:
            with suppress(DiskFull):
                with self._writing() as tx:
                    suspects = [] if tx.meta(STRAYS) else _unnamed(tx.db, suspects)
                    tx.set_meta("tidied", random_id())  # A write, so that earlier ones become durable.
                if self._database.outlast_readers(_PATIENCE):
                    while suspects:
                        folder.remove(suspects.pop())
        finally:
            folder.suspects += suspects

    def unsound(self) -> dict[int, str]:
        """The messages whose files are missing or damaged, with the files' names."""
        with self._database.reading() as db:
            return {num: file.name for num, file in bodies.in_files(db).items() if not file.is_sound()}

    def mend(self) -> None:
        """Forget the files that cannot be read. One that the store cannot replace is set aside."""
        unsound = self.unsound()
        with self._writing() as tx:
            same = [num for num, file in bodies.in_files(tx.db, unsound).items() if file.name == unsound[num]]
            for num in set(same).difference(one.num for one in places.safe(tx.db, same)):
                self._folder.set_aside(unsound[num])
            bodies.drop(tx.db, same)
        self._folder.damaged = False


def _knows_all_mail(reader: Reader) -> bool:
    return bool(reader.meta("ready")) and not (
        reader.meta(lineage.PARTIAL) or places.awaited_packs(reader.db)
    )


def _unnamed(db: Connection, names: list[str]) -> list[str]:
    """Those that no row names, and that no transaction is about to."""
    free = {name for name in names if not db.bodies.is_held(name)}
    return sorted(free.difference(column(db, f"SELECT name FROM bodyfile WHERE name {AMONG}", among(free))))
