"""Search keys as SQL over `entry` and `summary_search`."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias, TypeGuard

from sqlcipher3.dbapi2 import OperationalError

from storage.errors import TooLarge
from storage.mime.dates import day_number
from storage.replica.sql import AMONG, Connection, among
from storage.search import query as q
from storage.search import seen
from storage.search.text import Wanted

MAX_DEPTH = 200  # An OR inside an OR, or a list inside a list, adds no level.
MAX_KEYS = 5000
MAX_STRING = 64 << 10

TextKey: TypeAlias = q.Header | q.Body | q.Text

# SQLite leaves the join out of a statement that uses none of its columns.
KEYS = "LEFT JOIN summary_search AS keys ON keys.message = entry.message"

_COLUMNS = {"subject": "subject", "from": "author", "to": "recipients", "cc": "copies", "bcc": "blind_copies"}
# As in Dovecot, a message with no readable Date was sent in 1970.
_SECONDS = {"received": "received + zone * 60", "sent": "coalesce(day, 0) * 86400", "saved": "saved"}
_SPACES = re.compile(r"\s+")
_DOUBLED = re.compile("  +")


def equip(db: Connection) -> None:
    """Teach a connection the function that conditions call. Summaries keep their accents, to sort by."""
    try:
        db.execute("SELECT plainer('')").fetchall()
    except OperationalError:
        db.create_function(
            "plainer", 1, lambda text: _DOUBLED.sub(" ", seen.plainer(text)), deterministic=True
        )


def needs_text(key: q.Key) -> TypeGuard[TextKey]:
    """Whether `summary_search` is not enough to decide the key."""
    return isinstance(key, q.Body | q.Text) or (
        isinstance(key, q.Header) and key.name.lower() not in _COLUMNS
    )


def operands(key: q.Key, kind: type[q.And] | type[q.Or]) -> list[q.Key]:
    """The keys under any number of levels of `kind`. Clients nest hundreds of ORs, as each takes only two."""
    found, waiting = [], [key]
    while waiting:
        key = waiting.pop()
        if isinstance(key, q.And | q.Or) and (isinstance(key, kind) or len(key.keys) == 1):
            waiting += reversed(key.keys)
        else:
            found.append(key)
    return found


def leaves(key: q.Key, depth: int = 0) -> Iterator[q.Key]:
    if depth > MAX_DEPTH:
        raise TooLarge(f"the search nests deeper than {MAX_DEPTH} levels")
    if isinstance(key, q.Not):
        yield from leaves(key.key, depth + 1)
    elif isinstance(key, q.And | q.Or) and key.keys:
        for operand in operands(key, type(key)):
            yield from leaves(operand, depth + 1)
    else:
        yield key


def check_limits(key: q.Key) -> None:
    for count, leaf in enumerate(leaves(key), 1):
        if count > MAX_KEYS:
            raise TooLarge(f"the search has more than {MAX_KEYS} keys")
        name = leaf.name if isinstance(leaf, q.Header) else ""
        if isinstance(leaf, TextKey) and len(name) + len(leaf.text) > MAX_STRING:
            raise TooLarge(f"a search string is longer than {MAX_STRING} characters")


class Condition:
    """`sql`, with `parameters`, is true of just those of the `uids` that match, and is never NULL.

    `decided` gives the UIDs that match a key, and must do so for all that are about UIDs, flags or text.
    """

    def __init__(
        self,
        mailbox: int,
        uids: Sequence[int],
        key: q.Key,
        now: int,
        decided: Callable[[q.Key], Sequence[int] | None],
    ) -> None:
        self._now, self._decided = now, decided
        self.parameters: list[str] = []
        self.sql = f"entry.mailbox = {mailbox:d} AND {self._among('uid', uids)} AND {self._write(key)}"

    def _among(self, column: str, uids: Sequence[int]) -> str:
        if isinstance(uids, range):
            return f"{column} BETWEEN {uids.start:d} AND {uids.stop - 1:d}"
        self._bind(among(uids))
        return f"{column} {AMONG}"

    def _bind(self, value: str) -> str:
        self.parameters.append(value)
        return "?"

    def _write(self, key: q.Key) -> str:
        if (uids := self._decided(key)) is not None:
            return self._among("+uid", uids)
        match key:
            case q.And():
                return _balanced([self._write(one) for one in operands(key, q.And)] or ["1"], "AND")
            case q.Or():
                return _balanced([self._write(one) for one in operands(key, q.Or)] or ["0"], "OR")
            case q.Not():
                return f"(NOT {self._write(key.key)})"
            case q.Larger():
                return f"entry.size > {key.size:d}"
            case q.Smaller():
                return f"entry.size < {key.size:d}"
            case q.Day():
                start = day_number(key.day) * 86400
                tests = {"before": f"< {start}", "on": f"BETWEEN {start} AND {start + 86399}"}
                return f"{_SECONDS[key.of]} {tests.get(key.relation, f'>= {start}')}"
            case q.Older():
                return f"received <= {self._now - key.seconds:d}"
            case q.Younger():
                return f"received >= {self._now - key.seconds:d}"
            case q.EmailId():
                return f"entry.message IN (SELECT num FROM message WHERE message.id = {self._bind(key.id)})"
            case q.Header() if key.name.lower() in _COLUMNS:
                name = _COLUMNS[key.name.lower()]
                wanted = self._bind(_SPACES.sub(" ", Wanted(key.text).text.decode()))
                field = f"iif(length({name}) < octet_length({name}), plainer({name}), {name})"
                return f"coalesce(instr({field}, {wanted}), 0) > 0"
        raise AssertionError("the key was to be decided already")


def _balanced(terms: list[str], operator: str) -> str:
    """SQLite limits the height of an expression, and a plain chain is as high as it is long."""
    while len(terms) > 1:
        terms = [f"({f' {operator} '.join(terms[at : at + 2])})" for at in range(0, len(terms), 2)]
    return terms[0]
