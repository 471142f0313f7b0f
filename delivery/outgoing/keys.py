"""The keys for a hash address: from the keyring, and through one of the account's offices."""

from contextlib import suppress
from functools import partial
from typing import TypeVar

from twisted.internet import defer

from delivery.incoming.offices import Offices
from delivery.state import keyring, peers, rekeys
from delivery.transport.client import OfficeClient
from delivery.transport.directory import Directory
from delivery.transport.lookups import LookUps
from delivery.wire.addresses import BY_MAIL, LOCAL, Address
from delivery.wire.errors import one_line
from delivery.wire.records import HybridKey, KeyRecord, Revoked, WrongKey, pieces_of
from delivery.wire.requests import Found, Wanted
from storage.account import Account, Writer
from storage.errors import HashpostError, Invalid, LoginFailed, NotFound, Unavailable
from storage.leases import within
from storage.threads import in_thread

T = TypeVar("T")

_PATIENCE = 2  # Seconds that a mail client waits for news of a key which the account has.
_REST = 60  # For which an office that was slower is not waited for.
_FRESH = 60  # For which a look-up that has ended lets a classical seal go ahead.


class Withheld(Unavailable):
    """A record commits to a hybrid key that cannot be had now."""


class KeyLookup:
    def __init__(self, account: Account, client: OfficeClient, local: Directory, offices: Offices) -> None:
        self._account, self._client, self._local, self._offices = account, client, local, offices
        self._slow_until: dict[str, float] = {}
        self._asking: dict[Address, defer.Deferred[None]] = {}  # The latest look-up, while it is under way.
        self._ended: dict[Address, float] = {}  # Recent ones, oldest first.
        self._caught_up = 0.0
        self._look_ups = LookUps(account.reactor)

    async def key_of(self, address: Address) -> KeyRecord:
        return self._known(address) or await self._fetch(address)

    async def current(self, address: Address, record: KeyRecord | None = None) -> KeyRecord:
        """For a recipient. Their office is asked even if a record is at hand, since it may have a newer."""
        if (record := record or self._known(address)) is None:
            record = await self._fetch(address)
        else:
            await self._refresh(address)
        self._check_standing(record.fingerprint, record.revoked)
        return record

    def _check_standing(self, fingerprint: str, revoked: bool = False) -> None:
        revoked = revoked or fingerprint in rekeys.retired(self._account)
        if revoked or self._account.peek(lambda reader: keyring.is_revoked(reader, fingerprint)):
            raise Revoked

    def _places(self, address: Address) -> list[Address]:
        """Also an office that they are said to have left: a thief may have said so, to hide a revocation."""
        places = list(dict.fromkeys([address, self._present(address)]))
        return [] if any(place.domain == BY_MAIL for place in places) else places

    async def _refresh(self, address: Address) -> None:
        """A slow answer keeps no client waiting, but still counts when it comes."""
        reactor, asked = self._account.reactor, {}
        for place in self._places(address):
            if reactor.seconds() >= self._slow_until.get(place.domain, 0):
                asked[place] = self._begin(place)
            elif place not in self._asking:
                self._begin(place)
        await within(reactor, _PATIENCE, defer.gatherResults(asked.values()).addCallback(lambda _: None))
        slow = (place.domain for place, look_up in asked.items() if not look_up.called)
        self._slow_until |= dict.fromkeys(slow, reactor.seconds() + _REST)

    def _begin(self, place: Address) -> defer.Deferred[None]:
        async def learn() -> None:
            with suppress(HashpostError):
                await self._fetch(place, known=True)

        def ended(result: T) -> T:
            if self._asking.get(place) is look_up:
                del self._asking[place]
            return result

        look_up = self._asking[place] = defer.Deferred.fromCoroutine(learn())
        return look_up.addBoth(ended)

    def _note_ended(self, place: Address) -> None:
        now = self._account.reactor.seconds()
        self._ended.pop(place, None)
        self._ended[place] = now
        while self._ended[oldest := next(iter(self._ended))] < now - _FRESH:
            del self._ended[oldest]

    def _committed(self, address: Address) -> KeyRecord | None:
        return self._account.peek(lambda reader: keyring.hybrid_record(reader, address.fingerprint))

    def undecided(self, address: Address) -> bool:
        """Whether the seal for an address depends on a look-up that is under way."""
        if not self._asking or self._committed(address):
            return False
        return any(place in self._asking for place in self._places(address))

    async def _hear_out(self, address: Address) -> None:
        """An office that is slow must not get the classical seal by that.

        One that cannot be reached does. Waiting for it would keep mail to the first release unsealed, and so
        unable to leave while the account is locked.
        """
        reactor, places = self._account.reactor, self._places(address)
        for place in places:
            if place not in self._asking and self._ended.get(place, 0) < reactor.seconds() - _FRESH:
                self._begin(place)
        for look_up in [self._asking[place] for place in places if place in self._asking]:
            await within(reactor, None, look_up)

    async def hybrid_key(self, address: Address, catch_up: bool = False) -> bytes | None:
        """The key to seal to. None if the account has seen no record that commits to one.

        Raises `Revoked`, or `Withheld` while the key cannot be had. With `catch_up`, what their office says
        and what the account's other devices have just seen count too.
        """
        if catch_up and not self._committed(address):
            await self._hear_out(address)
            if not self._committed(address):
                await self._catch_up()
        self._check_standing(address.fingerprint)
        if (record := self._committed(address)) is None:
            return None
        if key := self._account.peek(lambda reader: keyring.hybrid_key(reader, record)):
            return key
        trouble = "it is withheld"
        for domain in dict.fromkeys([self._present(address).domain, address.domain]):
            pieces = await self._look_up(domain, pieces_of(address.box)) if domain != BY_MAIL else []
            found = HybridKey(record.signed, b"".join(piece.record or b"" for piece in pieces))
            trouble = next((one_line(piece.trouble) for piece in pieces if piece.trouble), trouble)
            with suppress(WrongKey):
                found.checked(address.fingerprint)
                await self._account.write(
                    partial(keyring.keep_hybrid, fingerprint=record.fingerprint, found=found)
                )
                return found.key
        raise Withheld(f"their post-quantum key cannot be fetched now: {trouble}")

    async def _catch_up(self) -> None:
        reactor = self._account.reactor
        if reactor.seconds() > self._caught_up + _PATIENCE:
            await within(reactor, _PATIENCE, defer.Deferred.fromCoroutine(self._account.receive()))
            self._caught_up = reactor.seconds()

    def _known(self, address: Address) -> KeyRecord | None:
        return self._account.peek(lambda reader: keyring.known(reader, address))

    def _present(self, address: Address) -> Address:
        return self._account.peek(lambda reader: peers.present(reader, address))

    async def _fetch(self, address: Address, known: bool = False) -> KeyRecord:
        place = "this store" if address.domain == LOCAL else address.domain
        (found,) = await self._look_up(address.domain, [address.box], apart=known)
        self._note_ended(address)
        if found.record is None and found.trouble is not None:
            raise Unavailable(f"the key cannot be fetched now: {one_line(found.trouble)}")
        if found.record is None:
            raise NotFound(f"there is no such address at {place}")
        try:
            record = KeyRecord.checked(found.record, address.fingerprint)
        except Invalid:
            raise WrongKey(f"wrong key: the record supplied for {place} does not match the address") from None

        # Somebody who knows the address already goes on writing to it, until its owner tells them of a move.
        move = None if known else found.move

        def keep(writer: Writer) -> None:
            keyring.note(writer, record)
            if move:
                peers.moved(writer, address.fingerprint, move)

        if move or self._account.peek(lambda reader: keyring.is_news(reader, record)):
            await self._account.write(keep)
        return record

    async def _look_up(self, domain: str, boxes: list[str], apart: bool = False) -> list[Found]:
        """Look-ups at one moment share a request. One that is `apart` waits for no other domain."""
        if domain == LOCAL:
            held = await in_thread(self._local.look_up, boxes)
            return [Found(held.get(box)) for box in boxes]
        wanted, troubles = [Wanted(domain, box) for box in boxes], []
        own = [office for office in (self._offices.home, *self._offices.others) if office]
        direct = domain in own or not own
        for office in [domain] if direct else own:
            try:
                ask = partial(self._client.look_up if direct else self._ask, office)
                return await self._look_ups.ask((office, domain if apart or direct else ""), wanted, ask)
            except HashpostError as error:
                troubles.append(str(error))
        return [Found(trouble=troubles[0])] * len(boxes)

    async def _ask(self, office: str, wanted: list[Wanted]) -> list[Found]:
        with suppress(LoginFailed):
            return await self._client.look_up(office, wanted, self._account.keys.identity)
        await self._offices.collectors[office].publish()
        return await self._client.look_up(office, wanted, self._account.keys.identity)
