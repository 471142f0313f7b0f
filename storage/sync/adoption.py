"""Mail in packs that the log does not account for.

A store that is restored from a backup has packs that have since been replaced, and a log that is lost leaves
packs that nothing names. Each pack lists its own members, so their mail can be had all the same.
"""

from collections.abc import Callable, Collection, Iterator
from functools import cache

from storage.backends.base import Backend
from storage.errors import Damaged
from storage.replica import bodies, merge, messages, places, recovered, summaries
from storage.replica.places import Standing
from storage.replica.replica import Replica
from storage.sealing import Sealer
from storage.sync import packs
from storage.sync.packs import Member, PackReader

_FEW_PACKS = 128


class Adoption:
    def __init__(self, replica: Replica, backend: Backend, sealer: Sealer, check: Callable[[], None]) -> None:
        self._replica, self._backend, self._sealer, self._check = replica, backend, sealer, check

    def _unaccounted(self, listing: Collection[str]) -> list[str]:
        """Packs with members that are not known to be there."""
        with self._replica.reading() as reader:
            full = places.used_packs(reader.db).keys() - places.thinned_packs(reader.db).keys()
        return sorted(packs.finished(listing) - full)

    def _survey(self, pack: str) -> tuple[PackReader, list[tuple[Member, Standing]]]:
        """No members, if their list cannot be read."""
        self._check()
        source = PackReader(self._backend, self._sealer, pack)
        try:
            members = source.members()
        except Damaged:
            members = []
        standings = self._replica.query(places.standings, [member.message for member in members])
        return source, list(zip(members, standings, strict=True))

    def adopt(self, listing: Collection[str], unknown_too: bool) -> int:
        """Find lost messages, and file unknown ones in `Recovered`. Returns how many it filed."""
        filed = 0
        for pack in self._unaccounted(listing):
            source, members = self._survey(pack)
            lost = [m for m, s in members if s.is_filed and not (s.is_safe or s.is_cached or s.pack == pack)]
            unknown = [
                m for m, s in members if unknown_too and not (s.is_placed or s.is_filed or s.is_cached)
            ]
            if chosen := [member for member in (*lost, *unknown) if source.holds(member)]:
                with self._replica.writing() as tx:
                    merge.perform(tx, packs.placing(tx.stamp(), pack, [m for m, _ in members], chosen))
                    nums = messages.numbers(tx.db, [member.message for member in chosen])
                    messages.describe(tx.db, [(nums[member.message], member.summary) for member in chosen])
                    homeless = {nums[m.message] for m in unknown if m.message in nums}
                    filed += recovered.file(tx, messages.unfiled(tx.db, homeless))
        return filed

    def match_by_digest(self, listing: Collection[str]) -> None:
        """The bytes of a lost message may be here or in a pack under another id, as after an undelete."""
        lost = self._replica.query(summaries.by_digest, self._replica.query(places.lost))

        def take(digest: bytes, frames: list[bytes]) -> None:
            with self._replica.writing() as tx:
                for message in messages.ids(tx.db, lost.pop(digest)).values():
                    messages.store(tx.db, message, messages.from_frames(message, frames), tx.now)

        held = self._replica.query(summaries.by_digest, self._replica.query(places.cached)) if lost else {}
        for digest in lost.keys() & held.keys():
            for frames in self._replica.query(bodies.read_frames, held[digest][:1]).values():
                take(digest, frames)
        for pack in sorted(packs.finished(listing)):
            if lost:
                source, members = self._survey(pack)
                for one, _ in members:
                    if one.summary.digest in lost and source.holds(one):
                        take(one.summary.digest, list(source.frames(one.message, one.start, one.length)))

    def count_unknown(self) -> int:
        """How many messages the store has that no operation speaks of."""
        surveys = map(self._survey, self._unaccounted(self._backend.list_blobs("summary/")))
        return sum(not (s.is_placed or s.is_cached) for _, members in surveys for _, s in members)

    def superfluous(self, empty: Collection[str]) -> Iterator[str]:
        """Those of these packs that the log is right about: no message has its last copy there."""
        sizes = self._replica.query(places.known_packs)
        # A listing of everything grows with the account, so for a few packs only their own are asked for.
        listing = packs.listed(self._backend) if len(empty) > _FEW_PACKS else None
        present = empty if listing is None else packs.named(listing)

        @cache
        def blobs(pack: str) -> dict[str, int]:
            return packs.listed(self._backend, pack) if listing is None else listing

        def is_whole(pack: str | None) -> bool:
            return pack is not None and pack in sizes and packs.is_whole(pack, sizes[pack], blobs(pack))

        for pack in empty:
            members = self._survey(pack)[1] if pack in present else []
            if pack in present and not members and self._replica.query(places.lost) and blobs(pack):
                continue
            if all(s.is_placed and (not s.is_filed or (s.is_safe and is_whole(s.pack))) for _, s in members):
                yield pack
