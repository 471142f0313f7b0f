"""All that one open account knows about who is who. Delivery asks it; commands use its parts."""

from collections.abc import Awaitable, Callable
from contextlib import suppress

from delivery.contacts import cards, successors
from delivery.contacts.formats import Card
from delivery.contacts.pairs import Notify, Pairs
from delivery.invitations.service import Invitations
from delivery.names import spelling
from delivery.names.organisations import Organisations
from delivery.names.own import Home, OwnNames
from delivery.names.pins import Pins, Resolved
from delivery.names.registry import Registry, Standing
from delivery.names.spelling import Name
from delivery.state.mailboxes import tagged
from delivery.transport.client import OfficeClient
from delivery.transport.tasks import Tasks
from delivery.wire.addresses import LOCAL, Address
from delivery.wire.envelope import About
from delivery.wire.records import KeyRecord, Revoked
from storage.account import Account, Reader
from storage.errors import HashpostError, Invalid, Unavailable
from storage.keys import fingerprint

_PATIENCE = 30  # Seconds.


class AddressBook:
    def __init__(
        self,
        account: Account,
        client: OfficeClient,
        key_server: str | None,
        home: Home,
        notify: Notify,
        key_of: Callable[[Address], Awaitable[KeyRecord]],
        offer: Callable[[Reader, bool], About],
    ) -> None:
        self._account, self._tasks, self.home = account, Tasks(), home.home
        self.key_server, self.key_of = key_server, key_of
        self.registry = Registry(client, key_server)
        self.pins = Pins(account, self.registry)
        self.organisations = Organisations(account, self.registry, self.pins)
        self.names = OwnNames(account, home, self.registry, self.pins, self._tasks)
        self.invitations = Invitations(account, client, home, lambda: self.names.mailbox, offer, self._tasks)
        self.pairs = Pairs(account, lambda: self.names.mailbox or LOCAL, notify, self.invitations.late)
        self.problems, self.lock = self.names.problems, self.pairs.lock
        self._tasks.start(self.pairs.run())

    async def stop(self) -> None:
        await self._tasks.stop()

    async def catch_up(self) -> None:
        """Do now what the background would do soon. What fails is left to it."""
        with suppress(HashpostError):
            await self.names.refresh()
        await self.invitations.catch_up(_PATIENCE)

    # Sending

    def owns(self, address: str) -> bool:
        """Whether it is a name of this account, with or without its key server."""
        try:
            name = spelling.anywhere(address) if spelling.is_name(address) else None
        except Invalid:
            return False
        if name is None or not self.names.owns(short := str(name.at(""))):
            return False
        return name.server in ("", self.names.held()[short].server)

    async def resolve(self, address: str) -> Resolved:
        """For a recipient under hashpost.alt. Raises `Invalid` or `Unavailable`."""
        if not spelling.is_pet(address):
            return await self.pins.resolve(spelling.anywhere(address))

        def read(reader: Reader) -> tuple[cards.Contact, Card]:
            key, contact = cards.find(reader, address)
            return contact, cards.card(reader, key, contact)

        contact, card = await self._account.read(read)
        if card.revoked:
            raise Revoked(
                f"ask {card.name} for the check phrase of their new key, and run "
                f"`hashpost contact trust {self._account.name} {card.name} PHRASE`"
            )
        if not contact.registered_name:
            return Resolved(card.hash_address, contact.key_record)
        resolved = await self.pins.resolve(spelling.person(contact.registered_name))
        if resolved.fingerprint != card.fingerprint:
            raise Invalid(f"{contact.registered_name} no longer has the key of the contact {card.name}")
        return resolved

    async def resolve_ordinary(self, address: str) -> Resolved | None:
        """The contact at an ordinary address. Raises `Unavailable` while an invitation to it is under way."""
        waiting = await self.invitations.under_way(address)
        found = await self._account.read(lambda reader: cards.at_address(reader, address))
        for card, contact in found if len(found) == 1 else ():
            # Under another tag, the invitation may be for another person.
            if not waiting or tagged(card.mail_address or "") == tagged(address):
                if await self._account.read(lambda reader: cards.Mailboxes(reader).is_doubted(address)):
                    raise Invalid(
                        f"that was the address of {card.name}, who has been removed and invited at another "
                        f"since; write to {card.mail_address}, or invite whoever has that address now"
                    )
                return Resolved(card.hash_address, contact.key_record)
        if waiting:
            raise Unavailable(
                f"the invitation with {waiting} is not complete, so mail to them cannot be sealed yet; "
                f"wait, or withdraw it with `hashpost contact remove {self._account.name} {waiting}`"
            )
        if found:
            choices = " or ".join(sorted(card.mail_address or "" for card, _ in found))
            raise Invalid(f"several contacts share that mailbox; write to {choices}")
        return None

    # Receiving

    async def unlock(self, blob: bytes) -> tuple[bytes, str]:
        """The content key, and the fingerprint of the contact who sealed it."""
        content_key, ring = await self.pairs.unlock(blob)
        contact = self._account.peek(lambda reader: cards.CONTACTS.get(reader, ring.pair.contact))
        if contact and ring.is_open and contact.domain != ring.theirs[-1].mailbox:
            await self._account.write(lambda w: cards.moved(w, ring.pair.contact, ring.theirs[-1].mailbox))
        return content_key, ring.pair.contact

    async def vouches(self, address: str, signer: str) -> bool:
        """Whether `address`, from a From: field, stands for the key that signed the mail."""
        try:
            if spelling.is_pet(address):
                return (await self._account.read(lambda reader: cards.find(reader, address)))[0] == signer
            if spelling.is_name(address):
                return (await self.pins.resolve(spelling.anywhere(address), True)).fingerprint == signer
        except HashpostError:
            pass
        return False

    def contact_name(self, key: str) -> str | None:
        contact = self._account.peek(lambda reader: cards.CONTACTS.get(reader, key))
        return contact.name if contact else None

    # Commands

    async def contacts(self) -> list[Card]:
        return await self._account.read(cards.listed)

    async def rename(self, old: str, new: str) -> Card:
        return await self._account.write(lambda writer: cards.rename(writer, old, new))

    async def add(self, name: str, address: str) -> Card:
        name, record, registered = spelling.pet_name(name), None, None
        if spelling.is_name(address):
            wanted = spelling.anywhere(address)
            resolved = await self.pins.resolve(wanted)
            # A device of the first release could not read a name that has its key server in it.
            registered = None if wanted.server else str(wanted)
            address, record = resolved.address, resolved.record
        parsed = Address.parse(address)
        if parsed is None:
            raise Invalid(f"a contact's address is a hash address, or a name such as john@{spelling.SUFFIX}")
        contact = cards.Contact(name, parsed.domain, record, registered)
        return await self._account.write(lambda writer: cards.add(writer, parsed.fingerprint, contact))

    async def remove(self, name: str) -> None:
        """A contact or, if there is none of that name, an invitation."""
        now = self._account.reactor.seconds()
        try:
            await self._account.write(lambda writer: cards.remove(writer, name, now))
        except Invalid:
            if not await self.invitations.cancel(name.lower()):
                raise

    async def confirm(self, name: str, phrase: str) -> Card:
        """Believe the new key of a contact that has this check phrase."""
        now = self._account.reactor.seconds()
        card = await self._account.write(lambda w: successors.confirm(w, self._account, name, phrase, now))
        with suppress(Unavailable):  # The background goes on with it.
            await self._account.flush()
            await self.pairs.tend()
        return card

    async def trust(self, name: Name, key: str | None) -> Standing:
        standing = await self.pins.accept(name, key)
        assert standing.holding
        address, record = Address(fingerprint(standing.holding.key), standing.route), standing.holding.record
        now = self._account.reactor.seconds()
        await self._account.write(lambda w: cards.follow_name(w, str(name), address, record.key_record, now))
        return standing
