"""Drop boxes. Anyone may drop; only the key's holder may list, fetch or delete."""

import logging
import math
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
from delivery.wire.errors import OverQuota
from postoffice.changelog import BOX, Change
from postoffice.contents import COLLECTED, Contents, added, removed, space_of
from postoffice.office import Office
from postoffice.rates import Limited
from postoffice.roll import Standing
from postoffice.web import Call
from storage.errors import HashpostError, Invalid, NotFound, TooLarge
from storage.keys import PublicKeys
from storage.threads import in_thread
from storage.turns import Turns

log = logging.getLogger(__name__)

MAX_WAITERS = 32  # For one box.
_REMEMBER_IDS = 14 * 86400  # Longer than any sender retries. The recipient remembers for good.
_SWEEP_EVERY = 86400
_SHORTEST_POLL = 1  # A request that waits for less is treated like one that does not wait.
_RECOUNT = 60  # Before a drop is refused, in case a deletion was never logged.
_SMALL = 64 << 10
_PASSING_ON = 10  # Seconds; less than another office waits for us.


class Boxes:
    def __init__(self, office: Office) -> None:
        self._office, self._limits = office, office.settings.limits
        self._rate = office.rate_limit(self._limits.drops_per_minute, 60, "envelopes")
        self._passing = office.rate_limit(self._limits.forwards_per_hour, 3600, "envelopes to pass on")
        self._waiting, self._changes = office.waiting, office.changes
        self._arriving: dict[str, dict[str, int]] = {}  # By box and id, the sizes of what is being written.
        self._swept: dict[str, float] = {}
        self._seen: dict[str, float] = {}
        self._turns, self._box_for = Turns(), office.revocations.box_for
        self.intake = Intake(office.folder, self._recipient, self.deposit, self._hybrid_key)
        office.users.watch(lambda box: self._waiting.watches.changed(space_of(box)))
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
        await self._office.revocations.check_open(address.box)
        return (await self._office.users.record(address.box)).public

    async def _hybrid_key(self, recipient: PublicKeys) -> bytes | None:
        return await in_thread(Directory(self._office.store).hybrid_key, recipient)

    # Dropping

    async def _screen(self, call: Call) -> None:
        self._rate.take(call.client)
        await self._office.users.recipient(_tags(call)[0], remembered=True)

    async def _drop(self, call: Call) -> None:
        await self._office.revocations.check_open(_tags(call)[0], call.file)
        # One hop at most, since two offices may each hold a record that names the other.
        await self.deposit(*_tags(call), call.file, pass_on=not call.header(requests.PASSED_ON_HEADER))

    async def deposit(self, box: str, envelope_id: str, envelope: IO[bytes], *, pass_on: bool = True) -> None:
        """Returns once the envelope is durable, or known to have been.

        Raises `NotFound` for a stranger's box.
        """
        member = await self._office.users.recipient(box)
        home = pass_on and member.standing.state == "active" and self._office.users.new_home(member.move)
        if home and await self._pass_on(home, box, envelope_id, envelope):
            self._office.envelopes["passed_on"] += 1
            return
        async with self._turns.take(f"{box} {envelope_id}"):
            kept = await self._keep(member.standing, box, envelope_id, envelope)
        self._office.envelopes["dropped" if kept else "repeated"] += 1

    async def _pass_on(self, home: str, box: str, envelope_id: str, envelope: IO[bytes]) -> bool:
        """One attempt is enough: a user who has moved still collects here."""
        try:
            self._passing.take(box)
            dropping = self._office.client.drop(home, box, envelope_id, envelope, passed_on=True)
            await defer.Deferred.fromCoroutine(dropping).addTimeout(_PASSING_ON, self._office.reactor)
        except (HashpostError, defer.TimeoutError) as error:
            if isinstance(error, Limited):
                self._office.web.throttling.note(error.what, "", box)
            log.info("an envelope stays here, since its recipient's new home did not take it")
            return False
        return True

    async def _keep(self, standing: Standing, box: str, envelope_id: str, envelope: IO[bytes]) -> bool:
        """False for an id that has been here before."""
        space, size = space_of(box), size_of(envelope)
        contents = await self._waiting.get(space, few=True)
        if name := contents.ids.get(envelope_id):
            # Memory alone is never the reason to throw mail away.
            if await in_thread(self._holds, box, name):
                await self._changes.announce(Change(BOX, space, added=(name,)))  # The first try may not have.
                return False
            contents = await self._waiting.get(space, 0)
        if self._refusal(standing, box, contents, size):
            if await in_thread(self._was_collected, box, envelope_id):
                return False
            if refusal := self._refusal(standing, box, await self._waiting.get(space, _RECOUNT), size):
                self._office.envelopes["refused"] += 1
                raise refusal

        def put() -> Item | None:
            return (
                None if self._was_collected(box, envelope_id) else self._box(box).put(envelope_id, envelope)
            )

        arriving = self._arriving.setdefault(box, {})
        arriving[envelope_id] = size
        try:
            item = await self._changes.write(
                put, lambda item: added(space, item) if item else None, small=size <= _SMALL
            )
        finally:
            del arriving[envelope_id]
            if not arriving:
                del self._arriving[box]
        if item:
            await self._unless_removed(box, item)
        return item is not None

    async def _unless_removed(self, box: str, item: Item) -> None:
        """A removal is announced before the box is emptied: it sees this envelope, or we see it."""
        try:
            await self._office.users.recipient(box)
        except NotFound:
            await in_thread(self._box(box).delete, [item])
            await self._changes.announce(removed(space_of(box), [item]))
            raise

    def _refusal(self, standing: Standing, box: str, contents: Contents, size: int) -> HashpostError | None:
        room, most = standing.size or self._limits.box_size, standing.envelopes or self._limits.box_envelopes
        arriving = self._arriving.get(box, {})
        if not size:
            return Invalid("the envelope is empty")
        if size > room:
            return TooLarge(f"the recipient's drop box holds at most {room} bytes")
        if (
            len(contents.names) + len(arriving) >= most
            or contents.size + sum(arriving.values()) + size > room
        ):
            return OverQuota("the recipient's drop box is full")
        return None

    def _holds(self, box: str, name: str) -> bool:
        try:
            self._box(box).route(items([name])[0])
        except NotFound:
            return False
        return True

    def _was_collected(self, box: str, envelope_id: str) -> bool:
        return bool(self._box(box).backend.get_rows(COLLECTED, [envelope_id]))

    # Collecting

    async def _list(self, call: Call) -> requests.Listing:
        request, users = call.decode(requests.List), self._office.users
        if not (request.known and request.wait >= _SHORTEST_POLL):
            first_page = not request.after
            box = await self._box_for(await users.signer(call, afresh=first_page), request.revoked)
            await self._waiting.get(space_of(box), 0 if first_page else math.inf)
            return await self._await_news(call.user, box, request)
        box, end_poll = await users.poller(call)
        box = await self._box_for(box, request.revoked)
        listing = await self._await_news(call.user, box, request)
        news = listing.state != request.known
        await end_poll(news)  # With news, this also catches up with the other processes.
        return await self._listing(box, request) if news else listing

    async def _await_news(self, user: str, box: str, request: requests.List) -> requests.Listing:
        self._visited(box)
        space, watches = space_of(box), self._waiting.watches
        if watches.waiting(space) >= MAX_WAITERS:
            raise Limited("devices that wait on this drop box")
        # One who waits is seen again in time, however short `expire_after` is.
        wait = min(request.wait, requests.LONGEST_WAIT, self._office.settings.seen_every)

        async def read() -> requests.Listing:
            await self._office.users.check_standing(user)
            return await self._listing(box, request)

        return await watches.until([space], read, lambda listing: listing.state != request.known, wait)

    async def _listing(self, box: str, request: requests.List) -> requests.Listing:
        return (await self._waiting.get(space_of(box))).listing(request.after)

    def _visited(self, box: str) -> None:
        now = self._office.reactor.seconds()
        if now - self._seen.get(box, 0) >= self._office.settings.seen_every:
            self._seen[box] = now
            self._office.tasks.start(self._see(box, now))

    async def _see(self, box: str, now: float) -> None:
        try:
            await self._changes.write(partial(self._office.users.roll.see, [box], now), lambda _: None)
        except HashpostError:
            self._seen.pop(box, None)

    async def _fetch(self, call: Call) -> IO[bytes]:
        signer, request = await self._office.users.signer(call), call.decode(requests.Fetch)
        box, (item,) = await self._box_for(signer, request.revoked), _named([request.name])
        envelope = scratch_file(self._office.folder)
        try:
            await in_thread(self._box(box).get, item, envelope)
        except BaseException as error:
            envelope.close()
            if isinstance(error, NotFound) and item.name in await self._waiting.get(space_of(box)):
                await self._waiting.review(space_of(box))
            raise
        return envelope

    async def _delete(self, call: Call) -> None:
        signer, request = await self._office.users.signer(call), call.decode(requests.Delete)
        box = await self._box_for(signer, request.revoked)
        named, space = set(_named(request.names)), space_of(box)
        contents = await self._waiting.get(space)
        if not all(item.name in contents for item in named):
            contents = await self._waiting.get(space, 0)
        gone = [item for item in named if item.name in contents]
        if named:  # Even if they have gone: the process that deleted them may have died before it said so.
            small = all(item.size <= _SMALL for item in gone)
            remove = partial(self._remove, self._box(box), gone)
            await self._changes.write(
                remove, lambda _: removed(space, gone) if gone else Change(BOX, space), small=small
            )
        self._office.envelopes["collected"] += len(gone)
        if (now := self._office.reactor.seconds()) - self._swept.get(box, 0) > _SWEEP_EVERY:
            self._swept[box] = now
            self._office.tasks.start(in_thread(self._sweep, self._box(box)))

    def _remove(self, box: DropBox, gone: list[Item]) -> None:
        if gone:
            now = int(self._office.reactor.seconds()).to_bytes(8)
            box.backend.put_rows(COLLECTED, {item.id: now for item in gone})
            box.delete(gone)

    def _sweep(self, box: DropBox) -> None:
        box.sweep()
        collected = box.backend.get_rows(COLLECTED, box.backend.list_rows(COLLECTED))
        limit = self._office.reactor.seconds() - _REMEMBER_IDS
        if old := [name for name, at in collected.items() if int.from_bytes(at) < limit]:
            box.backend.delete_rows(COLLECTED, old)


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
