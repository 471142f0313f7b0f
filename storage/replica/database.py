"""The SQLCipher file: one connection that writes, and a pool that reads snapshots."""

import itertools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import Enum, auto
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

from sqlcipher3 import dbapi2

from storage import files, memory
from storage.errors import DiskFull, Locked, ReplicaDamaged, Unavailable
from storage.replica.bodyfiles import FOLDER, BodyFolder
from storage.replica.sql import Connection, scalar

P = ParamSpec("P")
T = TypeVar("T")

PAGE_SIZE = 8192
_IDLE_READERS = 3
_SHRINK_PAGES = 1024  # At once, since it holds up other writes.
_DRAIN_SECONDS = 60
_CORRUPT, _IO_ERROR, _FULL, _NOT_A_DATABASE = 11, 10, 13, 26
_UNREADABLE = (266, 522, 8458)  # IOERR_READ, IOERR_SHORT_READ and IOERR_CORRUPTFS: a bad sector.

_open: set["Database"] = set()


class Sight(Enum):
    """What a read needs. `sharing` tells the first three apart."""

    SNAPSHOT = auto()  # All that has been acknowledged.
    GLANCE = auto()  # The same, for so short a time that writes can wait.
    EARLIER = auto()  # Only what an earlier snapshot has shown.
    APART = auto()  # A connection that remembers nothing of earlier reads, and leaves the files as they are.


def make_room() -> None:
    """Drop every account's page caches, before something large is held in memory."""
    for database in _open.copy():
        database._shrink()
    memory.give_back()


def connect(path: Path, key: bytes, cache_kib: int, first: str = "", read_only: bool = False) -> Connection:
    uri = f"{path.absolute().as_uri()}?mode={'ro' if read_only else 'rw'}"
    db: Connection = dbapi2.connect(
        uri, isolation_level=None, check_same_thread=False, timeout=30, uri=True, factory=Connection
    )
    try:
        db.executescript(
            f"""
            PRAGMA key = "x'{key.hex()}'";
            PRAGMA cipher_log_level = NONE;
            PRAGMA cipher_compatibility = 4;
            PRAGMA cipher_page_size = {PAGE_SIZE};
            PRAGMA cipher_hmac_algorithm = HMAC_SHA256;
            {first};
            PRAGMA temp_store = MEMORY;
            PRAGMA cache_size = -{cache_kib};
            """
        )
    except BaseException:
        db.close()
        raise
    return db


@contextmanager
def looking(path: Path, key: bytes) -> Iterator[Connection | None]:
    """For a glance at a file that may be absent, damaged or under another key. Damage just ends the block."""
    db = None
    with suppress(dbapi2.Error, MemoryError):
        db = connect(path, key, 64, read_only=True)
    try:
        with suppress(dbapi2.Error, MemoryError):
            yield db
    finally:
        if db:
            db.close()


def opens(path: Path, key: bytes) -> bool:
    with looking(path, key) as db:
        return bool(db and scalar(db, "SELECT count(*) FROM sqlite_master"))
    return False


