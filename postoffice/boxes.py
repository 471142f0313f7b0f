"""Drop boxes. Anyone may drop; only the key's holder may list, fetch or delete."""

import hashlib
import logging
from functools import partial
from typing import IO

import msgspec
from twisted.internet import defer

from delivery.transport.directory import Directory
from delivery.transport.dropbox import DropBox, Item, items
from delivery.transport.intake import Intake
from delivery.transport.scratch import scratch_file, size_of
from delivery.wire import requests
from delivery.wire.addresses import Address, Tag
from delivery.wire.envelope import MAX_ENVELOPE
from delivery.wire.errors import OverQuota, Throttled
from delivery.wire.notices import Move
from postoffice.office import Office
from postoffice.watches import Watches
from postoffice.web import Call
from storage.errors import HashpostError, Invalid, NotFound, TooLarge
from storage.keys import PublicKeys
from storage.threads import in_thread
from storage.turns import Turns

log = logging.getLogger(__name__)

MAX_WAITERS = 32  # For one box.
_COLLECTED = "collected"
_REMEMBER_IDS = 14 * 86400  # Longer than any sender retries. The recipient remembers for good.
_SWEEP_EVERY = 86400
_PASSING_ON = 10  # Seconds; less than another office waits for us.


class Boxes:
    def __init__(self, office: Office) -> None:
        self._office, self._limits = office, office.settings.limits
        self._rate = office.rate_limit(self._limits.drops_per_minute, 60, "envelopes")
        self._passing = office.rate_limit(self._limits.forwards_per_hour, 3600, "envelopes to pass on")
        self._watches = Watches(office.reactor, office.settings.poll)
        self._swept: dict[str, float] = {}
        self._turns = Turns()
        self.intake = Intake(office.folder, self._recipient, self.deposit, self._hybrid_key)
        office.route(requests.DROP, self._drop, limit=MAX_ENVELOPE, spooled=True, screen=self._screen)
        office.route(requests.LIST, self._list, waits=True)
        office.route(requests.FETCH, self._fetch)
        office.route(requests.DELETE, self._delete, limit=256 << 10)

    def _box(self, box: str) -> DropBox:
        return DropBox.of(self._office.store, box)

    async def _recipient(self, text: str) -> PublicKeys:
        address = Address.parse(text)
        if address is None or address.domain != self._office.domain:
            raise NotFound(f"this post office has only hash addresses at {self._office.domain}")
        return (await self._office.users.record(address.box)).public

    async def _hybrid_key(self, recipient: PublicKeys) -> bytes | None:
        return await in_thread(Directory(self._office.store).hybrid_key, recipient)

    # Dropping

    async def _screen(self, call: Call) -> None:
        self._rate.take(call.client)
        await self._office.users.record(_tags(call)[0])

    async def _drop(self, call: Call) -> None:
        # One hop at most, since two offices may each hold a record that names the other.
        take = self._keep if call.header(requests.PASSED_ON_HEADER) else self.deposit
        await take(*_tags(call), call.file)

    async def deposit(self, box: str, envelope_id: str, envelope: IO[bytes]) -> None:
        """For a user. Returns once the envelope is durable, or known to have been."""
        moved = (await self._office.users.moved_away([box])).get(box)
        if not (moved and await self._pass_on(Move.opened(moved)[0].home, box, envelope_id, envelope)):
            await self._keep(box, envelope_id, envelope)

    async def _pass_on(self, home: str, box: str, envelope_id: str, envelope: IO[bytes]) -> bool:
        """One attempt is enough: a user who has moved still collects here."""
        try:
            self._passing.take(box)
            dropping = self._office.client.drop(home, box, envelope_id, envelope, passed_on=True)
            await defer.Deferred.fromCoroutine(dropping).addTimeout(_PASSING_ON, self._office.reactor)
        except (HashpostError, defer.TimeoutError):
            log.info("an envelope stays here, since its recipient's new home did not take it")
            return False
        return True

    async def _keep(self, box: str, envelope_id: str, envelope: IO[bytes]) -> None:
        async with self._turns.take(box):
            await in_thread(self._put, self._box(box), envelope_id, envelope)
        self._watches.changed(box)

    def _put(self, box: DropBox, envelope_id: str, envelope: IO[bytes]) -> None:
        waiting, size = box.items(), size_of(envelope)
        if any(item.id == envelope_id for item in waiting) or box.backend.get_rows(_COLLECTED, [envelope_id]):
            return
        if not size:
            raise Invalid("the envelope is empty")
        if size > self._limits.box_size:
            raise TooLarge(f"a drop box here holds at most {self._limits.box_size} bytes")
        used = sum(item.size for item in waiting)
        if len(waiting) >= self._limits.box_envelopes or used + size > self._limits.box_size:
            raise OverQuota("the recipient's drop box is full")
        box.put(envelope_id, envelope)

    # Collecting

    async def _list(self, call: Call) -> requests.Listing:
        box, request = await self._office.users.signer(call), call.decode(requests.List)
        reactor = self._office.reactor
        if reactor.seconds() - self._swept.get(box, 0) > _SWEEP_EVERY:
            self._swept[box] = reactor.seconds()
            self._office.tasks.start(in_thread(self._sweep, self._box(box)))
        if self._watches.waiting(box) >= MAX_WAITERS:
            raise Throttled("too many devices wait on this drop box")
        read = partial(in_thread, self._listing, box, request.after)
        wait = min(request.wait, requests.LONGEST_WAIT)
        return await self._watches.until([box], read, lambda listing: listing.state != request.known, wait)

    def _listing(self, box: str, after: str) -> requests.Listing:
        names = [item.name for item in self._box(box).items()]
        state = hashlib.sha256(" ".join(names).encode()).digest()
        later = [name for name in names if name > after]
        return requests.Listing(later[: requests.MAX_LISTED], state, len(later) > requests.MAX_LISTED)

    async def _fetch(self, call: Call) -> IO[bytes]:
        box = await self._office.users.signer(call)
        (item,) = _named([call.decode(requests.Fetch).name])
        envelope = scratch_file(self._office.folder)
        try:
            await in_thread(self._box(box).get, item, envelope)
        except BaseException:
            envelope.close()
            raise
        return envelope

    async def _delete(self, call: Call) -> None:
        box = await self._office.users.signer(call)
        await in_thread(self._remove, self._box(box), _named(call.decode(requests.Delete).names))
        self._watches.changed(box)

    def _remove(self, box: DropBox, named: list[Item]) -> None:
        if gone := set(named).intersection(box.items()):
            now = int(self._office.reactor.seconds()).to_bytes(8)
            box.backend.put_rows(_COLLECTED, {item.id: now for item in gone})
            box.delete(gone)

    def _sweep(self, box: DropBox) -> None:
        box.sweep()
        collected = box.backend.get_rows(_COLLECTED, box.backend.list_rows(_COLLECTED))
        limit = self._office.reactor.seconds() - _REMEMBER_IDS
        if old := [name for name, at in collected.items() if int.from_bytes(at) < limit]:
            box.backend.delete_rows(_COLLECTED, old)


def _tags(call: Call) -> tuple[str, str]:
    try:
        return msgspec.convert(
            (call.header(requests.BOX_HEADER), call.header(requests.ID_HEADER)), tuple[Tag, Tag]
        )
    except msgspec.ValidationError:
        raise Invalid("Hashpost-Box and Hashpost-Id have 40 hexadecimal digits each") from None


def _named(names: list[str]) -> list[Item]:
    if len(found := items(names)) != len(names):
        raise Invalid("that is not the name of an envelope")
    return found
