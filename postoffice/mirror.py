"""Things of one kind in the store, remembered until the log of changes says otherwise."""

import math
from collections import OrderedDict
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Generic, TypeVar, cast

import msgspec
from twisted.internet.defer import Deferred

from postoffice.changelog import EVERYTHING, Change
from postoffice.changes import Changes
from postoffice.watches import Watches
from storage.threads import in_thread

V = TypeVar("V")


class _Held(msgspec.Struct, Generic[V]):
    value: V
    read_at: float
    weight: int


class _Reading(msgspec.Struct):
    missed: list[Change] = []
    waiting: list[Deferred[None]] = []


class Mirror(Generic[V]):
    """`read` blocks.

    The least used values go once their weights exceed `room`, and one of no weight is not kept.

    `amend` works a change into a value, and says whether it could.
    """

    def __init__(
        self,
        changes: Changes,
        topic: str,
        read: Callable[[str], V],
        room: int,
        weigh: Callable[[V], int] = lambda value: 1,
        amend: Callable[[V, Change], bool] = lambda value, change: False,
    ) -> None:
        self._changes, self._topic, self._clock = changes, topic, changes.reactor.seconds
        self._read, self._room, self._weigh, self._amend = read, room, weigh, amend
        self._held: OrderedDict[str, _Held[V]] = OrderedDict()
        self._weight = 0
        self._readings: dict[str, _Reading] = {}
        self.watches = Watches(changes.reactor, math.inf)
        self.on_change: Callable[[str], None] = lambda key: None
        changes.followers[topic] = self

    async def get(self, key: str, age: float = math.inf, *, few: bool = False) -> V:
        """As of the last `Changes.catch_up`. It is read again if that was last done `age` seconds ago.

        `few` says that it is seldom more than a few rows.
        """
        while True:
            if (held := self._held.get(key)) and 0 <= self._clock() - held.read_at < age:
                self._held.move_to_end(key)
                return held.value
            if key not in self._readings:
                return await self._load(key, few)
            self._readings[key].waiting.append(turn := Deferred[None]())
            await turn

    async def _load(self, key: str, few: bool) -> V:
        reading = self._readings[key] = _Reading()
        try:
            value = await (
                self._changes.look(partial(self._read, key)) if few else in_thread(self._read, key)
            )
            before = self._forget(key)
            if all(self._amend(value, change) for change in reading.missed):
                self._keep(key, value, self._clock())
        finally:
            del self._readings[key]
            for turn in reading.waiting:  # Later, or each would be woken from within the one before.
                self._changes.reactor.callLater(0, _wake, turn)
        if before and before.value != value:
            self.watches.changed(key)
        return value

    def _keep(self, key: str, value: V, read_at: float) -> None:
        if weight := self._weigh(value):
            self._held[key] = _Held(value, read_at, weight)
            self._weight += weight
            while self._weight > self._room and len(self._held) > 1:
                self._forget(next(iter(self._held)))

    def _forget(self, key: str) -> _Held[V] | None:
        if held := self._held.pop(key, None):
            self._weight -= held.weight
        return held

    def apply(self, change: Change) -> None:
        keys = [*{*self._held, *self._readings, *self.awaited}] if change == EVERYTHING else [change.key]
        for key in keys:
            if key in self._readings:
                self._readings[key].missed.append(change)
            if (held := self._forget(key)) and self._amend(held.value, change):
                self._keep(key, held.value, held.read_at)
        for key in keys:
            self.watches.changed(key)
            self.on_change(key)

    async def changed(self, key: str) -> None:
        """Tell every process of a write that has been made."""
        await self._changes.announce(Change(self._topic, key))

    @property
    def awaited(self) -> Collection[str]:
        return cast(Collection[str], self.watches.keys)

    @property
    def polls(self) -> int:
        return self.watches.polls

    async def review(self, key: str) -> None:
        known = key in self._held
        await self.get(key, 0)
        if not known:
            self.watches.changed(key)

    async def until(self, keys: Sequence[str], is_news: Callable[[list[V]], bool], wait: float) -> list[V]:
        """A long poll. Only "no news" is ever answered from memory, so nobody is told of an earlier state."""
        if not wait:
            return await in_thread(lambda: [self._read(key) for key in keys])

        async def look() -> list[V]:
            remembered = {key for key in keys if key in self._held}
            values = [await self.get(key) for key in keys]
            if not is_news(values):
                return values
            return [
                await self.get(key, 0) if key in remembered else value
                for key, value in zip(keys, values, strict=True)
            ]

        return await self.watches.until(keys, look, is_news, wait)


def _wake(turn: Deferred[None]) -> None:
    if not turn.called:
        turn.callback(None)
