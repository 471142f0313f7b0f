"""How a new replica learns the account from the store.

A small account is learned in one go. A large one goes through `Stage`s, so that clients need not wait. What
they are shown only ever grows: the folders come first and all at once, and no entry is numbered until the
whole log is read, since a later operation may remove it and an older message may be yet to come.
"""

import time
from collections.abc import Callable, Iterator, Set
from contextlib import contextmanager, suppress
from typing import Literal

from storage.errors import Damaged, HashpostError
from storage.home import Learning
from storage.replica import merge, numbering, places, stages
from storage.replica.outline import Glimpse
from storage.replica.stages import Stage
from storage.replica.uidindex import WAITING
from storage.sync import devices
from storage.sync.exchange import Exchange

SMALL_LOG = 800 << 10  # As stored: some 12,000 messages.
_SMALL_COUNT = 20_000
_FEW_PACKS, _FEW_MESSAGES = 100, 1000  # Each pack costs a request.
# Entries numbered in one transaction. Each rewrites most of an index, but keeps clients' writes waiting.
FIRST_STEP, _LONGEST_STEP = 2000, 16_000
_CACHE = 80 << 20
KEEP_UP = 5.0  # Seconds between exchanges meanwhile, or for each second that the last one took.


class Joining:
    """`on_stage` is called once a stage is on the disk."""

    def __init__(self, exchange: Exchange) -> None:
        self._exchange, self._replica = exchange, exchange.replica
        self.on_stage: Callable[[Stage], None] = lambda stage: None
        self.progress = Learning("log")
        self._next_exchange = 0.0

    @property
    def stage(self) -> Stage:
        with self._replica.reading() as reader:
            return stages.of(reader)

    def run(self) -> None:
        """Goes on from where it was stopped."""
        exchange = self._exchange
        # A device says that it exists before it looks, so that nothing it sees is collected from under it.
        exchange.speak()
        exchange.push()
        with self._roomy():
            self._read_log()
            if self.stage is Stage.NOTHING and self._is_small():
                exchange.downloader.describe(exchange.check)
                self._finish()
                return
            if self.stage < Stage.LISTED:
                self._list()
        while not self._describe():
            pass

    @contextmanager
    def _roomy(self) -> Iterator[None]:
        """An index of a million random ids is read all over, and should not be decrypted again and again."""
        before = self._replica.resize_cache(_CACHE)
        try:
            yield
        finally:
            with suppress(HashpostError):  # Then the connection is gone, and its cache with it.
                self._replica.resize_cache(before)

    def _note(self, step: Literal["log", "messages", "summaries"], done: int, total: int) -> None:
        self.progress = Learning(step, done, total)
        self._exchange.check()

    def _enter(self, stage: Stage, glimpse: Glimpse | None = None) -> None:
        with self._replica.writing() as tx:
            if glimpse:
                merge.apply(tx, [*glimpse.folders.values(), *glimpse.records.values()])
            stages.enter(tx, stage)
            numbering.arrange(tx)
            numbering.settle(tx)
        self.on_stage(stage)

    def _read_log(self) -> None:
        exchange, glimpse = self._exchange, Glimpse()
        listing = exchange.ownership.listing()
        if self.stage is Stage.NOTHING:
            with exchange.log_lock, suppress(Damaged):  # Then nothing is shown until the pull has judged it.
                if exchange.log.preview(listing, SMALL_LOG, glimpse.take):
                    self._enter(Stage.FOLDERS if glimpse.is_certain else Stage.RECORDS, glimpse)
        before, exchange.log.on_read = exchange.log.on_read, lambda *so_far: self._note("log", *so_far)
        try:
            exchange.pull(listing)
        finally:
            exchange.log.on_read = before

    def _is_small(self) -> bool:
        with self._replica.reading() as reader:
            count = reader.mailbox(WAITING).messages
            return count <= _FEW_MESSAGES or (
                count <= _SMALL_COUNT and len(places.awaited_packs(reader.db)) <= _FEW_PACKS
            )

    def _list(self) -> None:
        self._enter(Stage.READ)
        waiting, done, step = self._replica.query(numbering.waiting_by_date), 0, FIRST_STEP
        while done < len(waiting):
            self._note("messages", done, len(waiting))
            with self._replica.writing() as tx:
                numbering.show(tx, waiting[done : done + step])
            done, step = done + step, min(2 * step, _LONGEST_STEP)
            self._keep_up()
        self._enter(Stage.LISTED)

    def _keep_up(self) -> None:
        """What clients do meanwhile is uploaded, and what other devices do is heard of."""
        if (began := time.monotonic()) >= self._next_exchange:
            self._exchange.push()
            self._exchange.pull()
            ended = time.monotonic()
            self._next_exchange = ended + KEEP_UP * max(1.0, ended - began)

    def _describe(self) -> bool:
        """Returns whether the replica is whole."""
        downloader, lacking = self._exchange.downloader, self._replica.query(places.packs_to_describe)
        with self._replica.reading() as reader:
            total = max(sum(box.messages for box in reader.mailboxes().values()), sum(lacking.values()))
        done = total - sum(lacking.values())
        for pack, count in lacking.items():
            self._note("summaries", done, total)
            if pack not in downloader.hopeless and self._replica.query(places.undescribed, pack):
                downloader.describe_pack(pack)
            done += count
            self._keep_up()
        return self._finish(given_up=lacking.keys())

    def _finish(self, given_up: Set[str] | None = None) -> bool:
        """Unless there are summaries to get from packs other than those."""
        with self._replica.writing() as tx:
            if given_up is not None and places.packs_to_describe(tx.db).keys() - given_up:
                return False
            # No client can have a copy of these under this UIDVALIDITY: not even a header could be fetched.
            numbering.hide(tx, places.undescribed_shown(tx.db))
            stages.enter(tx, Stage.WHOLE)
            devices.retire_others_at(tx, self._exchange.site)
            numbering.arrange(tx, bool(self._exchange.findings.lacks) or numbering.lacks_summaries(tx.db))
            numbering.settle(tx)
        self.on_stage(Stage.WHOLE)
        return True
