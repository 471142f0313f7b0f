"""The embedded store: one SQLite file, which threads and processes may share.

Between writes nothing is left in the write-ahead log, so the file is whole by itself and a copy is a backup.
Only `together` leaves something there, until `settle`.
"""

import errno
import os
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from storage import files
from storage.backends.base import Backend, Store
from storage.backends.localsalvage import PAGE_SIZE, Salvage
from storage.backends.localspace import PIECE, LocalSpace
from storage.backends.remote import one_line
from storage.errors import (
    Damaged,
    DiskFull,
    HashpostError,
    Invalid,
    NeedsRepair,
    NewerFormat,
    NotInStore,
    Unavailable,
    is_later,
)

VERSION = 1
APPLICATION_ID = int.from_bytes(b"HPst")
BUSY_SECONDS = 30
_SETTLE_MS = 1000

SCHEMA = (
    "CREATE TABLE blob (id INTEGER PRIMARY KEY, space TEXT NOT NULL, name TEXT NOT NULL,"
    " size INTEGER NOT NULL, UNIQUE (space, name))",
    "CREATE TABLE piece (blob INTEGER NOT NULL REFERENCES blob ON DELETE CASCADE, number INTEGER NOT NULL,"
    " data BLOB NOT NULL, UNIQUE (blob, number))",
    "CREATE TABLE row (space TEXT NOT NULL, part TEXT NOT NULL, key TEXT NOT NULL, value BLOB NOT NULL,"
    " UNIQUE (space, part, key))",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
)

_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT)
_MISFITS = (
    "SELECT 1 FROM row WHERE typeof(value) != 'blob'",
    "SELECT 1 FROM blob WHERE size IS NOT"
    " (SELECT total(length(data)) FROM piece WHERE blob = blob.id AND typeof(data) = 'blob')",
)


