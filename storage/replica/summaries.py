"""Summaries in the replica. A scan pays for every page it decrypts, so each kind has its own table."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any

from msgspec.structs import astuple

from storage.errors import NotFound
from storage.mime.keys import SearchKeys, SortKeys
from storage.mime.summary import VERSION, Summary
from storage.replica.sql import AMONG, Connection, among, column, insert

SCHEMA = """
CREATE TABLE summary_header (message INTEGER PRIMARY KEY, header BLOB NOT NULL);

CREATE TABLE summary (
    message INTEGER PRIMARY KEY, size INTEGER NOT NULL, digest BLOB NOT NULL,
    envelope BLOB NOT NULL, body BLOB NOT NULL, bodystructure BLOB NOT NULL,
    parts BLOB NOT NULL, preview TEXT NOT NULL, message_id TEXT NOT NULL
);
CREATE INDEX summary_by_message_id ON summary (message_id);

CREATE TABLE summary_search (
    message INTEGER PRIMARY KEY, day INTEGER,
    subject TEXT, author TEXT, recipients TEXT, copies TEXT, blind_copies TEXT
);

CREATE TABLE summary_sort (
    message INTEGER PRIMARY KEY, sent INTEGER, base_subject TEXT NOT NULL, is_reply INTEGER NOT NULL,
    from_mailbox TEXT NOT NULL, to_mailbox TEXT NOT NULL, cc_mailbox TEXT NOT NULL,
    from_display TEXT NOT NULL, to_display TEXT NOT NULL, own_id TEXT NOT NULL, ancestors TEXT NOT NULL
);
"""

TABLES = ("summary_header", "summary", "summary_search", "summary_sort")
_FIELDS = attrgetter("size", "digest", "envelope", "body", "bodystructure", "parts", "preview", "message_id")


def put(db: Connection, described: Sequence[tuple[int, Summary]]) -> None:
    rows = [
        (
            (message, s.header),
            (message, *_FIELDS(s)),
            (message, *astuple(s.search)),
            (message, *astuple(s.sort)),
        )
        for message, s in described
    ]
    for at, table in enumerate(TABLES):
        insert(db, f"INSERT OR IGNORE INTO {table}", [row[at] for row in rows])


def get(db: Connection, message: int) -> Summary:
    return several(db, [message])[message]


def several(db: Connection, messages: Sequence[int]) -> dict[int, Summary]:
    query = f"SELECT * FROM {' NATURAL JOIN '.join(TABLES)} WHERE message {AMONG}"
    found = {row[0]: _summary(row) for row in db.execute(query, (among(messages),))}
    if not found.keys() >= set(messages):
        raise NotFound("the message has no summary on this device")
    return found


def _summary(row: tuple[Any, ...]) -> Summary:
    _, header, size, digest, envelope, body, bodystructure, parts, preview, message_id, *rest = row
    count = len(SearchKeys.__struct_fields__)
    search, sort = SearchKeys(*rest[:count]), SortKeys(*rest[count:])
    sort.is_reply = bool(sort.is_reply)
    return Summary(
        VERSION, size, digest, header, envelope, body, bodystructure, parts, preview, message_id, search, sort
    )


def drop(db: Connection, messages: Sequence[int]) -> None:
    listed = among(messages)
    for table in TABLES:
        db.execute(f"DELETE FROM {table} WHERE message {AMONG}", (listed,))


def with_message_id(db: Connection, message_id: str) -> list[int]:
    return column(db, "SELECT message FROM summary WHERE message_id = ?", message_id) if message_id else []


def by_digest(db: Connection, messages: Sequence[int]) -> dict[bytes, list[int]]:
    found: dict[bytes, list[int]] = {}
    for digest, message in db.execute(
        f"SELECT digest, message FROM summary WHERE message {AMONG}", (among(messages),)
    ):
        found.setdefault(digest, []).append(message)
    return found
