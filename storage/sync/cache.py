"""Bringing summaries and bodies from the store into the replica, and keeping the bodies within a size."""

import threading
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby

import msgspec

from storage.backends.base import Backend
from storage.errors import Damaged
from storage.mime.summary import summarise
from storage.replica import bodies, merge, messages, numbering
from storage.replica.operations import Distrust
from storage.replica.replica import Replica
from storage.replica.sql import AMONG, among, column, scalar, select
from storage.replica.uidindex import WAITING
from storage.sealing import Sealer, decompress
from storage.sync import problems
from storage.sync.packs import PackReader

_IN_USE = 10.0  # Seconds for which a body that was asked for is not evicted.
_WRITE_SIZE = 1 << 20
_LEAP = 512 << 10  # A gap that is cheaper to ask around than to download.


class _Wanted(msgspec.Struct, array_like=True):
    pack: str | None
    start: int
    length: int
    num: int
    id: str


_WANTED = "pack, coalesce(start, 0), coalesce(length, 0), num, message.id"


class Cache:
    """Any thread may call `fetch`. `refresh` pulls the log, in case a message has been repacked."""

    def __init__(
        self,
        replica: Replica,
        backend: Backend,
        sealer: Sealer,
        size: int,
        found: problems.Problems,
        refresh: Callable[[], object],
    ) -> None:
        self._replica, self._backend, self._sealer, self._size = replica, backend, sealer, size
        self._problems, self._refresh = found, refresh
        self._asked: dict[int, float] = {}
        self._lock = threading.Lock()
        self._hopeless: set[str] = set()  # Packs that background work has given up on.

    def describe(self, advance: Callable[[], None]) -> None:
        """Get the summaries that entries wait for."""
        with self._replica.reading() as reader:
            listed = column(
                reader.db,
                "SELECT pack FROM entry CROSS JOIN message ON num = entry.message"
                f" WHERE mailbox = {WAITING} AND NOT described AND pack NOT NULL"
                " GROUP BY pack ORDER BY min(uid)",
            )
        wanted = [pack for pack in listed if pack not in self._hopeless]
        try:
            for pack in wanted:
                advance()
                self.describe_pack(pack)
        finally:
            # Once, at the end, so that UIDs follow the order of the log and not that of the packs.
            self.settle()

    def settle(self) -> None:
        with self._replica.reading() as reader:
            query = (
                f"SELECT 1 FROM entry JOIN message ON num = message WHERE mailbox = {WAITING} AND described"
            )
            due = scalar(reader.db, query)
        if due:
            with self._replica.writing() as tx:
                numbering.settle(tx)

    def describe_pack(self, pack: str) -> None:
        try:
            members = PackReader(self._backend, self._sealer, pack).members()
        except Damaged:
            self._salvage(pack)
            return
        with self._replica.writing(durable=False) as tx:
            nums = dict(select(tx.db, tuple[str, int], "id, num", "message WHERE pack = ?", pack))
            messages.describe(tx.db, [(nums[m.message], m.summary) for m in members if m.message in nums])

    def _salvage(self, pack: str) -> None:
        """The summaries are lost. Make them again from those bodies that can be read."""
        self._hopeless.add(pack)
        if not self.distrust(pack):
            return
        with self._replica.reading() as reader:
            wanted = select(reader.db, _Wanted, _WANTED, "message WHERE pack = ? AND NOT described", pack)
        source = PackReader(
            self._backend, self._sealer, pack, max((w.start + w.length for w in wanted), default=0)
        )
        for one in sorted(wanted, key=lambda one: one.start):
            try:
                frames = list(source.frames(one.id, one.start, one.length))
            except Damaged:
                continue
            draft = messages.Draft(one.id, summarise(b"".join(map(decompress, frames))), frames)
            with self._replica.writing() as tx:
                messages.store(tx.db, one.id, draft, tx.now)

    def distrust(self, pack: str) -> bool:
        """A pack failed to read. Returns whether that matters: it may have been replaced and deleted."""
        self._refresh()
        with self._replica.writing() as tx:
            if not scalar(tx.db, "SELECT 1 FROM message WHERE pack = ?", pack):
                return False
            if not scalar(tx.db, "SELECT damaged FROM pack WHERE id = ?", pack):
                merge.perform(tx, Distrust(pack))
        self._problems.report(problems.MESSAGES)
        return True

    def fetch(self, nums: Sequence[int]) -> None:
        """Make these bodies local. Raises `Unavailable`, or `Damaged` after getting all that it can."""
        with self._lock:
            self._asked.update(dict.fromkeys(nums, self._replica.now() + _IN_USE))
        failed: set[tuple[int, str | None]] = set()
        while wanted := [one for one in self._uncached(nums) if (one.num, one.pack) not in failed]:
            bad = self._download(wanted)
            failed.update((one.num, one.pack) for one in bad)
            for pack in {one.pack for one in bad if one.pack is not None}:
                self.distrust(pack)
            with self._lock:
                self._asked.update(dict.fromkeys(nums, self._replica.now() + _IN_USE))
            if not bad:
                self.trim()
                return
        if failed and self._uncached(nums):
            raise Damaged("the store has lost or altered this message; see `hashpost status`")

    def _uncached(self, nums: Iterable[int]) -> list[_Wanted]:
        with self._replica.reading() as reader:
            return select(
                reader.db, _Wanted, _WANTED, f"message WHERE num {AMONG} AND cached IS NULL", among(nums)
            )

    def _download(self, wanted: list[_Wanted]) -> list[_Wanted]:
        """Returns those that the store does not have whole."""
        bad = [one for one in wanted if one.pack is None]
        placed = sorted((one for one in wanted if one.pack), key=lambda one: (one.pack, one.start))
        for pack, group in groupby(placed, key=lambda one: one.pack or ""):
            runs: list[list[_Wanted]] = []
            for one in group:
                if not runs or one.start - runs[-1][-1].start - runs[-1][-1].length > _LEAP:
                    runs.append([])
                runs[-1].append(one)
            for run in runs:
                bad += self._download_run(pack, run)
        return bad

    def _download_run(self, pack: str, run: list[_Wanted]) -> list[_Wanted]:
        source = PackReader(self._backend, self._sealer, pack, run[-1].start + run[-1].length)
        chunks: list[tuple[int, int, bytes]] = []
        whole: dict[int, int] = {}
        bad, size = [], 0
        for one in run:
            try:
                for index, frame in enumerate(source.frames(one.id, one.start, one.length)):
                    chunks.append((one.num, index, frame))
                    size += len(frame)
                    if size >= _WRITE_SIZE:
                        self._store(chunks, whole)
                        size = 0
                whole[one.num] = index + 1
            except Damaged:
                bad.append(one)
        self._store(chunks, whole)
        return bad

    def _store(self, chunks: list[tuple[int, int, bytes]], whole: dict[int, int]) -> None:
        with self._replica.writing(durable=False) as tx:
            bodies.put(tx.db, chunks)
            # Another thread may have fetched and evicted a large message while its first chunks were here.
            done = [num for num, count in whole.items() if count == 1 or bodies.held(tx.db, num) == count]
            tx.db.execute(
                f"UPDATE message SET cached = ? WHERE num {AMONG} AND described", (int(tx.now), among(done))
            )
        chunks.clear()
        whole.clear()

    def used(self) -> int:
        with self._replica.reading() as reader:
            query = "SELECT coalesce(sum(length), 0) FROM message WHERE pack NOT NULL AND cached NOT NULL"
            used: int = scalar(reader.db, query)
            return used

    def missing(self) -> int:
        """How many messages in folders have no body here."""
        with self._replica.reading() as reader:
            query = f"SELECT count(*) FROM message WHERE cached IS NULL AND NOT {messages.UNUSED}"
            count: int = scalar(reader.db, query)
            return count

    def prefetch(self) -> bool:
        """Download one pack's worth of the newest bodies that fit. Returns whether there may be more."""
        room = self._size - self.used()
        with self._replica.reading() as reader:
            missing = f"cached IS NULL AND described AND NOT {messages.UNUSED}"
            pack = scalar(
                reader.db,
                f"SELECT pack FROM message WHERE pack NOT NULL AND length <= ? AND {missing}"
                f" AND pack NOT {AMONG} ORDER BY num DESC LIMIT 1",
                room,
                among(self._hopeless),
            )
            found = select(reader.db, _Wanted, _WANTED, f"message WHERE pack = ? AND {missing}", pack)
        wanted = []
        for one in sorted(found, key=lambda one: -one.start):
            if one.length <= room:
                wanted.append(one)
                room -= one.length
        if self._download(wanted):
            self._hopeless.add(pack)
            self.distrust(pack)
        return bool(wanted)

    def rescue(self, pack: str) -> None:
        """If the pack is distrusted, take from it all that can still be read, to be uploaded again."""
        with self._replica.reading() as reader:
            wanted = select(
                reader.db,
                _Wanted,
                _WANTED,
                "pack CROSS JOIN message ON message.pack = pack.id WHERE pack.id = ? AND damaged"
                f" AND cached IS NULL AND described AND NOT {messages.UNUSED}",
                pack,
            )
        self._download(wanted)

    def retry(self) -> None:
        self._hopeless.clear()

    def trim(self) -> bool:
        """Evict the bodies that came first, of those the store holds. Returns whether the rest fit."""
        excess = self.used() - self._size
        with self._lock:
            now = self._replica.now()
            self._asked = {num: until for num, until in self._asked.items() if until > now}
        if excess <= 0:
            return True
        with self._replica.writing(durable=False) as tx, self._lock:
            evicted = []
            held = "pack CROSS JOIN message ON message.pack = pack.id WHERE NOT damaged AND cached NOT NULL"
            for _, num, length in sorted(select(tx.db, tuple[int, int, int], "cached, num, length", held)):
                if excess > 0 and num not in self._asked:
                    evicted.append(num)
                    excess -= length
            bodies.drop(tx.db, evicted)
        return excess <= 0
