"""The blobs and rows of one space of the embedded store, as SQL."""

import sqlite3
import threading
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Protocol

from storage.backends.base import MAX_ROW, Backend
from storage.errors import NotFound, TooLarge

# SQLite reaches the middle of a value by walking its pages, so a blob is kept in pieces.
PIECE = 64 << 10
WAKE_SECONDS = 0.05  # A thread cannot wait for two events at once, so it looks at `wake` this often.

# Who waits on which (file, space, partition), across all the stores of this process.
_waiting: dict[threading.Event, tuple[Path, str, str]] = {}


class _File(Protocol):
    path: Path

    def reading(self) -> AbstractContextManager[sqlite3.Connection]: ...

    def writing(self) -> AbstractContextManager[sqlite3.Connection]: ...


def _begin(db: sqlite3.Connection) -> None:
    if not db.in_transaction:
        db.execute("BEGIN")


class LocalSpace(Backend):
    def __init__(self, store: _File, name: str) -> None:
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
            _begin(db)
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
            db.executemany(
                "DELETE FROM blob WHERE space = ? AND name = ?", ((self._space, name) for name in names)
            )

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
            _begin(db)
            found = (row for key in keys for row in db.execute(query, (self._space, partition, key)))
            return {key: b"" + value for key, value in found}  # The sum fails unless the value is bytes.

    def list_rows(self, partition: str) -> list[str]:
        query = "SELECT key FROM row WHERE space = ? AND part = ? ORDER BY key"
        with self._store.reading() as db:
            return [key for (key,) in db.execute(query, (self._space, partition))]

    def partitions(self) -> list[str]:
        query = "SELECT DISTINCT part FROM row WHERE space = ? ORDER BY part"
        with self._store.reading() as db:
            return [name for (name,) in db.execute(query, (self._space,))]

    def delete_rows(self, partition: str, keys: Collection[str]) -> None:
        with self._store.writing() as db:
            deleted = db.executemany(
                "DELETE FROM row WHERE space = ? AND part = ? AND key = ?",
                ((self._space, partition, key) for key in keys),
            ).rowcount
        if deleted > 0:
            self._announce(partition)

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
