"""Moving message bodies from the replica into the store."""

from collections.abc import Callable, Iterator, Sequence

from storage.backends.base import Backend
from storage.errors import Damaged, Unavailable
from storage.replica import bodies, merge, messages, places, summaries
from storage.replica.database import Sight
from storage.replica.operations import random_id
from storage.replica.replica import Replica
from storage.replica.sql import slices
from storage.sealing import Sealer
from storage.sync import packs

_CHUNKS_A_READ = 16


class Uploader:
    def __init__(self, replica: Replica, backend: Backend, sealer: Sealer) -> None:
        self._replica, self._backend, self._sealer = replica, backend, sealer
        self.busy = False

    def upload(self, nums: Sequence[int], advance: Callable[[int], None] = lambda count: None) -> None:
        """Write cached messages into new packs, and queue the operations that say where they are."""
        self.end_interrupted()
        done, self.busy = 0, bool(nums)
        try:
            while done < len(nums):
                count = self._write_pack(nums[done : done + packs.PACK_MEMBERS])
                done += count
                advance(count)
        finally:
            self.busy = False

    def end_interrupted(self) -> None:
        """No operation names a pack whose upload was cut short. A whole one stays: `verify` may find it."""
        with self._replica.reading() as reader:
            pack = reader.meta("uploading")
        if pack is None:
            return
        members: list[packs.Member] = []
        if pack not in self._replica.query(places.known_packs):
            try:
                members = packs.PackReader(self._backend, self._sealer, pack).members()
            except Damaged:
                names = self._backend.list_blobs(packs.segment_name(pack, 0))
                self._backend.delete_blobs([*names, packs.summary_name(pack)])
        self._finish(pack, members)

    def _finish(self, pack: str, members: list[packs.Member]) -> None:
        with self._replica.writing() as tx:
            # Ahead of the queue, so that no device learns of an entry before it can learn of its message.
            if members:
                merge.perform(tx, packs.placing(tx.stamp(), pack, members, members), first=True)
            tx.set_meta("uploading", None)

    def _write_pack(self, nums: Sequence[int]) -> int:
        pack = random_id()
        with self._replica.writing() as tx:
            tx.set_meta("uploading", pack)
        writer = packs.PackWriter(self._backend, self._sealer, pack)
        for member, frames in self._read(nums):
            writer.add(member.message, member.summary, frames)
            if writer.is_full:
                break
        writer.finish()
        self._finish(pack, writer.members)
        return len(writer.members)

    def _read(self, nums: Sequence[int]) -> Iterator[tuple[packs.Member, Iterator[bytes]]]:
        """No snapshot stays open while the store is called, or the write-ahead log would grow."""
        for some in slices(nums, 16):
            with self._replica.reading(Sight.EARLIER) as reader:
                ids = messages.ids(reader.db, some)
                found = summaries.several(reader.db, some)
                small = bodies.in_rows(reader.db, [n for n in some if found[n].size <= bodies.CHUNK])
            for num in some:
                frames = iter(small[num]) if num in small else self._frames(num, found[num].size)
                yield packs.Member(ids[num], 0, 0, found[num]), frames

    def _frames(self, num: int, size: int) -> Iterator[bytes]:
        for indexes in slices(range(bodies.count(size)), _CHUNKS_A_READ):
            with self._replica.reading(Sight.EARLIER) as reader:
                frames = list(bodies.frames(reader.db, num, indexes[0], indexes[-1]))
            if len(frames) != len(indexes):
                raise Unavailable("a message left the cache while it was being repacked")
            yield from frames
