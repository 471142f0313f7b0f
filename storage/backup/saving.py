"""Writing an account into a backup, or bringing one up to date."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

import msgspec

from storage import files, keybox
from storage.backends.base import Backend
from storage.backends.local import LocalStore
from storage.backup.file import contents
from storage.errors import Damaged, Invalid, NeedsRepair, NewerFormat, NotFound, is_later
from storage.log import checkpoints
from storage.log.checkpoints import HEAD, PARTITION, Checkpoints
from storage.log.stamps import covers, join, marks_of
from storage.replica import messages, operations, places, summaries
from storage.replica.operations import Add, Distrust, Forget, Place, random_id
from storage.replica.sql import slices
from storage.sync import packs, slots
from storage.sync.engine import Engine, Progress

VERSION = 1
_MARK = "backup", "version"  # A partition and its one row, which tell a backup from a store that is in use.


class Saved(msgspec.Struct):
    messages: int  # Those of the account that the backup now holds.
    added: int
    missing: int  # Those that neither the store nor this device has.
    size: int


def save(engine: Engine, space: str, key_box: dict[str, bytes], path: Path, progress: Progress) -> Saved:
    """`key_box` has the rows that this device keeps apart from its replica. Any thread may call it."""
    unusable = "is damaged, or is no Hashpost backup; leave it as it is, and back up to another file"
    if path.is_dir() or not path.parent.is_dir():
        raise Invalid(f"{path} is a directory" if path.is_dir() else f"{path.parent} does not exist")
    try:
        store = LocalStore(path)
    except Damaged:
        raise Invalid(f"{path} {unusable}") from None
    with closing(store):
        try:
            saved = _Saving(engine, _claim(store, space, key_box), progress).run(key_box)
        except NeedsRepair as error:
            if str(store.path) in error.cause:
                raise Invalid(f"{path} {unusable}") from None
            raise
    files.sync_directory(path.parent)
    saved.size = path.stat().st_size
    return saved


def _claim(store: LocalStore, space: str, key_box: dict[str, bytes]) -> Backend:
    backend, (partition, key) = store.space(space), _MARK
    marked, present = store.spaces(partition), store.spaces(None)
    if present and not marked:
        raise Invalid(f"{store.path} is a store and not a backup; back up to another file")
    box = backend.get_rows(keybox.PARTITION, ["public", "salt"])
    if set(marked) - {space} or (box and not box.items() & key_box.items()):
        raise Invalid(
            f"{store.path} is the backup of another account, or from before a rekey; back up to another file"
        )
    if is_later(version := int.from_bytes(backend.get_rows(partition, [key]).get(key, b"")), VERSION):
        raise NewerFormat(f"the backup {store.path}", version)
    backend.put_rows(partition, {key: bytes([VERSION])})
    return backend


class _Saving:
    def __init__(self, engine: Engine, backend: Backend, progress: Progress) -> None:
        self._engine, self._backend, self._progress = engine, backend, progress
        self._replica, self._sealer = engine.replica, engine.sealer
        self._stamp = self._replica.stamp()
        self._places: list[Place] = []
        self._held: set[str] = set()

    def run(self, key_box: dict[str, bytes]) -> Saved:
        self._copy_key_box(key_box)
        ledger, wanted = self._replica.ledger(), set[str]()
        # Marks that claim too much would have an earlier checkpoint deleted, or passed over by `restore`.
        marks = {} if ledger.is_hollow else ledger.applied
        parts = checkpoints.parts_of(self._state(wanted))
        for pack, source, members in contents(self._backend, self._sealer, self._progress):
            self._note(pack, members, [member for member in members if source.holds(member)])
        new = self._replica.query(places.by_id, wanted - self._held)
        added = self._copy(sorted(one.num for one in new))
        parts = checkpoints.parts_of(operations.encode([place]) for place in self._places) + parts
        self._checkpoint(join(marks, marks_of([self._stamp])), parts)
        lacking = self._replica.query(places.standings, sorted(wanted - self._held))
        return Saved(len(wanted & self._held), added, sum(one.is_filed for one in lacking), 0)

    def _copy_key_box(self, key_box: dict[str, bytes]) -> None:
        with self._replica.reading() as reader:
            rows, revoked = key_box | slots.rows(reader), slots.revoked(reader)
        rows = {key: row for key, row in rows.items() if key not in revoked}
        self._backend.put_rows(keybox.PARTITION, rows)
        if self._backend.get_rows(keybox.PARTITION, rows) != rows:
            raise Damaged("the backup did not keep the key box as it was written")
        self._backend.delete_rows(keybox.PARTITION, revoked)

    def _state(self, wanted: set[str]) -> Iterator[bytes]:
        """One snapshot of the account, but for where its messages are in the store."""
        for group in self._replica.dump():
            (operation,) = operations.decode(group)
            if isinstance(operation, Add):
                wanted.update(entry.message for entry in operation.entries)
            if not isinstance(operation, Place | Forget | Distrust):
                yield group

    def _note(self, pack: str, members: list[packs.Member], whole: list[packs.Member]) -> None:
        self._places.append(packs.placing(self._stamp, pack, members, whole))
        self._held.update(member.message for member in whole)

    def _copy(self, nums: Sequence[int]) -> int:
        before, writer = len(self._held), None
        for some in slices(nums, packs.PACK_MEMBERS):
            for one, frames in self._engine.downloader.obtain(some):
                try:
                    summary = self._replica.query(summaries.get, one.num)
                except NotFound:
                    summary = messages.from_frames(one.id, frames).summary
                writer = writer or packs.PackWriter(self._backend, self._sealer, random_id())
                writer.add(one.id, summary, frames)
                if writer.is_full:
                    self._finish(writer)
                    self._progress(len(self._held) - before, len(nums))
                    writer = None
        if writer:
            self._finish(writer)
        return len(self._held) - before

    def _finish(self, writer: packs.PackWriter) -> None:
        writer.finish()
        source = packs.PackReader(self._backend, self._sealer, writer.pack)
        if not all(map(source.holds, source.members())):
            raise Damaged("the backup did not keep mail as it was written")
        self._note(writer.pack, writer.members, writer.members)

    def _checkpoint(self, marks: dict[str, str], parts: list[bytes]) -> None:
        """An earlier one goes only if the account knows all that is in it, and so was not rolled back."""
        stored, older = Checkpoints(self._backend, self._sealer), []
        for stamp in checkpoints.heads(self._backend.list_rows(PARTITION)):
            try:
                if covers(marks, stored.head(stamp).marks):
                    older.append(stamp)
            except Damaged:
                older.append(stamp)
        stored.write((self._replica.stamp(), self._replica.stamp()), marks, marks, parts)
        self._backend.delete_rows(PARTITION, [stamp + HEAD for stamp in older])
        heads = checkpoints.heads(self._backend.list_rows(PARTITION))
        names = self._backend.list_blobs(checkpoints.PREFIX)
        self._backend.delete_blobs([name for name in names if checkpoints.stamp_of(name) not in heads])
