"""Search keys (RFC 9051 §6.4.4) and sort criteria (RFC 5256), free of IMAP's syntax and of sessions."""

from collections.abc import Iterable
from datetime import date
from typing import Literal, TypeAlias

from msgspec import Struct


class And(Struct, frozen=True):
    """With no keys, this is ALL."""

    keys: tuple["Key", ...] = ()


class Or(Struct, frozen=True):
    """With no keys, this matches nothing."""

    keys: tuple["Key", ...] = ()


class Not(Struct, frozen=True):
    key: "Key"


class Uids(Struct, frozen=True):
    """Inclusive (low, high) ranges. Sequence numbers, `$` and RECENT are turned into this by the session."""

    ranges: tuple[tuple[int, int], ...]


def merged(ranges: Iterable[tuple[int, int]]) -> tuple[tuple[int, int], ...]:
    result: list[tuple[int, int]] = []
    for low, high in sorted(ranges):
        if result and low <= result[-1][1] + 1:
            result[-1] = (result[-1][0], max(high, result[-1][1]))
        else:
            result.append((low, high))
    return tuple(result)


class Flag(Struct, frozen=True):
    """A system flag with its backslash, or a keyword, in any letter case."""

    name: str


class Larger(Struct, frozen=True):
    size: int


class Smaller(Struct, frozen=True):
    size: int


class Day(Struct, frozen=True):
    """BEFORE, ON and SINCE, with their SENT and SAVED (RFC 8514) forms."""

    of: Literal["received", "sent", "saved"]
    relation: Literal["before", "on", "since"]
    day: date


class Older(Struct, frozen=True):
    """RFC 5032."""

    seconds: int


class Younger(Struct, frozen=True):
    seconds: int


class ModSeq(Struct, frozen=True):
    """This or higher (RFC 7162 §3.1.5)."""

    modseq: int


class EmailId(Struct, frozen=True):
    """`message.id` in the replica (RFC 8474). Messages have no THREADID, so that key is `Or()`."""

    id: str


class Header(Struct, frozen=True):
    """HEADER, and also SUBJECT, FROM, TO, CC and BCC. Empty text matches where the field exists."""

    name: str
    text: str


class Body(Struct, frozen=True):
    text: str


class Text(Struct, frozen=True):
    text: str


Key: TypeAlias = (
    And | Or | Not | Uids | Flag | Larger | Smaller | Day | Older | Younger | ModSeq | EmailId
    | Header | Body | Text
)  # fmt: skip

SortField = Literal["ARRIVAL", "CC", "DATE", "FROM", "SIZE", "SUBJECT", "TO", "DISPLAYFROM", "DISPLAYTO"]
Algorithm = Literal["REFERENCES", "ORDEREDSUBJECT"]


class Criterion(Struct, frozen=True):
    field: SortField
    reverse: bool = False
