"""What takes long to work out about a large mailbox, kept for next time. Any of it may be dropped."""

from typing import Any

import msgspec

from storage.replica.sql import Connection, scalar
from storage.sealing import compress, decompress

SCHEMA = """
CREATE TABLE IF NOT EXISTS derived (
    mailbox INTEGER NOT NULL, name TEXT NOT NULL, modseq INTEGER NOT NULL, frame BLOB NOT NULL,
    UNIQUE (mailbox, name)
);
"""

COLUMNS = "columns"
_MOST = 6  # For one mailbox, besides its columns.
_LARGEST = 900 << 20  # SQLite refuses a value of a thousand million bytes.


def pack(value: object) -> bytes:
    return compress(msgspec.msgpack.encode(value))


def put(db: Connection, mailbox: int, name: str, modseq: int, packed: bytes) -> None:
    statement = "REPLACE INTO derived SELECT id, ?, ?, ? FROM mailbox WHERE id = ?"
    db.execute(statement, (name, modseq, packed, mailbox))
    oldest = "SELECT rowid FROM derived WHERE mailbox = ? AND name != ? ORDER BY rowid DESC LIMIT -1 OFFSET ?"
    db.execute(f"DELETE FROM derived WHERE rowid IN ({oldest})", (mailbox, COLUMNS, _MOST))


def drop(db: Connection, mailbox: int) -> None:
    db.execute("DELETE FROM derived WHERE mailbox = ?", (mailbox,))


def modseq(db: Connection, mailbox: int, name: str) -> int:
    """Of the mailbox when the value was made, or 0."""
    return scalar(db, "SELECT modseq FROM derived WHERE mailbox = ? AND name = ?", mailbox, name) or 0


def get(db: Connection, mailbox: int, name: str, kind: object) -> Any:
    """None if there is none."""
    frame = scalar(db, "SELECT frame FROM derived WHERE mailbox = ? AND name = ?", mailbox, name)
    return None if frame is None else msgspec.msgpack.decode(decompress(frame, _LARGEST), type=kind)
