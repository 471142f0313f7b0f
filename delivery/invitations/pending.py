"""An invitation under way, and how it becomes a contact."""

import msgspec
from msgspec.structs import replace

from delivery.contacts import cards, pairs, ratchet
from delivery.invitations.exchange import Peer, Side, Transport
from delivery.names import spelling
from delivery.state import keyring, peers, rekeys
from delivery.state.mailboxes import ROUTES, MailRoute, tagged
from delivery.state.notes import Note
from delivery.state.table import Table
from delivery.wire.addresses import LOCAL, Address
from delivery.wire.records import KeyRecord
from storage.account import Account, Reader, Writer
from storage.keys import fingerprint


class ByMail(msgspec.Struct, frozen=True):
    theirs: str
    own: str  # May be empty until an offer has come, which shows the provider that they write to.
    salt: bytes = b""
    code: str = ""  # For as long as an offer of theirs may come that it fits.

    def __repr__(self) -> str:
        return "ByMail(...)"


class Invitation(msgspec.Struct, frozen=True):
    """Filed under the channel's name. It holds all that any device needs to go on with the exchange."""

    name: str
    server: str
    day: int
    stretched: bytes
    seed: bytes
    made: int
    offer: bytes | None = None  # The channel's first message, once it has been seen.
    met: bool = False  # The contact is made; only the channel still needs its last step.
    # B keeps the seed after the channel has gone, since A may have finished, and sealed mail to it.
    lapsed: bool = False
    cancelled: bool = False
    mail: ByMail | None = None  # In place of a rendezvous server.
    owner: str = ""  # As for a pair. A thief of earlier keys knows the seed.


INVITATIONS: Table[Invitation] = Table("invitations", Invitation)


async def establish(account: Account, channel: str, side: Side, peer: Peer, confirm: bytes | None) -> None:
    """Make the pair, the contact and the note, unless another device has."""
    invitation = account.peek(lambda reader: INVITATIONS.get(reader, channel))
    if invitation is None or invitation.met or invitation.owner != rekeys.owner(account):
        return
    key, transport, now = fingerprint(peer.identity), peer.transport, account.reactor.seconds()
    known = account.peek(lambda reader: cards.CONTACTS.get(reader, key))
    if known:
        name = known.name
        renamed = f"The invitation was for {invitation.name}, but your contact {name} answered it."
    else:
        name = account.peek(lambda reader: cards.free_name(reader, invitation.name, key))
        renamed = f"Somebody else was called {invitation.name} already, so the name is {name}."
    mail = invitation.mail
    write_to = (
        f"Your mail to {mail.theirs} is sealed from now on."
        if mail
        else f"Write to {name}@{spelling.CONTACTS}."
    )
    note = Note(
        account,
        f"met {peer.pair}",
        f"{name} is now a contact",
        f"The invitation is complete. {write_to}",
        *([renamed] if name != invitation.name else []),
        "Check phrase:",
        f"    {peer.check}",
        f"Compare it with {name}'s, in person or by voice. If the two differ, somebody else had the code "
        "and stands between you. Then remove the contact, and start again with a new code:",
        f"    hashpost contact remove {account.name} {name}",
    )
    pair = ratchet.Pair(
        key, transport.key_record, bytes(side.pair_key), peer.pair_key, peer.check, peer.time, confirm
    )
    hybrid = transport.about.hybrid if transport.about else None
    told = ratchet.hybrid_news(side.offers_hybrid, hybrid is not None)
    pair = replace(pair, told_hybrid=told, owner=invitation.owner)
    # The seed went to the store before anything that came from it went to the channel.
    first = replace(ratchet.own_key(0, now, bytes(side.rotating)), stored=True, mailbox=side.mailbox)
    theirs = ratchet.TheirKey(0, transport.rotating, transport.mailbox, now)

    def make(writer: Writer) -> None:
        current = INVITATIONS.get(writer, channel)
        if current is None or current.met:
            return
        if pairs.load(writer, peer.pair) is None:
            if not current.cancelled:
                pairs.close(writer, key, now, before=(peer.time, peer.pair))
                registered = known.registered_name if known else None
                if mail:
                    _route(writer, channel, key, MailRoute(mail.theirs, mail.own, int(now)))
                    keyring.keep(writer, Address(key, LOCAL), KeyRecord.checked(transport.key_record))
                cards.CONTACTS.put(
                    writer, key, cards.Contact(name, transport.mailbox, transport.key_record, registered)
                )
                keyring.keep_hybrid(writer, key, hybrid)
                note.file(writer)
                _note_receipts(writer, key, side, transport)
            ring = ratchet.Ring(
                peer.pair, replace(pair, closed=now if current.cancelled else 0), [first], [theirs]
            )
            pairs.store(writer, peer.pair, ring)
        INVITATIONS.put(writer, channel, None if current.lapsed else replace(current, met=True))

    await account.write(make)


def stale(reader: Reader, account: Account) -> dict[str, Invitation]:
    return {
        name: each for name, each in INVITATIONS.all(reader).items() if each.owner != rekeys.owner(account)
    }


def withdraw_stale(writer: Writer, account: Account) -> None:
    for channel, each in stale(writer, account).items():
        INVITATIONS.put(writer, channel, None)
        if not (each.met or each.lapsed):
            Note(
                account,
                f"failed {channel}",
                f"The invitation with {each.name} did not complete",
                "It was withdrawn when the account's keys were replaced. Start again with a new code:",
                f"    hashpost invite {account.name} {each.name}"
                + (f" --by-mail {each.server}" if each.mail else ""),
            ).file(writer)


def _route(writer: Writer, channel: str, key: str, route: MailRoute) -> None:
    """Earlier tries at that address, whose codes were lost, are over."""
    if old := ROUTES.get(writer, key):
        route = route.after(old, removed=cards.CONTACTS.get(writer, key) is None)
    ROUTES.put(writer, key, route)
    for name, other in INVITATIONS.all(writer).items():
        if name != channel and other.mail and tagged(other.mail.theirs) == tagged(route.theirs):
            INVITATIONS.put(writer, name, replace(other, lapsed=True) if other.offer else None)


def _note_receipts(writer: Writer, key: str, side: Side, transport: Transport) -> None:
    """So that the first mail between the two is followed up too."""
    address, record = Address(key, transport.mailbox), KeyRecord.checked(transport.key_record)
    if heard := peers.heard(writer, address, record, transport.about):
        peers.HEARD.put(writer, key, heard)
    told = peers.TOLD.get(writer, key) or peers.Told()
    peers.TOLD.put(writer, key, replace(told, receipts=bool(side.about and side.about.receipts)))
