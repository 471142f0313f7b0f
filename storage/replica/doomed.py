"""Messages that are in no folder, on their way out of the store. `storage.sync.collect` has the rules."""

from storage.replica.messages import UNUSED
from storage.replica.sql import AMONG, Connection, among, column, scalar


def any_unused(db: Connection) -> bool:
    held = "pack NOT NULL OR described OR cached NOT NULL"
    return bool(scalar(db, f"SELECT 1 FROM message WHERE id NOT NULL AND ({held}) AND {UNUSED}"))


def note(db: Connection, now: float) -> None:
    unused = f"SELECT num, ? FROM message WHERE pack NOT NULL AND {UNUSED}"
    db.execute(f"INSERT OR IGNORE INTO doomed (message, since) {unused}", (now,))
    db.execute("UPDATE doomed SET since = ?1 WHERE since > ?1", (now,))  # The clock was ahead then.


def ask(db: Connection, unused_since: float) -> bool:
    """Mark those to ask the other devices about. Returns whether there are any."""
    db.execute("UPDATE doomed SET asked = since <= ?", (unused_since,))
    return bool(scalar(db, "SELECT 1 FROM doomed WHERE asked"))


def take_asked(db: Connection, most: int) -> tuple[list[str], bool]:
    """Also returns whether that was all."""
    some = among(nums := column(db, "SELECT message FROM doomed WHERE asked ORDER BY message LIMIT ?", most))
    ids = column(db, f"SELECT id FROM message WHERE num {AMONG} AND {UNUSED}", some)
    db.execute(f"DELETE FROM doomed WHERE message {AMONG}", (some,))
    return ids, len(nums) < most
