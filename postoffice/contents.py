"""What waits in each drop box and in the forwarding queue, kept in memory so that a drop lists nothing."""

import hashlib
from bisect import bisect_left, bisect_right, insort
from collections import OrderedDict
from collections.abc import Collection, Iterable

from delivery.transport.dropbox import DropBox, Item, items
from delivery.wire import requests
from postoffice.changelog import BOX, Change
from postoffice.changes import Changes
from postoffice.mirror import Mirror
from storage.backends.base import Store

QUEUE, BOX_PREFIX = "forwarding", "box-"
ENVELOPES = "envelopes"  # The partition that `DropBox` keeps them in.
COLLECTED = "collected"  # A box's partition of ids, each with the time at which it was collected.
_ROOM = 400_000  # Envelopes, at about 300 bytes each.
_REMEMBER_GONE = 20_000


def space_of(box: str) -> str:
    return BOX_PREFIX + box


def added(space: str, item: Item) -> Change:
    return Change(BOX, space, added=(item.name,))


def removed(space: str, gone: Collection[Item]) -> Change:
    return Change(BOX, space, removed=tuple(item.name for item in gone))


class Contents:
    """`names` are sorted, and `ids` gives the name for each id."""

    __slots__ = ("_state", "ids", "names", "size")

    def __init__(self, waiting: Iterable[Item]) -> None:
        self.names: list[str] = []
        self.ids: dict[str, str] = {}
        self.size = self._state = 0
        for item in waiting:
            self.add(item)

    def __contains__(self, name: str) -> bool:
        at = bisect_left(self.names, name)
        return self.names[at : at + 1] == [name]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Contents) and self._state == other._state

    @property
    def state(self) -> bytes:
        return self._state.to_bytes(32)

    def add(self, item: Item) -> None:
        if item.name not in self:
            insort(self.names, item.name)
            self.ids[item.id] = item.name
            self._count(item, 1)

    def remove(self, item: Item) -> None:
        if item.name in self:
            del self.names[bisect_left(self.names, item.name)]
            if self.ids.get(item.id) == item.name:
                del self.ids[item.id]
            self._count(item, -1)

    def _count(self, item: Item, sign: int) -> None:
        self.size += sign * item.size
        self._state ^= int.from_bytes(hashlib.sha256(item.name.encode()).digest())

    def listing(self, after: str) -> requests.Listing:
        start = bisect_right(self.names, after)
        end = start + requests.MAX_LISTED
        return requests.Listing(self.names[start:end], self.state, end < len(self.names))


class Waiting(Mirror[Contents]):
    """By the name of a space."""

    def __init__(self, changes: Changes, store: Store) -> None:
        def read(space: str) -> Contents:
            return Contents(DropBox(store.space(space)).items())

        super().__init__(changes, BOX, read, _ROOM, lambda contents: len(contents.names) + 2, self._work_in)
        # One process's word that an envelope has gone may be read before another's that it has come.
        self._gone: OrderedDict[tuple[str, str], None] = OrderedDict()

    def apply(self, change: Change) -> None:
        self._gone.update({(change.key, name): None for name in change.removed})
        while len(self._gone) > _REMEMBER_GONE:
            self._gone.popitem(last=False)
        super().apply(change)

    def _work_in(self, contents: Contents, change: Change) -> bool:
        for item in items(name for name in change.added if (change.key, name) not in self._gone):
            contents.add(item)
        for item in items(change.removed):
            contents.remove(item)
        return bool(change.added or change.removed)
