"""One device's dealings with the store: pull, push, checkpoint, collect, check and repair."""

import threading
from collections.abc import Callable

import msgspec

from storage import keybox
from storage.backends.base import Backend
from storage.errors import Damaged, Locked
from storage.keys import Keys
from storage.log.log import Findings, Log
from storage.log.stamps import covers, is_stamp, writer_of
from storage.options import Options
from storage.replica import lineage, messages, numbering
from storage.replica.reader import Reader
from storage.replica.replica import Replica
from storage.replica.sql import column, scalar
from storage.sealing import Sealer
from storage.sync import audit, devices, problems, upload
from storage.sync.cache import Cache
from storage.sync.collect import Collector, has_garbage

Progress = Callable[[int, int], None]  # Done, and the total.

CHECKPOINT_AFTER = 200  # Batches.
_DAY = 86400


class Report(msgspec.Struct):
    """What `verify` found."""

    objects: int
    messages: int
    damaged: list[str]  # Objects that were missing or altered. Those that this device holds are repaired.
    lost: int  # Messages in folders that neither the store nor this device has.
    strays: int  # Packs that no operation names. They are left alone.

    @property
    def ok(self) -> bool:
        return not self.damaged and not self.lost


class Backlog(msgspec.Struct):
    messages: int
    operations: int


def backlog(reader: Reader) -> Backlog:
    unsent = lineage.load_ledger(reader).unsent
    queued = scalar(reader.db, "SELECT count(*) FROM queue") + (len(unsent.operations) if unsent else 0)
    return Backlog(len(upload.waiting(reader.db)), queued)


