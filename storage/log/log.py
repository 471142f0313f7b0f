"""Reading and writing the log in a store.

The partition `log` holds batches (`<stamp>`) and the heads of checkpoints (`<stamp>.checkpoint`), so one
listing shows all that is new. A head sorts after everything it covers, so a listing that runs while batches
are deleted cannot miss both.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress

import msgspec

from storage.backends.base import Backend
from storage.errors import Damaged, Unavailable
from storage.log import checkpoints, layers, preview, tokens
from storage.log.checkpoints import HEAD, PART_SIZE, PARTITION, Checkpoints
from storage.log.stamps import Marks, covers, includes, is_stamp, join, writer_of
from storage.log.state import Batch, Checkpoint, Ledger, State
from storage.sealing import Sealer

_BATCH_SIZE = 512 << 10
_ROWS_AT_ONCE = 32
_ATTEMPTS = 4
_MOST_PARTS = 3  # In one merge, which keeps clients' writes waiting.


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
        # Is told how many parts and batches a pull has read. It may raise, to end the pull.
        self.on_read: Callable[[int, int], None] = lambda done, total: None
        self._previewed: dict[str, bytes] = {}  # Batches that the next pull need not fetch again.
        self._done = self._total = 0

    def preview(self, listing: list[str], small: int, take: preview.Take) -> bool:
        """Unless the log is `small`, give `take` its outline and its batches, and return True.

        Nothing is noted as applied. Raises `Damaged` if any of it cannot be read.
        """
        heads = self._heads(checkpoints.heads(listing))
        keys = [key for key in listing if is_stamp(key)]
        self._previewed = {}
        for at in range(0, len(keys), _ROWS_AT_ONCE):
            self._previewed |= self._backend.get_rows(PARTITION, keys[at : at + _ROWS_AT_ONCE])
        size = sum(preview.size_of(head) for _, head in preview.distinct(heads))
        if size + sum(map(len, self._previewed.values())) < small:
            return False
        if not {*heads, *(head.twin for head in heads.values())}.issuperset(checkpoints.heads(listing)):
            raise Damaged("a checkpoint cannot be read")
        preview.outline(self._checkpoints, heads, take)
        for key in keys:
            take(self._batch(key, self._previewed).operations, False)
        return True

    def _heads(self, stamps: Sequence[str]) -> dict[str, Checkpoint]:
        """Those that can be read."""
        found = {}
        for stamp in stamps:
            with suppress(Damaged):
                found[stamp] = self._checkpoints.head(stamp)
        return found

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
                ledger.weight = 0
        if msgspec.msgpack.encode(ledger) != saved:
            self._state.merge([], ledger)
        lost = any(stamp in ledger.batches for stamp in absent) or not covers(cover, ledger.folded)
        return Findings(unreadable, ledger.gaps(), lost)

    def _read_new(self, ledger: Ledger, heads: list[str]) -> list[str]:
        previewed, self._previewed = self._previewed, {}
        unknown = [stamp for stamp in heads if stamp not in ledger.checkpoints]
        found, held = self._heads(unknown), None if ledger.is_hollow else dict(ledger.applied)
        unreadable = [stamp + HEAD for stamp in unknown if stamp not in found]
        self._done, self._total = 0, sum(head.parts for _, head in preview.distinct(found))
        self._total += sum(is_stamp(key) and key not in ledger.batches for key in self.listing)
        # Of those that hold everything, the newest may do alone. Layers go in the order they came in.
        plain = [stamp for stamp in reversed(found) if not found[stamp].token]
        for stamp in plain + [stamp for stamp in found if found[stamp].token]:
            try:
                self._read_checkpoint(stamp, found[stamp], ledger, held)
            except Damaged:
                unreadable.append(stamp + HEAD)
        if unreadable:
            self._stand_in_for_twins(ledger)
            unreadable = [key for key in unreadable if key[:32] not in ledger.checkpoints]
        cover = join(ledger.folded, *ledger.checkpoints.values())
        if ledger.is_hollow:  # Any batch that is left may hold what the missing layer did.
            cover = {ledger.writer: cover.get(ledger.writer, "")}
        new = [k for k in self.listing if is_stamp(k) and k not in ledger.batches and not includes(cover, k)]
        for at in range(0, len(new), _ROWS_AT_ONCE):
            keys = new[at : at + _ROWS_AT_ONCE]
            rows, batches = {key: previewed.pop(key) for key in keys if key in previewed}, []
            if len(rows) < len(keys):
                rows |= self._backend.get_rows(PARTITION, [key for key in keys if key not in rows])
            for key in keys:
                try:
                    batches.append(self._batch(key, rows))
                except Damaged:
                    unreadable.append(key)
            self._apply(batches, ledger)
        return sorted(unreadable)

    def _advance(self, count: int) -> None:
        self._done += count
        self.on_read(self._done, max(self._done, self._total))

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
            self._advance(1)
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

    def _read_checkpoint(self, stamp: str, head: Checkpoint, ledger: Ledger, held: Marks | None) -> None:
        """`held` is how far this device had all the batches, before it read any of the new checkpoints."""
        if self._ahead_of_us(head.seen, ledger):
            self._flush([], ledger)
            self._renew(ledger)
        ledger.claimed = join(ledger.claimed, head.seen)
        is_held = head.token and held is not None and covers(held, head.upto)
        is_covered = covers(ledger.applied, head.marks) and not ledger.is_hollow
        if not (is_held or is_covered or head.twin in ledger.checkpoints):
            self._merge_parts(stamp, head, ledger)
        ledger.applied = join(ledger.applied, head.marks)
        ledger.checkpoints[stamp] = head.marks
        self._flush([], ledger)

    def _merge_parts(self, stamp: str, head: Checkpoint, ledger: Ledger) -> None:
        """Ids are random, so each merge rewrites much of the state's indexes. A large one takes fewer."""
        at_once, waiting = min(1 + head.parts // 24, _MOST_PARTS), list[list[bytes]]()

        def merge() -> None:
            if waiting:
                self._state.merge([operation for part in waiting for operation in part], ledger)
                self._advance(len(waiting))
                waiting.clear()

        try:
            for operations in self._checkpoints.parts(stamp, head):
                waiting.append(operations)
                if len(waiting) == at_once:
                    merge()
        except Damaged:
            merge()
            raise
        merge()

    def push(self, end: int) -> None:
        """Send the operations queued up to `end`. A batch is saved first, so a retry sends the same one."""
        ledger = self._state.ledger()
        while True:
            if ledger.unsent is None:
                queued = self._state.queued(end, _BATCH_SIZE)
                if not queued:
                    return
                previous = ledger.applied.get(ledger.writer, "")
                seen = tokens.without(ledger.applied)
                ledger.unsent = Batch(self._state.stamp(), previous, seen, [*queued.values()])
                ledger.note(ledger.unsent)
                ledger.advance()
                self._state.dequeue(list(queued), ledger)
            key = ledger.unsent.stamp
            self._backend.put_rows(PARTITION, {key: self._sealer.seal(f"{PARTITION}/{key}", ledger.unsent)})
            self.listing = sorted({*self.listing, key})
            ledger.unsent = None
            self._state.merge([], ledger)

    def checkpoint(self, upload: Callable[[], None]) -> None:
        """Write the whole state anew, and delete what that covers. `upload` sends what is queued."""
        self._write(layers.whole(self._state), upload)

    def fold(self, upload: Callable[[], None]) -> bool:
        """Like `checkpoint`, but leave what has not changed. Call it after a pull that found nothing wrong.

        Returns False, with nothing written, if what that pull saw cannot be read any more.
        """
        ledger = self._state.ledger()
        try:
            draft = layers.layer(self._state, self._checkpoints, ledger, self._unfolded(ledger))
        except Damaged:
            return False
        self._write(draft or layers.whole(self._state), upload)
        return True

    def _unfolded(self, ledger: Ledger) -> Iterator[list[bytes]]:
        cover = join(*ledger.checkpoints.values())
        keys = sorted(k for k in ledger.batches if includes(ledger.applied, k) and not includes(cover, k))
        for at in range(0, len(keys), _ROWS_AT_ONCE):
            rows = self._backend.get_rows(PARTITION, keys[at : at + _ROWS_AT_ONCE])
            yield from (self._batch(key, rows).operations for key in keys[at : at + _ROWS_AT_ONCE])

    def _write(self, draft: layers.Draft, upload: Callable[[], None]) -> None:
        # The draft holds queued operations too. Sending them first lets `seen` bound what the parts hold.
        upload()
        # No batch of ours may follow these stamps until the heads are written: parts would look abandoned.
        ledger, written = self._state.ledger(), dict[str, Marks]()
        for head, parts in draft.checkpoints(self._state.stamp(), ledger.claimed):
            twins = self._state.stamp(), self._state.stamp()
            self._checkpoints.put(twins, head, parts)
            written |= dict.fromkeys(twins, head.marks)
        marks, kept = join(*written.values()), {stamp for one in draft.kept for stamp in one.stamps}
        # Only checkpoints known before this one was begun go, so two of them never delete each other.
        older = [
            other for other, its in ledger.checkpoints.items() if covers(marks, its) and other not in kept
        ]
        if not kept:
            # One of our own held nothing that this one lacks, even if it can no longer be read to show that.
            older += [other for other in checkpoints.heads(self.listing) if writer_of(other) == ledger.writer]
        folded = ledger.batches.keys() & self.listing if ledger.is_hollow else filter(is_stamp, self.listing)
        stale = [k for k in sorted(folded) if includes(marks, k)] + [k + HEAD for k in older]
        ledger.checkpoints |= written
        ledger.applied, ledger.claimed = join(ledger.applied, marks), join(ledger.claimed, marks)
        ledger.folded, ledger.weight = join(ledger.folded, marks), 0
        ledger.batches = {k: previous for k, previous in ledger.batches.items() if k in self.listing}
        self._state.merge([], ledger)
        self._backend.delete_rows(PARTITION, stale)
        self.listing = sorted({*self.listing, *(stamp + HEAD for stamp in written)}.difference(stale))
        # Otherwise a fold that comes before the next pull would look for them.
        ledger.checkpoints = {k: its for k, its in ledger.checkpoints.items() if k not in older}
        self._state.merge([], ledger)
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
