"""Operations with fields that this release does not know. They go into its checkpoints as they came."""

import hashlib
from collections.abc import Iterator, Sequence

import msgspec

from storage.replica import operations
from storage.replica.operations import Add, Distrust, Flag, Folder, Operation, Place, Put
from storage.replica.reader import Reader
from storage.replica.sql import AMONG, Connection, among, scalar


def keep(db: Connection, group: bytes, decoded: Sequence[Operation]) -> None:
    if len(operations.encode(decoded)) >= len(group):
        return
    for raw, operation in zip(msgspec.msgpack.decode(group, type=list[msgspec.Raw]), decoded, strict=True):
        if len(operations.encode(operation)) < len(raw):
            alone = msgspec.msgpack.encode([raw])
            digest = hashlib.blake2b(alone, digest_size=16).digest()
            db.execute("INSERT OR IGNORE INTO verbatim VALUES (?, ?)", (digest, alone))


def stands(db: Connection, operation: Operation) -> bool:
    """Whether anything is left of what it did. A replaced record, above all, must leave the store."""
    match operation:
        case Put():
            return Reader(db).record_stamp(operation.space, operation.key) == operation.stamp
        case Folder():
            return bool(scalar(db, "SELECT stamp FROM folder WHERE id = ?", operation.id) == operation.stamp)
        case Place() | Distrust():
            return bool(scalar(db, "SELECT 1 FROM pack WHERE id = ?", operation.pack))
        case Add() | Flag():
            ids = {one if isinstance(one, str) else one.id for one in operation.entries}
            return bool(scalar(db, f"SELECT count(*) FROM gone WHERE id {AMONG}", among(ids)) < len(ids))
    return True


def _kept(db: Connection, standing: bool) -> Iterator[tuple[bytes, bytes]]:
    for digest, group in db.execute("SELECT * FROM verbatim"):
        if stands(db, operations.decode(group)[0]) == standing:
            yield digest, group


def dump(db: Connection) -> Iterator[bytes]:
    return (group for _, group in _kept(db, standing=True))


def prune(db: Connection) -> None:
    spent = [(digest,) for digest, _ in _kept(db, standing=False)]
    db.executemany("DELETE FROM verbatim WHERE digest = ?", spent)