class Database:
    """Once any use has met damage, nothing more is written until the file has been replaced."""

    def __init__(
        self, path: Path, key: bytes, journal: str = "WAL", bodies: BodyFolder | None = None
    ) -> None:
        self.bodies = bodies or BodyFolder(path.with_name(FOLDER), key)
        self._path, self._key, self._journal = path, key, journal
        self._writer: Connection | None = None
        self._readers: list[Connection] = []
        self._reading: set[int] = set()  # The snapshots that are open, by number.
        self._snapshots = itertools.count()
        self._pool_lock = threading.Condition()
        self.write_lock = threading.RLock()
        self._closed = False
        self._durable = True
        self.damaged = False
        self.on_damage: Callable[[], None] = lambda: None
        if not path.exists():
            files.remove_database(path)  # A log left by a deleted file must not be replayed into the new one.
            files.make_directory(path.parent)
            os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
            files.sync_directory(path.parent)
        _open.add(self)

    @contextmanager
    def _translated(self, checking: bool = False) -> Iterator[None]:
        try:
            yield
        except (dbapi2.Error, MemoryError) as error:
            self._translate(error, checking)
            raise

    def _translate(self, error: Exception, checking: bool = False) -> None:
        if isinstance(error, MemoryError):  # SQLCipher also says this of some pages whose HMAC fails.
            if checking:
                raise self.note_damage() from error
            self.check()
        code = getattr(error, "sqlite_errorcode", 0)
        if code & 0xFF in (_CORRUPT, _NOT_A_DATABASE) or code in _UNREADABLE:
            raise self.note_damage() from error
        if code & 0xFF in (_FULL, _IO_ERROR):
            cause = "is full" if code == _FULL else "is full or failing"
            raise DiskFull(f"the disk that holds the replica {cause}") from error

    def note_damage(self) -> ReplicaDamaged:
        self.damaged = True
        self.on_damage()
        return ReplicaDamaged()

    def _open_writer(self) -> Connection:
        if self._closed:
            raise Locked("the account is locked")
        if self.damaged:
            raise ReplicaDamaged
        if self._writer is None:
            new = "" if self._path.stat().st_size else "PRAGMA auto_vacuum = INCREMENTAL;"
            self._durable = True
            self._writer = connect(
                self._path,
                self._key,
                24 << 10,
                f"{new} PRAGMA journal_mode = {self._journal}; PRAGMA synchronous = FULL;"
                "PRAGMA fullfsync = ON;"
                f"PRAGMA secure_delete = ON; PRAGMA journal_size_limit = {16 << 20}",
            )
            self._writer.bodies = self.bodies
        return self._writer

    @contextmanager
    def writing(self, durable: bool = True) -> Iterator[Connection]:
        with self.write_lock, self._translated():
            self._begin(db := self._open_writer(), durable)
            try:
                yield db
                db.execute("COMMIT")
            finally:
                if db.in_transaction:
                    db.execute("ROLLBACK")

    def _begin(self, db: Connection, durable: bool) -> None:
        if durable != self._durable:
            db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            self._durable = durable
        db.execute("BEGIN IMMEDIATE")

    @contextmanager
    def reading(self, sight: Sight = Sight.SNAPSHOT) -> Iterator[Connection]:
        with self._translated(checking=sight is Sight.APART):
            db, snapshot = self._borrow(sight)
            keep = sight is not Sight.APART
            try:
                if not db.in_transaction:
                    db.execute("BEGIN")
                yield db
            except (dbapi2.Error, MemoryError):
                keep = False  # After one bad page, SQLCipher fails all that a connection is asked.
                raise
            finally:
                self._return(db, snapshot, keep)

    def query(self, work: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        return self.run(lambda db: work(db, *args, **kwargs), Sight.SNAPSHOT)

    def run(self, work: Callable[[Connection], T], sight: Sight) -> T:
        """The same as `reading`, without its generators, which would double the time of a small read."""
        db = None
        try:
            db, snapshot = self._borrow(sight)
            if not db.in_transaction:
                db.execute("BEGIN")
            return work(db)
        except (dbapi2.Error, MemoryError) as error:
            if db is not None:
                self._return(db, snapshot, keep=False)
                db = None
            self._translate(error)
            raise
        finally:
            if db is not None:
                self._return(db, snapshot, keep=True)

    def _borrow(self, sight: Sight) -> tuple[Connection, int]:
        apart = sight is Sight.APART
        with self._pool_lock:
            if self._closed:
                raise Locked("the account is locked")
            if self._readers and not apart:
                db = self._readers.pop()
            else:
                db = connect(self._path, self._key, 12 << 10, read_only=apart)
                db.bodies = self.bodies
            self._reading.add(snapshot := next(self._snapshots))
        return db, snapshot

    def _return(self, db: Connection, snapshot: int, keep: bool) -> None:
        try:
            if db.in_transaction:
                db.execute("ROLLBACK")  # Unlike `rollback()`, this is compiled once.
        except dbapi2.Error:
            keep = False
        with self._pool_lock:
            if keep and not self._closed and len(self._readers) < _IDLE_READERS:
                self._readers.append(db)
            else:
                db.close()
            self._reading.remove(snapshot)
            self._pool_lock.notify_all()

    def outlast_readers(self, seconds: float) -> bool:
        """Wait until every snapshot that is open now has ended."""
        with self._pool_lock:
            older = set(self._reading)
            return self._pool_lock.wait_for(lambda: older.isdisjoint(self._reading), seconds)

    def check(self) -> None:
        """Read every page. A pooled connection would answer from memory, and from a stale view of FTS5."""
        with self.reading(Sight.APART) as db:
            if scalar(db, "PRAGMA quick_check(1)") != "ok":
                raise self.note_damage()

    def slack(self) -> tuple[int, int, bool]:
        """The bytes that are free and that are used, and whether `give_back` can part them."""
        with self.reading() as db:
            free, pages = (scalar(db, f"PRAGMA {name}_count") for name in ("freelist", "page"))
            return free * PAGE_SIZE, (pages - free) * PAGE_SIZE, bool(scalar(db, "PRAGMA auto_vacuum"))

    def give_back(self) -> None:
        """Return free pages to the file system, in short steps."""
        for _ in range(0, self.slack()[0], _SHRINK_PAGES * PAGE_SIZE):
            with self.write_lock, self._translated():
                self._open_writer().executescript(f"PRAGMA incremental_vacuum({_SHRINK_PAGES})")
        with self.write_lock, self._translated():
            self._open_writer().executescript(
                "PRAGMA busy_timeout = 0; PRAGMA wal_checkpoint(TRUNCATE); PRAGMA busy_timeout = 30000"
            )

    def replace(self, swap: Callable[[], None]) -> None:
        """Close every connection, and let `swap` put another file in this one's place."""
        with self.write_lock, self._pool_lock:
            if not self._pool_lock.wait_for(lambda: not self._reading, _DRAIN_SECONDS):
                raise Unavailable("the replica is too busy to be replaced")
            self._disconnect()
            swap()
            self.damaged = False

    def _connections(self) -> list[Connection]:
        return [*self._readers, *([self._writer] if self._writer else [])]

    def _shrink(self) -> None:
        with self.write_lock, self._pool_lock:
            for db in self._connections():
                db.execute("PRAGMA shrink_memory")

    def _disconnect(self) -> None:
        for db in self._connections():
            db.close()
        self._readers, self._writer = [], None

    def close(self) -> None:
        with self.write_lock, self._pool_lock:
            _open.discard(self)
            self._closed = True
            self._key = b""
            self._disconnect()
