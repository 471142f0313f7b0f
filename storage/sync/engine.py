"""One device's dealings with the store: pull, push, checkpoint, and collect."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import groupby

import msgspec

from storage import keybox
from storage.backends.base import Backend
from storage.errors import Damaged, Locked
from storage.keys import Keys
from storage.log import checkpoints
from storage.log.log import Findings, Log
from storage.log.stamps import covers, is_stamp, writer_of
from storage.options import Options
from storage.replica import expunged, lineage, messages, numbering, places, recovered, verbatim
from storage.replica.levels import LEVEL
from storage.replica.reader import Reader
from storage.replica.replica import Replica
from storage.sealing import store_sealer
from storage.sync import devices, packs, problems, slots, upload
from storage.sync.adoption import Adoption
from storage.sync.cache import Cache
from storage.sync.collect import GarbageCollector, has_garbage
from storage.sync.download import Downloader
from storage.sync.ownership import Ownership
from storage.sync.scrub import Scrubber

Progress = Callable[[int, int], None]  # Done, and the total.

CHECKPOINT_AFTER = 200  # Batches.
_DAY = 86400
_ROW_SIZE = 4 << 10  # A guess, since listings do not give the size of a row.


class Engine:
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
        self.replica, self.backend, self._name, self._grace = replica, backend, name, options.grace
        self.site = ""  # Where this device is, if that is known.
        self.sealer = store_sealer(keys)
        self.log_lock = threading.RLock()
        self.log = Log(backend, self.sealer, replica)
        self.problems = problems.Problems(replica)
        self.downloader = Downloader(replica, backend, self.sealer, self.problems, self.pull)
        self.cache = Cache(replica, self.downloader, options.cache_size)
        self._uploader = upload.Uploader(replica, backend, self.sealer)
        self.ownership = Ownership(replica, backend, self.sealer, account)
        self.adoption = Adoption(replica, backend, self.sealer, self.check)
        self.scrubber = Scrubber(replica, options.scrub, self._scrub_log, self._scrub_pack)
        self._collector = GarbageCollector(
            replica, backend, options.grace, self._repack, self._exchange, self.adoption
        )
        self.checkpoint_after = CHECKPOINT_AFTER
        self.stopping = False
        self.progress: Progress = lambda done, total: None
        self.findings = Findings()
        # For each device, the lack that a checkpoint was last written for.
        self._served: dict[str, list[str]] = {}
        self.mend()

    def check(self) -> None:
        """Long work calls this between requests."""
        if self.stopping:
            raise Locked("the account is locked")

    def mend(self) -> None:
        """Rebuild the replica if it is damaged. The log must not be holding a ledger of the old one."""
        if self.replica.damaged:
            with self.log_lock:
                self.replica.mend()
        if self.replica.was_rebuilt:
            self.problems.report(problems.REPLICA)
            self.replica.was_rebuilt = False

    def is_ready(self) -> bool:
        with self.replica.reading() as reader:
            return bool(reader.meta("ready"))

    def pull(self, listing: list[str] | None = None) -> Findings:
        with self.log_lock:
            findings = self.log.pull(self.ownership.listing(listing))
            findings.gaps, findings.unreadable = map(self._unexcused, (findings.gaps, findings.unreadable))
            self.findings = findings
            with self.replica.reading() as reader:
                partial = reader.meta(lineage.PARTIAL)
            if partial:
                with self.replica.writing() as tx:
                    tx.set_meta(lineage.PARTIAL, None)
                    # Neither the rows that were left nor the log say where these belong.
                    recovered.file(tx, messages.unfiled(tx.db, places.unsent(tx.db)))
        if findings.lacks:
            self.problems.report(problems.INCOMPLETE)
        if findings.rolled_back:
            self.problems.report(problems.ROLLED_BACK)
        return findings

    def _unexcused(self, keys: list[str]) -> list[str]:
        if not keys:
            return keys
        with self.replica.reading() as reader:
            excused = devices.excused(reader)
        return [key for key in keys if writer_of(key[:32]) not in excused]

    def receive(self, listing: list[str] | None = None) -> None:
        """Learn all that other devices have done."""
        if self.is_ready():
            self.pull(listing)
            self.downloader.describe(self.check)
            return
        # A device says that it exists before it looks, so that nothing it sees is collected from under it.
        self._speak()
        self.push()
        self.pull()
        self.downloader.describe(self.check)
        with self.replica.writing() as tx:
            tx.set_meta("ready", 1)
            devices.retire_others_at(tx, self.site)
            numbering.settle(tx)

    def send(self) -> None:
        """Make the store hold all that this device does. Call it after `receive`."""
        if self.findings.rolled_back:
            self.audit()
        self._speak()
        self.push()
        with self.replica.reading() as reader:
            lacks = {key: device.lacks for key, device in devices.active(reader).items() if device.lacks}
            lacks.pop(reader.meta("writer"), None)
        long = sum(map(is_stamp, self.log.listing)) >= self.checkpoint_after and not self.findings.lacks
        if long or self.findings.rolled_back or not lacks.items() <= self._served.items():
            self.checkpoint()
            self._served = lacks

    def _speak(self) -> None:
        """Publish this device's record if it has something new to say."""
        with self.replica.reading() as reader:
            if self._news(reader) is None:
                return
        with self.replica.writing() as tx:
            if (device := self._news(tx)) is not None:
                devices.publish(tx, device)

    def _news(self, reader: Reader) -> devices.Device | None:
        others, applied = devices.active(reader), lineage.load_ledger(reader).applied
        own = others.pop(reader.meta("writer"), None)
        device = msgspec.structs.replace(
            own or devices.Device("", 0),
            name=self._name,
            lacks=self.findings.lacks,
            level=LEVEL,
            site=self.site,
        )
        for other in others.values():
            if other.asks and covers(applied, other.asks) and not covers(device.seen, other.asks):
                device.seen = applied
        return device if device != own or abs(self.replica.now() - device.active) > _DAY else None

    def push(self) -> None:
        """Bodies go first, then the operations that were queued before they were read."""
        self.ownership.require()
        self._uploader.end_interrupted()
        end = self.replica.queue_end()
        if waiting := self.replica.query(places.unsent):
            with self.replica.writing(durable=False) as tx:
                if not tx.meta(lineage.PARTIAL):
                    messages.erase_unused(tx.db)
                # Together, or a body could reach the store long before the entry that says what it is for.
                waiting, end = places.unsent(tx.db), self.replica.queue_end()
        done = 0

        def advance(count: int) -> None:
            nonlocal done
            done += count
            self.progress(done, len(waiting))
            self.check()
            if done < len(waiting):  # Other devices would take a pack for a stray until they hear of it.
                with self.log_lock:
                    self.log.push(self.replica.queue_before(set(waiting[done:]), end))

        self._uploader.upload(waiting, advance)
        with self.log_lock:
            self.log.push(end)

    def checkpoint(self) -> None:
        self.ownership.require()
        with self.replica.writing(durable=False) as tx:
            expunged.prune(tx.db, tx.now - self._grace)
            verbatim.prune(tx.db)
        with self.log_lock:
            self.log.checkpoint(self.push)
            self.findings.rolled_back = False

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
        self._uploader.upload([num for num in nums if num not in unread], lambda count: self.check())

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
        """The cheap check, from listings and the key box. Returns the objects that were wrong."""
        self.ownership.listing()
        expected, listing = self.replica.query(places.used_packs), packs.listed(self.backend)
        short = [pack for pack, size in expected.items() if not packs.is_whole(pack, size, listing)]
        wrong = [f"blob/{pack}" for pack in self.downloader.distrust(short)]
        if self.replica.query(places.lost):
            self.adoption.adopt(listing, unknown_too=False)
        return wrong + self._mend_key_box() + self.mend_log(thorough=False)[1]

    def rescue(self) -> None:
        """Move what can still be read out of distrusted packs."""
        endangered = sorted(self.replica.query(places.endangered), key=lambda one: one.pack or "")
        for _, group in groupby(endangered, key=lambda one: one.pack):
            if self.downloader.rescue(list(group)):
                self.make_room()

    def read_pack(self, pack: str) -> int | None:
        """Open all of a pack. Returns how many messages it has, or None if it is damaged."""
        source = packs.PackReader(self.backend, self.sealer, pack)
        try:
            members = source.members()
        except Damaged:
            return None
        return len(members) if all(map(source.holds, members)) else None

    def _scrub_pack(self, pack: str) -> int:
        if self.read_pack(pack) is None and self.downloader.distrust([pack]):
            self.rescue()
        return sum(packs.listed(self.backend, pack).values())

    def _scrub_log(self) -> int:
        objects = self.mend_log(thorough=True)[0]
        return objects * _ROW_SIZE + sum(self.backend.list_blobs(checkpoints.PREFIX).values())

    def reseed(self, rows: dict[str, bytes]) -> bool:
        """Fill a space that has no trace of the account. `rows` serve if the replica has no key box."""
        self.ownership.refusal = None
        if self.ownership.has_trace(self.backend.list_rows(checkpoints.PARTITION)):
            return False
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

    def _mend_key_box(self) -> list[str]:
        backend = self.backend
        with self.replica.reading() as reader:
            before = slots.rows(reader)
        stored = backend.get_rows(keybox.PARTITION, backend.list_rows(keybox.PARTITION))
        if stored == before:
            return []
        # A password change is in the log before the old slot goes, so look there before blaming the store.
        self.push()
        self.pull()
        with self.replica.reading() as reader:
            now, revoked = slots.rows(reader), slots.revoked(reader)
        rows = {key: row for key, row in before.items() if now.get(key) == row != stored.get(key)}
        if rows:
            self.problems.report(problems.KEY_BOX)
            backend.put_rows(keybox.PARTITION, rows)
        for slot, row in stored.items():
            if revoked.get(slot) == slots.revocation(row):  # A change that was cut short left it.
                keybox.remove_slot(backend, slot)
        return [f"{keybox.PARTITION}/{key}" for key in rows]

    def mend_log(self, thorough: bool) -> tuple[int, list[str]]:
        with self.log_lock:
            objects, bad = self.log.verify(thorough)
        if bad := self._unexcused(bad):
            self.problems.report(problems.LOG_ALTERED)
        # A checkpoint does not replace what this device never had.
        own = self.replica.ledger().writer
        replaceable = [
            key for key in bad if key not in self.findings.unreadable or key[16:] == own + checkpoints.HEAD
        ]
        if replaceable or self.log.lacks_a_twin:
            self.checkpoint()
        return objects, [f"log/{key}" for key in bad]
