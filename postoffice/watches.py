"""Long polls on things that may change."""

from collections.abc import Awaitable, Callable, Collection, Hashable
from typing import TypeVar

from delivery.transport.tasks import Signal
from storage.reactor import Reactor

T = TypeVar("T")


class Watches:
    """`changed` wakes a poll at once. Without that, it reads again every `poll` seconds."""

    def __init__(self, reactor: Reactor, poll: float) -> None:
        self._reactor, self._poll = reactor, poll
        self._waiting: dict[Hashable, set[Signal]] = {}

    def changed(self, key: Hashable) -> None:
        for signal in list(self._waiting.get(key, ())):
            signal.set()

    def waiting(self, key: Hashable) -> int:
        return len(self._waiting.get(key, ()))

    @property
    def keys(self) -> Collection[Hashable]:
        return self._waiting.keys()

    @property
    def polls(self) -> int:
        return len(set().union(*self._waiting.values()))

    async def until(
        self,
        keys: Collection[Hashable],
        read: Callable[[], Awaitable[T]],
        is_news: Callable[[T], bool],
        wait: float,
    ) -> T:
        signal, deadline = Signal(self._reactor), self._reactor.seconds() + wait
        for key in keys:
            self._waiting.setdefault(key, set()).add(signal)
        try:
            while not is_news(value := await read()) and (left := deadline - self._reactor.seconds()) > 0:
                await signal.wait(min(left, self._poll))
            return value
        finally:
            for key in set(keys):
                self._waiting[key].remove(signal)
                if not self._waiting[key]:
                    del self._waiting[key]
