"""The log's records, and what it asks of the state that is built on it."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import msgspec

from storage.log import tokens
from storage.log.stamps import Marks, includes, join, marks_of, writer_of


class Batch(msgspec.Struct):
    stamp: str
    previous: str  # The same writer's batch before this one, so that a gap shows.
    seen: Marks  # What the writer had applied, so that another writer's withheld tail shows too.
    operations: list[bytes]


class Checkpoint(msgspec.Struct):
    marks: Marks  # All batches up to these are included.
    seen: Marks  # Nothing past these is.
    parts: int
    twin: str = ""  # The stamp of the other copy. Level 1 writes none.
    # Only where the state is spread over several checkpoints:
    token: str = ""
    upto: Marks = {}  # It adds nothing to the batches up to these.
    size: int = 0  # Of its parts, compressed.


class Ledger(msgspec.Struct):
    """One device's account of the log. It is saved in the same transaction as what it describes."""

    writer: str
    applied: Marks = {}  # Applied, with no gap before.
    claimed: Marks = {}  # Known to exist.
    folded: Marks = {}  # Applied, and once in a checkpoint, so the store must always have one that far.
    batches: dict[str, str] = {}  # Applied batches that the store should have, each with its `previous`.
    checkpoints: dict[str, Marks] = {}  # Those in the store that add nothing to what is applied.
    unsent: Batch | None = None
    weight: int = 0  # About how many bytes of operations have come since batches were last folded.

    def note(self, batch: Batch) -> None:
        self.batches[batch.stamp] = batch.previous
        self.weight += sum(map(len, batch.operations))
        self.claimed = join(self.claimed, batch.seen, marks_of([batch.stamp]))

    def advance(self) -> None:
        for stamp, previous in sorted(self.batches.items()):
            if previous <= self.applied.get(writer_of(stamp), "") < stamp:
                self.applied[writer_of(stamp)] = stamp

    def gaps(self) -> list[str]:
        return sorted({tokens.attributed(stamp, self.claimed) for stamp in self._unapplied()})

    def _unapplied(self) -> Iterator[str]:
        return (stamp for stamp in self.claimed.values() if not includes(self.applied, stamp))

    @property
    def is_hollow(self) -> bool:
        """Whether a layer is missing, so that the marks of real writers may claim too much."""
        return any(map(tokens.is_token, self._unapplied()))


class State(Protocol):
    def ledger(self) -> Ledger: ...

    def stamp(self) -> str:
        """A new stamp, later than any that this device has made or seen."""

    def merge(self, operations: Sequence[bytes], ledger: Ledger) -> None:
        """Apply the operations and save the ledger, atomically."""

    def queue_end(self) -> int:
        """A position at or after every operation that is queued now."""

    def queued(self, end: int, size: int) -> dict[int, bytes]:
        """The first operations to send, by position: up to `end`, and `size` bytes or one operation."""

    def dequeue(self, positions: Sequence[int], ledger: Ledger) -> None:
        """Drop queued operations and save the ledger, atomically."""

    def dump(self) -> Iterator[bytes]:
        """Operations that rebuild the whole state, from one snapshot."""

    def outline(self) -> Iterator[bytes]:
        """The small share of the state that is wanted first, and that holds all of its secrets."""

    def bulk(self) -> Iterator[bytes]:
        """The rest of `dump`."""

    def sift(self, operations: Sequence[bytes]) -> list[bytes]:
        """What `bulk` still owes to these operations, all of which have been applied."""

    def renew(self) -> None:
        """Take a new writer id, because another copy of this state has written under the present one."""
