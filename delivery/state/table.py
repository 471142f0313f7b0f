"""Typed, versioned records in one space of an account. Every device has them; the last writer wins."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from delivery.wire.versions import unversioned, versioned
from storage.account import Reader, Writer

T = TypeVar("T")
VERSION = 1


class Table(Generic[T]):
    def __init__(self, space: str, kind: Any, what: str = "the address book") -> None:
        self.space = space
        self._decode: Callable[[bytes], T] = lambda stored: unversioned(VERSION, stored, kind, what)

    def get(self, reader: Reader, key: str) -> T | None:
        stored = reader.record(self.space, key)
        return None if stored is None else self._decode(stored)

    def all(self, reader: Reader) -> dict[str, T]:
        return {key: self._decode(stored) for key, stored in reader.records(self.space).items()}

    def put(self, writer: Writer, key: str, value: T | None) -> None:
        """Writes nothing if nothing changes, so as not to undo what another device did meanwhile."""
        if self.get(writer, key) != value:
            writer.put_record(self.space, key, None if value is None else versioned(VERSION, value))
