"""A submitted message as its recipients get it. The copy in Sent keeps the client's own bytes."""

from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial

from delivery.addressing import sent
from delivery.addressing.kinds import NOBODY, is_hashpost, key_of, mentioned
from delivery.addressing.parties import parties
from delivery.addressing.sent import Meanings
from delivery.book import AddressBook
from delivery.contacts.cards import CONTACTS, Mailboxes
from delivery.contacts.cards import card as card_of
from delivery.contacts.formats import Card
from delivery.names import spelling
from delivery.state import rekeys
from delivery.transport.parsing import parse
from delivery.wire.addresses import LOCAL, Address
from storage.account import Account, Reader
from storage.errors import HashpostError, Invalid, Unavailable


def _addresses(header: bytes) -> tuple[list[str], set[str]]:
    """Those that the header names, in order, and those that stand in its display names."""
    found = parties(header)
    typed = list(dict.fromkeys(one.address for one in found if one.address))
    return typed, {address for one in found for address in mentioned(one.display)}


def _contacts(reader: Reader, typed: set[str]) -> tuple[dict[str, str], dict[str, Card]]:
    """Every pet name by its fingerprint, and the cards of those that were typed, by their addresses."""
    contacts = CONTACTS.all(reader)
    uses = Counter(one.name for one in contacts.values())  # Two devices may give two people one name.
    wanted = (
        card_of(reader, key, one)
        for key, one in contacts.items()
        if uses[one.name] == 1 and f"{one.name}@{spelling.CONTACTS}" in typed
    )
    return {key: one.name for key, one in contacts.items()}, {card.address: card for card in wanted}


def _at_office(reader: Reader, key: str, otherwise: str) -> str:
    contact = CONTACTS.get(reader, key)
    address = card_of(reader, key, contact).hash_address if contact else otherwise
    return otherwise if address == f"{key}@{LOCAL}" else address


class Copies:
    """`is_own` knows the account's ordinary addresses."""

    def __init__(self, account: Account, book: AddressBook, is_own: Callable[[str], bool]) -> None:
        self._account, self._book, self._is_own = account, book, is_own
        self._key, self._retired = account.public.fingerprint, rekeys.retired(account)

    async def clear(self, header: bytes, own: str) -> bytes:
        """`own` is the address under which it leaves."""
        return await parse(sent.clear, header, (await self._known(header))[0], own)

    async def authors(self, header: bytes) -> list[str]:
        """The addresses in From:, but for the account's Hashpost addresses, which `clear` replaces."""
        found = await parse(parties, header, {"from"})
        own = (await self._known(header))[0].own
        return [
            one.address
            for one in found
            if one.address and not (one.address in own and is_hashpost(one.address))
        ]

    async def sealed(self, header: bytes, to: Collection[str], also_clear: bool) -> bytes:
        """`to` are the hash addresses that it goes to."""
        meanings, typed, cards, mailboxes = await self._known(header)
        own = str(Address(self._key, self._book.names.mailbox or LOCAL))
        await self._pin([text for text in typed if spelling.is_name(text)])
        # Judged by the header too, since a second try may be for one recipient alone.
        keyed = [text for text in set(typed) - meanings.own if is_hashpost(text) or mailboxes.meant(text)]
        shared = max(len(to), len(keyed)) > 1
        for text in typed:
            card = cards.get(text)
            address = card.hash_address if card else text
            if name := card.registered_name if card else spelling.is_name(text) and text:
                address = self._named(name, key_of(address), meanings) or address
            elif key_of(address) in self._retired or (
                key_of(address) == self._key and not self._is_current(address.rpartition("@")[2])
            ):
                address = own
            if card and (route := mailboxes.routes.get(card.fingerprint)) and address.endswith(f"@{LOCAL}"):
                address = route.theirs  # With no office, their hash address leads nowhere.
            elif len(meant := mailboxes.meant(text)) == 1 and shared:
                # The other recipients would answer their ordinary address in clear.
                address = await self._account.read(partial(_at_office, key=meant[0], otherwise=address))
            meanings.public[text] = address
        if any(not address.endswith(f"@{LOCAL}") for address in to):
            await self._from_afar(meanings.public)
        return await parse(sent.sealed, header, meanings, own, also_clear)

    async def _known(self, header: bytes) -> tuple[Meanings, list[str], dict[str, Card], Mailboxes]:
        """What needs no server; the header's addresses; and the contacts, by pet and by ordinary address."""
        typed, shown = await parse(_addresses, header)
        (pet_names, cards), mailboxes = await self._account.read(
            lambda reader: (_contacts(reader, set(typed)), Mailboxes(reader))
        )
        own = {card.address for card in cards.values() if card.fingerprint == self._key}
        own.update(filter(self._is_own, typed))
        own.update(
            text
            for text in {*typed, *shown}
            if key_of(text) in {self._key, *self._retired} or self._book.owns(text)
        )
        public = {text: card.hash_address for text, card in cards.items()}
        return Meanings(public, {}, pet_names, own), typed, cards, mailboxes

    def _is_current(self, domain: str) -> bool:
        """A client may have been set up before there was a home, or before a move."""
        routes = {held.route for held in self._book.names.held().values()}
        return not self._book.names.mailbox or domain in {self._book.home, *routes}

    async def _pin(self, texts: list[str]) -> None:
        """The recipients' names were pinned a moment ago, at RCPT. A header may have a few others."""
        pins, left = self._book.pins, sent.MAX_NAMES
        for text in texts:
            with suppress(HashpostError):
                if left and not (name := spelling.anywhere(text)).server and not pins.pinned(name):
                    left -= 1
                    await pins.resolve(name, hurried=True)

    def _named(self, text: str, key: str | None, meanings: Meanings) -> str | None:
        """The hash address behind a name, or else the name with its key server. None if it is not `key`'s."""
        try:
            name = spelling.anywhere(text)
            server = self._book.pins.server_of(name)
        except Invalid:
            return None if key else NOBODY
        found = self._book.pins.last_seen(name)
        if found and key in (None, found.fingerprint):
            meanings.names.setdefault(found.address, f"{name.at('')} {server}")
            return found.address
        return None if key else spelling.at_server(name, server) or NOBODY

    async def _from_afar(self, public: dict[str, str]) -> None:
        """Outside this store, its other accounts are reached through the home that they share with us."""
        home, answering = self._book.home, True
        for text, address in public.items():
            if home and (local := Address.parse(address)) and local.domain == LOCAL:
                at_home = Address(local.fingerprint, home)
                try:
                    if answering:
                        await self._book.key_of(at_home)
                except Unavailable:
                    answering = False  # A client is waiting, and that they do share it is the best guess.
                except HashpostError:
                    continue
                public[text] = str(at_home)
