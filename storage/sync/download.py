"""Bringing summaries and bodies from the store into the replica."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress

from storage import generations
from storage.backends.base import Backend
from storage.errors import Damaged
from storage.replica import bodies, merge, messages, numbering, places, summaries
from storage.replica.operations import Distrust
from storage.replica.places import Wanted
from storage.replica.replica import Replica
from storage.replica.sql import Connection
from storage.sealing import Sealer
from storage.sync import problems
from storage.sync.packs import PackReader

_WRITE_SIZE = 1 << 20
_LEAP = 512 << 10  # A gap that is cheaper to ask around than to download.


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

    def describe(self, advance: Callable[[], None]) -> None:
        """Get the summaries that entries wait for."""
        try:
            self.describe_packs(places.awaited_packs, advance)
        finally:
            # Once, at the end, so that UIDs follow the order of the log and not that of the packs.
            if self._replica.query(numbering.is_due):
                with self._replica.writing() as tx:
                    numbering.settle(tx)

    def describe_packs(
        self, wanted: Callable[[Connection], Iterable[str]], advance: Callable[[], None]
    ) -> None:
        tried: set[str] = set()
        # A pack may be replaced while we read, which moves its messages to one that was not on the list.
        while packs := [p for p in self._replica.query(wanted) if p not in tried and p not in self.hopeless]:
            tried.update(packs)
            for pack in packs:
                advance()
                if self._replica.query(places.undescribed, pack):  # Another thread may have been quicker.
                    self.describe_pack(pack)

    def describe_pack(self, pack: str) -> None:
        try:
            members = PackReader(self._backend, self._sealer, pack).members()
        except Damaged:
            self._salvage(pack)
            return
        with self._replica.writing(durable=False) as tx:
            nums = {one.id: one.num for one in places.undescribed(tx.db, pack)}
            messages.describe(tx.db, [(nums[m.message], m.summary) for m in members if m.message in nums])

    def _salvage(self, pack: str) -> None:
        """The summaries are lost. Make them again from those bodies that can be read."""
        if not self.distrust([pack]):
            return
        for one, frames in self._stream(self._replica.query(places.undescribed, pack)):
            with suppress(Damaged):
                draft = messages.from_frames(one.id, list(frames))
                with self._replica.writing() as tx:
                    messages.store(tx.db, one.id, draft, tx.now)

    def distrust(self, packs: Collection[str]) -> list[str]:
        """These packs failed to read. Returns those that matter: others have been replaced and deleted."""
        if not packs:
            return []
        self._refresh()
        with self._replica.writing() as tx:
            new = places.used_packs(tx.db).keys() - places.distrusted_packs(tx.db).keys()
            used = sorted((new | places.packs_with_mail(tx.db).keys()) & set(packs))
            for pack in sorted(new.intersection(packs)):
                merge.perform(tx, Distrust(pack))
        if used:
            self.hopeless.update(used)
            self._problems.report(problems.MESSAGES)
        return used

    def rescue(self, wanted: list[Wanted]) -> bool:
        """Take what can still be read from distrusted packs, for upload. Returns whether any was."""
        return len(self._download(wanted)) < len(wanted)

    def download(self, wanted: list[Wanted]) -> list[Wanted]:
        """Returns those that the store does not have whole where they were thought to be."""
        bad = self._download(wanted)
        self.distrust({one.pack for one in bad if one.pack is not None})
        return bad

    def read_back(self, wanted: list[Wanted]) -> list[Wanted]:
        """Returns those that the store gives back whole."""
        good, bad = [], set()
        for one, frames in self._stream(wanted):
            try:
                for _ in frames:
                    pass
                good.append(one)
            except Damaged:
                bad.add(one.pack or "")
        self.distrust(bad)
        return good

    def obtain(self, nums: Sequence[int]) -> Iterator[tuple[Wanted, list[bytes]]]:
        """The frames of those messages that can be had, from here or the store. Nothing is cached."""
        left = set(nums)
        for one in self._replica.query(places.located, left):
            if frames := self._replica.query(bodies.read_frames, [one.num]).get(one.num):
                left.remove(one.num)
                yield one, frames
        for repacked in (False, True):
            if left and repacked:
                self._refresh()
            for one, stream in self._stream(self._replica.query(places.located, left)):
                try:
                    frames = list(stream)
                except Damaged:
                    continue
                left.remove(one.num)
                yield one, frames
        self.distrust({one.pack for one in self._replica.query(places.located, left) if one.pack})

    def _stream(self, wanted: list[Wanted]) -> Iterator[tuple[Wanted, Iterator[bytes]]]:
        """Those that have a place, each with its frames, which raise `Damaged`. Neighbours share requests."""
        runs: list[list[Wanted]] = []
        for one in sorted((one for one in wanted if one.pack), key=lambda one: (one.pack, one.start)):
            last = runs[-1][-1] if runs else None
            if not last or last.pack != one.pack or one.start - last.start - last.length > _LEAP:
                runs.append([])
            runs[-1].append(one)
        for run in runs:
            source = PackReader(
                self._backend, self._sealer, run[0].pack or "", run[-1].start + run[-1].length
            )
            if generations.origin(run[0].pack or ""):
                ids, known = (
                    {one.num: one.id for one in run},
                    self._replica.query(summaries.by_digest, [one.num for one in run]),
                )
                source.digests = {ids[num]: digest for digest, nums in known.items() for num in nums}
            yield from ((one, source.frames(one.id, one.start, one.length)) for one in run)

    def _download(self, wanted: list[Wanted]) -> list[Wanted]:
        whole: dict[int, bodies.Body] = {}
        bad, size = [one for one in wanted if one.pack is None], 0
        try:
            for one, frames in self._stream(wanted):
                try:
                    whole[one.num] = bodies.from_frames(self._replica.bodies, frames)
                except Damaged:
                    bad.append(one)
                if (size := size + one.length) >= _WRITE_SIZE:
                    self._store(whole)
                    size = 0
        finally:
            self._store(whole)
        return bad

    def _store(self, whole: dict[int, bodies.Body]) -> None:
        if whole:
            with self._replica.writing(durable=False) as tx:
                messages.cache(tx.db, whole, tx.now)
            whole.clear()
