"""Writing an account's state under new keys."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import msgspec
from msgspec.structs import replace

from storage import generations, keybox
from storage.backends.base import Backend
from storage.errors import NewerFormat
from storage.log import checkpoints
from storage.log.checkpoints import PARTITION, Checkpoints
from storage.log.stamps import is_stamp, marks_of, next_stamp
from storage.rekey import records
from storage.rekey.records import Rekey
from storage.rekey.taming import tamed
from storage.replica import levels, operations, places, summaries
from storage.replica.operations import Distrust, Operation, Place, Put
from storage.replica.reader import Reader
from storage.sealing import store_sealer
from storage.sync import devices, endings, packs, slots
from storage.sync.engine import Engine, Progress


@contextmanager
def past_the_end(engine: Engine) -> Iterator[None]:
    engine.ownership.rekeying = True
    try:
        yield
    finally:
        engine.ownership.rekeying = False


def too_old(reader: Reader) -> dict[str, devices.Device]:
    others = devices.active(reader).items()
    return {key: one for key, one in others if one.level < levels.REKEYS and key != reader.meta("writer")}


def describe(engine: Engine, opened: keybox.Opened) -> Rekey:
    """The record of a rekey of the box `opened`, but for how far the log had come."""
    with engine.replica.reading() as reader:
        had = {opened.slot, *reader.record_keys(slots.SPACE)}
    passwords = sorted(slot for slot in had if slot.startswith("password:"))
    return Rekey(int(engine.replica.now()), {}, opened.rows["salt"], passwords)


class Founding:
    """`new` is the key box to be. With `anyway`, an old log that cannot be read is no reason to stop."""

    def __init__(self, engine: Engine, new: keybox.Opened, rekey: Rekey, anyway: bool = False) -> None:
        self._engine, self._replica, self._new, self._rekey = engine, engine.replica, new, rekey
        self._anyway, self._clock = anyway, ""
        self._id, self._number = generations.id_of(new.keys.public), len(new.retired) - 1
        self._target = generations.of(engine.backend, new.keys, new.retired)
        self._sealer = store_sealer(new.keys)
        self._summarised: dict[str, set[str]] = {}

    def run(
        self,
        admit: Callable[[], None],
        progress: Progress = lambda done, total: None,
        begun: Callable[[], None] = lambda: None,
    ) -> None:
        """`admit` lets the new password sign in to the store. If this raises, it can be run again."""
        engine = self._engine
        with past_the_end(engine):
            self._begin()
            begun()
            self._summarise(progress)  # The long part, while the other devices still work.
            # A device deletes a pack only after it has logged where its mail went, and has then looked at the
            # log. So what is read after this row is written names no pack that is about to go.
            endings.write(engine.backend, engine.sealer, self._id)
            with engine.log_lock:
                with suppress(*[NewerFormat] * self._anyway):
                    engine.pull()
                self._summarise(lambda done, total: None)
                self._write_checkpoint()
            rows = dict(self._new.rows)
            follows = {generations.FOLLOWS: rows.pop(generations.FOLLOWS)}
            keybox.put_and_read_back(self._target, rows)
            admit()
            keybox.put_and_read_back(self._target, follows)
        engine.ownership.end(own=True)

    def _begin(self) -> None:
        """What an earlier attempt of this device wrote is under keys that nobody has."""
        backend, root = self._engine.backend, generations.root_of(self._engine.backend)
        with self._replica.reading() as reader:
            attempt = reader.meta(endings.ATTEMPT)
        if attempt and attempt not in generations.listed(root):
            _erase(generations.Generation(root, attempt))
            backend.delete_rows(PARTITION, [endings.key_of(attempt)])
        with self._replica.writing() as tx:
            tx.set_meta(endings.ATTEMPT, self._id)

    def _summarise(self, progress: Progress) -> None:
        """From the replica, since the old summaries are the thief's to change."""
        known = self._replica.query(places.used_packs)
        used = [pack for pack in known if generations.can_name(pack, self._number)]
        for done, pack in enumerate(used, 1):
            self._engine.check()
            held = self._replica.query(places.in_packs, [pack])
            if {one.id for one in held} <= self._summarised.get(pack, set()):
                continue
            if self._replica.query(places.undescribed, pack):
                with suppress(*[NewerFormat] * self._anyway):
                    self._engine.downloader.describe_pack(pack)
            with self._replica.reading() as reader:
                members = [
                    packs.Member(one.id, one.start, one.length, summaries.get(reader.db, one.num))
                    for one in sorted(held, key=lambda one: one.start)
                    if reader.is_described(one.num)
                ]
            packs.put_summary(self._target, self._sealer, generations.carried(pack, self._number), members)
            self._summarised[pack] = {one.id for one in held}
            progress(done, len(used))

    def _write_checkpoint(self) -> None:
        parts = checkpoints.parts_of(self._state())
        marks = marks_of([self._stamp()])
        Checkpoints(self._target, self._sealer).write((self._stamp(), self._stamp()), marks, marks, parts)

    def _stamp(self) -> str:
        """Of a writer that writes nothing else, by which the records that it carries over are known."""
        self._clock = next_stamp(self._clock, self._replica.now(), self._id)
        return self._clock

    def _state(self) -> Iterator[bytes]:
        # The marks first: a change that is in the state without being in them is only made a second time.
        ledger = self._replica.ledger()
        self._rekey.marks = {} if ledger.is_hollow else ledger.applied  # A lost layer makes them untrue.
        stamp = self._stamp()
        for space, key, value in self._records():
            yield operations.encode([Put(stamp, space, key, value)])
        for group in self._replica.dump():
            (operation,) = operations.decode(group)
            if (carried := self._carried(tamed(operation, self._stamp))) is operation:
                yield group
            elif carried is not None:
                yield operations.encode([carried])

    def _carried(self, operation: Operation) -> Operation | None:
        if isinstance(operation, Place | Distrust):
            pack = generations.carried(operation.pack, self._number)
            return replace(operation, pack=pack) if operation.pack in self._summarised else None
        return None if records.is_of_one_generation(operation) else operation

    def _records(self) -> Iterator[tuple[str, str, bytes]]:
        encode = msgspec.msgpack.encode
        with self._replica.reading() as reader:
            rekeys, active = records.all_of(reader, self._new.retired), {}
            with suppress(*[NewerFormat] * self._anyway):
                active = devices.active(reader)
        # Each may yet bring a copy of a message that is in no folder, so collection goes on waiting for them.
        for writer, one in active.items():
            yield (
                levels.DEVICES,
                writer,
                encode(devices.Device(one.name, one.active, level=one.level, site=one.site)),
            )
        rekeys[self._new.earlier[-1]] = self._rekey
        yield from ((records.SPACE, fingerprint, encode(one)) for fingerprint, one in rekeys.items())
        yield from ((slots.SPACE, key, row) for key, row in self._new.rows.items())
        yield records.OPEN, "", b""


def _erase(attempt: Backend) -> None:
    rows = attempt.list_rows(PARTITION)
    if not any(map(is_stamp, rows)):  # Otherwise a device has joined it, and the store has lost its index.
        attempt.delete_rows(keybox.PARTITION, attempt.list_rows(keybox.PARTITION))
        attempt.delete_rows(PARTITION, rows)
        attempt.delete_blobs(attempt.list_blobs(""))
