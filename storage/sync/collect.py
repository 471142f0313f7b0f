"""Taking expunged mail out of the store.

A device that is away may copy a message that was expunged here, without holding its body. So time alone
never condemns a message. The collector publishes its marks, at which the message is in no folder, and waits
until every device says that it has seen that much. A device's answer follows all it did before in its own
log, so any such copy has arrived by then and reprieved the message; after answering it has nothing to copy.
"""

from collections.abc import Callable, Collection, Sequence

from storage.backends.base import Backend
from storage.log.stamps import covers, writer_of
from storage.replica import doomed, lineage, merge, messages, places
from storage.replica.numbering import SLICE
from storage.replica.operations import Forget
from storage.replica.reader import Reader
from storage.replica.replica import Replica
from storage.replica.sql import slices
from storage.sync import devices, packs
from storage.sync.adoption import Adoption
from storage.sync.packs import PACK_MEMBERS, PACK_SIZE

JOIN_AFTER = 64  # Small packs.
FORGOTTEN_AT_ONCE = 10_000  # Messages. Clients' writes wait meanwhile.


def _crumbs(reader: Reader) -> dict[str, int]:
    """Mail that comes one message at a time makes a pack each, and a new device pays a request for each."""
    found = places.small_packs(reader.db, PACK_SIZE // 8, PACK_MEMBERS // 4)
    return found if len(found) >= JOIN_AFTER else {}


def has_garbage(reader: Reader) -> bool:
    db = reader.db
    return bool(
        _crumbs(reader) or places.thinned_packs(db) or places.empty_packs(db) or doomed.any_unused(db)
    )


def in_step(reader: Reader) -> bool:
    """All that was done here is in the store, and nothing is known to be missing here."""
    ledger, excused = lineage.load_ledger(reader), devices.excused(reader)
    gaps = [stamp for stamp in ledger.gaps() if writer_of(stamp) not in excused]
    return not (gaps or lineage.backlog(reader))


def awaited(reader: Reader) -> list[str]:
    """The devices whose answer this one waits for."""
    others = devices.active(reader)
    own = others.pop(reader.meta("writer"), None)
    return [key for key, device in others.items() if own and own.asks and not covers(device.seen, own.asks)]


class GarbageCollector:
    """`exchange` sends all that is queued, then pulls, and returns whether the store's log is sound.

    `spared` gives those of some packs that must stay although they are empty.
    """

    def __init__(
        self,
        replica: Replica,
        backend: Backend,
        grace: float,
        repack: Callable[[Sequence[str]], None],
        exchange: Callable[[], bool],
        adoption: Adoption,
        spared: Callable[[Collection[str]], Collection[str]],
    ) -> None:
        self._spared = spared
        self._replica, self._backend, self._grace = replica, backend, grace
        self._rewrite, self._exchange, self._adoption = repack, exchange, adoption

    def collect(self) -> None:
        """Call it after a pull that found the log sound."""
        if self._ask() and not self._exchange():
            return
        while self._forget():
            if not self._exchange():
                return
        if self._repack() and not self._exchange():
            return
        self.delete_empty_packs()

    def _ask(self) -> bool:
        with self._replica.writing() as tx:
            messages.erase_unused(tx.db)
            doomed.note(tx.db, tx.now)
            own = devices.active(tx).get(tx.meta("writer"))
            if (
                not own
                or own.asks is not None
                or not in_step(tx)
                or not doomed.ask(tx.db, tx.now - self._grace)
            ):
                return False
            own.asks = lineage.load_ledger(tx).applied
            devices.publish(tx, own)
            # Even with no other device known, pull again: one may have joined just before the expunge.
            return True

    def _forget(self) -> bool:
        with self._replica.writing() as tx:
            own = devices.active(tx).get(tx.meta("writer"))
            if own is None or own.asks is None or awaited(tx) or not in_step(tx):
                return False
            ids, is_last = doomed.take_asked(tx.db, FORGOTTEN_AT_ONCE)
            for some in slices(ids, SLICE):
                merge.perform(tx, Forget(tx.stamp(), list(some)))
            messages.erase_unused(tx.db)
            if is_last:
                own.asks = None
                devices.publish(tx, own)
            return True

    def _repack(self) -> bool:
        """Rewrite each pack that has lost members, and join small ones."""
        with self._replica.reading() as reader:
            due = places.thinned_packs(reader.db) | _crumbs(reader)
            if not due or not in_step(reader):
                return False
        group: list[str] = []
        size = 0
        for left, pack in zip(range(len(due), 0, -1), due, strict=True):
            group.append(pack)
            size += due[pack]
            if size >= PACK_SIZE or left == 1:
                self._rewrite(group)
                group, size = [], 0
        return True

    def delete_empty_packs(self) -> None:
        with self._replica.reading() as reader:
            empty = places.empty_packs(reader.db)
            # What emptied them must be in the store first, or another device could be left with no copy.
            if not empty or not in_step(reader):
                return
        empty = {pack: empty[pack] for pack in self._adoption.superfluous(empty.keys() - self._spared(empty))}
        names = [name for pack, size in empty.items() for name in packs.segments(pack, size)]
        self._backend.delete_blobs([*names, *map(packs.summary_name, empty)])
        with self._replica.writing() as tx:
            places.drop_packs(tx.db, empty)
