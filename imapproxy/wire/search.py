"""The arguments of SEARCH, SORT and THREAD.

Keys come out in postfix order. Neither reading them nor putting them together recurses, so a client that
joins a thousand keys with OR, which takes only two, needs no deep stack.
"""

import re
from collections.abc import Callable
from typing import Literal, TypeAlias, cast, get_args

from msgspec import Struct

from imapproxy.errors import Bad, Refused
from imapproxy.limits import MAX_SEARCH_STEPS
from imapproxy.wire import dates, sets
from imapproxy.wire.scanner import SYSTEM_FLAGS, Scanner
from storage.errors import TooLarge
from storage.search import query as q

EMAIL_ID_PREFIX = "M"  # RFC 8474 §8.1 advises that an id start with a letter.

# Python's codecs also hold transforms and escapes, which are no charsets.
_CHARSET = re.compile(
    rb"utf-?8|(us-)?ascii|iso-8859-[0-9]{1,2}|latin1|windows-125[0-8]|koi8-[ru]"
    rb"|iso-2022-(jp|kr)|shift_jis|euc-(jp|kr)|gb2312|gbk|gb18030|big5|tis-620",
    re.IGNORECASE,
)
_RETURNS = ("MIN", "MAX", "ALL", "COUNT", "SAVE", "CONTEXT", "UPDATE", "PARTIAL")


class Recent(Struct, frozen=True):
    pass


class Join(Struct, frozen=True):
    """Takes the last `count` keys."""

    operator: Literal["AND", "OR", "NOT"]
    count: int


Step: TypeAlias = q.Key | sets.MessageSet | Recent | Join


class Search(Struct):
    by_uid: bool
    steps: list[Step] = []
    returns: set[str] | None = None  # RFC 4731
    partial: tuple[int, int] = (0, 0)  # RFC 5267 §4.4
    order: list[q.Criterion] = []


class Thread(Struct, frozen=True):
    algorithm: q.Algorithm
    search: Search


_NOT = Join("NOT", 1)
_PLAIN: dict[str, list[Step]] = {
    "ALL": [q.And()],
    "SAVEDATESUPPORTED": [q.And()],
    "RECENT": [Recent()],
    "OLD": [Recent(), _NOT],
    "NEW": [Recent(), q.Not(q.Flag("\\Seen")), Join("AND", 2)],
    **{flag[1:].upper(): [q.Flag(flag)] for flag in SYSTEM_FLAGS},
    **{"UN" + flag[1:].upper(): [q.Not(q.Flag(flag))] for flag in SYSTEM_FLAGS},
}
_DAYS: dict[str, Literal["received", "sent", "saved"]] = {"": "received", "SENT": "sent", "SAVED": "saved"}
_RELATIONS: tuple[Literal["before", "on", "since"], ...] = ("before", "on", "since")
_DATED = {prefix + way.upper(): (of, way) for prefix, of in _DAYS.items() for way in _RELATIONS}


def search(scanner: Scanner, by_uid: bool) -> Search:
    command, charset = _returns(scanner, by_uid), "utf-8"
    if scanner.takes(b" CHARSET "):
        charset = _charset(scanner)
    command.steps = _keys(scanner.space(), charset)
    return command


def sort(scanner: Scanner, by_uid: bool) -> Search:
    def criterion() -> q.Criterion:
        reverse = scanner.takes(b"REVERSE ")
        return q.Criterion(cast(q.SortField, scanner.word("sort key", get_args(q.SortField))), reverse)

    command = _returns(scanner, by_uid)
    command.order = scanner.space().listed(criterion)
    charset = _charset(scanner.space())
    command.steps = _keys(scanner.space(), charset)
    return command


def thread(scanner: Scanner, by_uid: bool) -> Thread:
    algorithm = cast(q.Algorithm, scanner.space().word("threading algorithm", get_args(q.Algorithm)))
    charset = _charset(scanner.space())
    return Thread(algorithm, Search(by_uid, _keys(scanner.space(), charset)))


def tags(scanner: Scanner) -> list[bytes]:
    return scanner.space().several(scanner.string)


def saves(scanner: Scanner) -> bool:
    """Whether the start of a SEARCH or SORT asks for its result to be saved, whatever follows."""
    try:
        return "SAVE" in (_returns(scanner, by_uid=False).returns or ())
    except Bad:
        return False


def _returns(scanner: Scanner, by_uid: bool) -> Search:
    command = Search(by_uid)

    def option() -> str:
        if (word := scanner.word("RETURN option", _RETURNS)) == "PARTIAL":
            first = scanner.space().number(least=1)
            scanner.expect(b":")
            last = scanner.number(least=1)
            command.partial = min(first, last), max(first, last)
        return word

    if scanner.takes(b" RETURN "):
        command.returns = set(scanner.listed(option, empty=True)) - {"CONTEXT"} or {"ALL"}
        if {"ALL", "PARTIAL"} <= command.returns:
            raise Bad("ALL and PARTIAL exclude each other")
    return command


