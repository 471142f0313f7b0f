"""Judging who wrote a received message, and saying so in ways that any mail client shows."""

from contextlib import suppress

import msgspec

from delivery import headers, keywords
from delivery.addressing import received
from delivery.addressing.kinds import NOBODY, is_hashpost, key_of
from delivery.addressing.parties import parties, with_way_back, without
from delivery.addressing.sent import MAX_NAMES, NAME
from delivery.book import AddressBook
from delivery.contacts.cards import CONTACTS, Mailboxes
from delivery.names import spelling
from delivery.names.spelling import Name
from delivery.state import keyring, rekeys
from delivery.state.table import Table
from delivery.transport.parsing import parse
from delivery.wire.addresses import LOCAL, Address
from storage.account import Account, Reader, Writer
from storage.errors import HashpostError, Invalid, NotFound, Unavailable
from storage.threads import in_thread

# By fingerprint, the latest names that a key has signed mail under. Its owner may become a contact later.
_DISPLAY_NAMES: Table[list[str]] = Table("display names", list[str])
_NAMES_KEPT = 8
_LONGEST_HEADER = 256 << 10  # A longer one is judged, but its addresses would take too long to mend.
_ROOM = 16 << 10  # By which one step may lengthen a header. A sender leaves 64 KiB for all of them.


class Verdict(msgspec.Struct, frozen=True):
    header: bytes  # As it is filed.
    forged: bool  # It claims a Hashpost address that it does not prove.
    keywords: list[str] = []
    signer: str = ""
    display_names: list[str] = []  # That the signer has proven to be theirs.

    def remember(self, writer: Writer) -> None:
        if self.display_names:
            known = _DISPLAY_NAMES.get(writer, self.signer) or []
            new = [name for name in self.display_names if name not in known]
            _DISPLAY_NAMES.put(writer, self.signer, (known + new)[-_NAMES_KEPT:])


def _contacts_names(reader: Reader) -> list[str]:
    return [
        name
        for key, contact in CONTACTS.all(reader).items()
        for name in (contact.name, *(_DISPLAY_NAMES.get(reader, key) or ()))
    ] + Mailboxes(reader).addresses


