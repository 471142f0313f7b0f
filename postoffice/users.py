"""The office's users: their key records, and the requests that they sign."""

import hashlib
from collections.abc import Awaitable, Callable, Collection
from functools import partial

from delivery.wire import requests
from delivery.wire.addresses import box_of
from delivery.wire.errors import WrongTime
from delivery.wire.notices import Move
from delivery.wire.records import KeyRecord
from postoffice.changelog import USER, Change
from postoffice.changes import Changes
from postoffice.mirror import Mirror
from postoffice.nonces import Nonces
from postoffice.roll import MOVES, Member, Roll
from postoffice.web import Call
from storage.backends.base import Store
from storage.errors import Invalid, LoginFailed, NotFound
from storage.keys import fingerprint
from storage.reactor import Reactor
from storage.threads import in_thread

_ROOM = 100_000
_AGE = 300  # For changes that were never logged.


class Users:
    def __init__(self, reactor: Reactor, store: Store, domain: str, changes: Changes | None = None) -> None:
        self._reactor, self._domain = reactor, domain
        self._changes = changes = changes or Changes(reactor, store)
        self.roll, self._nonces = Roll(store), Nonces(changes, store)
        self._members = Mirror(changes, USER, self.roll.member, _ROOM, lambda member: bool(member.record))

    def watch(self, changed: Callable[[str], None]) -> None:
        """It is given the box of each user whose record or standing changes."""
        self._members.on_change = changed

    async def member(self, box: str) -> Member:
        """As they are now. All else that is remembered is brought up to date too."""
        await self._changes.catch_up()
        return await self._members.get(box, _AGE, few=True)

    async def recipient(self, box: str, *, remembered: bool = False) -> Member:
        """With `remembered`, one who has just been removed may pass."""
        member = await (self._members.get(box, few=True) if remembered else self.member(box))
        if member.standing.state == "removed":
            raise NotFound("that address has been removed from this post office")
        if member.record is None:
            raise NotFound("there is no such address at this post office")
        return member

    async def records(self, boxes: Collection[str]) -> dict[str, bytes]:
        return await in_thread(self.roll.directory.get, boxes)

    async def record(self, box: str) -> KeyRecord:
        record = (await self.recipient(box)).record
        assert record
        return record

    async def admit(self, signed: bytes) -> None:
        """Make a key a user, or update its record. The caller has checked that it may register."""
        record = KeyRecord.checked(signed)
        known = (await self.records([record.box])).get(record.box)
        if known == signed:
            return
        (await in_thread(self.roll.standing, record.box)).check_not_removed()
        if known and KeyRecord.checked(known).serial >= record.serial:
            raise Invalid("the post office has a newer record of this key")

        def put() -> None:
            self.roll.see([record.box], self._reactor.seconds())
            self.roll.directory.put(record)

        await self._changes.write(put, lambda _: Change(USER, record.box))

    async def keep_move(self, record: KeyRecord, signed: bytes | None) -> bytes | None:
        """Returns the forwarding record from before, which tells a restored account of homes it has lost."""
        before = (await in_thread(self.roll.backend.get_rows, MOVES, [record.box])).get(record.box)
        # Or a suspended user could have their mail sent after them.
        if signed and signed != before and (await self.member(record.box)).standing.state == "active":
            move = Move.checked(signed, record.fingerprint)
            if before is None or move.time >= Move.opened(before)[0].time:
                await in_thread(self.roll.backend.put_rows, MOVES, {record.box: signed})
                await self._members.changed(record.box)
        return before

    async def moved_away(self, boxes: Collection[str]) -> dict[str, bytes]:
        """The forwarding records of those who have left this office."""
        found = await in_thread(self.roll.backend.get_rows, MOVES, boxes)
        return {box: signed for box, signed in found.items() if self.new_home(signed)}

    def new_home(self, signed: bytes | None) -> str | None:
        """Where a forwarding record leads, if that is away from here."""
        move = Move.opened(signed)[0] if signed else None
        return move.home if move and self._domain in move.earlier else None

    async def box_of_user(self, identity: bytes) -> str:
        """Raises unless that key may use the office."""
        box = box_of(fingerprint(identity))
        _check(await self.member(box))
        return box

    async def signer(self, call: Call, *, afresh: bool = False) -> str:
        """The drop box of the user who signed `call`. A signature passes only once."""
        signature, box = self._signature(call)
        await self._changes.catch_up()
        _check(await self._members.get(box, 0 if afresh else _AGE, few=True))
        await self._nonces.spend(box, signature)
        return box

    async def poller(self, call: Call) -> tuple[str, Callable[[bool], Awaitable[None]]]:
        """`signer` for a long poll, with no request to the store.

        Before the poll is answered, call the second result with whether it brings news.
        """
        signature, box = self._signature(call)
        member = await self._members.get(box)
        _check(await self.member(box) if member.standing.state == "suspended" else member)
        self._nonces.begin_poll(box, signature)
        return box, partial(self._end_poll, box, signature)

    async def check_standing(self, box: str) -> None:
        """From memory, for a request that waits."""
        (await self._members.get(box)).standing.check()

    async def _end_poll(self, box: str, signature: requests.Signature, news: bool) -> None:
        _check(await (self.member(box) if news else self._members.get(box)))
        await self._nonces.end_poll(box, signature, news=news)

    def _signature(self, call: Call) -> tuple[requests.Signature, str]:
        try:
            signed = requests.from_header(call.header(requests.SIGNATURE_HEADER))
            signature, identity = requests.Signature.opened(signed)
        except Invalid:
            raise LoginFailed("the request has no valid signature") from None
        digest = hashlib.sha256(call.body).digest()
        if (signature.office, signature.path, signature.digest) != (self._domain, call.path, digest):
            raise LoginFailed("the signature was made for another request or post office")
        now = self._reactor.seconds()
        if abs(signature.time - now) > requests.CLOCK_SKEW:
            raise WrongTime("the request's time is wrong; check the clock", now)
        call.user = box_of(fingerprint(identity))
        return signature, call.user


def _check(member: Member) -> None:
    member.standing.check()
    if member.record is None:
        raise LoginFailed("this key is not registered at this post office")
    if member.record.revoked:
        raise LoginFailed("this key has been revoked")
