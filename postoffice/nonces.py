"""Refusing a signed request that was made before, whichever process it reached.

A process writes the nonce and then looks for another copy: of two that are shown one request, at least one
sees both. A long poll that ends with no news is treated apart, so that waiting costs the store next to
nothing. Its nonce goes into one row with those of all that wait, once the first of them has to be answered.
"""

import hashlib
import os
from collections import OrderedDict
from functools import partial

from delivery.wire.requests import CLOCK_SKEW, Signature
from postoffice.batches import Batches
from postoffice.changes import Changes
from storage.backends.base import MAX_ROW, Store
from storage.backends.remote import batches
from storage.errors import LoginFailed
from storage.threads import in_thread

SPACE, _POLLS = "nonces", "polls"
_SWEEP_AT = 32
_SIZE = 16  # Of a poll's mark.


def _repeated() -> LoginFailed:
    return LoginFailed("the request was made before")


def _mark(box: str, signature: Signature) -> bytes:
    return hashlib.blake2b(f"{box} {signature.time} {signature.nonce}".encode(), digest_size=_SIZE).digest()


class Nonces:
    def __init__(self, changes: Changes, store: Store) -> None:
        self._changes, self._clock, self._backend = changes, changes.reactor.seconds, store.space(SPACE)
        self._shown: OrderedDict[bytes, float] = OrderedDict()  # The polls that came here, and when.
        self._unwritten: set[bytes] = set()
        self._rows: dict[str, frozenset[bytes]] = {}  # Those of this process are left empty.
        self._exchanges = Batches[bytes | None](self._exchange)

    async def spend(self, box: str, signature: Signature) -> None:
        if not await self._changes.write(partial(self._is_first, box, signature), lambda _: None):
            raise _repeated()

    def _is_first(self, box: str, signature: Signature) -> bool:
        use = f"{signature.time:012d}.{signature.nonce}."
        self._backend.put_rows(box, {use + os.urandom(8).hex(): b""})
        rows = self._backend.list_rows(box)
        # Twice the window leaves room for another process's clock.
        expired = [row for row in rows if row < f"{int(self._clock()) - 2 * CLOCK_SKEW:012d}"]
        if len(expired) >= _SWEEP_AT:
            self._backend.delete_rows(box, expired)
        return sum(row.startswith(use) for row in rows) <= 1

    def begin_poll(self, box: str, signature: Signature) -> None:
        mark, now = _mark(box, signature), self._clock()
        while self._shown and next(iter(self._shown.values())) < now - 2 * CLOCK_SKEW:
            self._unwritten.discard(self._shown.popitem(last=False)[0])
        if mark in self._shown or self._is_elsewhere(mark):
            raise _repeated()
        self._shown[mark] = now
        self._unwritten.add(mark)

    async def end_poll(self, box: str, signature: Signature, *, news: bool) -> None:
        """Before it is answered."""
        mark = _mark(box, signature)
        if news:
            await self.spend(box, signature)
        if news or mark in self._unwritten:
            await self._exchanges.join(None if news else mark)
        if self._is_elsewhere(mark):
            raise _repeated()

    def _is_elsewhere(self, mark: bytes) -> bool:
        return any(mark in marks for marks in self._rows.values())

    async def _exchange(self, due: list[bytes | None]) -> None:
        """None asks only for a look."""
        marks = list(self._unwritten) if self._unwritten.intersection(due) else []
        if marks or None in due:
            await in_thread(self._write_and_look, marks)
            self._unwritten.difference_update(marks)

    def _write_and_look(self, marks: list[bytes]) -> None:
        now = int(self._clock())
        own = {
            f"{now:012d}.{os.urandom(8).hex()}": b"".join(some) for some in batches(marks, MAX_ROW // _SIZE)
        }
        known = self._rows = self._rows | dict.fromkeys(own, frozenset())
        if own:
            self._backend.put_rows(_POLLS, own)
        rows, oldest = self._backend.list_rows(_POLLS), f"{now - 3 * CLOCK_SKEW:012d}"
        if own and (expired := [row for row in rows if row < oldest]):
            self._backend.delete_rows(_POLLS, expired)
        unread = [row for row in rows if row >= oldest and row not in known]
        self._rows = {row: known[row] for row in rows if row in known} | {
            row: frozenset(value[at : at + _SIZE] for at in range(0, len(value), _SIZE))
            for row, value in (self._backend.get_rows(_POLLS, unread) if unread else {}).items()
        }
