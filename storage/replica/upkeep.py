"""Keeping the body files and the database in step. All of it is background work, in short steps."""

import shutil
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress

from storage.errors import DiskFull
from storage.replica import bodies, lineage, places, strays
from storage.replica.database import Database
from storage.replica.operations import random_id
from storage.replica.reader import Reader
from storage.replica.sql import column, scalar
from storage.replica.transaction import Transaction

MOVED = "bodies moved"  # In `meta`: up to this message, large bodies have left the database.

_MESSAGES_A_STEP, _BYTES_A_STEP = 2000, 4 << 20
_STRAYS_A_STEP = 64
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
        self._digests: dict[bytes, list[int]] | None = None  # While there are strays.

    def step(self, describe_pack: Callable[[str], None]) -> bool:
        """Returns whether it did anything."""
        with self._database.reading() as db:
            reader = Reader(db)
            moved, found = reader.meta(MOVED), strays.present(db)
            found = found if found and _knows_all_mail(reader) else []
        if found:
            self._settle(found, describe_pack)
        else:
            self._digests = None
        return bool(found) or (moved is not None and self._move_out(moved))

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

    def _settle(self, names: list[str], describe_pack: Callable[[str], None]) -> None:
        if self._digests is None:
            for pack in self._database.query(strays.unread_packs):
                describe_pack(pack)
            self._digests = self._database.query(strays.large_by_digest)
        found = {name: self._folder.identify(name) or (None, b"") for name in names[:_STRAYS_A_STEP]}
        with self._writing() as tx:
            for name, (file, digest) in found.items():
                strays.settle(tx, name, file, self._digests.setdefault(digest, []))

    def tidy(self) -> None:
        """Remove the files that nothing names. The first call also finds those that a crash has left."""
        folder = self._folder
        if not self._listed:
            self._listed = True
            folder.suspects += folder.names()
        if not folder.suspects:
            return
        with self._database.write_lock:  # A transaction casts its suspicions before it commits.
            suspects = [folder.suspects.pop() for _ in range(len(folder.suspects))]
            if unused := self._database.query(strays.unnamed, suspects):
                # Without this, a power cut could bring their rows back, and they would count as damaged.
                with suppress(DiskFull), self._writing() as tx:
                    tx.set_meta("tidied", random_id())
        if unused and self._database.outlast_readers(_PATIENCE):
            while unused:
                folder.remove(unused.pop())
        folder.suspects += unused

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
                if not self._folder.set_aside(unsound[num]):
                    strays.note(tx.db, [unsound[num]])
            bodies.drop(tx.db, same)
        self._folder.damaged = False


def _knows_all_mail(reader: Reader) -> bool:
    awaited = set(places.awaited_packs(reader.db)).difference(places.distrusted_packs(reader.db))
    return bool(reader.meta("ready")) and not (reader.meta(lineage.PARTIAL) or awaited)
