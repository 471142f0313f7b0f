"""Reading and writing the log in a store.

The partition `log` holds batches (`<stamp>`) and the heads of checkpoints (`<stamp>.checkpoint`), so one
listing shows all that is new. A head sorts after everything it covers, so a listing that runs while batches
are deleted cannot miss both.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import msgspec

from storage.backends.base import Backend
from storage.errors import Damaged, Unavailable
from storage.log import checkpoints
from storage.log.checkpoints import HEAD, PART_SIZE, PARTITION, Checkpoints
from storage.log.stamps import covers, includes, is_stamp, join, writer_of
from storage.log.state import Batch, Ledger, State
from storage.sealing import Sealer

_BATCH_SIZE = 512 << 10
_ROWS_AT_ONCE = 32
_ATTEMPTS = 4


class Findings(msgspec.Struct):
    """What is wrong with the log in the store."""

    unreadable: list[str] = []  # Rows that do not open, and that nothing else makes up for.
    gaps: list[str] = []  # Batches known to exist, which this device cannot get all the way to.
    rolled_back: bool = False  # The store has lost something that this device has applied.

    @property
    def lacks(self) -> list[str]:
        return sorted({*self.unreadable, *self.gaps})


class Log:
    """Not thread-safe: one call at a time."""

    def __init__(self, backend: Backend, sealer: Sealer, state: State) -> None:
        self._backend, self._sealer, self._state = backend, sealer, state
        self._checkpoints = Checkpoints(backend, sealer)
        self.listing: list[str] = []  # The store's rows, as far as this device knows.

    def pull(self, listing: list[str] | None = None) -> Findings:
        """Apply all that the store has. A fault counts only if it shows twice: a listing is no snapshot."""
        earlier = None
        for _ in range(_ATTEMPTS):
            self.listing = self._backend.list_rows(PARTITION) if listing is None else listing
            listing = None
            findings = self._pull_listed()
            if findings in (Findings(), earlier):
                return findings
            earlier = findings
        raise Unavailable("the store's log keeps changing while it is read")

    def _pull_listed(self) -> Findings:
        ledger, listed = self._state.ledger(), set(self.listing)
        saved = msgspec.msgpack.encode(ledger)
        heads = checkpoints.heads(self.listing)
        ledger.checkpoints = {stamp: marks for stamp, marks in ledger.checkpoints.items() if stamp in heads}
        unreadable = self._read_new(ledger, heads)
        cover = join(*ledger.checkpoints.values())
        ledger.folded = join(ledger.folded, cover)
        unsent = ledger.unsent.stamp if ledger.unsent else None
        absent = [stamp for stamp in ledger.batches if stamp not in listed and stamp != unsent]
        for stamp in absent:
            if includes(cover, stamp):
                del ledger.batches[stamp]
        if msgspec.msgpack.encode(ledger) != saved:
            self._state.merge([], ledger)
        lost = any(stamp in ledger.batches for stamp in absent) or not covers(cover, ledger.folded)
        return Findings(unreadable, ledger.gaps(), lost)

    def _read_new(self, ledger: Ledger, heads: list[str]) -> list[str]:
        unreadable = []
        for stamp in reversed(heads):
            if stamp not in ledger.checkpoints:
                try:
                    self._read_checkpoint(stamp, ledger)
                except Damaged:
                    unreadable.append(stamp + HEAD)
        if unreadable:
            self._stand_in_for_twins(ledger)
            unreadable = [key for key in unreadable if key[:32] not in ledger.checkpoints]
        cover = join(ledger.folded, *ledger.checkpoints.values())
        new = [k for k in self.listing if is_stamp(k) and k not in ledger.batches and not includes(cover, k)]
        for at in range(0, len(new), _ROWS_AT_ONCE):
            keys = new[at : at + _ROWS_AT_ONCE]
            rows, batches = self._backend.get_rows(PARTITION, keys), []
            for key in keys:
                try:
                    batches.append(self._batch(key, rows))
                except Damaged:
                    unreadable.append(key)
            self._apply(batches, ledger)
        return unreadable

    def _stand_in_for_twins(self, ledger: Ledger) -> None:
        for stamp, marks in list(ledger.checkpoints.items()):
            with suppress(Damaged):
                if (twin := self._checkpoints.head(stamp).twin) + HEAD in self.listing:
                    ledger.checkpoints[twin] = marks

    def _apply(self, batches: Sequence[Batch], ledger: Ledger) -> None:
        operations: list[bytes] = []
        for batch in batches:
            if writer_of(batch.stamp) == ledger.writer or self._ahead_of_us(batch.seen, ledger):
                self._flush(operations, ledger)
                self._renew(ledger)
            ledger.note(batch)
            operations += batch.operations
            if sum(map(len, operations)) >= PART_SIZE:
                self._flush(operations, ledger)
        if batches:
            self._flush(operations, ledger)

    def _flush(self, operations: list[bytes], ledger: Ledger) -> None:
        ledger.advance()
        self._state.merge(operations, ledger)
        operations.clear()

    @staticmethod
    def _ahead_of_us(seen: dict[str, str], ledger: Ledger) -> bool:
        return not includes(ledger.applied, seen.get(ledger.writer, ""))

    def _renew(self, ledger: Ledger) -> None:
        self._state.renew()
        renewed = self._state.ledger()
        for field in ledger.__struct_fields__:
            setattr(ledger, field, getattr(renewed, field))

    def _batch(self, key: str, rows: Mapping[str, bytes]) -> Batch:
        return self._sealer.open(f"{PARTITION}/{key}", rows.get(key, b""), Batch)

    def _read_checkpoint(self, stamp: str, ledger: Ledger) -> None:
        head = self._checkpoints.head(stamp)
        if self._ahead_of_us(head.seen, ledger):
            self._flush([], ledger)
            self._renew(ledger)
        ledger.claimed = join(ledger.claimed, head.seen)
        if not covers(ledger.applied, head.marks):
            for operations in self._checkpoints.parts(stamp, head):
                self._state.merge(operations, ledger)
            ledger.applied = join(ledger.applied, head.marks)
        ledger.checkpoints[stamp] = head.marks
        self._flush([], ledger)

    def push(self, end: int) -> None:
        """Send the operations queued up to `end`. A batch is saved first, so a retry sends the same one."""
        ledger = self._state.ledger()
        while True:
            if ledger.unsent is None:
                queued = self._state.queued(end, _BATCH_SIZE)
                if not queued:
                    return
                previous = ledger.applied.get(ledger.writer, "")
                ledger.unsent = Batch(self._state.stamp(), previous, dict(ledger.applied), [*queued.values()])
                ledger.note(ledger.unsent)
                ledger.advance()
                self._state.dequeue(list(queued), ledger)
            key = ledger.unsent.stamp
            self._backend.put_rows(PARTITION, {key: self._sealer.seal(f"{PARTITION}/{key}", ledger.unsent)})
            self.listing = sorted({*self.listing, key})
            ledger.unsent = None
            self._state.merge([], ledger)

    def checkpoint(self, upload: Callable[[], None]) -> None:
        """Fold the state into a checkpoint, and delete what that covers. `upload` sends what is queued."""
        marks = self._state.ledger().applied
        parts = checkpoints.parts_of(self._state.dump())
        # The dump holds queued operations too. Sending them first lets `seen` bound what the parts hold.
        upload()
        # No batch of ours may follow these stamps until the heads are written: parts would look abandoned.
        ledger, stamps = self._state.ledger(), (self._state.stamp(), self._state.stamp())
        self._checkpoints.write(stamps, marks, ledger.claimed, parts)
        # Only checkpoints known before this one was begun go, so two of them never delete each other.
        older = [other for other, its in ledger.checkpoints.items() if covers(marks, its)]
        # One of our own held nothing that this one lacks, even if it can no longer be read to show that.
        older += [other for other in checkpoints.heads(self.listing) if writer_of(other) == ledger.writer]
        stale = [k for k in self.listing if is_stamp(k) and includes(marks, k)] + [k + HEAD for k in older]
        ledger.checkpoints |= dict.fromkeys(stamps, marks)
        ledger.folded = join(ledger.folded, marks)
        ledger.batches = {k: previous for k, previous in ledger.batches.items() if k in self.listing}
        self._state.merge([], ledger)
        self._backend.delete_rows(PARTITION, stale)
        self.listing = sorted({*self.listing, *(stamp + HEAD for stamp in stamps)}.difference(stale))
        self._delete_headless_parts(ledger, older)

    @property
    def lacks_a_twin(self) -> bool:
        """Whether some of the log is in one checkpoint alone."""
        all_marks = list(self._state.ledger().checkpoints.values())
        return any(sum(covers(other, marks) for other in all_marks) < 2 for marks in all_marks)

    def _delete_headless_parts(self, ledger: Ledger, replaced: list[str]) -> None:
        """Parts go with their head, or once their writer has moved on without ever writing one."""
        names = self._backend.list_blobs(checkpoints.PREFIX)
        heads = checkpoints.heads(self._backend.list_rows(PARTITION))

        def abandoned(stamp: str) -> bool:
            over = stamp in replaced or writer_of(stamp) == ledger.writer or includes(ledger.folded, stamp)
            return over and stamp not in heads

        self._backend.delete_blobs([n for n in names if abandoned(checkpoints.stamp_of(n))])

    def verify(self, thorough: bool) -> tuple[int, list[str]]:
        """Open every row and part, or only see that each checkpoint has its parts.

        Returns how many objects that covers, and the rows that fail.
        """
        count, bad, blobs = 0, [], self._backend.list_blobs(checkpoints.PREFIX)
        for key in self.listing:
            count += 1
            try:
                if checkpoints.heads([key]):
                    head = self._checkpoints.head(key[:32])
                    if any(
                        checkpoints.part_name(key[:32], number) not in blobs for number in range(head.parts)
                    ):
                        bad.append(key)
                    elif thorough:
                        count += sum(1 for _ in self._checkpoints.parts(key[:32], head))
                elif thorough and is_stamp(key):
                    self._batch(key, self._backend.get_rows(PARTITION, [key]))
            except Damaged:
                bad.append(key)
        still_listed = self._backend.list_rows(PARTITION) if bad else []
        return count, [key for key in bad if key in still_listed]
