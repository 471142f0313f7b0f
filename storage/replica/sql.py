"""Bulk SQL in few steps.

Each step of a statement gives up the GIL, and beside a busy thread it takes a whole switch interval to get
it back. So lists go in, and rows come out, as one JSON value.
"""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeVar

import msgspec

from storage.replica.bodyfiles import BodyFolder

if TYPE_CHECKING:
    from sqlite3 import Connection as _Connection
else:
    from sqlcipher3.dbapi2 import Connection as _Connection

__all__ = [
    "AMONG",
    "Connection",
    "among",
    "column",
    "insert",
    "numbers",
    "scalar",
    "select",
    "slices",
]

T = TypeVar("T")

AMONG = "IN (SELECT value FROM json_each(?))"
_ROWS_A_STATEMENT = 128
_DIGITS_A_STEP = 256 << 10


class Connection(_Connection):
    bodies: BodyFolder  # The files that its rows name.


def among(values: Iterable[int | str]) -> str:
    """The parameter for `AMONG`."""
    return msgspec.json.encode(list(values)).decode()


def slices(items: Sequence[T], size: int) -> Iterator[Sequence[T]]:
    return (items[at : at + size] for at in range(0, len(items), size))


def scalar(db: Connection, query: str, *parameters: object) -> Any:
    """The first column of the first row, or None."""
    row = db.execute(query, parameters).fetchone()
    return None if row is None else row[0]


def column(db: Connection, query: str, *parameters: object) -> list[Any]:
    """The values of a query with one column of text or numbers."""
    wrapped = f"WITH found(value) AS ({query}) SELECT json_group_array(value) FROM found"
    values: list[Any] = msgspec.json.decode(scalar(db, wrapped, *parameters))
    return values


def numbers(db: Connection, query: str, *parameters: object) -> "array[int]":
    """Like `column`, in the query's order, for UIDs or messages that may be millions."""
    wrapped = f"WITH found(value) AS ({query}) SELECT group_concat(value) FROM found"
    return parse_numbers(scalar(db, wrapped, *parameters))


def parse_numbers(text: str | None) -> "array[int]":
    """What `group_concat` gave."""
    found, start = array("I"), 0
    while text and start < len(text):
        if (end := text.find(",", start + _DIGITS_A_STEP)) < 0:
            end = len(text)
        found.fromlist(msgspec.json.decode(f"[{text[start:end]}]"))
        start = end + 1
    return found


def select(db: Connection, kind: type[T], columns: str, source: str, *parameters: object) -> list[T]:
    """Rows of text and numbers as `kind`, a tuple type or an array-like struct, in no promised order."""
    text = scalar(db, f"SELECT json_group_array(json_array({columns})) FROM {source}", *parameters)
    return msgspec.json.decode(text, type=list[kind])  # type: ignore[valid-type]


def insert(db: Connection, statement: str, rows: Sequence[Sequence[object]], suffix: str = "") -> None:
    """Run `statement VALUES rows suffix`."""
    for some in slices(rows, _ROWS_A_STATEMENT):
        values = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
        db.execute(f"{statement} VALUES {values} {suffix}", tuple(chain.from_iterable(some)))
