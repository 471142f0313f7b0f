"""Reading one snapshot of the replica."""

from collections.abc import Sequence
from typing import Any

from storage.replica import bodies, levels
from storage.replica.sql import Connection, among, column, numbers, scalar
from storage.replica.uidindex import KEPT, Mailbox, Row, load_mailbox, load_mailboxes, load_rows

SUBSCRIPTIONS = "subscriptions"


class Reader:
    def __init__(self, db: Connection) -> None:
        self.db = db

    def meta(self, key: str) -> Any:
        """A value of this device's own, or None."""
        return scalar(self.db, "SELECT value FROM meta WHERE key = ?", key)

    def mailbox(self, mailbox: int) -> Mailbox:
        """Raises `NoSuchMailbox`."""
        return load_mailbox(self.db, mailbox)

    def mailboxes(self) -> dict[int, Mailbox]:
        return {box.id: box for box in load_mailboxes(self.db, "id > ?", KEPT)}

    def bodies(self, messages: Sequence[int]) -> dict[int, bytes]:
        """Those that are cached."""
        return bodies.read_whole(self.db, messages)

    def content(self, message: int, start: int = 0, end: int | None = None) -> bytes | None:
        """None if the body is not cached."""
        return bodies.read_range(self.db, message, start, end)

    def is_described(self, message: int) -> bool:
        return bool(scalar(self.db, "SELECT described FROM message WHERE num = ?", message))

    def is_removed(self, entry: str) -> bool:
        return bool(scalar(self.db, "SELECT 1 FROM gone WHERE id = ?", entry))

    def known_entries(self, entries: Sequence[str]) -> set[str]:
        """Those that exist, or once did."""
        known = " OR ".join(f"EXISTS (SELECT 1 FROM {t} WHERE {t}.id = value)" for t in ("entry", "gone"))
        return set(column(self.db, f"SELECT value FROM json_each(?) WHERE {known}", among(entries)))

    def kept_message(self, kept: str) -> int | None:
        query = f"SELECT message FROM entry WHERE id = ? AND mailbox = {KEPT}"
        num: int | None = scalar(self.db, query, kept)
        return num

    def first_recent(self) -> dict[int, int]:
        """For each mailbox, the first UID that no session has had as \\Recent."""
        return dict(self.db.execute("SELECT id, recent FROM mailbox"))

    def uids(self, mailbox: int) -> list[int]:
        return column(self.db, "SELECT uid FROM entry WHERE mailbox = ?", mailbox)

    def ordered_uids(self, mailbox: int) -> Sequence[int]:
        """In four bytes each, for work on all of a mailbox."""
        return numbers(self.db, "SELECT uid FROM entry WHERE mailbox = ? ORDER BY uid", mailbox)

    def rows(self, mailbox: int) -> list[Row]:
        """All of a mailbox's entries, in UID order."""
        return load_rows(self.db, mailbox, self.uids(mailbox))

    def record(self, space: str, key: str) -> bytes | None:
        query = "SELECT value FROM record WHERE space = ? AND key = ?"
        value: bytes | None = scalar(self.db, query, space, key)
        return value

    def record_stamp(self, space: str, key: str) -> str:
        return scalar(self.db, "SELECT stamp FROM record WHERE space = ? AND key = ?", space, key) or ""

    def records(self, space: str) -> dict[str, bytes]:
        return dict(
            self.db.execute("SELECT key, value FROM record WHERE space = ? AND value NOT NULL", (space,))
        )

    def record_keys(self, space: str) -> list[str]:
        """Of deleted records too."""
        return column(self.db, "SELECT key FROM record WHERE space = ?", space)

    def crowded_spaces(self, prefix: str) -> list[str]:
        """The spaces whose names start so, and that hold more than one record."""
        query = (
            "SELECT space FROM record WHERE space >= ? AND space < ? AND value NOT NULL "
            "GROUP BY space HAVING count(*) > 1"
        )
        return [space for (space,) in self.db.execute(query, (prefix, prefix + chr(0x10FFFF)))]

    def level(self) -> int:
        """The highest format level that every device of the account reads."""
        left_out = {*self.records(levels.RETIRED), self.meta("writer")}
        return levels.lowest(
            one for writer, one in self.records(levels.DEVICES).items() if writer not in left_out
        )

    def subscriptions(self) -> set[str]:
        return set(self.records(SUBSCRIPTIONS))
