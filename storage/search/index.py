"""The full-text index: each message's searchable text, and a trigram index that says which texts to read."""

from collections.abc import Sequence

from storage.replica.sql import AMONG, Connection, among

SCHEMA = """
-- Folded text as a zstd frame: the body's, NUL, then the headers'.
CREATE TABLE search_text (message INTEGER PRIMARY KEY, frame BLOB NOT NULL);

CREATE VIRTUAL TABLE search_trigram USING fts5 (
    words, tokenize = 'trigram case_sensitive 1', detail = none, content = '', contentless_delete = 1
);

-- Every described message is either here or in the two tables above.
CREATE TABLE unindexed (message INTEGER PRIMARY KEY, too_large INTEGER NOT NULL DEFAULT 0);
CREATE TRIGGER summary_arrives AFTER INSERT ON summary BEGIN
    INSERT OR IGNORE INTO unindexed (message) VALUES (new.message);
END;
"""


def drop(db: Connection, messages: Sequence[int]) -> None:
    listed = among(messages)
    db.execute(f"DELETE FROM unindexed WHERE message {AMONG}", (listed,))
