"""The last batches that this device has uploaded.

A device that has not heard of a rekey sends batches that the new generation lacks, and cannot fetch them
back: a thief could have written what it finds. So it keeps them, but for the values of records, which may be
keys that are meant to be erased. Those that still stand are in the table `record`.
"""

from collections.abc import Iterator
from contextlib import suppress

import msgspec

from storage.errors import NewerFormat
from storage.log.stamps import Marks, includes
from storage.log.state import Batch
from storage.replica import lineage, operations
from storage.replica.operations import Distrust, Forget, Operation, Place, Put
from storage.replica.reader import Reader
from storage.replica.sql import Connection, scalar
from storage.sealing import compress, decompress

KEPT = 4 << 20  # Bytes, compressed.


def _portable(group: bytes) -> list[Operation]:
    """Where messages are is true of one generation alone."""
    with suppress(NewerFormat):  # A later release may have queued it, and its upload must not fail here.
        return [one for one in operations.decode(group) if not isinstance(one, Place | Forget | Distrust)]
    return []


def keep(db: Connection, batch: Batch) -> None:
    groups = [
        operations.encode(
            [Put(one.stamp, one.space, one.key, None) if isinstance(one, Put) else one for one in group]
        )
        for group in map(_portable, batch.operations)
    ]
    row = compress(msgspec.msgpack.encode(Batch(batch.stamp, batch.previous, {}, groups)))
    end = scalar(db, "SELECT coalesce(max(reach), 0) FROM pushed") + len(row)
    db.execute("INSERT INTO pushed VALUES (?, ?)", (end, row))
    db.execute("DELETE FROM pushed WHERE reach < ?", (end - KEPT,))


def _batches(db: Connection) -> Iterator[Batch]:
    for (row,) in db.execute("SELECT batch FROM pushed ORDER BY reach"):
        yield msgspec.msgpack.decode(decompress(row), type=Batch)


def reaches(reader: Reader, marks: Marks) -> bool:
    """Whether `since` leaves nothing out."""
    ledger = lineage.load_ledger(reader)
    last = ledger.unsent.previous if ledger.unsent else ledger.applied.get(ledger.writer, "")
    previous = {batch.stamp: batch.previous for batch in _batches(reader.db)}
    while last in previous and not includes(marks, last):
        last = previous[last]
    return includes(marks, last)


def since(reader: Reader, marks: Marks) -> Iterator[list[Operation]]:
    """This device's own changes that are not within `marks`, uploaded or not, in their order."""
    unsent = lineage.load_ledger(reader).unsent
    for batch in _batches(reader.db):
        if not includes(marks, batch.stamp):
            for group in map(operations.decode, batch.operations):
                yield [filled for one in group if (filled := _filled(reader, one))]
    yield from map(_portable, unsent.operations if unsent else ())
    for (queued,) in reader.db.execute("SELECT operations FROM queue ORDER BY position"):
        yield _portable(queued)


def _filled(reader: Reader, operation: Operation) -> Operation | None:
    if not isinstance(operation, Put):
        return operation
    operation.value = reader.record(operation.space, operation.key)
    return operation if reader.record_stamp(operation.space, operation.key) == operation.stamp else None