class Engine:
    """One thread at a time drives it. Other threads may use `cache` and `pull` meanwhile."""

    def __init__(self, replica: Replica, backend: Backend, keys: Keys, options: Options, name: str) -> None:
        self._replica, self._backend, self._name = replica, backend, name
        self._sealer = Sealer(keys.subkey("store objects"))
        self._log_lock = threading.RLock()
        self.log = Log(backend, self._sealer, replica)
        self.problems = problems.Problems(replica)
        self.cache = Cache(replica, backend, self._sealer, options.cache_size, self.problems, self.pull)
        self._uploader = upload.Uploader(replica, backend, self._sealer)
        self._collector = Collector(
            replica, backend, self.cache, self._uploader, options.grace, self._exchange
        )
        self.checkpoint_after = CHECKPOINT_AFTER
        self.stopping = False
        self.progress: Progress = lambda done, total: None
        self._findings = Findings()
        self._served: dict[
            str, list[str]
        ] = {}  # For each device, the lack that a checkpoint was written for.

    def _check(self) -> None:
        if self.stopping:
            raise Locked("the account is locked")

    def is_ready(self) -> bool:
        with self._replica.reading() as reader:
            return bool(reader.meta("ready"))

    def pull(self, listing: list[str] | None = None) -> Findings:
        with self._log_lock:
            findings = self.log.pull(listing)
            with self._replica.reading() as reader:
                retired = reader.records(lineage.RETIRED)
            findings.gaps = [stamp for stamp in findings.gaps if writer_of(stamp) not in retired]
            findings.unreadable = [key for key in findings.unreadable if writer_of(key[:32]) not in retired]
            self._findings = findings
        if findings.lacks:
            self.problems.report(problems.INCOMPLETE)
        if findings.rolled_back:
            self.problems.report(problems.ROLLED_BACK)
        return findings

    def receive(self, listing: list[str] | None = None) -> None:
        """Learn all that other devices have done."""
        if self.is_ready():
            self.pull(listing)
            self.cache.describe(self._check)
            return
        # A device says that it exists before it looks, so that nothing it sees is collected from under it.
        self._speak()
        self.push()
        self.pull()
        self.cache.describe(self._check)
        with self._replica.writing() as tx:
            tx.set_meta("ready", 1)
            numbering.settle(tx)

    def send(self) -> None:
        """Make the store hold all that this device does. Call it after `receive`."""
        if self._findings.rolled_back:
            self.audit()
        self._speak()
        self.push()
        with self._replica.reading() as reader:
            lacks = {key: device.lacks for key, device in devices.active(reader).items() if device.lacks}
            lacks.pop(reader.meta("writer"), None)
        long = sum(map(is_stamp, self.log.listing)) >= self.checkpoint_after and not self._findings.lacks
        if long or self._findings.rolled_back or not lacks.items() <= self._served.items():
            self.checkpoint()
            self._served = lacks

    def _speak(self) -> None:
        """Publish this device's record if it has something new to say."""
        with self._replica.reading() as reader:
            if self._news(reader) is None:
                return
        with self._replica.writing() as tx:
            if (device := self._news(tx)) is not None:
                devices.publish(tx, device)

    def _news(self, reader: Reader) -> devices.Device | None:
        others, applied = devices.active(reader), lineage.load_ledger(reader).applied
        own = others.pop(reader.meta("writer"), None)
        device = msgspec.structs.replace(
            own or devices.Device("", 0), name=self._name, lacks=self._findings.lacks
        )
        for other in others.values():
            if other.asks and covers(applied, other.asks) and not covers(device.seen, other.asks):
                device.seen = applied
        return device if device != own or abs(self._replica.now() - device.active) > _DAY else None

    def push(self) -> None:
        """Bodies go first, then the operations that were queued before they were read."""
        end = self._replica.queue_end()
        with self._replica.reading() as reader:
            waiting = upload.waiting(reader.db)
        if waiting:
            with self._replica.writing(durable=False) as tx:
                messages.erase_unused(tx.db)
                waiting = upload.waiting(tx.db)
        done = 0

        def advance(count: int) -> None:
            nonlocal done
            done += count
            self.progress(done, len(waiting))
            self._check()

        self._uploader.upload(waiting, advance)
        with self._log_lock:
            self.log.push(end)

    def checkpoint(self) -> None:
        with self._log_lock:
            self.log.checkpoint(self.push)
            self._findings.rolled_back = False

    def _exchange(self) -> bool:
        self._check()
        self.push()
        return self.pull() == Findings()

    def fill_cache(self) -> None:
        total = self.cache.missing()
        while self.cache.prefetch():
            self.progress(max(0, total - self.cache.missing()), total)
            self._check()
        self.cache.trim()

    def has_garbage(self) -> bool:
        with self._replica.reading() as reader:
            return has_garbage(reader)

    def collect(self) -> None:
        if self._exchange():
            self._collector.collect()

    def audit(self) -> list[str]:
        """The cheap check, from listings alone. Repairs what it can, and returns what was wrong."""
        with self._replica.reading() as reader:
            expected, box = audit.packs_in_use(reader), audit.key_box_rows(reader)
        listing, stored = audit.list_packs(self._backend), audit.stored_key_box(self._backend)
        short = [pack for pack, size in expected.items() if not audit.is_listed(pack, size, listing)]
        wrong = [f"blob/{pack}" for pack in short if self.cache.distrust(pack)]
        if not box.items() <= stored.items():
            # A password change is in the log before the old slot goes, so look before blaming the store.
            self.pull()
            with self._replica.reading() as reader:
                now = audit.key_box_rows(reader)
            if rows := {key: row for key, row in box.items() if now.get(key) == row != stored.get(key)}:
                self.problems.report(problems.KEY_BOX)
                self._backend.put_rows(keybox.PARTITION, rows)
                wrong += [f"{keybox.PARTITION}/{key}" for key in rows]
        return wrong

    def verify(self, progress: Progress) -> Report:
        """Open every object in the store, and repair what this device can."""
        self.cache.retry()
        self.receive()
        damaged = [f"log/{key}" for key in self._findings.lacks] + ["log"] * self._findings.rolled_back
        self.send()
        damaged += self.audit()
        with self._log_lock:
            self.pull()
            objects, bad_rows = self.log.verify()
        if bad_rows:
            self.problems.report(problems.LOG_ALTERED)
            self.checkpoint()
        damaged += [f"log/{key}" for key in bad_rows]
        read, bad_packs = self._verify_packs(progress)
        damaged += [f"blob/{pack}" for pack in bad_packs]
        self.push()
        listing = audit.list_packs(self._backend)
        with self._replica.reading() as reader:
            if scalar(reader.db, "PRAGMA quick_check(1)") != "ok":
                raise Damaged("the replica is damaged; sync, then delete it and log in to rebuild it")
            lost = scalar(
                reader.db,
                "SELECT count(*) FROM message LEFT JOIN pack ON pack.id = message.pack"
                f" WHERE cached IS NULL AND coalesce(damaged, 1) AND NOT {messages.UNUSED}",
            )
            strays = audit.strays(listing, column(reader.db, "SELECT id FROM pack"))
            objects += len(listing) + len(audit.key_box_rows(reader))
        report = Report(objects, read, sorted(set(damaged)), lost, strays)
        if report.ok:
            self.problems.clear()
        return report

    def _verify_packs(self, progress: Progress) -> tuple[int, list[str]]:
        with self._replica.reading() as reader:
            expected = audit.packs_in_use(reader)
        read, bad = 0, []
        for done, (pack, size) in enumerate(expected.items()):
            progress(done, len(expected))
            try:
                read += audit.read_pack(self._backend, self._sealer, pack, size, self._check)
            except Damaged:
                bad += [pack] * self.cache.distrust(pack)
            self.cache.rescue(pack)
        return read, bad