class Verdicts:
    """Only key servers that the account uses anyway are asked: a sender must not make it call elsewhere."""

    def __init__(self, account: Account, book: AddressBook) -> None:
        self._account, self._book = account, book

    async def judge(
        self, header: bytes, signer: Address | None, post_quantum: bool = False, revoked: bool = False
    ) -> Verdict:
        if signer is None:
            forged = bool(await parse(received.claims, header))
            return Verdict(headers.stamped(headers.verdict(None), header), forged)
        key, contact = signer.fingerprint, self._book.contact_name(signer.fingerprint)
        revoked = revoked or key in rekeys.retired(self._account)
        if revoked or self._account.peek(lambda reader: keyring.is_revoked(reader, key)):
            field = headers.verdict(str(signer), False, None, post_quantum, revoked=True)
            return Verdict(headers.stamped(field, header), forged=True)  # A thief may have signed it.
        if mend := len(header) <= _LONGEST_HEADER:
            header = await _readdressed(header, await self._as_meant(header, signer, contact is not None))
        mailboxes = await self._account.read(Mailboxes)
        if (
            by_mail := mend and key in mailboxes.routes
        ):  # Their ordinary address stands for their key, here and in a reply.
            typed = (one.address for one in await parse(parties, header))
            theirs = [text for text in typed if mailboxes.meant(text) == [key]]
            header = await _readdressed(header, dict.fromkeys(theirs, str(signer)))
        claims, author = await parse(received.claims, header), await parse(headers.author, header)
        proven = {claim for claim in sorted(claims)[:MAX_NAMES] if await self._proves(claim, key)}
        matches = claims == proven and bool(author and (author.lower() in proven or key_of(author) == key))
        names = await parse(received.display_names, header)
        borrowed = False
        if names and not contact and key != self._account.public.fingerprint:
            borrowed = await in_thread(received.borrows, names, await self._account.read(_contacts_names))
        marks = [keywords.LOOKALIKE] if borrowed else [keywords.VERIFIED] if matches else []
        marks += [keywords.CLEAR] if await parse(received.went_in_clear, header) else []

        def leads_back(address: str) -> bool:
            return is_hashpost(address) and (bool(key_of(address)) or address not in claims - proven)

        if mend:
            header = await self._with_names(await parse(with_way_back, header, str(signer), leads_back))
        if by_mail:
            header = await _readdressed(header, await self._by_mail(header, mailboxes, key))
        if borrowed and (mend or matches):
            header = await parse(received.marked_as_stranger, header)
        field = headers.verdict(str(signer), matches, contact, post_quantum)
        used = names if matches and not borrowed else []
        return Verdict(headers.stamped(field, header), claims != proven, marks, key, used)

    async def _proves(self, address: str, key: str) -> bool:
        if claimed := key_of(address):
            return claimed == key
        with suppress(Invalid):
            if spelling.is_name(address) and not self._may_ask(spelling.anywhere(address)):
                return False
        return await self._book.vouches(address, key)

    def _may_ask(self, name: Name) -> bool:
        pins = self._book.pins
        return name.server in ("", self._book.key_server) or pins.pinned(name) is not None

    async def _with_names(self, header: bytes) -> bytes:
        """Put back the names that the sender typed, wherever they mean the same key to this account."""
        pins, changes = self._book.pins, {}
        for address, text, server in await parse(received.typed_names, header):
            with suppress(HashpostError):
                name = spelling.person(text)
                with suppress(Invalid):  # This account may have no key server.
                    if pins.server_of(name) == server:
                        server = ""
                name = name.at(server)
                if self._may_ask(name) and await self._book.vouches(str(name), key_of(address) or ""):
                    changes[address] = str(name)
        return await _readdressed(await parse(without, header, {NAME.lower()}), changes)

    async def _by_mail(self, header: bytes, mailboxes: Mailboxes, signer: str) -> dict[str, str]:
        """Between people who were invited by mail, each is known by their ordinary address."""
        known = {key: route.theirs for key, route in mailboxes.routes.items()}
        known[self._account.public.fingerprint] = mailboxes.routes[signer].own
        typed = (one.address for one in await parse(parties, header))
        return {text: address for text in typed if (address := known.get(key_of(text) or ""))}

    async def _as_meant(self, header: bytes, signer: Address, is_contact: bool) -> dict[str, str]:
        """The first release sends addresses as they were typed. Here they may mean somebody else."""
        found = await parse(parties, header)
        typed = list(dict.fromkeys(one.address for one in found))
        authors = {one.address for one in found if one.field == "from"}
        changes = {text: NOBODY for text in typed if spelling.is_pet(text) and text not in authors}
        if signer.domain == LOCAL:
            return changes
        for text in [text for text in typed if text.endswith(f"@{LOCAL}")][: 5 * MAX_NAMES]:
            if address := Address.parse(text):
                try:
                    await self._book.key_of(address)
                except NotFound:
                    changes[text] = str(Address(address.fingerprint, signer.domain))
                except HashpostError:
                    pass
        names = {}
        for text in filter(spelling.is_name, typed):
            with suppress(Invalid):
                names[text] = spelling.person(text)
        if names and await self._has_other_key_server(signer, names, authors, typed):
            for text, name in names.items():
                # A contact's mail is shown under the address that it does prove.
                proven = is_contact and text in authors
                changes[text] = str(signer) if proven else spelling.at_server(name, signer.domain) or NOBODY
        return changes

    async def _has_other_key_server(
        self, signer: Address, names: dict[str, Name], authors: set[str], typed: list[str]
    ) -> bool:
        """By default a sender's key server is their office. The header may show that it is ours."""
        book = self._book
        if signer.domain == book.key_server:
            return False
        if author := next((name for text, name in names.items() if text in authors), None):
            try:
                return (await book.pins.resolve(author, hurried=True)).fingerprint != signer.fingerprint
            except HashpostError as error:
                return not isinstance(error, Unavailable)
        by_name = self._account.public.fingerprint not in map(key_of, typed) and any(map(book.owns, names))
        return book.key_server == book.home and not by_name


async def _readdressed(header: bytes, changes: dict[str, str]) -> bytes:
    changed = await parse(received.readdressed, header, changes) if changes else header
    return changed if len(changed) <= len(header) + _ROOM else header
