"""Typed, versioned records in one space of an account. Every device has them; the last writer wins."""

from typing import Any, Generic, TypeVar

import msgspec

from storage.account import Reader, Writer
from storage.errors import NewerFormat

T = TypeVar("T")
VERSION = 1


class Table(Generic[T]):
    def __init__(self, space: str, kind: Any) -> None:
        self.space, self._kind = space, kind

    def _decode(self, stored: bytes) -> T:
        if stored[0] > VERSION:
            raise NewerFormat("the address book", stored[0])
        value: T = msgspec.msgpack.decode(stored[1:], type=self._kind)
        return value

    def get(self, reader: Reader, key: str) -> T | None:
        stored = reader.record(self.space, key)
        return None if stored is None else self._decode(stored)

    def all(self, reader: Reader) -> dict[str, T]:
        return {key: self._decode(stored) for key, stored in reader.records(self.space).items()}

    def put(self, writer: Writer, key: str, value: T | None) -> None:
        """Writes nothing if nothing changes, so as not to undo what another device did meanwhile."""
        if self.get(writer, key) != value:
            stored = None if value is None else bytes([VERSION]) + msgspec.msgpack.encode(value)
            writer.put_record(self.space, key, stored)
