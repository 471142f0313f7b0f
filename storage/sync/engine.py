"""One device's dealings with the store: pull, push, checkpoint, and collect."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress

import msgspec

from storage import keybox
from storage.backends.base import Backend
from storage.errors import Damaged, Locked
from storage.keys import Keys
from storage.log.log import Findings, Log
from storage.log.stamps import covers, is_stamp, writer_of
from storage.options import Options
from storage.replica import lineage, messages, numbering, places
from storage.replica.reader import Reader
from storage.replica.replica import Replica
from storage.sealing import Sealer
from storage.sync import devices, packs, problems, slots, upload
from storage.sync.cache import Cache
from storage.sync.collect import Collector, has_garbage
from storage.sync.download import Downloader

Progress = Callable[[int, int], None]  # Done, and the total.

CHECKPOINT_AFTER = 200  # Batches.
_DAY = 86400


class Engine:
    """One thread at a time drives it. Other threads may use `cache` and `pull` meanwhile."""

    def __init__(self, replica: Replica, backend: Backend, keys: Keys, options: Options, name: str) -> None:
        self.replica, self.backend, self._name = replica, backend, name
        self.sealer = Sealer(keys.subkey("store objects"))
        self.log_lock = threading.RLock()
        self.log = Log(backend, self.sealer, replica)
        self.problems = problems.Problems(replica)
        self.downloader = Downloader(replica, backend, self.sealer, self.problems, self.pull)
        self.cache = Cache(replica, self.downloader, options.cache_size)
        self._uploader = upload.Uploader(replica, backend, self.sealer)
        self._collector = Collector(replica, backend, options.grace, self._repack, self._exchange)
        self.checkpoint_after = CHECKPOINT_AFTER
        self.stopping = False
        self.progress: Progress = lambda done, total: None
        self.findings = Findings()
        # For each device, the lack that a checkpoint was last written for.
        self._served: dict[str, list[str]] = {}

    def check(self) -> None:
        """Long work calls this between requests."""
        if self.stopping:
            raise Locked("the account is locked")

    def is_ready(self) -> bool:
        with self.replica.reading() as reader:
            return bool(reader.meta("ready"))

    def pull(self, listing: list[str] | None = None) -> Findings:
        with self.log_lock:
            findings = self.log.pull(listing)
            with self.replica.reading() as reader:
                excused = devices.excused(reader)
            findings.gaps = [stamp for stamp in findings.gaps if writer_of(stamp) not in excused]
            findings.unreadable = [key for key in findings.unreadable if writer_of(key[:32]) not in excused]
            self.findings = findings
        if findings.lacks:
            self.problems.report(problems.INCOMPLETE)
        if findings.rolled_back:
            self.problems.report(problems.ROLLED_BACK)
        return findings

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
            own or devices.Device("", 0), name=self._name, lacks=self.findings.lacks
        )
        for other in others.values():
            if other.asks and covers(applied, other.asks) and not covers(device.seen, other.asks):
                device.seen = applied
        return device if device != own or abs(self.replica.now() - device.active) > _DAY else None

    def push(self) -> None:
        """Bodies go first, then the operations that were queued before they were read."""
        end = self.replica.queue_end()
        if waiting := self.replica.query(places.unsent):
            with self.replica.writing(durable=False) as tx:
                messages.erase_unused(tx.db)
                waiting = places.unsent(tx.db)
        done = 0

        def advance(count: int) -> None:
            nonlocal done
            done += count
            self.progress(done, len(waiting))
            self.check()

        self._uploader.upload(waiting, advance)
        with self.log_lock:
            self.log.push(end)

    def checkpoint(self) -> None:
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
        # Damage is reported, and such a pack stays as it is in case the store gives it back.
        with suppress(Damaged):
            self.cache.fetch(nums)
            self._uploader.upload(nums, lambda count: self.check())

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
        expected, listing = self.replica.query(places.used_packs), packs.listed(self.backend)
        short = [pack for pack, size in expected.items() if not packs.is_whole(pack, size, listing)]
        wrong = [f"blob/{pack}" for pack in self.downloader.distrust(short)]
        return wrong + self._mend_key_box() + self.mend_log(thorough=False)[1]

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
        if bad:
            self.problems.report(problems.LOG_ALTERED)
            self.checkpoint()
        return objects, [f"log/{key}" for key in bad]
