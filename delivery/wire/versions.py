"""A record behind one byte that gives the version of its format."""

from typing import TypeVar

import msgspec

from delivery.wire.requests import decode
from storage.errors import NewerFormat

T = TypeVar("T")


def versioned(version: int, record: object) -> bytes:
    return bytes([version]) + msgspec.msgpack.encode(record)


def unversioned(newest: int, data: bytes, kind: type[T], what: str) -> T:
    """Raises `NewerFormat`, which names `what`, or `Invalid`."""
    if data and data[0] > newest:
        raise NewerFormat(what, data[0])
    return decode(data[1:], kind)
