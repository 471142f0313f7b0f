"""Contacts through a rekey, on both sides.

Whoever has the old key can name a successor, and a thief has it. So all successors are kept, none is
believed, and the phrase that the user hears from the contact picks one. It is shown nowhere on this side.
"""

import re

from msgspec.structs import replace
from nacl.signing import SigningKey

from delivery.contacts import cards, pairs, phrases, ratchet
from delivery.contacts.cards import CONTACTS
from delivery.contacts.formats import Card
from delivery.contacts.ratchet import Pair, Ring, TheirKey
from delivery.names.pins import PINS
from delivery.state import keyring, peers, rekeys
from delivery.state.mailboxes import ROUTES
from delivery.state.notes import Note
from delivery.state.table import Table
from delivery.wire.addresses import LOCAL, Address, tag
from delivery.wire.records import KeyRecord
from delivery.wire.succession import PairOffer, Successor
from storage.account import Account, Reader, Writer
from storage.errors import Invalid

_MOST_NOTES = 3  # Further successors are kept all the same, or a thief could crowd the true one out.
_JUNK = "What the old key has signed now goes to Junk, even if it was written earlier and comes late."


def _claims(former: str) -> Table[bytes]:
    """By their check phrases."""
    return Table(f"successors:{former}", bytes)


# The side that has new keys


def stale_pairs(reader: Reader, account: Account) -> list[str]:
    owner = rekeys.owner(account)
    return [
        pair_id
        for pair_id, pair in pairs.PAIRS.all(reader).items()
        if pair.owner != owner and not (pair.closed and pair.they_closed)
    ]


def replace_pairs(writer: Writer, account: Account, now: float) -> None:
    """The new keys follow from the account's, so that devices which do this at once agree."""
    keys, owner, in_use = account.keys, rekeys.owner(account), set(pairs.open_pairs(writer).values())
    for old in filter(None, [pairs.load(writer, each) for each in stale_pairs(writer, account)]):
        pairs.PAIRS.put(writer, old.id, ratchet.abandoned(old.pair, now))
        pair_id = tag("pair", owner, old.pair.their_key.hex())[:32]
        if old.id in in_use and pairs.PAIRS.get(writer, pair_id) is None:
            pair = Pair(
                old.pair.contact,
                old.pair.key_record,
                keys.subkey(f"pair key {pair_id}"),
                old.pair.their_key,
                phrases.of_key(keys.public.identity),
                old.pair.made,
                owner=owner,
                waiting=True,
            )
            first = replace(
                ratchet.own_key(0, now, keys.subkey(f"first rotating key {pair_id}")), stored=True
            )
            pairs.store(writer, pair_id, Ring(pair_id, pair, [first], old.theirs))


def offer(reader: Reader, contact: str) -> PairOffer | None:
    """None if there is no pair, or the contact has confirmed it."""
    pair_id = pairs.open_pairs(reader).get(contact)
    ring = pairs.load(reader, pair_id) if pair_id else None
    if ring is None or not ring.pair.waiting:
        return None
    own = bytes(SigningKey(ring.pair.seed).verify_key)
    return PairOffer(ring.id, ring.pair.their_key, own, ring.own[0].public)


# Their contact's side


def heard(writer: Writer, account: Account, former: Address, signed: bytes) -> None:
    """Word from a revoked key that the account knows. `signed` is a `Successor`, or empty."""
    contact, claims = CONTACTS.get(writer, former.fingerprint), _claims(former.fingerprint)
    record, phrase = None, ""
    if signed:
        successor, record = Successor.checked(signed, former.fingerprint)
        if successor.contact != account.public.fingerprint and successor.contact not in rekeys.retired(
            account
        ):
            raise Invalid("the successor was announced to somebody else")
        phrase = phrases.of_key(record.public.identity)
        if CONTACTS.get(writer, record.fingerprint) or claims.get(writer, phrase):
            return
    count = len(writer.records(claims.space))
    if record and contact:
        claims.put(writer, phrase, signed)
    if count >= _MOST_NOTES:
        return
    if (
        record and contact and not peers.TOLD.get(writer, record.fingerprint)
    ):  # It expects receipts, as the old key did.
        peers.TOLD.put(writer, record.fingerprint, peers.Told(mail=True))
    if not (contact and record):
        who = contact.name if contact else former
        text = "Mail to it is refused from now on. Ask them for their new address, by some other way."
        Note(account, f"revoked {former.fingerprint}", f"{who} has been revoked", text, _JUNK).file(writer)
        return
    name = contact.name
    rivals = f"This is new key number {count + 1} in their name. A thief may have made any of them."
    Note(
        account,
        f"successor {former.fingerprint} {record.fingerprint}",
        f"{name} has {'another' if count else 'a'} new key",
        f"{name}'s key has been revoked, and mail to them is refused until you confirm a new one. Whoever "
        "has stolen a key can announce a new one too.",
        *([rivals] if count else []),
        _JUNK,
        f"Ask {name} for the check phrase of their new key, in person or by voice, and never by mail. "
        f"It has {phrases.KEY_WORDS} words. Then run:",
        f"    hashpost contact trust {account.name} {name} PHRASE",
    ).file(writer)


