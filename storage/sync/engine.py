"""All that one device does with the store: the exchange, with the cache, collection and repair around it."""

from collections.abc import Sequence
from contextlib import suppress

from storage import keybox
from storage.backends.base import Backend
from storage.errors import Damaged
from storage.keys import Keys
from storage.log import checkpoints
from storage.log.log import Findings
from storage.log.stamps import is_stamp
from storage.options import Options
from storage.rekey.leftovers import Leftovers
from storage.rekey.resealing import Resealer
from storage.replica import lineage, places
from storage.replica.replica import Replica
from storage.replica.stages import Stage
from storage.sync import devices, endings, problems, slots
from storage.sync.adoption import Adoption
from storage.sync.cache import Cache
from storage.sync.collect import GarbageCollector, has_garbage
from storage.sync.exchange import Exchange, Progress
from storage.sync.joining import Joining
from storage.sync.repair import Repair

__all__ = ["Engine", "Progress"]

# Batches. Well below the 200 at which a device of level 1 would write the whole state.
CHECKPOINT_AFTER = 128
_HEAVY = 8 << 20  # Bytes of operations. A new device reads all batches before it answers a login.


class Engine(Exchange):
    """One thread at a time drives it. Other threads may use `cache`, `pull` and `mend` meanwhile."""

    def __init__(
        self,
        replica: Replica,
        backend: Backend,
        keys: Keys,
        options: Options,
        name: str,
        account: str = "ACCOUNT",
    ) -> None:
        super().__init__(replica, backend, keys, options, name, account)
        self.cache = Cache(replica, self.downloader, options.cache_size)
        self.adoption = Adoption(replica, backend, self.sealer, self.check)
        self.joining = Joining(self)
        self.repair = Repair(self, self.adoption, options.scrub, self.make_room)
        self.leftovers = Leftovers(replica, backend, keys)
        self._collector = GarbageCollector(
            replica,
            backend,
            options.grace,
            self._repack,
            self._exchange,
            self.adoption,
            self.leftovers.spared,
        )
        self.resealer = Resealer(replica, self._repack, self._exchange, self._collector, self.leftovers)
        self.checkpoint_after = CHECKPOINT_AFTER
        # For each device, the lack that a checkpoint was last written for.
        self._served: dict[str, list[str]] = {}
        self.mend()

    def mend(self) -> None:
        """Rebuild the replica if it is damaged. The log must not be holding a ledger of the old one."""
        if self.replica.damaged:
            with self.log_lock:
                self.replica.mend()
        if self.replica.was_rebuilt:
            self.problems.report(problems.REPLICA)
            self.replica.was_rebuilt = False

    def receive(self, listing: list[str] | None = None) -> None:
        """Learn all that other devices have done."""
        if self.is_ready():
            self.pull(listing)
            self.downloader.describe(self.check)
            self.joining.on_stage(Stage.WHOLE)  # One that was rebuilt half way gets there like this.
        else:
            self.joining.run()

    def send(self) -> None:
        """Make the store hold all that this device does. Call it after `receive`."""
        if self.findings.rolled_back:
            self.audit()
        self.speak()
        self.push()
        with self.replica.reading() as reader:
            lacks = {key: device.lacks for key, device in devices.active(reader).items() if device.lacks}
            lacks.pop(reader.meta("writer"), None)
        if self.findings.rolled_back or not lacks.items() <= self._served.items():
            self.checkpoint()
            self._served = lacks
        elif self._is_long():
            self.fold(self._is_long)

    def _is_long(self) -> bool:
        """Devices take different limits, so that two seldom fold at once."""
        with self.replica.reading() as reader:
            ledger = lineage.load_ledger(reader)
            rank = min(3, sum(writer < ledger.writer for writer in devices.active(reader)))
        batches = sum(map(is_stamp, self.log.listing))
        fullness = max(batches / self.checkpoint_after, ledger.weight / _HEAVY)
        return fullness >= 1 + rank / 8 and not self.findings.lacks

    def _exchange(self) -> bool:
        self.check()
        self.push()
        return self.pull() == Findings()

    def _repack(self, old: Sequence[str]) -> None:
        """Move the messages of these packs into new ones."""
        for pack in old:
            if self.replica.query(places.undescribed, pack):
                self.downloader.describe_pack(pack)
        unread = {one.num for pack in old for one in self.replica.query(places.undescribed, pack)}
        nums = sorted({one.num for one in self.replica.query(places.in_packs, old)} - unread)
        # Damage is reported, and such a message stays where it is in case the store gives it back.
        with suppress(Damaged):
            self.cache.fetch(nums)
        unread = {one.num for one in self.replica.query(places.uncached, nums)}
        self.uploader.upload([num for num in nums if num not in unread], lambda count: self.check())

    def make_room(self) -> None:
        """For work that brings in more mail than the cache may hold."""
        self.check()
        self.push()
        self.cache.trim()

    def fill_cache(self) -> None:
        total = self.cache.missing()
        while self.cache.prefetch():
            self.progress(max(0, total - self.cache.missing()), total)
            self.check()
        self.cache.trim()

    def has_garbage(self) -> bool:
        with self.replica.reading() as reader:
            return has_garbage(reader)

    def collect(self) -> None:
        if self._exchange():
            self._collector.collect()

    def audit(self) -> list[str]:
        self.resealer.look_again()
        return self.repair.audit()

    def reseed(self, rows: dict[str, bytes]) -> bool:
        """Fill a space that has no trace of the account. `rows` serve if the replica has no key box."""
        self.ownership.refusal = None
        if self.ownership.has_trace(self.backend.list_rows(checkpoints.PARTITION)):
            return False
        with self.replica.writing() as tx:  # Whatever ended the log was in another store, or is lost.
            tx.set_meta(endings.ENDED, None)
        with self.replica.reading() as reader:
            self.backend.put_rows(keybox.PARTITION, slots.rows(reader) or rows)
        self.ownership.waived, before = True, self.problems.standing
        try:
            self.receive()
            self.send()
        finally:
            self.ownership.waived = False
        if not before and not self.replica.query(places.lost):
            self.problems.clear()
        return True
