"""The replica's tables. Columns are this device's own unless a comment says that they are replicated."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from sqlcipher3.dbapi2 import complete_statement

from storage.errors import NewerFormat
from storage.replica import derived, summaries
from storage.replica.sql import Connection, scalar
from storage.search import tables

VERSION = 2

_SCHEMA = """
CREATE TABLE meta (key TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE ledger (value BLOB NOT NULL);

-- Operations that wait for upload. A positive position is never used twice.
CREATE TABLE queue (position INTEGER PRIMARY KEY AUTOINCREMENT, operations BLOB NOT NULL);

-- Replicated. A NULL value is a deleted record.
CREATE TABLE record (
    space TEXT, key TEXT, stamp TEXT NOT NULL, value BLOB, PRIMARY KEY (space, key)
) WITHOUT ROWID;

-- Replicated, but for num and mailbox. Folders of one name share a mailbox.
CREATE TABLE folder (
    num INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, stamp TEXT NOT NULL,
    name TEXT NOT NULL, use TEXT NOT NULL, live INTEGER NOT NULL, mailbox INTEGER
);
CREATE INDEX folder_by_mailbox ON folder (mailbox);

-- The id is the UIDVALIDITY.
CREATE TABLE mailbox (
    id INTEGER PRIMARY KEY, name TEXT NOT NULL, use TEXT NOT NULL DEFAULT '',
    uidnext INTEGER NOT NULL DEFAULT 1, modseq INTEGER NOT NULL DEFAULT 1,
    messages INTEGER NOT NULL DEFAULT 0, unseen INTEGER NOT NULL DEFAULT 0,
    deleted INTEGER NOT NULL DEFAULT 0, size INTEGER NOT NULL DEFAULT 0,
    keywords TEXT NOT NULL DEFAULT '', recent INTEGER NOT NULL DEFAULT 1
);

-- A message in a folder. Replicated, but for mailbox, uid and modseq.
CREATE TABLE entry (
    mailbox INTEGER, uid INTEGER, modseq INTEGER NOT NULL,
    id TEXT NOT NULL, folder INTEGER NOT NULL, message INTEGER NOT NULL, size INTEGER NOT NULL,
    received INTEGER NOT NULL, zone INTEGER NOT NULL, saved INTEGER NOT NULL,
    flags TEXT NOT NULL, stamps TEXT NOT NULL,
    PRIMARY KEY (mailbox, uid)
) WITHOUT ROWID;
CREATE UNIQUE INDEX entry_by_id ON entry (id);
CREATE INDEX entry_by_modseq ON entry (mailbox, modseq);
CREATE INDEX entry_by_message ON entry (message);

CREATE TABLE vanished (
    mailbox INTEGER, modseq INTEGER, uid INTEGER, PRIMARY KEY (mailbox, modseq, uid)
) WITHOUT ROWID;

-- Replicated: entries that were removed, and flag changes that came before their entry.
CREATE TABLE gone (id TEXT PRIMARY KEY) WITHOUT ROWID;
CREATE TABLE early (id TEXT PRIMARY KEY, flags TEXT NOT NULL, stamps TEXT NOT NULL) WITHOUT ROWID;

-- Replicated: id, and the place in the store (placed, pack, start, length).
CREATE TABLE message (
    num INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT UNIQUE,
    placed TEXT NOT NULL DEFAULT '', pack TEXT, start INTEGER, length INTEGER,
    described INTEGER NOT NULL DEFAULT 0, cached INTEGER
);
CREATE INDEX message_by_pack ON message (pack, cached, length);
CREATE INDEX message_uncached ON message (num) WHERE cached IS NULL;

-- Replicated.
CREATE TABLE pack (
    id TEXT PRIMARY KEY, size INTEGER NOT NULL, members INTEGER NOT NULL, damaged INTEGER NOT NULL
) WITHOUT ROWID;

-- Small bodies as zstd frames. The key is the message's num << 16, plus the chunk's index.
CREATE TABLE chunk (key INTEGER PRIMARY KEY, frame BLOB NOT NULL);

-- Messages in no folder, on their way out of the store.
CREATE TABLE doomed (message INTEGER PRIMARY KEY, since REAL NOT NULL, asked INTEGER NOT NULL DEFAULT 0);
"""

# Tables that a replica may lack when it is opened.
_ADDITIONS = """
-- Replicated: entries that a user removed, for as long as they can be brought back.
CREATE TABLE IF NOT EXISTS expunged (
    id TEXT PRIMARY KEY, folder INTEGER NOT NULL, message INTEGER NOT NULL, size INTEGER NOT NULL,
    received INTEGER NOT NULL, zone INTEGER NOT NULL, flags TEXT NOT NULL, time INTEGER NOT NULL
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS expunged_by_message ON expunged (message);

-- Large bodies: the name of a file, and as JSON where each chunk ends in it. Messages may share a file.
CREATE TABLE IF NOT EXISTS bodyfile (message INTEGER PRIMARY KEY, name TEXT NOT NULL, ends TEXT NOT NULL);
CREATE INDEX IF NOT EXISTS bodyfile_by_name ON bodyfile (name);

-- Changes of flags that are not yet in the rows of all their entries, nor in the queue. See `sweeps`.
CREATE TABLE IF NOT EXISTS sweep (
    mailbox INTEGER, modseq INTEGER, stamp TEXT NOT NULL,
    added TEXT NOT NULL, removed TEXT NOT NULL, replaces INTEGER NOT NULL, bounds BLOB NOT NULL,
    PRIMARY KEY (mailbox, modseq)
) WITHOUT ROWID;

-- See `strays`.
CREATE TABLE IF NOT EXISTS stray (name TEXT NOT NULL UNIQUE);

-- Operations with fields of a later release, as they came.
CREATE TABLE IF NOT EXISTS verbatim (digest BLOB PRIMARY KEY, operation BLOB NOT NULL);

-- The last batches that were uploaded. `reach` is the sum of the sizes so far.
CREATE TABLE IF NOT EXISTS pushed (reach INTEGER PRIMARY KEY, batch BLOB NOT NULL);
"""

_TABLES = re.findall(r"CREATE TABLE (?:IF NOT EXISTS )?(\w+)", _SCHEMA + _ADDITIONS)
# The tables that cannot be made again from others or from packs: all but bodies, summaries and the index.
STATE = [name for name in _TABLES if name not in ("chunk", "bodyfile")] + ["sqlite_sequence"]


def is_new(db: Connection) -> bool:
    version = scalar(db, "PRAGMA user_version")
    if version > VERSION:
        raise NewerFormat("the replica", version)
    return bool(version == 0)


def create(db: Connection) -> None:
    _run(db, _SCHEMA + summaries.SCHEMA + "\n" + tables.SCHEMA + _ADDITIONS + derived.SCHEMA)
    db.execute(f"PRAGMA user_version = {VERSION}")


def is_current(db: Connection) -> bool:
    return bool(scalar(db, "PRAGMA user_version") == VERSION)


def extend(db: Connection) -> None:
    """The first release would take a body in a file for an empty one, so it is shut out from here on."""
    _run(db, _ADDITIONS + derived.SCHEMA)
    if not is_current(db):
        db.execute(f"PRAGMA user_version = {VERSION}")


@contextmanager
def unindexed(db: Connection, table: str) -> Iterator[None]:
    """For rewriting all rows. To sort an index of random ids anew is ten times as fast as to keep it up."""
    query = "SELECT name, sql FROM sqlite_master WHERE type = 'index' AND tbl_name = ? AND sql NOT NULL"
    indexes = db.execute(query, (table,)).fetchall()
    for name, _ in indexes:
        db.execute(f"DROP INDEX {name}")
    yield
    for _, statement in indexes:
        db.execute(statement)


def _run(db: Connection, script: str) -> None:
    """Runs inside the caller's transaction, which `executescript` would commit."""
    statement = ""
    for line in script.splitlines(keepends=True):
        statement += line
        if complete_statement(statement):
            db.execute(statement)
            statement = ""
    db.execute(statement)
