"""Body files that may hold the only copy of a message, although no row names them.

They arise when the database is deleted, restored or started over, and when a file is missing for a while. The
table `stray` lists them, and nothing that it lists is removed.
"""

from collections.abc import Iterable

from storage.replica import bodies, messages, recovered
from storage.replica.bodyfiles import BodyFile
from storage.replica.messages import EXPUNGED, UNUSED
from storage.replica.operations import random_id
from storage.replica.sql import AMONG, Connection, among, column, scalar
from storage.replica.transaction import Transaction


def unnamed(db: Connection, names: Iterable[str]) -> list[str]:
    """Those that are no message's, are not about to be, and are not listed."""
    free = {name for name in names if not db.bodies.is_held(name)}
    query = f"SELECT name FROM bodyfile WHERE name {AMONG} UNION ALL SELECT name FROM stray"
    return sorted(free.difference(column(db, query, among(free))))


def note(db: Connection, names: Iterable[str]) -> None:
    db.execute("INSERT OR IGNORE INTO stray SELECT value FROM json_each(?)", (among(names),))


def note_unnamed(db: Connection) -> None:
    note(db, unnamed(db, db.bodies.names()))


def present(db: Connection) -> list[str]:
    """One that is missing stays listed, in case it comes back."""
    listed = column(db, "SELECT name FROM stray")
    return sorted(set(listed).intersection(db.bodies.names())) if listed else []


def unread_packs(db: Connection) -> list[str]:
    """Those with expunged messages whose digests are unknown here. Their files must not pass for new."""
    return column(
        db, f"SELECT DISTINCT pack FROM message WHERE pack NOT NULL AND NOT described AND {EXPUNGED}"
    )


def large_by_digest(db: Connection) -> dict[bytes, list[int]]:
    found: dict[bytes, list[int]] = {}
    for digest, num in db.execute("SELECT digest, message FROM summary WHERE size > ?", (bodies.SMALL // 2,)):
        found.setdefault(digest, []).append(num)
    return found


def settle(tx: Transaction, name: str, file: BodyFile | None, alike: list[int]) -> None:
    """The file serves a message with its digest, is a copy of one in a folder, or goes to `Recovered`."""
    db, listed = tx.db, among(alike)
    db.execute("DELETE FROM stray WHERE name = ?", (name,))
    wanting = column(
        db, f"SELECT num FROM message WHERE num {AMONG} AND described AND cached IS NULL", listed
    )
    if file is None:
        db.bodies.set_aside(name)
    elif wanting:
        messages.cache(db, dict.fromkeys(wanting, file), tx.now)
    elif scalar(db, f"SELECT 1 FROM message WHERE num {AMONG} AND NOT {UNUSED}", listed):
        db.bodies.suspects.append(name)
    else:
        alike.append(messages.store(db, random_id(), messages.from_body("", file), tx.now))
        recovered.file(tx, alike[-1:])
