"""Taking turns at something, on the reactor thread."""

from collections.abc import AsyncIterator, KeysView
from contextlib import asynccontextmanager

from twisted.internet.defer import DeferredLock


class Turns:
    """A lock for each key, kept only while it is wanted."""

    def __init__(self) -> None:
        self._locks: dict[str, DeferredLock] = {}

    @property
    def taken(self) -> KeysView[str]:
        return self._locks.keys()

    @asynccontextmanager
    async def take(self, key: str) -> AsyncIterator[None]:
        lock = self._locks.setdefault(key, DeferredLock())
        try:
            async with lock:
                yield
        finally:
            if not lock.locked and self._locks.get(key) is lock:
                del self._locks[key]
