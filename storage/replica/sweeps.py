"""A change of flags over many entries, kept as one row until it has been folded into them.

An entry is what its row says, as changed by each sweep that covers its UID and has a higher mod-sequence. To
apply a sweep twice therefore changes nothing. `uidindex` hides sweeps from all who read entries through it,
and folds them into any row before it writes to that row.
"""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import msgspec

from storage.replica import flags as flag_rules
from storage.replica.sql import Connection, scalar

_COPY = "sweep "


class Flagged(Protocol):
    uid: int
    modseq: int
    flags: str
    stamps: str


class Sweep(msgspec.Struct):
    mailbox: int
    modseq: int
    stamp: str
    rule: flag_rules.Rule
    bounds: list[int]  # Ascending UIDs: the first of a range, then the one after its last, and so on.

    def covers(self, uid: int) -> bool:
        return bisect_right(self.bounds, uid) % 2 == 1


def from_row(row: Sequence[Any]) -> Sweep:
    mailbox, modseq, stamp, add, remove, replace, bounds = row
    rule = flag_rules.Rule(tuple(add.split()), tuple(remove.split()), bool(replace))
    return Sweep(mailbox, modseq, stamp, rule, msgspec.msgpack.decode(bounds))


def pending(db: Connection, mailbox: int) -> list[Sweep]:
    """Oldest first."""
    rows = db.execute("SELECT * FROM sweep WHERE mailbox = ? ORDER BY modseq", (mailbox,))
    return list(map(from_row, rows.fetchall()))


def count(db: Connection) -> int:
    return int(scalar(db, "SELECT count(*) FROM sweep"))


def add(db: Connection, sweep: Sweep) -> None:
    """A change in rows is in `entry` and in `queue`, and survives a bad page. So this has a copy too.

    The copy is in `meta`, whose page the transaction writes in any case.
    """
    _save(db, sweep)
    db.execute("INSERT INTO meta VALUES (?, ?)", (_copy_name(sweep), msgspec.msgpack.encode(sweep)))


def _copy_name(sweep: Sweep) -> str:
    return f"{_COPY}{sweep.mailbox} {sweep.modseq}"


def _save(db: Connection, sweep: Sweep) -> None:
    rule = " ".join(sweep.rule.add), " ".join(sweep.rule.remove), sweep.rule.replace
    db.execute(
        "REPLACE INTO sweep VALUES (?, ?, ?, ?, ?, ?, ?)",
        (sweep.mailbox, sweep.modseq, sweep.stamp, *rule, msgspec.msgpack.encode(sweep.bounds)),
    )


def remove(db: Connection, sweep: Sweep) -> None:
    db.execute("DELETE FROM sweep WHERE mailbox = ? AND modseq = ?", (sweep.mailbox, sweep.modseq))
    db.execute("DELETE FROM meta WHERE key = ?", (_copy_name(sweep),))


def salvaged(rows: Iterable[Sequence[Any]], meta: Iterable[Sequence[Any]]) -> list[Sweep]:
    """From what is left of the two tables, oldest first. One may come twice."""
    copies = [msgspec.msgpack.decode(value, type=Sweep) for key, value in meta if key.startswith(_COPY)]
    return sorted([*map(from_row, rows), *copies], key=lambda sweep: sweep.modseq)


def trim(db: Connection, sweep: Sweep, uid: int) -> None:
    """Every entry below that UID has the sweep in its row."""
    if uid > sweep.bounds[0]:
        at = bisect_right(sweep.bounds, uid)
        sweep.bounds[:at] = [uid] * (at % 2)
        (_save if sweep.bounds else remove)(db, sweep)


def overlay(sweeps: Iterable[Sweep], rows: Sequence[Flagged]) -> None:
    for sweep in sweeps:
        results: dict[tuple[str, str], tuple[str, str]] = {}
        for row in rows:
            if row.modseq < sweep.modseq and sweep.covers(row.uid):
                before = row.flags, row.stamps
                if (after := results.get(before)) is None:
                    on, off = sweep.rule.difference(row.flags)
                    after = results[before] = flag_rules.change(*before, sweep.stamp, on, off)
                if after[1] != row.stamps:
                    row.modseq, (row.flags, row.stamps) = sweep.modseq, after
