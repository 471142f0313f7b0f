"""Waiting envelopes in a store: an office's, or one that accounts share.

An envelope is a row, whose name gives its time of arrival, its id and its size. A large one has blobs too,
which are written first. All but `LocalPost` blocks.
"""

import re
import time
from collections.abc import Awaitable, Callable, Collection, Iterable
from typing import IO

import msgspec
from twisted.internet.defer import succeed

from delivery.transport.directory import Directory
from delivery.transport.scratch import pieces, size_of, write_all
from delivery.transport.tasks import Signal
from delivery.wire.versions import unversioned, versioned
from storage.backends.base import Backend, Store
from storage.errors import Damaged, Invalid, NotFound
from storage.reactor import Reactor
from storage.threads import in_thread

VERSION = 1
_PARTITION = "envelopes"
_INLINE = 64 << 10
_PART = 4 << 20
_ABANDONED = 86400
_NAME = re.compile(r"([0-9a-f]{14})\.([0-9a-f-]{1,100})\.([0-9]{1,10})")


class Item(msgspec.Struct, frozen=True):
    name: str
    arrived: float
    id: str
    size: int


def items(names: Iterable[str]) -> list[Item]:
    """Those names that are an envelope's."""
    found = filter(None, map(_NAME.fullmatch, names))
    return [Item(name[0], int(name[1], 16) / 1e6, name[2], int(name[3])) for name in found]


def check_whole(item: Item, envelope: IO[bytes]) -> None:
    """A copy that is cut short must not be taken for a bad envelope, which would be deleted."""
    if size_of(envelope) != item.size:
        raise Damaged("an envelope came shorter than its drop box lists it")


class _Row(msgspec.Struct, array_like=True):
    inline: bytes
    route: bytes


class DropBox:
    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    @classmethod
    def of(cls, store: Store, box: str) -> "DropBox":
        return cls(store.space(f"box-{box}"))

    def items(self) -> list[Item]:
        """Oldest first."""
        return items(self.backend.list_rows(_PARTITION))

    def put(self, envelope_id: str, envelope: IO[bytes], route: bytes = b"") -> Item:
        """`route` says where the envelope goes next, if this box is a queue."""
        size = size_of(envelope)
        (item,) = items([f"{time.time_ns() // 1000:014x}.{envelope_id}.{size}"])
        row = _Row(envelope.read() if size <= _INLINE else b"", route)
        if size > _INLINE:
            for number, part in enumerate(pieces(envelope, _PART)):
                self.backend.put_blob(f"{item.name}/{number}", part)
        self.backend.put_rows(_PARTITION, {item.name: versioned(VERSION, row)})
        return item

    def _row(self, item: Item) -> _Row:
        stored = self.backend.get_rows(_PARTITION, [item.name]).get(item.name)
        if stored is None:
            raise NotFound("the envelope has been collected")
        try:
            return unversioned(VERSION, stored, _Row, "a drop box")
        except Invalid:
            raise Damaged("an envelope is damaged in its drop box") from None

    def route(self, item: Item) -> bytes:
        return self._row(item).route

    def get(self, item: Item, out: IO[bytes]) -> None:
        write_all(out, self._row(item).inline)
        for name in _parts(item):
            try:
                write_all(out, self.backend.get_blob(name, 0, _PART))
            except NotFound:
                self._row(item)  # Another device may have been quicker.
                raise Damaged("a part of an envelope is missing from its drop box") from None
        check_whole(item, out)

    def delete(self, gone: Collection[Item]) -> None:
        self.backend.delete_rows(_PARTITION, [item.name for item in gone])
        if parts := [name for item in gone for name in _parts(item)]:
            self.backend.delete_blobs(parts)

    def sweep(self) -> None:
        """Delete the parts that an interrupted `put` or `delete` left."""
        parts = {name: name.partition("/")[0] for name in self.backend.list_blobs("")}
        old = {item.name for item in items(parts.values()) if item.arrived < time.time() - _ABANDONED}
        if old and (old := old.difference(self.backend.list_rows(_PARTITION))):
            self.backend.delete_blobs([name for name, owner in parts.items() if owner in old])


def _parts(item: Item) -> list[str]:
    count = 0 if item.size <= _INLINE else -(-item.size // _PART)
    return [f"{item.name}/{number}" for number in range(count)]


class LocalPost:
    """What the accounts of one store have in place of an office. `poll` finds what other daemons left."""

    def __init__(
        self,
        reactor: Reactor,
        store: Store,
        poll: float,
        check: Callable[[str], Awaitable[None]] = lambda box: succeed(None),
    ) -> None:
        self._reactor, self.store, self.poll = reactor, store, poll
        self.check = check  # Given a box, it raises `Unavailable` if its account is not in this store.
        self.directory = Directory(store)
        self._arrivals: dict[str, Signal] = {}

    def arrivals(self, box: str) -> Signal:
        return self._arrivals.setdefault(box, Signal(self._reactor))

    async def wait(self, box: str, longest: float) -> None:
        """Until a deposit is made here, or the next look at the store is due, or `longest` has passed."""
        began, left = self._reactor.seconds(), longest
        # In steps, since the store's pause is cut short when something happens.
        while left > 0 and not await self.arrivals(box).wait(min(left, self.poll)):
            left = began + min(longest, self.store.pause(self.poll)) - self._reactor.seconds()

    async def deposit(self, box: str, envelope_id: str, envelope: IO[bytes]) -> None:
        """A repeated id is left for the recipient to ignore."""
        await self.check(box)
        await in_thread(DropBox.of(self.store, box).put, envelope_id, envelope)
        self.arrivals(box).set()
