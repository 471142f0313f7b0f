"""SEARCH, SORT and THREAD on an open account. Each answer comes from one snapshot of the replica.

They raise `TooLarge` past the limits in `storage.search.conditions`, `NoSuchMailbox`, and `Unavailable` or
`Damaged` when a body that the answer depends on cannot be had.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

import msgspec

from storage.account import Account
from storage.errors import DiskFull, Unavailable
from storage.replica.reader import Reader
from storage.replica.sql import AMONG, Connection, among, column, scalar, select, slices
from storage.search import index, reading, threads
from storage.search import query as q
from storage.search.conditions import KEYS, Condition, check_limits, equip, leaves, needs_text, operands
from storage.search.matching import Matcher

T = TypeVar("T")

_SORT_KEYS = "CROSS JOIN summary_sort AS sort ON sort.message = entry.message"
_SENT = "coalesce(sent, received)"  # RFC 5256 §2.2
_ORDER: dict[q.SortField, str] = {
    "ARRIVAL": "received",
    "SIZE": "entry.size",
    "DATE": _SENT,
    "SUBJECT": "base_subject",
    "FROM": "from_mailbox",
    "TO": "to_mailbox",
    "CC": "cc_mailbox",
    "DISPLAYFROM": "from_display",
    "DISPLAYTO": "to_display",
}
_FETCH_BYTES = 8 << 20
_FEW_MATCHES = 5000


class _Found(msgspec.Struct):
    """The matching entries, for SQL to select from."""

    db: Connection
    entries: str
    condition: Condition

    def source(self, join: str = "") -> str:
        return f"{self.entries} {KEYS} {join} WHERE {self.condition.sql}"

    def uids(self) -> list[int]:
        return sorted(column(self.db, f"SELECT uid FROM {self.source()}", *self.condition.parameters))


async def search(account: Account, mailbox: int, key: q.Key) -> list[int]:
    """UIDs, ascending."""
    return await _answer(account, mailbox, key, _Found.uids)


async def sort(account: Account, mailbox: int, key: q.Key, criteria: Sequence[q.Criterion]) -> list[int]:
    """UIDs in order. Ties stay in mailbox order, even under REVERSE (RFC 5256 §3)."""
    terms: dict[q.SortField, str] = {}
    for criterion in criteria:
        terms.setdefault(criterion.field, _ORDER[criterion.field] + " DESC" * criterion.reverse)
    order = ", ".join([*terms.values(), "uid"])
    join = _SORT_KEYS if terms.keys() - {"ARRIVAL", "SIZE"} else ""

    def ordered(found: _Found) -> list[int]:
        query = f"SELECT json_group_array(uid ORDER BY {order}) FROM {found.source(join)}"
        return msgspec.json.decode(scalar(found.db, query, *found.condition.parameters), type=list[int])

    return await _answer(account, mailbox, key, ordered)


async def thread(account: Account, mailbox: int, key: q.Key, algorithm: q.Algorithm) -> list[threads.Node]:
    by_references = algorithm == "REFERENCES"
    columns = f"uid, {_SENT}, base_subject, is_reply" + ", own_id, ancestors" * by_references
    source = f"entry {_SORT_KEYS} WHERE mailbox = {mailbox:d} AND uid {AMONG}"

    def letters(found: _Found) -> Iterator[threads.Letter]:
        for uids in slices(found.uids(), 2048):
            some = select(found.db, threads.Letter, columns, source, among(uids))
            yield from sorted(some, key=lambda letter: letter.uid)

    build = threads.by_references if by_references else threads.by_subject
    return await _answer(account, mailbox, key, lambda found: build(letters(found)))


async def _answer(account: Account, mailbox: int, key: q.Key, finish: Callable[[_Found], T]) -> T:
    check_limits(key)
    now = int(account.reactor.seconds())
    required = operands(key, q.And)
    matcher = Matcher(filter(needs_text, leaves(key)))
    # Text is read, and bodies are downloaded, only for messages that pass the cheap keys.
    cheap = q.And(tuple(one for one in required if not any(map(needs_text, leaves(one)))))
    missing: list[int] = []

    def attempt(reader: Reader) -> tuple[T] | None:
        reader.mailbox(mailbox)
        equip(reader.db)
        if matcher.matches:
            missing[:] = matcher.examine(reader, Condition(mailbox, cheap, now, {}))
            if missing:
                return None
        few = any(needs_text(one) and len(matcher.matches[one]) < _FEW_MATCHES for one in required)
        entries = "entry INDEXED BY entry_by_message" if few else "entry"
        return (finish(_Found(reader.db, entries, Condition(mailbox, key, now, matcher.matches))),)

    tried: set[int] = set()
    while (answer := await account.read(attempt)) is None:
        if tried.issuperset(missing):
            raise Unavailable("a message that the search needs could not be downloaded")
        tried.update(missing)
        await _download(account, matcher, missing)
    return answer[0]


async def _download(account: Account, matcher: Matcher, messages: Sequence[int]) -> None:
    """In batches, each searched and indexed before a small cache can lose it again."""
    source = f"summary WHERE message {AMONG}"
    sized = await account.read(
        lambda r: select(r.db, tuple[int, int], "message, size", source, among(messages))
    )
    for batch in reading.batches(sized, _FETCH_BYTES):
        await account.fetch(batch)
        await account.read(partial(matcher.read_bodies, messages=batch))
        with suppress(DiskFull):
            await index.add(account, batch)