def _charset(scanner: Scanner) -> str:
    name = scanner.astring()
    try:
        if _CHARSET.fullmatch(name):
            "a".encode(name.decode())
            # Clients that say US-ASCII and send UTF-8 mean UTF-8.
            return "utf-8" if name.lower().endswith(b"ascii") else name.decode()
    except LookupError:
        pass
    raise Refused("BADCHARSET (UTF-8 US-ASCII)", "unknown charset")


def _keys(scanner: Scanner, charset: str) -> list[Step]:
    steps: list[Step] = []
    waiting: list[Join] = [Join("AND", 0)]  # Operators, each with the number of operands it has so far.
    while True:
        if len(steps) + len(waiting) > MAX_SEARCH_STEPS:
            raise TooLarge(f"a search has at most {MAX_SEARCH_STEPS} keys and operators")
        if scanner.takes(b"("):
            waiting.append(Join("AND", 0))
        elif scanner.takes(b"OR "):
            waiting.append(Join("OR", 0))
        elif scanner.takes(b"NOT "):
            waiting.append(Join("NOT", 0))
        else:
            steps += _key(scanner, charset)
            while True:
                last = waiting.pop()
                join = Join(last.operator, last.count + 1)
                if join.operator == "AND":
                    whole = scanner.takes(b")") if waiting else scanner.done
                else:
                    whole = join.count == (2 if join.operator == "OR" else 1)
                if not whole:
                    waiting.append(join)
                    break
                steps.append(join)
                if not waiting:
                    return steps
            scanner.space()


def _key(scanner: Scanner, charset: str) -> list[Step]:
    if numbers := scanner.maybe(sets.SET):
        return [sets.from_text(numbers[0], by_uid=False)]
    name = scanner.word("search key")
    return _PLAIN.get(name) or [_key_with_argument(scanner, name, charset)]


def _key_with_argument(scanner: Scanner, name: str, charset: str) -> Step:
    def text() -> str:
        try:
            return scanner.space().astring().decode(charset)
        except UnicodeError:
            raise Bad("a search string is not valid in its charset") from None

    match name:
        case "SUBJECT" | "FROM" | "TO" | "CC" | "BCC":
            return q.Header(name, text())
        case "HEADER":
            return q.Header(text(), text())
        case "BODY":
            return q.Body(text())
        case "TEXT":
            return q.Text(text())
        case "KEYWORD":
            return q.Flag(scanner.space().maybe_quoted(scanner.atom))
        case "UNKEYWORD":
            return q.Not(q.Flag(scanner.space().maybe_quoted(scanner.atom)))
        case "LARGER":
            return q.Larger(scanner.space().maybe_quoted(scanner.number64))
        case "SMALLER":
            return q.Smaller(scanner.space().maybe_quoted(scanner.number64))
        case "OLDER":
            return q.Older(scanner.space().number(least=1))
        case "YOUNGER":
            return q.Younger(scanner.space().number(least=1))
        case "UID":
            return sets.parse(scanner.space(), by_uid=True)
        case "MODSEQ":
            # A message has one mod-sequence, so the name of a flag is ignored (RFC 7162 §3.1.5).
            if scanner.space().sees(b'"'):
                scanner.string()
                scanner.space().word("metadata type", ["PRIV", "SHARED", "ALL"])
                scanner.space()
            return q.ModSeq(scanner.number64())
        case "EMAILID":
            given = scanner.space().atom()
            return q.EmailId(given[1:]) if given[0] == EMAIL_ID_PREFIX else q.Or()
        case "THREADID":
            scanner.space().atom()
            return q.Or()
        case _ if name in _DATED:
            return q.Day(*_DATED[name], dates.parse_date(scanner.space()))
    raise Bad("unknown search key")


def assemble(steps: list[Step], resolve: Callable[[sets.MessageSet | Recent], q.Key]) -> q.Key:
    """The tree of keys. `resolve` gives the meaning of those that depend on the session."""
    keys: list[q.Key] = []
    for step in steps:
        if isinstance(step, Join):
            operands = tuple(keys[-step.count :])
            del keys[-step.count :]
            if step.operator == "NOT":
                keys.append(q.Not(operands[0]))
            else:
                keys.append(q.And(operands) if step.operator == "AND" else q.Or(operands))
        else:
            keys.append(resolve(step) if isinstance(step, sets.MessageSet | Recent) else step)
    return keys[0]
