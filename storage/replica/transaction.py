"""One write to the replica: its clock, its queue of operations, and what it changed."""

import msgspec

from storage.errors import Invalid, TooLarge
from storage.limits import MAX_RECORD
from storage.log.stamps import next_stamp
from storage.replica import operations
from storage.replica.operations import Operation, Put
from storage.replica.reader import Reader
from storage.replica.sql import Connection, scalar
from storage.replica.uidindex import KEPT, Mailbox, UidIndex


class Commit(msgspec.Struct):
    """What a transaction did."""

    mailboxes: dict[int, Mailbox]
    dropped: set[int]
    spaces: set[str]
    queued: bool
    anew: bool = False  # The replica was rebuilt, and has no mailboxes but these.


class Transaction(Reader):
    def __init__(self, db: Connection, now: float) -> None:
        super().__init__(db)
        self.now = now
        self.index = UidIndex(db, self.emit)
        self._spaces: set[str] = set()
        self._queued = False

    def mailbox(self, mailbox: int) -> Mailbox:
        return self.index.get(mailbox)

    def mailboxes(self) -> dict[int, Mailbox]:
        self.index.save()
        return super().mailboxes()

    def set_meta(self, key: str, value: str | bytes | float | None) -> None:
        self.db.execute("INSERT OR REPLACE INTO meta VALUES (?, ?)", (key, value))

    def stamp(self) -> str:
        stamp = next_stamp(self.meta("clock"), self.now, self.meta("writer"))
        self.set_meta("clock", stamp)
        return stamp

    def observe(self, stamp: str) -> None:
        """Whatever this device does next is later than `stamp`."""
        self.db.execute("UPDATE meta SET value = ?1 WHERE key = 'clock' AND value < ?1", (stamp,))

    def emit(self, *group: Operation, first: bool = False) -> None:
        """Queue operations that other devices apply together."""
        if (needed := max(operation.level for operation in group)) > 1 and needed > self.level():
            raise Invalid("another device is too old for this; `hashpost device list` shows which to upgrade")
        self.enqueue(operations.encode(group), first)

    def enqueue(self, encoded: bytes, first: bool = False) -> None:
        position = (
            scalar(self.db, "SELECT min(coalesce(min(position), 0), 0) - 1 FROM queue") if first else None
        )
        self.db.execute("INSERT INTO queue VALUES (?, ?)", (position, encoded))
        self._queued = True

    def merge_record(self, put: Put) -> None:
        changed = self.db.execute(
            "INSERT INTO record VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE"
            " SET stamp = excluded.stamp, value = excluded.value WHERE excluded.stamp > stamp",
            (put.space, put.key, put.stamp, put.value),
        ).rowcount
        if changed:
            self._spaces.add(put.space)

    def put_record(self, space: str, key: str, value: bytes | None) -> None:
        """Set or delete a replicated value. The last writer wins."""
        if len(key) + len(value or b"") > MAX_RECORD:
            raise TooLarge(f"a record holds at most {MAX_RECORD} bytes")
        put = Put(self.stamp(), space, key, value)
        self.merge_record(put)
        self.emit(put)

    def finish(self) -> Commit:
        self.index.save()
        shown = {key: box for key, box in self.index.changed.items() if key > KEPT}
        return Commit(shown, self.index.dropped, self._spaces, self._queued)
