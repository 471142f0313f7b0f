"""Taking expunged mail out of the store.

A device that is away may copy a message that was expunged here, without holding its body. So time alone
never condemns a message. The collector publishes its marks, at which the message is in no folder, and waits
until every device says that it has seen that much. A device's answer follows all it did before in its own
log, so any such copy has arrived by then and reprieved the message; after answering it has nothing to copy.
"""

from collections.abc import Callable, Sequence

from storage.backends.base import Backend
from storage.log.stamps import covers, writer_of
from storage.replica import lineage, merge, messages
from storage.replica.numbering import SLICE
from storage.replica.operations import Forget
from storage.replica.reader import Reader
from storage.replica.replica import Replica
from storage.replica.sql import AMONG, among, column, scalar, select, slices
from storage.sync import devices, packs
from storage.sync.upload import PACK_MEMBERS, PACK_SIZE

JOIN_AFTER = 64  # Small packs.
_LEFT = "(SELECT count(*) FROM message WHERE message.pack = pack.id)"


def _crumbs(reader: Reader) -> dict[str, int]:
    """Mail that comes one message at a time makes a pack each, and a new device pays a request for each."""
    small = (
        f"pack WHERE size < {PACK_SIZE // 8} AND NOT damaged AND members < {PACK_MEMBERS // 4} AND {_LEFT}"
    )
    found = dict(select(reader.db, tuple[str, int], "id, size", small))
    return found if len(found) >= JOIN_AFTER else {}


def has_garbage(reader: Reader) -> bool:
    held = "pack NOT NULL OR described OR cached NOT NULL"
    return bool(
        _crumbs(reader)
        or scalar(reader.db, f"SELECT 1 FROM pack WHERE {_LEFT} < members")
        or scalar(reader.db, f"SELECT 1 FROM message WHERE id NOT NULL AND ({held}) AND {messages.UNUSED}")
    )


def _in_step(reader: Reader) -> bool:
    """All that was done here is in the store, and nothing is known to be missing here."""
    ledger, excused = lineage.load_ledger(reader), devices.excused(reader)
    gaps = [stamp for stamp in ledger.gaps() if writer_of(stamp) not in excused]
    return not (gaps or ledger.unsent or scalar(reader.db, "SELECT 1 FROM queue"))


def awaited(reader: Reader) -> list[str]:
    """The devices whose answer this one waits for."""
    others = devices.active(reader)
    own = others.pop(reader.meta("writer"), None)
    return [key for key, device in others.items() if own and own.asks and not covers(device.seen, own.asks)]


class Collector:
    """`exchange` sends all that is queued, then pulls, and returns whether the store's log is sound."""

    def __init__(
        self,
        replica: Replica,
        backend: Backend,
        grace: float,
        repack: Callable[[Sequence[str]], None],
        exchange: Callable[[], bool],
    ) -> None:
        self._replica, self._backend, self._grace = replica, backend, grace
        self._rewrite, self._exchange = repack, exchange

    def collect(self) -> None:
        """Call it after a pull that found the log sound."""
        for stage in (self._ask, self._forget, self._repack):
            if stage() and not self._exchange():
                return
        self._delete_empty_packs()

    def _ask(self) -> bool:
        with self._replica.writing() as tx:
            messages.erase_unused(tx.db)
            tx.db.execute(
                "INSERT OR IGNORE INTO doomed (message, since)"
                f" SELECT num, ? FROM message WHERE pack NOT NULL AND {messages.UNUSED}",
                (tx.now,),
            )
            own = devices.active(tx).get(tx.meta("writer"))
            if own is None or not _in_step(tx):
                return False
            if own.asks is None:
                tx.db.execute("UPDATE doomed SET asked = since <= ?", (tx.now - self._grace,))
                if not scalar(tx.db, "SELECT 1 FROM doomed WHERE asked"):
                    return False
                own.asks = lineage.load_ledger(tx).applied
                devices.publish(tx, own)
                # Even with no other device known, pull again: one may have joined just before the expunge.
                return True
            return False

    def _forget(self) -> bool:
        with self._replica.writing() as tx:
            own = devices.active(tx).get(tx.meta("writer"))
            if own is None or own.asks is None or awaited(tx) or not _in_step(tx):
                return False
            dead = f"doomed CROSS JOIN message ON num = doomed.message WHERE asked AND {messages.UNUSED}"
            for some in slices(column(tx.db, f"SELECT id FROM {dead}"), SLICE):
                merge.perform(tx, Forget(tx.stamp(), list(some)))
            tx.db.execute("DELETE FROM doomed WHERE asked")
            messages.erase_unused(tx.db)
            own.asks = None
            devices.publish(tx, own)
            return True

    def _repack(self) -> bool:
        """Rewrite each pack that has lost members, and join small ones."""
        with self._replica.reading() as reader:
            thinned = f"pack WHERE {_LEFT} BETWEEN 1 AND members - 1"
            due = dict(select(reader.db, tuple[str, int], "id, size", thinned)) | _crumbs(reader)
            if not due or not _in_step(reader):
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

    def _delete_empty_packs(self) -> None:
        with self._replica.reading() as reader:
            unused = "pack WHERE members AND NOT EXISTS (SELECT 1 FROM message WHERE message.pack = pack.id)"
            empty = dict(select(reader.db, tuple[str, int], "id, size", unused))
            # What emptied them must be in the store first, or another device could be left with no copy.
            if not empty or not _in_step(reader):
                return
        names = [name for pack, size in empty.items() for name in packs.segments(pack, size)]
        self._backend.delete_blobs([*names, *map(packs.summary_name, empty)])
        with self._replica.writing() as tx:
            tx.db.execute(
                f"DELETE FROM pack WHERE id {AMONG} AND id IN (SELECT id FROM {unused})", (among(empty),)
            )
