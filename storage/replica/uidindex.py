"""The UID index: this device's numbering of entries, and each mailbox's counters.

A UID comes only from `uidnext`, which only grows, and a mailbox's id is never given out twice. So a
(UIDVALIDITY, UID) pair never names two messages.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence

import msgspec

from storage.errors import NoSuchMailbox
from storage.replica import flags as flag_rules
from storage.replica import sweeps
from storage.replica.operations import Flag
from storage.replica.sql import AMONG, Connection, among, insert, select

# Holds entries that cannot be shown yet: their folder has no mailbox, or their summary is to come.
WAITING = 0
KEPT = 1  # Holds messages that are in no folder a client sees.
_FOLDED, _HANDED = 2000, 20_000  # Entries that are in memory at once.


class Mailbox(msgspec.Struct):
    id: int
    name: str
    use: str
    uidnext: int
    modseq: int
    messages: int
    unseen: int
    deleted: int
    size: int
    keywords: tuple[str, ...]


class Row(msgspec.Struct, array_like=True, gc=False):
    uid: int
    modseq: int
    id: str
    folder: int
    message: int
    size: int
    received: int
    zone: int
    saved: int
    flags: str
    stamps: str


_ROW = ", ".join(f"entry.{field}" for field in Row.__struct_fields__)
_MAILBOX = ", ".join(Mailbox.__struct_fields__)


def load_mailboxes(db: Connection, where: str, *parameters: object) -> list[Mailbox]:
    found = db.execute(f"SELECT {_MAILBOX} FROM mailbox WHERE {where}", parameters)
    return [Mailbox(*row[:-1], tuple(row[-1].split())) for row in found]  # type: ignore[call-arg]


def load_mailbox(db: Connection, mailbox: int) -> Mailbox:
    for found in load_mailboxes(db, "id = ?", mailbox):
        return found
    raise NoSuchMailbox("the mailbox does not exist")


def _where(mailbox: int, uids: Sequence[int]) -> tuple[str, tuple[int | str, ...]]:
    """A clause that picks these entries, and its parameters. A range is quicker than a list."""
    if uids and max(uids) - min(uids) + 1 == len(set(uids)):
        return "WHERE mailbox = ? AND uid BETWEEN ? AND ?", (mailbox, min(uids), max(uids))
    return f"WHERE mailbox = ? AND uid {AMONG}", (mailbox, among(uids))


def load_rows(db: Connection, mailbox: int, uids: Iterable[int]) -> list[Row]:
    where, given = _where(mailbox, list(uids))
    rows = select(db, Row, _ROW, f"entry {where}", *given)
    rows.sort(key=lambda row: row.uid)
    sweeps.overlay(sweeps.pending(db, mailbox), rows)
    return rows


def find_rows(db: Connection, ids: Iterable[str]) -> dict[int, list[Row]]:
    """Entries by their replicated ids, grouped by mailbox."""
    found: dict[int, list[Row]] = {}
    columns = f"mailbox, json_array({_ROW})"
    for mailbox, row in select(db, tuple[int, Row], columns, f"entry WHERE id {AMONG}", among(ids)):
        found.setdefault(mailbox, []).append(row)
    for mailbox, rows in found.items():
        sweeps.overlay(sweeps.pending(db, mailbox), rows)
    return found


class UidIndex:
    """The index within one transaction. All its changes to a mailbox share one mod-sequence."""

    def __init__(self, db: Connection, emit: Callable[[Flag], None]) -> None:
        self._db, self._emit = db, emit
        self.changed: dict[int, Mailbox] = {}
        self.dropped: set[int] = set()
        self._unchanged: dict[int, Mailbox] = {}

    def get(self, mailbox: int) -> Mailbox:
        if (box := self.changed.get(mailbox) or self._unchanged.get(mailbox)) is None:
            box = self._unchanged[mailbox] = load_mailbox(self._db, mailbox)
        return box

    def touch(self, mailbox: int) -> Mailbox:
        if mailbox not in self.changed:
            box = self.get(mailbox)
            self.changed[mailbox] = msgspec.structs.replace(box, modseq=box.modseq + 1)
        return self.changed[mailbox]

    def create(self, mailbox: int, name: str, use: str) -> None:
        self._db.execute("INSERT INTO mailbox (id, name, use) VALUES (?, ?, ?)", (mailbox, name, use))
        self.changed[mailbox] = load_mailbox(self._db, mailbox)

    def drop(self, mailbox: int) -> None:
        """The mailbox must be empty."""
        self._db.execute("DELETE FROM mailbox WHERE id = ?", (mailbox,))
        for sweep in sweeps.pending(self._db, mailbox):
            sweeps.remove(self._db, sweep)
        for table in ("vanished", "derived"):
            self._db.execute(f"DELETE FROM {table} WHERE mailbox = ?", (mailbox,))
        self.changed.pop(mailbox, None)
        self._unchanged.pop(mailbox, None)
        self.dropped.add(mailbox)

    def hand_over(self, source: int, target: int) -> None:
        """Give an empty mailbox all that another has, in order, and drop that."""
        for sweep in sweeps.pending(self._db, source):
            while self.fold_some(source, sweep.modseq, _FOLDED):
                pass
        old, box = self.get(source), self.touch(target)
        page = f"SELECT uid FROM entry WHERE mailbox = ?1 ORDER BY uid LIMIT {_HANDED}"
        statement = (
            "UPDATE entry SET (mailbox, uid, modseq) = (?2, ?3 + rank, ?4)"
            f" FROM (SELECT uid AS was, row_number() OVER (ORDER BY uid) - 1 AS rank FROM ({page}))"
            " WHERE mailbox = ?1 AND uid = was"
        )
        while count := self._db.execute(statement, (source, target, box.uidnext, box.modseq)).rowcount:
            box.uidnext += count
        box.messages, box.unseen, box.deleted = old.messages, old.unseen, old.deleted
        box.size, box.keywords = old.size, old.keywords
        self.drop(source)

    def place(self, mailbox: int, rows: Sequence[Row]) -> range:
        """Give the rows the next UIDs, in order."""
        box = self.touch(mailbox)
        uids = range(box.uidnext, box.uidnext + len(rows))
        box.uidnext = uids.stop
        modseq = box.modseq
        values = [
            (
                mailbox,
                uid,
                modseq,
                r.id,
                r.folder,
                r.message,
                r.size,
                r.received,
                r.zone,
                r.saved,
                r.flags,
                r.stamps,
            )
            for uid, r in zip(uids, rows, strict=True)
        ]
        insert(self._db, "INSERT INTO entry", values)
        self._count(box, rows, 1)
        return uids

    def take(self, mailbox: int, rows: Sequence[Row]) -> None:
        box, (where, given) = self.touch(mailbox), _where(mailbox, [row.uid for row in rows])
        self._fold_among(mailbox, where, given)
        if mailbox > KEPT:
            self._db.execute(
                f"INSERT INTO vanished SELECT mailbox, ?, uid FROM entry {where}", (box.modseq, *given)
            )
        self._db.execute(f"DELETE FROM entry {where}", given)
        self._count(box, rows, -1)

    def reflag(self, mailbox: int, rows: Sequence[Row], flags: str, stamps: str) -> None:
        """The rows must all have the same flags now. A change of stamps alone is none that clients see."""
        where, given = _where(mailbox, [row.uid for row in rows])
        self._fold_among(mailbox, where, given)
        if flags == rows[0].flags:
            self._db.execute(f"UPDATE entry SET stamps = ? {where}", (stamps, *given))
            return
        box = self.touch(mailbox)
        self._db.execute(
            f"UPDATE entry SET flags = ?, stamps = ?, modseq = ? {where}", (flags, stamps, box.modseq, *given)
        )
        self._count_flags(box, rows[0].flags, -len(rows))
        self._count_flags(box, flags, len(rows))

    def sweep(
        self, mailbox: int, stamp: str, rule: flag_rules.Rule, bounds: list[int], census: Mapping[str, int]
    ) -> None:
        """`census` counts the entries within `bounds` by their flags. This must be the first change."""
        assert mailbox not in self.changed, "entries of this mod-sequence would pass for folded"
        box = self.touch(mailbox)
        sweeps.add(self._db, sweeps.Sweep(mailbox, box.modseq, stamp, rule, bounds))
        for flags, count in census.items():
            self._count_flags(box, flags, -count)
            self._count_flags(box, rule.after(flags), count)

    def fold_some(self, mailbox: int, modseq: int, most: int) -> bool:
        """Fold sweeps into the next entries. Returns whether any is left of the one with that `modseq`."""
        pending = sweeps.pending(self._db, mailbox)
        awaited = next((sweep for sweep in pending if sweep.modseq == modseq), None)
        if awaited is None:
            return False
        first = awaited.bounds[0]
        page = f"SELECT * FROM entry WHERE mailbox = ? AND uid >= ? AND uid < ? ORDER BY uid LIMIT {most}"
        rows = select(self._db, Row, _ROW, f"({page}) AS entry", mailbox, first, awaited.bounds[-1])
        end = max(row.uid for row in rows) + 1 if len(rows) == most else awaited.bounds[-1]
        self._fold(mailbox, pending, rows)
        for sweep in pending:
            if sweep.bounds[0] >= first:
                sweeps.trim(self._db, sweep, end)
        return bool(awaited.bounds)

    def _fold_among(self, mailbox: int, where: str, given: Sequence[object]) -> None:
        if pending := sweeps.pending(self._db, mailbox):
            self._fold(mailbox, pending, select(self._db, Row, _ROW, f"entry {where}", *given))

    def _fold(self, mailbox: int, pending: Sequence[sweeps.Sweep], rows: Sequence[Row]) -> None:
        """Write and queue what the sweeps did to these rows. Clients see no change."""
        befores = [row.stamps for row in rows]
        sweeps.overlay(pending, rows)
        groups: dict[tuple[str, str, str, int], list[Row]] = {}
        for before, row in zip(befores, rows, strict=True):
            if row.stamps != before:
                groups.setdefault((before, row.flags, row.stamps, row.modseq), []).append(row)
        changes: dict[tuple[str, tuple[str, ...], tuple[str, ...]], list[str]] = {}
        for (before, flags, stamps, modseq), group in groups.items():
            where, given = _where(mailbox, [row.uid for row in group])
            self._db.execute(
                f"UPDATE entry SET flags = ?, stamps = ?, modseq = ? {where}", (flags, stamps, modseq, *given)
            )
            news = [change for change in flag_rules.history(flags, stamps) if change[0] not in before]
            for stamp in {change[0] for change in news}:
                on, off = (
                    tuple(f for s, f, now in news if (s, now) == (stamp, way)) for way in (True, False)
                )
                changes.setdefault((stamp, on, off), []).extend(row.id for row in group)
        for (stamp, on, off), ids in sorted(changes.items()):
            self._emit(Flag(stamp, ids, list(on), list(off)))

    def _count(self, box: Mailbox, rows: Sequence[Row], sign: int) -> None:
        box.messages += sign * len(rows)
        box.size += sign * sum(row.size for row in rows)
        for flags, count in Counter(row.flags for row in rows).items():
            self._count_flags(box, flags, sign * count)

    @staticmethod
    def _count_flags(box: Mailbox, flags: str, count: int) -> None:
        box.unseen += count * (flag_rules.SEEN not in flags)
        box.deleted += count * (flag_rules.DELETED in flags)
        if count > 0 and (keywords := flag_rules.keywords(flags)):
            known = {keyword.lower() for keyword in box.keywords}
            box.keywords += tuple(keyword for keyword in keywords if keyword.lower() not in known)

    def save(self) -> None:
        for box in self.changed.values():
            self._db.execute(
                "UPDATE mailbox SET (name, use, uidnext, modseq, messages, unseen, deleted, size, keywords)"
                " = (?, ?, ?, ?, ?, ?, ?, ?, ?) WHERE id = ?",
                (*msgspec.structs.astuple(box)[1:-1], " ".join(box.keywords), box.id),
            )
