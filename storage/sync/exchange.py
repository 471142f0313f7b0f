"""One device's dealings with the log: pulling, pushing, and folding it into checkpoints."""

import threading
from collections.abc import Callable

import msgspec

from storage.backends.base import Backend
from storage.errors import Locked
from storage.keys import Keys
from storage.log.log import Findings, Log
from storage.log.stamps import covers, writer_of
from storage.options import Options
from storage.replica import expunged, folding, lineage, messages, places, recovered, verbatim
from storage.replica.levels import LEVEL
from storage.replica.reader import Reader
from storage.replica.replica import Replica
from storage.sealing import store_sealer
from storage.sync import devices, problems, upload
from storage.sync.download import Downloader
from storage.sync.ownership import Ownership

Progress = Callable[[int, int], None]  # Done, and the total.

_DAY = 86400
_FOLD_ATTEMPTS = 3


class Exchange:
    def __init__(
        self, replica: Replica, backend: Backend, keys: Keys, options: Options, name: str, account: str
    ) -> None:
        self.replica, self.backend, self._name, self._grace = replica, backend, name, options.grace
        self.site = ""  # Where this device is, if that is known.
        self.sealer = store_sealer(keys)
        self.log_lock = threading.RLock()
        self.log = Log(backend, self.sealer, replica)
        self.problems = problems.Problems(replica)
        self.downloader = Downloader(replica, backend, self.sealer, self.problems, self.pull)
        self.uploader = upload.Uploader(replica, backend, self.sealer)
        self.ownership = Ownership(replica, backend, keys, account)
        self.stopping = False
        self.progress: Progress = lambda done, total: None
        self.findings = Findings()

    def check(self) -> None:
        """Long work calls this between requests."""
        if self.stopping:
            raise Locked("the account is locked")

    def is_ready(self) -> bool:
        with self.replica.reading() as reader:
            return bool(reader.meta("ready"))

    def pull(self, listing: list[str] | None = None) -> Findings:
        with self.log_lock:
            findings = self.log.pull(self.ownership.listing(listing))
            findings.gaps, findings.unreadable = map(self.unexcused, (findings.gaps, findings.unreadable))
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

    def unexcused(self, keys: list[str]) -> list[str]:
        if not keys:
            return keys
        with self.replica.reading() as reader:
            excused = devices.excused(reader)
        return [key for key in keys if writer_of(key[:32]) not in excused]

    def speak(self) -> None:
        """Publish this device's record if it has something new to say."""
        with self.replica.reading() as reader:
            if self._news(reader) is None:
                return
        with self.replica.writing() as tx:
            if (device := self._news(tx)) is not None:
                devices.publish(tx, device)

    def _news(self, reader: Reader) -> devices.Device | None:
        others, ledger = devices.active(reader), lineage.load_ledger(reader)
        # Without one of its layers, this device has not seen all that its marks say.
        applied = {} if ledger.is_hollow and self.unexcused(ledger.gaps()) else ledger.applied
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
        folding.run(self.replica, self.check)
        self.uploader.end_interrupted()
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

        self.uploader.upload(waiting, advance)
        with self.log_lock:
            self.log.push(end)

    def checkpoint(self) -> None:
        """Write the whole state anew, which mends whatever is wrong with the log."""
        self._prune()
        with self.log_lock:
            self.log.checkpoint(self.push)
            self.findings.rolled_back = False

    def fold(self, is_due: Callable[[], bool] = lambda: True) -> None:
        """Replace the batches, and with them every record that is no longer current, at the least cost."""
        for _ in range(_FOLD_ATTEMPTS):
            self._prune()
            with self.log_lock:
                if self.findings != Findings():
                    break
                if self.log.fold(self.push):
                    return
            # Most likely another device has just folded the same batches.
            self.push()
            self.pull()
            if not is_due():
                return
        self.checkpoint()

    def _prune(self) -> None:
        self.ownership.require()
        with self.replica.writing(durable=False) as tx:
            expunged.prune(tx.db, tx.now - self._grace)
            verbatim.prune(tx.db)
