"""The embedded store: one SQLite file, which threads and processes may share."""

import errno
import os
import sqlite3
import threading
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from storage.backends.base import MAX_ROW, Backend, Store
from storage.errors import Damaged, DiskFull, HashpostError, NewerFormat, NotFound, TooLarge, Unavailable

VERSION = 1
APPLICATION_ID = int.from_bytes(b"HPst")
# SQLite reaches the middle of a value by walking its pages, so a blob is kept in pieces.
PIECE = 64 << 10
BUSY_SECONDS = 30
WAKE_SECONDS = 0.05  # A thread cannot wait for two events at once, so it looks at `wake` this often.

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

# Who waits on which (file, space, partition), across all the stores of this process.
_waiting: dict[threading.Event, tuple[Path, str, str]] = {}


class LocalStore(Store):
    """`path` is the database file. It and its folder are made if missing."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self._idle: list[sqlite3.Connection] = []
        self._writing = threading.Lock()  # SQLite's own lock is waited for by sleeping, which is slow.
        try:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Only a new file is opened here: closing a descriptor drops this process's locks on the file.
            with suppress(FileExistsError):
                os.close(os.open(self.path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
        except OSError as error:
            kind = DiskFull if error.errno in (errno.ENOSPC, errno.EDQUOT) else Unavailable
            raise kind(f"cannot make the store {self.path}: {error.strerror}") from error
        try:
            self._prepare()
        except HashpostError:
            self.close()
            raise

    def space(self, name: str) -> Backend:
        return LocalSpace(self, name)

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """A connection that no other thread has. One statement is one snapshot."""
        try:
            try:
                db = self._idle.pop()
            except IndexError:
                db = self._connect()
            try:
                yield db
            finally:
                db.rollback()
                self._idle.append(db)
        except sqlite3.Error as error:
            raise self._explain(error) from error

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """One transaction, on disk when the block ends."""
        with self._writing, self.reading() as db:
            db.execute("BEGIN IMMEDIATE")
            yield db
            db.commit()

    def scrub(self) -> None:
        """Give freed pages back, and empty the write-ahead log, which still holds what was deleted."""
        # The deletion itself is committed, so a full disk here is no failure of it.
        with suppress(DiskFull), self._writing, self.reading() as db:
            db.executescript("PRAGMA incremental_vacuum; PRAGMA wal_checkpoint(TRUNCATE)")

    def _connect(self) -> sqlite3.Connection:
        db = sqlite3.connect(self.path, timeout=BUSY_SECONDS, isolation_level=None, check_same_thread=False)
        try:
            db.executescript(
                "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA secure_delete = ON;"
                "PRAGMA foreign_keys = ON; PRAGMA temp_store = MEMORY; PRAGMA cache_size = -512;"
                f"PRAGMA journal_size_limit = {16 << 20}"
            )
        except sqlite3.Error:
            db.close()
            raise
        return db

    def _prepare(self) -> None:
        with self.reading() as db:
            if self._is_set_up(db):
                return
            # Changing the journal mode does not wait for another process that is doing the same.
            deadline = time.monotonic() + BUSY_SECONDS
            while True:
                try:
                    db.executescript(
                        "PRAGMA page_size = 16384; PRAGMA auto_vacuum = INCREMENTAL;"
                        " PRAGMA journal_mode = WAL"
                    )
                    break
                except sqlite3.OperationalError as error:
                    if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                        raise
                    time.sleep(0.01)
        with self.writing() as db:
            if not self._is_set_up(db):
                for statement in SCHEMA:
                    db.execute(statement)

    def _is_set_up(self, db: sqlite3.Connection) -> bool:
        application, version, tables = db.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and application != APPLICATION_ID:
            raise Damaged(f"{self.path} is not a Hashpost store")
        if version > VERSION:
            raise NewerFormat(f"the store {self.path}", version)
        return bool(tables)

    def _explain(self, error: sqlite3.Error) -> HashpostError:
        code = getattr(error, "sqlite_errorcode", 0)
        if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_SHMSIZE):
            return DiskFull(f"the disk that holds {self.path} is full")
        if code & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            return Damaged(f"the store {self.path} is damaged: {error}")
        return Unavailable(f"cannot use the store {self.path}: {error}")


class LocalSpace(Backend):
    def __init__(self, store: LocalStore, name: str) -> None:
        self._store = store
        self._space = name

    def put_blob(self, name: str, data: bytes) -> None:
        view = memoryview(data)
        with self._store.writing() as db:
            db.execute("DELETE FROM blob WHERE space = ? AND name = ?", (self._space, name))
            blob = db.execute(
                "INSERT INTO blob (space, name, size) VALUES (?, ?, ?)", (self._space, name, len(data))
            ).lastrowid
            db.executemany(
                "INSERT INTO piece VALUES (?, ?, ?)",
                ((blob, at // PIECE, view[at : at + PIECE]) for at in range(0, len(data), PIECE)),
            )

    def get_blob(self, name: str, start: int = 0, length: int | None = None) -> bytes:
        with self._store.reading() as db:
            db.execute("BEGIN")
            found = db.execute(
                "SELECT id, size FROM blob WHERE space = ? AND name = ?", (self._space, name)
            ).fetchone()
            if found is None:
                raise NotFound(f"the store has no {name}")
            blob, size = found
            end = size if length is None else min(size, start + length)
            if start >= end:
                return b""
            pieces = db.execute(
                "SELECT number * ?, data FROM piece"
                " WHERE blob = ? AND number BETWEEN ? AND ? ORDER BY number",
                (PIECE, blob, start // PIECE, (end - 1) // PIECE),
            )
            return b"".join(data[max(start - at, 0) : end - at] for at, data in pieces)

    def list_blobs(self, prefix: str) -> dict[str, int]:
        with self._store.reading() as db:
            return dict(
                db.execute(
                    "SELECT name, size FROM blob WHERE space = ? AND name >= ? AND name < ? ORDER BY name",
                    (self._space, prefix, prefix + "\x7f"),
                )
            )

    def delete_blobs(self, names: Collection[str]) -> None:
        with self._store.writing() as db:
            deleted = db.executemany(
                "DELETE FROM blob WHERE space = ? AND name = ?", ((self._space, name) for name in names)
            ).rowcount
        if deleted > 0:
            self._store.scrub()

    def put_rows(self, partition: str, rows: Mapping[str, bytes]) -> None:
        if any(len(value) > MAX_ROW for value in rows.values()):
            raise TooLarge(f"a row may hold at most {MAX_ROW} bytes")
        with self._store.writing() as db:
            db.executemany(
                "INSERT OR REPLACE INTO row VALUES (?, ?, ?, ?)",
                ((self._space, partition, key, value) for key, value in rows.items()),
            )
        self._announce(partition)

    def get_rows(self, partition: str, keys: Collection[str]) -> dict[str, bytes]:
        query = "SELECT key, value FROM row WHERE space = ? AND part = ? AND key = ?"
        with self._store.reading() as db:
            db.execute("BEGIN")
            return dict(row for key in keys for row in db.execute(query, (self._space, partition, key)))

    def list_rows(self, partition: str) -> list[str]:
        query = "SELECT key FROM row WHERE space = ? AND part = ? ORDER BY key"
        with self._store.reading() as db:
            return [key for (key,) in db.execute(query, (self._space, partition))]

    def delete_rows(self, partition: str, keys: Collection[str]) -> None:
        with self._store.writing() as db:
            deleted = db.executemany(
                "DELETE FROM row WHERE space = ? AND part = ? AND key = ?",
                ((self._space, partition, key) for key in keys),
            ).rowcount
        if deleted > 0:
            self._announce(partition)
            self._store.scrub()

    def wait_rows(
        self, partition: str, known: Sequence[str], poll: float, wake: threading.Event
    ) -> list[str] | None:
        """A write in this process ends the wait at once; one in another is seen after `poll` seconds."""
        if wake.is_set():
            return None
        written = threading.Event()
        _waiting[written] = (self._store.path, self._space, partition)
        try:
            if (keys := self.list_rows(partition)) != list(known):
                return keys
            deadline = time.monotonic() + poll
            while (left := deadline - time.monotonic()) > 0 and not written.wait(min(left, WAKE_SECONDS)):
                if wake.is_set():
                    return None
        finally:
            del _waiting[written]
        return self.list_rows(partition)

    def _announce(self, partition: str) -> None:
        for written, place in _waiting.copy().items():
            if place == (self._store.path, self._space, partition):
                written.set()