def confirm(writer: Writer, account: Account, text: str, phrase: str, now: float) -> Card:
    former, contact = cards.find(writer, text)
    words = re.findall(r"\w+", phrase.lower())
    if unknown := [word for word in words if word not in phrases.WORDS]:
        raise Invalid(f"no check phrase has the word {unknown[0]}; ask {contact.name} to spell it")
    if len(words) != phrases.KEY_WORDS:
        raise Invalid(
            f"the check phrase of a new key has {phrases.KEY_WORDS} words, and this has {len(words)}"
        )
    if signed := _claims(former).get(writer, " ".join(words)):
        return _follow(writer, account, contact, *Successor.checked(signed, former), now)
    if not writer.records(_claims(former).space):
        raise Invalid(f"no new key has been announced for {contact.name}")
    raise Invalid(
        f"the phrase fits no key that was announced for {contact.name}. If you heard it right, a thief made "
        "the announcement; try again when theirs has come, or remove the contact and invite them afresh"
    )


def _follow(
    writer: Writer, account: Account, contact: cards.Contact, new: Successor, record: KeyRecord, now: float
) -> Card:
    former, key = new.former, record.fingerprint
    if known := CONTACTS.get(writer, key):
        raise Invalid(f"that key is the contact {known.name} already; remove {contact.name}")
    for pair_id, pair in pairs.PAIRS.all(writer).items():
        if pair.contact == former:
            if not pair.closed and new.pair and bytes(SigningKey(pair.seed).verify_key) == new.pair.yours:
                _pair(writer, account, pair, new, new.pair, record, now)
            pairs.PAIRS.put(writer, pair_id, ratchet.abandoned(pair, now))
    contact = replace(contact, domain=new.domain, key_record=record.signed)
    CONTACTS.put(writer, key, contact)
    CONTACTS.put(writer, former, None)
    keyring.keep_hybrid(writer, key, new.hybrid)
    if route := ROUTES.get(writer, former):  # Otherwise mail to their ordinary address would go in clear.
        ROUTES.put(writer, key, route)
        keyring.keep(writer, Address(key, LOCAL), record)
    if (said := peers.HEARD.get(writer, former)) and not peers.HEARD.get(writer, key):
        peers.HEARD.put(writer, key, replace(said, domain=new.domain, key_record=record.signed, written=0))
    for name, pin in PINS.all(writer).items():
        if pin.key == former:
            PINS.put(writer, name, replace(pin, key=key, key_record=record.signed))
    for claim in _claims(former).all(writer):
        _claims(former).put(writer, claim, None)
    return cards.card(writer, key, contact)


def _pair(
    writer: Writer,
    account: Account,
    old: Pair,
    new: Successor,
    offer: PairOffer,
    record: KeyRecord,
    now: float,
) -> None:
    """The first key has no mailbox, so a notice goes at once, which tells the contact of the pair."""
    if pairs.PAIRS.get(writer, offer.id) is None and old.owner == rekeys.owner(account):
        check = phrases.of_key(record.public.identity)
        pair = Pair(record.fingerprint, record.signed, old.seed, offer.key, check, old.made, owner=old.owner)
        own, theirs = ratchet.own_key(int(now) + 1, now), TheirKey(0, offer.rotating, new.domain, now)
        pairs.store(writer, offer.id, Ring(offer.id, pair, [own], [theirs]))
