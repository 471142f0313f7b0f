"""Bringing summaries and bodies from the store into the replica."""

from collections.abc import Callable, Collection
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

_WRITE_SIZE = 1 << 20
_LEAP = 512 << 10  # A gap that is cheaper to ask around than to download.


class Wanted(msgspec.Struct, array_like=True):
    pack: str | None
    start: int
    length: int
    num: int
    id: str


class Downloader:
    """Any thread may call it. `refresh` pulls the log, in case a message has been repacked."""

    def __init__(
        self,
        replica: Replica,
        backend: Backend,
        sealer: Sealer,
        found: problems.Problems,
        refresh: Callable[[], object],
    ) -> None:
        self._replica, self._backend, self._sealer = replica, backend, sealer
        self._problems, self._refresh = found, refresh
        self.hopeless: set[str] = set()  # Packs that background work has given up on.

    def uncached(self, condition: str, *parameters: object) -> list[Wanted]:
        """Messages without a body here. The condition may end in ORDER BY and LIMIT."""
        columns = "pack, coalesce(start, 0), coalesce(length, 0), num, id"
        source = f"(SELECT * FROM message WHERE cached IS NULL AND {condition})"
        with self._replica.reading() as reader:
            return select(reader.db, Wanted, columns, source, *parameters)

    def describe(self, advance: Callable[[], None]) -> None:
        """Get the summaries that entries wait for."""
        tried: set[str] = set()
        try:
            # A pack may be replaced while we read, which moves its messages to one that was not on the list.
            while wanted := [p for p in self._awaited_packs() if p not in tried and p not in self.hopeless]:
                tried.update(wanted)
                for pack in wanted:
                    advance()
                    self.describe_pack(pack)
        finally:
            # Once, at the end, so that UIDs follow the order of the log and not that of the packs.
            self._settle()

    def _awaited_packs(self) -> list[str]:
        with self._replica.reading() as reader:
            return column(
                reader.db,
                "SELECT pack FROM entry CROSS JOIN message ON num = entry.message"
                f" WHERE mailbox = {WAITING} AND NOT described AND pack NOT NULL"
                " GROUP BY pack ORDER BY min(uid)",
            )

    def _settle(self) -> None:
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
        if not self.distrust([pack]):
            return
        wanted = self.uncached("pack = ? AND NOT described", pack)
        end = max((one.start + one.length for one in wanted), default=0)
        source = PackReader(self._backend, self._sealer, pack, end)
        for one in sorted(wanted, key=lambda one: one.start):
            try:
                frames = list(source.frames(one.id, one.start, one.length))
            except Damaged:
                continue
            draft = messages.Draft(one.id, summarise(b"".join(map(decompress, frames))), frames)
            with self._replica.writing() as tx:
                messages.store(tx.db, one.id, draft, tx.now)

    def distrust(self, packs: Collection[str]) -> list[str]:
        """These packs failed to read. Returns those that matter: others have been replaced and deleted."""
        if not packs:
            return []
        self._refresh()
        with self._replica.writing() as tx:
            used = column(tx.db, f"SELECT DISTINCT pack FROM message WHERE pack {AMONG}", among(packs))
            for pack in column(tx.db, f"SELECT id FROM pack WHERE id {AMONG} AND NOT damaged", among(used)):
                merge.perform(tx, Distrust(pack))
        if used:
            self.hopeless.update(used)
            self._problems.report(problems.MESSAGES)
        return used

    def rescue(self) -> None:
        """Take all that can still be read from distrusted packs, to be uploaded again."""
        damaged = "pack IN (SELECT id FROM pack WHERE damaged)"
        self._download(self.uncached(f"{damaged} AND described AND NOT {messages.UNUSED}"))

    def download(self, wanted: list[Wanted]) -> list[Wanted]:
        """Returns those that the store does not have whole where they were thought to be."""
        bad = self._download(wanted)
        self.distrust({one.pack for one in bad if one.pack is not None})
        return bad

    def _download(self, wanted: list[Wanted]) -> list[Wanted]:
        bad = [one for one in wanted if one.pack is None]
        placed = sorted((one for one in wanted if one.pack), key=lambda one: (one.pack, one.start))
        for pack, group in groupby(placed, key=lambda one: one.pack or ""):
            runs: list[list[Wanted]] = []
            for one in group:
                if not runs or one.start - runs[-1][-1].start - runs[-1][-1].length > _LEAP:
                    runs.append([])
                runs[-1].append(one)
            for run in runs:
                bad += self._download_run(pack, run)
        return bad

    def _download_run(self, pack: str, run: list[Wanted]) -> list[Wanted]:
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
