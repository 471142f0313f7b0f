"""The tables of the full-text index."""

from collections.abc import Sequence

from storage.replica.sql import AMONG, Connection, among

DROPS = "index drops"
NAMES = ["unindexed", "search_text", *(f"search_trigram_{part}" for part in ("data", "idx", "docsize"))]

SCHEMA = """
-- A zstd frame of the folded text: the headers', 0xFF, then the body's. See `text.with_readings`.
CREATE TABLE search_text (message INTEGER PRIMARY KEY, frame BLOB NOT NULL);

CREATE VIRTUAL TABLE search_trigram USING fts5 (
    words, tokenize = 'trigram case_sensitive 1', detail = none, content = '', contentless_delete = 1
);
INSERT INTO search_trigram (search_trigram, rank) VALUES ('automerge', 8);

-- Every message with a summary is either here or in both tables above.
CREATE TABLE unindexed (message INTEGER PRIMARY KEY, too_large INTEGER NOT NULL DEFAULT 0);
CREATE TRIGGER summary_arrives AFTER INSERT ON summary BEGIN
    INSERT OR IGNORE INTO unindexed (message) VALUES (new.message);
END;
"""


def drop(db: Connection, messages: Sequence[int]) -> None:
    """The text goes now. FTS5 only hides the trigrams, until the indexer purges them."""
    listed = among(messages)
    db.execute(f"DELETE FROM unindexed WHERE message {AMONG}", (listed,))
    db.execute(f"DELETE FROM search_trigram WHERE rowid {AMONG}", (listed,))
    if db.execute(f"DELETE FROM search_text WHERE message {AMONG}", (listed,)).rowcount:
        db.execute("INSERT INTO meta VALUES (?, 1) ON CONFLICT DO UPDATE SET value = value + 1", (DROPS,))
