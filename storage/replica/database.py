"""The SQLCipher file: one connection that writes, and a pool that reads snapshots."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlcipher3 import dbapi2

from storage import files, memory
from storage.errors import Damaged, DiskFull, Locked
from storage.replica.sql import Connection

_IDLE_READERS = 3
_CORRUPT, _IO_ERROR, _FULL, _NOT_A_DATABASE = 11, 10, 13, 26

_open: set["Database"] = set()


def make_room() -> None:
    """Drop every account's page caches, before something large is held in memory."""
    for database in _open.copy():
        database._shrink()
    memory.give_back()


class Database:
    def __init__(self, path: Path, key: bytes) -> None:
        self._path, self._key = path, key
        self._readers: list[Connection] = []
        self._pool_lock = threading.Lock()
        self.write_lock = threading.RLock()
        self._closed = False
        self._durable = True
        if not path.exists():
            # A log left by a deleted file must not be replayed into the new one.
            for suffix in ("-wal", "-shm"):
                path.with_name(path.name + suffix).unlink(missing_ok=True)
            files.make_directory(path.parent)
            os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
            files.sync_directory(path.parent)
        with self._translated():
            self._writer = self._connect(cache_kib=24 << 10)
            self._writer.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
                f"PRAGMA journal_size_limit = {16 << 20}"
            )
        _open.add(self)

    def _connect(self, cache_kib: int) -> Connection:
        db: Connection = dbapi2.connect(
            str(self._path), isolation_level=None, check_same_thread=False, timeout=30
        )
        db.executescript(
            f"""
            PRAGMA key = "x'{self._key.hex()}'";
            PRAGMA cipher_log_level = NONE;
            PRAGMA cipher_compatibility = 4;
            PRAGMA cipher_page_size = 8192;
            PRAGMA cipher_hmac_algorithm = HMAC_SHA256;
            PRAGMA temp_store = MEMORY;
            PRAGMA cache_size = -{cache_kib};
            """
        )
        return db

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except dbapi2.Error as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code in (_FULL, _IO_ERROR):
                cause = "is full" if code == _FULL else "is full or failing"
                raise DiskFull(f"the disk that holds the replica {cause}") from error
            if code in (_CORRUPT, _NOT_A_DATABASE):
                raise Damaged(
                    f"the replica is damaged; move {self._path} away and log in to rebuild it from the store"
                ) from error
            raise

    @contextmanager
    def writing(self, durable: bool = True) -> Iterator[Connection]:
        with self.write_lock, self._translated():
            if self._closed:
                raise Locked("the account is locked")
            db = self._writer
            if durable != self._durable:
                db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
                self._durable = durable
            db.execute("BEGIN IMMEDIATE")
            try:
                yield db
                db.execute("COMMIT")
            finally:
                if db.in_transaction:
                    db.execute("ROLLBACK")

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with self._translated():
            with self._pool_lock:
                if self._closed:
                    raise Locked("the account is locked")
                db = self._readers.pop() if self._readers else self._connect(cache_kib=12 << 10)
            db.execute("BEGIN")
            try:
                yield db
            finally:
                db.rollback()
                with self._pool_lock:
                    if self._closed or len(self._readers) >= _IDLE_READERS:
                        db.close()
                    else:
                        self._readers.append(db)

    def _shrink(self) -> None:
        with self.write_lock, self._pool_lock:
            if not self._closed:
                for db in (*self._readers, self._writer):
                    db.execute("PRAGMA shrink_memory")

    def close(self) -> None:
        with self.write_lock, self._pool_lock:
            _open.discard(self)
            self._closed = True
            self._key = b""
            for db in (*self._readers, self._writer):
                db.close()
            self._readers.clear()
