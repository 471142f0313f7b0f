"""Moving message bodies from the replica into the store."""

from collections.abc import Callable, Iterator, Sequence

from storage.backends.base import Backend
from storage.errors import Unavailable
from storage.replica import bodies, merge, messages, places, summaries
from storage.replica.operations import Place, random_id
from storage.replica.replica import Replica
from storage.replica.sql import slices
from storage.sealing import Sealer
from storage.sync import packs

PACK_SIZE = 4 << 20
PACK_MEMBERS = 1000
_CHUNKS_A_READ = 16


class Uploader:
    def __init__(self, replica: Replica, backend: Backend, sealer: Sealer) -> None:
        self._replica, self._backend, self._sealer = replica, backend, sealer

    def upload(self, nums: Sequence[int], advance: Callable[[int], None] = lambda count: None) -> None:
        """Write cached messages into new packs, and queue the operations that say where they are."""
        self._delete_unfinished()
        done = 0
        while done < len(nums):
            count = self._write_pack(nums[done : done + PACK_MEMBERS])
            done += count
            advance(count)

    def _delete_unfinished(self) -> None:
        """No operation names a pack whose upload was cut short, so only this device can remove it."""
        with self._replica.reading() as reader:
            pack = reader.meta("uploading")
        if pack is not None:
            if pack not in self._replica.query(places.known_packs):
                names = self._backend.list_blobs(packs.segment_name(pack, 0))
                self._backend.delete_blobs([*names, packs.summary_name(pack)])
            with self._replica.writing() as tx:
                tx.set_meta("uploading", None)

    def _write_pack(self, nums: Sequence[int]) -> int:
        pack = random_id()
        with self._replica.writing() as tx:
            tx.set_meta("uploading", pack)
        writer = packs.PackWriter(self._backend, self._sealer, pack)
        headers = 0
        for member, frames in self._read(nums):
            writer.add(member.message, member.summary, frames)
            headers += len(member.summary.header)
            if max(writer.size, headers // 2) >= PACK_SIZE:
                break
        writer.finish()
        where = [(member.message, member.start, member.length) for member in writer.members]
        with self._replica.writing() as tx:
            # Ahead of the queue, so that no device learns of an entry before it can learn of its message.
            merge.perform(tx, Place(tx.stamp(), pack, writer.size, len(where), where), first=True)
            tx.set_meta("uploading", None)
        return len(where)

    def _read(self, nums: Sequence[int]) -> Iterator[tuple[packs.Member, Iterator[bytes]]]:
        """No snapshot stays open while the store is called, or the write-ahead log would grow."""
        for some in slices(nums, 16):
            with self._replica.reading() as reader:
                ids = messages.ids(reader.db, some)
                found = {num: summaries.get(reader.db, num) for num in some}
                small = bodies.read_frames(reader.db, [n for n in some if found[n].size <= bodies.CHUNK])
            for num in some:
                frames = iter(small[num]) if num in small else self._frames(num, found[num].size)
                yield packs.Member(ids[num], 0, 0, found[num]), frames

    def _frames(self, num: int, size: int) -> Iterator[bytes]:
        for indexes in slices(range(bodies.count(size)), _CHUNKS_A_READ):
            with self._replica.reading() as reader:
                frames = list(bodies.frames(reader.db, num, indexes[0], indexes[-1]))
            if len(frames) != len(indexes):
                raise Unavailable("a message left the cache while it was being repacked")
            yield from frames
