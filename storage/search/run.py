"""SEARCH, SORT and THREAD on an open account.

They raise `TooLarge` past the limits in `storage.search.conditions`, `NoSuchMailbox`, and `Unavailable` or
`Damaged` when a body that the answer depends on cannot be had.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import TypeVar

import msgspec
from sqlcipher3.dbapi2 import OperationalError
from twisted.internet.defer import Deferred

from storage import memory
from storage.account import Account
from storage.errors import DiskFull, HashpostError, Unavailable
from storage.replica import columns, derived, masks
from storage.replica.columns import Index
from storage.replica.masks import Mask
from storage.replica.reader import Reader
from storage.replica.sql import AMONG, Connection, among, select
from storage.search import index, ordering, reading
from storage.search import query as q
from storage.search.conditions import check_limits, equip, leaves, needs_text, operands
from storage.search.forest import Forest
from storage.search.matching import Entries, Matcher
from storage.search.selection import Selector, is_in_memory
from storage.search.threads import Check

T = TypeVar("T")

_FETCH_BYTES = 8 << 20
_CHECK_EVERY = 500_000  # Steps of SQLite's machine, which take about 20 ms.
_VERY_MANY = 200_000  # Messages, which take tens of megabytes to put in order.

_ordering = threading.Lock()


class Scope(msgspec.Struct):
    """The messages to look at. Their flags are those of the index, which must not change meanwhile."""

    account: Account
    index: Index
    among: Mask
    check: Check = lambda: None  # Any thread may call it. What it raises ends the search.

    async def search(self, key: q.Key) -> Mask:
        return await _answer(self, key, lambda db, found: found)

    async def sort(self, key: q.Key, criteria: Sequence[q.Criterion]) -> Sequence[int]:
        """UIDs in order."""
        return await self._arrange(key, partial(ordering.Sorting, criteria=criteria))

    async def thread(self, key: q.Key, algorithm: q.Algorithm) -> Forest:
        return await self._arrange(key, partial(ordering.Threading, algorithm=algorithm))

    async def _arrange(self, key: q.Key, make: Callable[[Connection, int, Check], ordering.Order[T]]) -> T:
        def finish(db: Connection, found: Mask) -> ordering.Ordered[T]:
            order = make(db, self.index.mailbox.id, self.check)
            with _in_turn(self.check) if found.count(1) > _VERY_MANY else nullcontext():
                return ordering.arrange(db, self.index, masks.positions(found), order)

        ordered = await _answer(self, key, finish)
        if ordered.packed:  # The answer does not wait for other clients' writes.
            Deferred.fromCoroutine(self._keep(ordered.name, ordered.packed))
        return ordered.result

    async def _keep(self, name: str, packed: bytes) -> None:
        mailbox, modseq = self.index.mailbox.id, self.index.modseq
        with suppress(HashpostError):
            await self.account.write(
                lambda w: derived.put(w.db, mailbox, name, modseq, packed), durable=False
            )


async def whole(account: Account, mailbox: int) -> Scope:
    loaded = await account.read(lambda reader: columns.load(reader.db, mailbox))
    return Scope(account, loaded, b"\1" * len(loaded.uids))


async def search(account: Account, mailbox: int, key: q.Key) -> list[int]:
    """UIDs, ascending."""
    scope = await whole(account, mailbox)
    return list(masks.pick(scope.index.uids, masks.positions(await scope.search(key))))


async def sort(account: Account, mailbox: int, key: q.Key, criteria: Sequence[q.Criterion]) -> list[int]:
    return list(await (await whole(account, mailbox)).sort(key, criteria))


async def thread(account: Account, mailbox: int, key: q.Key, algorithm: q.Algorithm) -> Forest:
    return await (await whole(account, mailbox)).thread(key, algorithm)


@contextmanager
def _in_turn(check: Check) -> Iterator[None]:
    """Several at once would share the GIL, and only add up their memory."""
    while not _ordering.acquire(timeout=0.1):
        check()
    try:
        yield
    finally:
        _ordering.release()
        memory.give_back()


@contextmanager
def _interruptible(db: Connection, check: Check) -> Iterator[None]:
    """SQLite ends a statement whose progress handler raises, and drops what was raised."""
    db.set_progress_handler(check, _CHECK_EVERY)
    try:
        yield
    except OperationalError:
        check()
        raise
    finally:
        db.set_progress_handler(None, 0)


async def _answer(scope: Scope, key: q.Key, finish: Callable[[Connection, Mask], T]) -> T:
    check_limits(key)
    account, check, now = scope.account, scope.check, int(scope.account.reactor.seconds())
    matcher = Matcher(filter(needs_text, leaves(key)), scope.index, check)
    # Text is read, and bodies are downloaded, only for messages that pass the cheap keys.
    cheap = q.And(tuple(one for one in operands(key, q.And) if not any(map(needs_text, leaves(one)))))

    def attempt(reader: Reader) -> tuple[T] | Entries:
        db, chosen = reader.db, scope.among
        reader.mailbox(scope.index.mailbox.id)
        equip(db)
        with _interruptible(db, check):
            if matcher.keys:
                select = partial(Selector(scope.index, now, {}).select, db, check=check)
                chosen = select(q.And(tuple(filter(is_in_memory, cheap.keys))), chosen)
                if missing := matcher.examine(reader, chosen, partial(select, cheap)):
                    return missing
            return (finish(db, Selector(scope.index, now, matcher.matches()).select(db, key, chosen, check)),)

    tried = bytearray()
    while isinstance(answer := await account.read(attempt), Entries):
        before = tried.count(1)
        masks.mark(tried, answer.positions)
        if tried.count(1) == before:
            raise Unavailable("a message that the search needs could not be downloaded")
        for some in answer.slices():
            await _download(scope, matcher, some)
    return answer[0]


async def _download(scope: Scope, matcher: Matcher, entries: Entries) -> None:
    """In batches, each searched and indexed before a small cache can lose it again."""
    account, source = scope.account, f"summary WHERE message {AMONG}"
    sized = await account.read(
        lambda r: select(r.db, tuple[int, int], "message, size", source, among(entries.messages))
    )
    for batch in reading.batches(sized, _FETCH_BYTES):
        scope.check()
        await account.fetch(batch)
        await account.read(partial(matcher.read_bodies, entries=entries.of(set(batch))))
        with suppress(DiskFull):
            await index.add(account, batch)