class LocalStore(Store):
    """`path` is the database file. It and its folder are made if missing, unless it is `expected`.

    If it is `patient`, a damaged file fails each use and not the opening, so a daemon can serve without it.
    """

    has_transactions = True

    def __init__(
        self, path: Path, *, expected: bool = False, patient: bool = False, read_only: bool = False
    ) -> None:
        self.path, self._read_only = path.resolve(), read_only
        self._idle: list[sqlite3.Connection] = []
        self._writing = threading.RLock()  # SQLite's own lock is waited for by sleeping, which is slow.
        self._users = threading.Condition()
        self._busy = self._uses = 0
        self._shared = threading.local()  # Its `db` is the connection of a thread that is in `together`.
        self._unsettled = False
        self._inode: int | None = None  # Of the file that the connections have open, once it is set up.
        try:
            if not expected:
                self.make()
            with self.reading():
                pass
        except HashpostError as error:
            self.close()
            if not isinstance(error, NeedsRepair):
                raise
            if not patient:
                raise Damaged(error.cause) from error

    def make(self) -> None:
        try:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Only a new file is opened here: closing a descriptor drops this process's locks on the file.
            with suppress(FileExistsError):
                os.close(os.open(self.path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
        except OSError as error:
            kind = DiskFull if error.errno in (errno.ENOSPC, errno.EDQUOT) else Unavailable
            raise kind(f"cannot make the store {self.path}: {error.strerror}") from error

    def space(self, name: str) -> Backend:
        return LocalSpace(self, name)

    def spaces(self, partition: str | None) -> list[str]:
        """Those that have rows in a partition, or in any."""
        query = "SELECT DISTINCT space FROM row WHERE part = coalesce(?, part)"
        with self.reading() as db:
            return [name for (name,) in db.execute(query, (partition,))]

    def space_names(self, prefix: str = "") -> list[str]:
        within = "WHERE space >= :from AND space < :to"
        query = f"SELECT DISTINCT space FROM row {within} UNION SELECT DISTINCT space FROM blob {within}"
        with self.reading() as db:
            return sorted(name for (name,) in db.execute(query, {"from": prefix, "to": prefix + "\x7f"}))

    @property
    def requests(self) -> int:
        return self._uses

    def close(self) -> None:
        with self._users:
            self._inode = None
            while self._idle:
                self._idle.pop().close()

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """A connection that no other thread has. One statement is one snapshot."""
        if shared := getattr(self._shared, "db", None):
            yield shared
            return
        try:
            db = self._take()
            try:
                yield db
            finally:
                with self._users:
                    self._busy -= 1
                    self._users.notify_all()
                    db.rollback()
                    self._idle.append(db)
        except sqlite3.Error as error:
            raise self._explain(error) from error
        except (TypeError, UnicodeDecodeError) as error:
            raise self._damaged("a value has the wrong type") from error

    def _take(self) -> sqlite3.Connection:
        """Open connections would go on writing to a file that has been deleted, replaced or unmounted."""
        with self._users:
            try:
                inode = self.path.stat().st_ino
            except (FileNotFoundError, NotADirectoryError):
                raise NotInStore(
                    f"the store {self.path} does not exist",
                    "Mount its disk, or correct store.path. If it is gone for good, run"
                    " `hashpost store reseed ACCOUNT` to fill a new one from this device.",
                ) from None
            except OSError as error:
                raise Unavailable(f"cannot use the store {self.path}: {error.strerror}") from error
            if inode != self._inode:
                self._close_when_unused()
                with closing(self._connect()) as db:
                    self._prepare(db)
                self._inode = inode
            db = self._idle.pop() if self._idle else self._connect()
            self._busy += 1
            self._uses += 1
            return db

    def _close_when_unused(self) -> None:
        if not self._users.wait_for(lambda: not self._busy, BUSY_SECONDS):
            raise Unavailable(f"the store {self.path} is busy")
        self.close()

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """One transaction, on disk when the block ends."""
        if shared := getattr(self._shared, "db", None):
            yield shared
            return
        with self._writing, self.reading() as db:
            db.execute("BEGIN IMMEDIATE")
            yield db
            db.commit()
            self._settle(db)

    @contextmanager
    def together(self) -> Iterator[None]:
        """One transaction and one fsync, where emptying the log takes two more."""
        with self._writing, self.reading() as db:
            db.execute("BEGIN IMMEDIATE")
            self._shared.db = db
            try:
                yield
            finally:
                self._shared.db = None
            db.commit()
            self._unsettled = True

    def settle(self) -> None:
        if self._unsettled:
            with self._writing, self.reading() as db:
                self._settle(db)

    def snapshot(self, target: Path) -> None:
        """Copy the store, as it is at one moment, into an empty file. Writers are not held up."""
        with self.reading() as db, closing(sqlite3.connect(target)) as copy:
            try:
                db.backup(copy)
            except sqlite3.Error as error:
                if error.sqlite_errorcode == sqlite3.SQLITE_FULL:
                    raise DiskFull(f"the disk that holds {target.parent} is full") from error
                raise

    def _settle(self, db: sqlite3.Connection) -> None:
        """Give freed pages back, and empty the write-ahead log, which also still holds what was deleted."""
        try:
            if db.execute("PRAGMA freelist_count").fetchone()[0]:
                db.executescript("PRAGMA incremental_vacuum")
            # A long read holds this up. The next write then empties the log.
            db.execute(f"PRAGMA busy_timeout = {_SETTLE_MS}")
            self._unsettled = bool(db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()[0][0])
        except sqlite3.Error as error:
            if not isinstance(self._explain(error), DiskFull):  # The write itself is committed.
                raise
        finally:
            db.execute(f"PRAGMA busy_timeout = {BUSY_SECONDS * 1000}")

    def _connect(self) -> sqlite3.Connection:
        mode = "rw"
        if self._read_only:  # An immutable file needs no files beside it, so it may be on a read-only disk.
            mode = "ro" if Path(f"{self.path}-wal").exists() else "ro&immutable=1"
        db = sqlite3.connect(
            f"{self.path.as_uri()}?mode={mode}",
            BUSY_SECONDS,
            isolation_level=None,
            check_same_thread=False,
            uri=True,
        )
        try:
            db.executescript(
                "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA secure_delete = ON;"
                "PRAGMA foreign_keys = ON; PRAGMA temp_store = MEMORY; PRAGMA cache_size = -512;"
                f"PRAGMA journal_size_limit = {16 << 20}"
            )
        except BaseException:
            db.close()
            raise
        return db

    def _prepare(self, db: sqlite3.Connection) -> None:
        if self._is_set_up(db):
            return
        # Changing the journal mode does not wait for another process that is doing the same.
        deadline = time.monotonic() + BUSY_SECONDS
        while True:
            try:
                db.executescript(
                    f"PRAGMA page_size = {PAGE_SIZE}; PRAGMA auto_vacuum = INCREMENTAL;"
                    " PRAGMA journal_mode = WAL"
                )
                break
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)
        db.execute("BEGIN IMMEDIATE")
        if not self._is_set_up(db):
            for statement in SCHEMA:
                db.execute(statement)
        db.commit()

    def _is_set_up(self, db: sqlite3.Connection) -> bool:
        application, version = db.execute(
            "SELECT * FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        tables = {sql for (sql,) in db.execute("SELECT sql FROM sqlite_master WHERE sql NOT NULL")}
        if application == APPLICATION_ID and is_later(version, VERSION):
            raise NewerFormat(f"the store {self.path}", version)
        if tables and (application, version, tables) != (APPLICATION_ID, VERSION, set(SCHEMA[:3])):
            raise self._damaged("it is not a Hashpost store, or its first page is altered")
        return bool(tables)

    def _damaged(self, how: object) -> NeedsRepair:
        return NeedsRepair(
            f"the store {self.path} is damaged: {how}",
            "Run `hashpost verify ACCOUNT`, which copies all that can be read into a new file.",
        )

    def _explain(self, error: sqlite3.Error) -> HashpostError:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR)
        if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_SHMSIZE):
            return DiskFull(f"the disk that holds {self.path} is full")
        # The statements are fixed, so what they get wrong is the file's fault.
        if code & 0xFF in _DAMAGE or (code == sqlite3.SQLITE_READONLY and os.access(self.path, os.W_OK)):
            return self._damaged(one_line(error))
        return Unavailable(f"cannot use the store {self.path}: {error}")

    def is_sound(self) -> bool:
        """Reads the whole file, through new connections, since old ones remember pages as they were."""
        try:
            with self._users:
                self._close_when_unused()
            if not self._read_only:
                # Some damage shows only to a write, such as a header that says the file is read-only.
                with self.writing() as db:
                    db.execute(f"PRAGMA user_version = {VERSION}")
            with self.reading() as db:
                whole = db.execute("PRAGMA integrity_check(1)").fetchall() == [("ok",)]
                return whole and not any(db.execute(query).fetchone() for query in _MISFITS)
        except NeedsRepair:
            return False

    def mend(self) -> Path | None:
        if not self.path.exists() or self.is_sound():
            return None
        aside, draft = files.unused(self.path, "damaged"), self.path.with_name(f"{self.path.name}.new")
        with self._writing, self._users:
            self._close_when_unused()
            if not salvage(self.path, draft) and not _begins_as_a_store(self.path):
                files.remove_database(draft)
                raise Invalid(f"{self.path} is not a Hashpost store; correct store.path")
            files.swap_database(self.path, draft, aside)
        return aside


def _begins_as_a_store(path: Path) -> bool:
    with path.open("rb") as file:
        header = file.read(72)
    return (
        header[68:] == APPLICATION_ID.to_bytes(4)
        if len(header) == 72
        else b"SQLite format 3\0".startswith(header[:16])
    )


def salvage(damaged: Path, target: Path) -> bool:
    """Make a new store of all that can be read of another. Returns whether there was anything."""
    files.remove_database(target)
    try:
        with closing(Salvage(damaged)) as found, closing(LocalStore(target)) as store:
            blobs = 0
            for space, name, data in found.blobs(PIECE):
                blobs += 1
                store.space(space).put_blob(name, data)
            with store.writing() as db:
                rows = db.executemany("INSERT OR REPLACE INTO row VALUES (?, ?, ?, ?)", found.rows()).rowcount
        if Path(f"{target}-wal").exists():  # Closing removes it, unless its content did not fit.
            raise DiskFull(f"the disk that holds {target} is full")
        return blobs > 0 or rows > 0
    except BaseException:
        files.remove_database(target)
        raise
