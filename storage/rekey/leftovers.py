"""Clearing away what is left of an account's earlier generations."""

from collections.abc import Collection, Iterable
from contextlib import suppress

from storage import generations, keybox
from storage.backends.base import Backend
from storage.errors import Damaged, NewerFormat
from storage.keys import Keys
from storage.log import checkpoints
from storage.log.checkpoints import PARTITION
from storage.log.stamps import NEVER, writer_of
from storage.rekey import records
from storage.replica import bodies, levels, messages, places, summaries
from storage.replica.replica import Replica
from storage.sealing import store_sealer
from storage.sync import devices, endings, ownership, packs

# Two rekeys of the same keys both need the old packs, and neither can tell which is the owner's. So each
# leaves the other this long to copy them.
RIVALS_TIME = 30 * 86400


class Leftovers:
    def __init__(self, replica: Replica, backend: Backend, keys: Keys) -> None:
        self._replica, self._backend = replica, backend
        self._retired = generations.retired_in(backend)
        self._ids = [generations.id_of(one.public) for one in (*self._retired, keys)]

    def __bool__(self) -> bool:
        return bool(self._retired)

    def _is_contested(self, number: int) -> bool:
        old, keys = generations.earlier(self._backend, number)
        with self._replica.reading() as reader:
            rekey = records.of(reader, keys)
        if rekey and self._replica.now() > rekey.time + RIVALS_TIME:
            return False
        rivals = endings.found(old, store_sealer(keys), old.list_rows(PARTITION))
        rivals.update(generations.successors(generations.root_of(old), keys.public))
        return not rivals <= set(self._ids)

    def spared(self, empty: Collection[str]) -> list[str]:
        numbers = {pack: origin[1] for pack in empty if (origin := generations.origin(pack))}
        contested = set(
            filter(self._is_contested, {number for number in numbers.values() if number < len(self._retired)})
        )
        return [pack for pack, number in numbers.items() if number in contested]

    def shut(self) -> list[int]:
        """End each old log and delete each old key box. Returns the generations that are ours."""
        ours = []
        for number in range(len(self._retired)):
            old, keys = generations.earlier(self._backend, number)
            sealer, listing = store_sealer(keys), old.list_rows(PARTITION)
            box = [key for key in old.list_rows(keybox.PARTITION) if key != generations.FOLLOWS]
            if self._ids[number + 1] not in endings.found(old, sealer, listing):
                # In a store that the account was moved to, somebody may have made another of its name.
                if (box or listing) and not ownership.opens_anything(old, sealer, listing):
                    continue
                endings.write(old, sealer, self._ids[number + 1])
            if box:
                old.delete_rows(keybox.PARTITION, box)
            ours.append(number)
        return ours

    def find_lost(self) -> None:
        """A device that had not heard of the rekey may have moved mail from one old pack to another."""
        for number in range(len(self._retired)):
            if lost := {
                one.id: one.num
                for one in self._replica.query(places.located, self._replica.query(places.lost))
            }:
                old, keys = generations.earlier(self._backend, number)
                for pack in sorted(packs.finished(old.list_blobs("summary/"))):
                    with suppress(Damaged, NewerFormat):
                        source = packs.PackReader(old, store_sealer(keys), pack)
                        for member in source.members():
                            if member.message in lost:
                                self._take(
                                    lost[member.message],
                                    source.frames(member.message, member.start, member.length),
                                )

    def _take(self, num: int, frames: Iterable[bytes]) -> None:
        for digest in self._replica.query(summaries.by_digest, [num]):
            if packs.matches(found := list(frames), digest):
                body = bodies.from_frames(self._replica.bodies, found)
                with self._replica.writing() as tx:
                    messages.cache(tx.db, {num: body}, tx.now)

    def clear(self) -> bool:
        """Call it when the log is sound and has all that was done here. Returns whether nothing is left."""
        return all([self._clear(number) for number in self.shut()])  # noqa: C419

    def _clear(self, number: int) -> bool:
        if self._is_contested(number):
            return False
        old = generations.earlier(self._backend, number)[0]
        if isinstance(old, generations.Generation):  # Without the packs that it carried.
            old = generations.Generation(old.root, old.id)
        old.delete_rows(PARTITION, [key for key in old.list_rows(PARTITION) if not key.startswith(NEVER)])
        old.delete_blobs(old.list_blobs(checkpoints.PREFIX))
        with self._replica.reading() as reader:
            origins = filter(None, map(generations.origin, places.known_packs(reader.db)))
            # A device that has not joined may have put the only copy of new mail in a pack here.
            stamps = (reader.record_stamp(levels.DEVICES, device) for device in devices.active(reader))
            awaited = any(writer_of(stamp) == self._ids[-1] for stamp in stamps)
            if any(origin[1] == number for origin in origins) or places.lost(reader.db):
                return False
        if not awaited:
            old.delete_blobs(old.list_blobs("blob/"))
        old.delete_blobs(old.list_blobs("summary/"))
        return not awaited
