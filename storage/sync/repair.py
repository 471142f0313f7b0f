"""Finding what the store has lost or altered, and putting it back from this device."""

from collections.abc import Callable
from itertools import groupby

from storage import keybox
from storage.errors import Damaged
from storage.log import checkpoints
from storage.replica import places
from storage.sync import packs, problems, slots
from storage.sync.adoption import Adoption
from storage.sync.exchange import Exchange
from storage.sync.scrub import Scrubber

_DAY, _AUDITED = 86400, "audited"
_ROW_SIZE = 4 << 10  # A guess, since listings do not give the size of a row.


class Repair:
    """`scrub` is the bytes to read each day. `make_room` uploads and evicts what was rescued."""

    def __init__(
        self, exchange: Exchange, adoption: Adoption, scrub: int, make_room: Callable[[], None]
    ) -> None:
        self._exchange, self._adoption, self._make_room = exchange, adoption, make_room
        self._replica, self._backend, self._sealer = exchange.replica, exchange.backend, exchange.sealer
        self._downloader, self._problems = exchange.downloader, exchange.problems
        self.scrubber = Scrubber(self._replica, scrub, self._scrub_log, self._scrub_pack)

    def audit(self) -> list[str]:
        """The cheap check, from listings and the key box. Returns the objects that were wrong."""
        self._exchange.ownership.listing()
        expected, listing = self._replica.query(places.used_packs), packs.listed(self._backend)
        short = [pack for pack, size in expected.items() if not packs.is_whole(pack, size, listing)]
        wrong = [f"blob/{pack}" for pack in self._downloader.distrust(short)]
        if self._replica.query(places.lost):
            self._adoption.adopt(listing, unknown_too=False)
        return wrong + self._mend_key_box() + self.mend_log(thorough=False)[1]

    def audit_daily(self) -> float:
        """Its listings grow with the account, so it is not repeated at each login. Returns the pause."""
        with self._replica.reading() as reader:
            age = self._replica.now() - (reader.meta(_AUDITED) or 0)
        if 0 <= age < _DAY:
            return float(_DAY - age)
        self._downloader.hopeless.clear()
        self.audit()
        self.rescue()
        with self._replica.writing(durable=False) as tx:
            tx.set_meta(_AUDITED, tx.now)
        return _DAY

    def rescue(self) -> None:
        """Move what can still be read out of distrusted packs."""
        endangered = sorted(self._replica.query(places.endangered), key=lambda one: one.pack or "")
        for _, group in groupby(endangered, key=lambda one: one.pack):
            if self._downloader.rescue(list(group)):
                self._make_room()

    def read_pack(self, pack: str) -> int | None:
        """Open all of a pack. Returns how many messages it has, or None if it is damaged."""
        source = packs.PackReader(self._backend, self._sealer, pack)
        try:
            members = source.members()
        except Damaged:
            return None
        return len(members) if all(map(source.holds, members)) else None

    def _scrub_pack(self, pack: str) -> int:
        if self.read_pack(pack) is None and self._downloader.distrust([pack]):
            self.rescue()
        return sum(packs.listed(self._backend, pack).values())

    def _scrub_log(self) -> int:
        objects = self.mend_log(thorough=True)[0]
        return objects * _ROW_SIZE + sum(self._backend.list_blobs(checkpoints.PREFIX).values())

    def _mend_key_box(self) -> list[str]:
        backend = self._backend
        with self._replica.reading() as reader:
            before = slots.rows(reader)
        stored = backend.get_rows(keybox.PARTITION, backend.list_rows(keybox.PARTITION))
        if stored == before:
            return []
        # A password change is in the log before the old slot goes, so look there before blaming the store.
        self._exchange.push()
        self._exchange.pull()
        with self._replica.reading() as reader:
            now, revoked = slots.rows(reader), slots.revoked(reader)
        rows = {key: row for key, row in before.items() if now.get(key) == row != stored.get(key)}
        if rows:
            self._problems.report(problems.KEY_BOX)
            backend.put_rows(keybox.PARTITION, rows)
        for slot, row in stored.items():
            if revoked.get(slot) == slots.revocation(row):  # A change that was cut short left it.
                keybox.remove_slot(backend, slot)
        return [f"{keybox.PARTITION}/{key}" for key in rows]

    def mend_log(self, thorough: bool) -> tuple[int, list[str]]:
        with self._exchange.log_lock:
            objects, bad = self._exchange.log.verify(thorough)
        if bad := self._exchange.unexcused(bad):
            self._problems.report(problems.LOG_ALTERED)
        # A checkpoint does not replace what this device never had.
        own = self._replica.ledger().writer
        replaceable = [
            key
            for key in bad
            if key not in self._exchange.findings.unreadable or key[16:] == own + checkpoints.HEAD
        ]
        if replaceable or self._exchange.log.lacks_a_twin:
            self._exchange.checkpoint()
        return objects, [f"log/{key}" for key in bad]
