"""The list of contacts.

A contact is filed under their key, not their name. Two devices that give one name to two people thus lose
neither, and the name is refused as ambiguous until one of them is renamed.
"""

import itertools

import msgspec
from msgspec.structs import replace

from delivery.contacts import pairs
from delivery.contacts.formats import Card
from delivery.names import spelling
from delivery.state import keyring
from delivery.state.mailboxes import ROUTES, MailRoute, tagged
from delivery.state.table import Table
from delivery.wire.addresses import Address
from storage.account import Reader, Writer
from storage.errors import AlreadyExists, Invalid


class Contact(msgspec.Struct, frozen=True):
    name: str
    domain: str
    key_record: bytes | None = None
    registered_name: str | None = None  # If set, it says where the contact's mail goes.


CONTACTS: Table[Contact] = Table("contacts", Contact)


def called(reader: Reader, name: str) -> list[str]:
    return [key for key, contact in CONTACTS.all(reader).items() if contact.name == name]


def find(reader: Reader, text: str) -> tuple[str, Contact]:
    """By name, or by hash address."""
    contacts = CONTACTS.all(reader)
    if (address := Address.parse(text)) and address.fingerprint in contacts:
        return address.fingerprint, contacts[address.fingerprint]
    name = spelling.pet_name(text)
    found = [(key, contact) for key, contact in contacts.items() if contact.name == name]
    if not found:
        raise Invalid(f"there is no contact called {name}; see `hashpost contact list`")
    if len(found) > 1:
        raise Invalid(
            f"{len(found)} contacts are called {name}; give one's hash address to `hashpost contact rename`"
        )
    return found[0]


def card(reader: Reader, key: str, contact: Contact, open_pairs: dict[str, str] | None = None) -> Card:
    pair_id = (pairs.open_pairs(reader) if open_pairs is None else open_pairs).get(key)
    ring = pairs.load(reader, pair_id) if pair_id else None
    route = ROUTES.get(reader, key)
    return Card(
        name=contact.name,
        address=f"{contact.name}@{spelling.CONTACTS}",
        hash_address=str(Address(key, ring.theirs[-1].mailbox if ring else contact.domain)),
        registered_name=contact.registered_name,
        paired=ring is not None,
        check=ring.pair.check if ring else None,
        mail_address=route.theirs if route else None,
        seal="post-quantum" if keyring.HYBRID_RECORDS.get(reader, key) else "classical",
        revoked=keyring.is_revoked(reader, key),
        unconfirmed=bool(ring and ring.pair.waiting),
    )


def listed(reader: Reader) -> list[Card]:
    open_pairs = pairs.open_pairs(reader)
    cards = (card(reader, key, contact, open_pairs) for key, contact in CONTACTS.all(reader).items())
    return sorted(cards, key=lambda each: (each.name, each.hash_address))


class Mailboxes:
    """Which contact an ordinary address stands for. Of two invited at one address, it is the later."""

    def __init__(self, reader: Reader) -> None:
        routes = {key: route for key, route in ROUTES.all(reader).items() if CONTACTS.get(reader, key)}
        claims = [(-route.made, False, key, route.theirs, False) for key, route in routes.items()]
        for key, route in routes.items():
            claims += [(-one.made, True, key, one.address, one.doubted) for one in route.former]
        self._claims: dict[
            str, dict[str, tuple[str, bool]]
        ] = {}  # By mailbox and tag: whose, and if doubted.
        self.routes: dict[str, MailRoute] = {}  # Of those for whom their address stands.
        self.addresses: list[str] = []  # Former ones too.
        for _, former, key, address, doubted in sorted(claims):
            mailbox, tag = tagged(address)
            if tag not in self._claims.setdefault(mailbox, {}):
                self._claims[mailbox][tag] = key, doubted
                self.addresses.append(address)
                if not former:
                    self.routes[key] = routes[key]

    def _claims_to(self, address: str) -> list[tuple[str, bool]]:
        mailbox, tag = tagged(address)
        claims = self._claims.get(mailbox, {})
        return [claim] if (claim := claims.get(tag) or claims.get("")) else list(claims.values())

    def meant(self, address: str) -> list[str]:
        """Several, if contacts share its mailbox and its tag does not tell which."""
        return list(dict.fromkeys(key for key, _ in self._claims_to(address)))

    def is_doubted(self, address: str) -> bool:
        """Whether it leads to a contact only by what was known before they were removed."""
        return {doubted for _, doubted in self._claims_to(address)} == {True}


def at_address(reader: Reader, address: str) -> list[tuple[Card, Contact]]:
    contacts = ((key, CONTACTS.get(reader, key)) for key in Mailboxes(reader).meant(address))
    return [(card(reader, key, contact), contact) for key, contact in contacts if contact]


def _claim(writer: Writer, key: str, contact: Contact) -> Card:
    if set(called(writer, contact.name)) - {key}:
        raise AlreadyExists(f"there is a contact called {contact.name} already")
    CONTACTS.put(writer, key, contact)
    return card(writer, key, contact)


def add(writer: Writer, key: str, contact: Contact) -> Card:
    known = CONTACTS.get(writer, key)
    if known and known.name != contact.name:
        raise AlreadyExists(f"that key is the contact {known.name} already; use `hashpost contact rename`")
    return _claim(writer, key, contact)


def rename(writer: Writer, old: str, new: str) -> Card:
    key, contact = find(writer, old)
    return _claim(writer, key, replace(contact, name=spelling.pet_name(new)))


def moved(writer: Writer, key: str, domain: str) -> None:
    """The contact's office outlasts the pair that told of it."""
    if contact := CONTACTS.get(writer, key):
        CONTACTS.put(writer, key, replace(contact, domain=domain))


def remove(writer: Writer, text: str, now: float) -> None:
    key, _ = find(writer, text)
    CONTACTS.put(writer, key, None)
    pairs.close(writer, key, now)


def free_name(reader: Reader, wanted: str, key: str) -> str:
    taken = {contact.name for each, contact in CONTACTS.all(reader).items() if each != key}
    numbered = (f"{wanted[:56].rstrip('._+-')}-{number}" for number in itertools.count(2))
    return next(name for name in itertools.chain([wanted], numbered) if name not in taken)


def follow_name(writer: Writer, registered_name: str, new: Address, key_record: bytes, now: float) -> None:
    """The user has accepted another key for a registered name. A contact with that key is left as it is."""
    for key, contact in CONTACTS.all(writer).items():
        if keyring.is_revoked(writer, key):
            continue  # A thief can move the name too, so only the check phrase moves the contact.
        if contact.registered_name == registered_name and not CONTACTS.get(writer, new.fingerprint):
            CONTACTS.put(writer, key, None)
            pairs.close(writer, key, now)
            CONTACTS.put(writer, new.fingerprint, replace(contact, domain=new.domain, key_record=key_record))
            if route := ROUTES.get(
                writer, key
            ):  # Otherwise mail to their ordinary address would go in clear.
                ROUTES.put(writer, new.fingerprint, route)
