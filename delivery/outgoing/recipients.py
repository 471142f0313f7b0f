"""What an address typed in To: means. What might be meant as a Hashpost address is never ordinary."""

import enum
import re
from collections.abc import Collection, Iterable
from typing import Any, cast

import msgspec
from twisted.internet.defer import Deferred, DeferredList

from delivery.addressing.kinds import canonical, is_near_miss
from delivery.book import AddressBook
from delivery.names.pins import Resolved
from delivery.ordinary.relay import Relay
from delivery.outgoing.keys import KeyLookup
from delivery.state import keyring, rekeys
from delivery.wire.addresses import LOCAL, Address, is_alt
from delivery.wire.records import KeyRecord
from storage.account import Account
from storage.errors import HashpostError, Invalid, NotFound
from storage.keys import FINGERPRINT_LENGTH
from storage.leases import within

_FRESH = 5  # Seconds.
_SLIP = 3  # Characters lost or doubled in copying.
_NEARLY_A_HASH = re.compile(rf"[a-z0-9]{{{FINGERPRINT_LENGTH - _SLIP},{FINGERPRINT_LENGTH + _SLIP}}}")


class Kind(enum.Enum):
    NAME = enum.auto()  # Or a contact.
    ORDINARY = enum.auto()


class Recipient(msgspec.Struct, frozen=True):
    """Ordinary mail has neither address nor record."""

    typed: str
    address: Address | None = None
    record: KeyRecord | None = None


def classify(address: str, offices: Collection[str]) -> Address | Kind:
    """`address` is canonical. `offices` are the domains known to have a post office."""
    local, _, domain = address.rpartition("@")
    if domain != LOCAL and is_alt(domain):
        if f".{domain}".endswith(".hashpost.alt"):
            return Kind.NAME
        raise NotFound("the only addresses under .alt are those that end in hashpost.alt")
    if parsed := Address.parse(address):
        return parsed
    if domain == LOCAL or (domain in offices and _NEARLY_A_HASH.fullmatch(local.partition("+")[0])):
        raise NotFound(f"a hash address has {FINGERPRINT_LENGTH} characters, a to z and 2 to 7, before the @")
    if is_near_miss(domain):
        raise NotFound(f"{domain} looks like a mistyped hashpost.alt, so it gets no mail in clear")
    return Kind.ORDINARY


class Recipients:
    """`own` are the domains at which the account has a drop box now. `peers` have post offices too."""

    def __init__(
        self,
        account: Account,
        book: AddressBook,
        keys: KeyLookup,
        relay: Relay,
        own: Collection[str],
        peers: Collection[str],
    ) -> None:
        self._account, self._book, self.key_of, self._relay = account, book, keys.key_of, relay
        self._own, self._peers, self._keys, self.hybrid_key = own, peers, keys, keys.hybrid_key
        self.undecided, self._caught_up = keys.undecided, 0.0

    def owns(self, text: str) -> bool:
        try:
            plain = canonical(text)
        except Invalid:
            return False
        if address := Address.parse(plain):
            own = {
                self._account.public.fingerprint,
                *rekeys.retired(self._account),
            }  # A client may be behind.
            return address.fingerprint in own and address.domain in self._own
        return self._relay.owns(plain) or self._book.owns(plain)

    async def _contact_at(self, address: str) -> Resolved | None:
        """Another device may just have made the contact, and mail to them must not go in clear."""
        reactor = self._account.reactor
        if reactor.seconds() > self._caught_up + _FRESH and self._relay.has_providers:
            await within(reactor, _FRESH, Deferred.fromCoroutine(self._account.receive()))
            self._caught_up = reactor.seconds()
        return await self._book.resolve_ordinary(address)

    async def find(self, typed: str) -> Recipient:
        """Raises `Unavailable` if there may be an answer later, and otherwise why mail cannot go there."""
        return await self._with_key(await self._meant(typed))

    async def find_all(self, typed: Iterable[str]) -> dict[str, Recipient | Exception]:
        """What `find` gives or raises for each. Their keys are all asked for at one moment."""
        found: dict[str, Recipient | Exception] = {}
        for text in dict.fromkeys(typed):
            try:
                found[text] = await self._meant(text)
            except HashpostError as error:
                found[text] = error
        meant = {text: one for text, one in found.items() if isinstance(one, Recipient)}
        asking = [Deferred.fromCoroutine(self._with_key(one)) for one in meant.values()]
        for text, (_, result) in zip(meant, await DeferredList(asking, consumeErrors=True), strict=True):
            found[text] = result if isinstance(result, Recipient) else cast(Any, result).value
        return found

    async def _with_key(self, meant: Recipient) -> Recipient:
        if meant.address is None:
            return meant
        return Recipient(meant.typed, meant.address, await self._keys.current(meant.address, meant.record))

    async def _meant(self, typed: str) -> Recipient:
        """With a record only if the name or the contact has one."""
        plain = canonical(typed)
        meaning = classify(plain, {*self._own, *self._peers})
        contact = await self._contact_at(plain) if meaning is Kind.ORDINARY else None
        if meaning is Kind.ORDINARY and contact is None:
            classify(plain, await self._account.read(keyring.domains))
            self._relay.check()
            return Recipient(typed)
        if isinstance(meaning, Address):
            return Recipient(typed, meaning)
        resolved = contact or await self._book.resolve(plain)
        address = Address.parse(resolved.address)
        if address is None:
            raise Invalid("the name leads to no hash address")
        record = KeyRecord.checked(resolved.record, address.fingerprint) if resolved.record else None
        return Recipient(typed, address, record)
