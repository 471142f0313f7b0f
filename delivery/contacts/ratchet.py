"""The keys of one pair of contacts, and the rules by which they rotate. Pure.

Devices merge records by last writer wins, so every key is a record of its own: two devices that rotate at
once make two keys, and neither replaces the other. The marks on a record only ever bring an erasure closer,
so a mark lost to a concurrent write delays it and does no other harm.

A key is announced only once the store has it. It is erased when the contact has used a later key, and the
drop boxes have been seen empty `GRACE` after that, by when nothing sealed to it can still be on its way.
"""

import os

import msgspec
from msgspec.structs import replace
from nacl.exceptions import CryptoError
from nacl.public import PrivateKey, PublicKey, SealedBox
from nacl.signing import SigningKey

from delivery.wire.addresses import Domain
from delivery.wire.names import Hash, Serial
from delivery.wire.statements import Statement
from delivery.wire.versions import unversioned, versioned
from storage.errors import Invalid

VERSION = 1
DAY = 86400
ROTATE_AFTER = DAY
NOTICE_AFTER = 6 * DAY  # How long a new key waits for mail to carry it.
NOTICES_FOR = 60 * DAY  # A contact who has gone silent is not sent notices for ever.
TRUST_FOR = 10 * DAY  # How long a device seals to a key without catching up with the account's other devices.
GRACE = 30 * DAY  # TRUST_FOR, 10 days sealed in an outbox, 5 in a forwarding queue, and 5 for wrong clocks.
MOVE_NOTICES_EVERY = 3600  # Two devices may disagree on the mailbox for good.


class BadLock(Invalid):
    """No later attempt can open it."""


class NoKey(BadLock):
    """It is sealed to a key that this account does not have, as after a restore from a backup."""


class Pair(msgspec.Struct, frozen=True):
    contact: str  # Fingerprint.
    key_record: bytes
    seed: bytes  # Of this side's pair key.
    their_key: bytes
    check: str
    made: int
    confirm: bytes | None = None  # The exchange's third message, until the contact is known to have it.
    closed: float = 0  # When this side stopped sealing mail with the pair.
    they_closed: float = 0
    told_closed: float = 0
    told_hybrid: int = 0  # What `hybrid_news` gave when the contact was last told.
    owner: str = ""  # The account's fingerprint, if it is not its first. A pair of an earlier one is stale.
    waiting: bool = False  # It came of a rekey, and the contact has not confirmed the new key yet.


class OwnKey(msgspec.Struct, frozen=True, tag=True):
    number: int
    secret: bytes
    public: bytes
    made: float
    stored: bool = False
    told: float = 0  # When it was last announced.
    used: float = 0  # When something sealed to it first arrived.
    mailbox: str = ""  # Where the contact was last told to write.
    replaces: bytes = b""  # The lost key that it was made in place of.


class TheirKey(msgspec.Struct, frozen=True, tag=True):
    number: int
    public: bytes
    mailbox: str
    learned: float
    written: int = 0  # The time of the letter that gave the mailbox, by the contact's clock.


def own_key(number: int, now: float, secret: bytes | None = None) -> OwnKey:
    private = PrivateKey(secret or os.urandom(32))
    return OwnKey(number, bytes(private), bytes(private.public_key), now)


def rank(key: OwnKey | TheirKey) -> tuple[int, bytes]:
    return key.number, key.public


class Ring(msgspec.Struct, frozen=True):
    id: str
    pair: Pair
    own: list[OwnKey]  # Oldest first, like `theirs`.
    theirs: list[TheirKey]

    @property
    def announced(self) -> OwnKey:
        return next((key for key in reversed(self.own) if key.stored), self.own[0])

    @property
    def is_open(self) -> bool:
        return not (self.pair.closed or self.pair.they_closed)


class Letter(Statement, frozen=True):
    """Signed by the sender's pair key, and sealed to the recipient's rotating key."""

    WHAT = "pair letter"

    content_key: bytes
    to: Hash
    number: Serial
    rotating: Hash
    mailbox: Domain
    closed: bool
    written: Serial


class Locked(msgspec.Struct, frozen=True):
    """Stands for the content key, inside the part of an envelope that is sealed to the long-term key."""

    pair: str
    to: Hash
    letter: bytes
    confirm: bytes | None = None


def signed_letter(ring: Ring, content_key: bytes, mailbox: str, now: float) -> bytes:
    own, to = ring.announced, ring.theirs[-1].public
    letter = Letter(content_key, to, own.number, own.public, mailbox, not ring.is_open, int(now))
    return letter.signed(SigningKey(ring.pair.seed))


def lock(ring: Ring, content_key: bytes, mailbox: str, now: float) -> bytes:
    to = ring.theirs[-1].public
    try:
        sealed = SealedBox(PublicKey(to)).encrypt(signed_letter(ring, content_key, mailbox, now))
    except CryptoError:
        raise Invalid("the contact's rotating key is not a usable key; invite them again") from None
    return versioned(VERSION, Locked(ring.id, to, sealed, ring.pair.confirm))


def parse(blob: bytes) -> Locked:
    try:
        return unversioned(VERSION, blob, Locked, "an envelope from a contact")
    except Invalid:
        raise BadLock("the envelope's pair keys are malformed") from None


def unlock(pair: Pair, key: OwnKey, locked: Locked) -> Letter:
    try:
        letter, signer = Letter.opened(SealedBox(PrivateKey(key.secret)).decrypt(locked.letter))
    except (CryptoError, Invalid):
        raise BadLock("the envelope does not open with the pair's key") from None
    if signer != pair.their_key or letter.to != key.public:
        raise BadLock("the envelope is not signed by the contact's pair key")
    return letter


def heard(ring: Ring, letter: Letter, now: float) -> Ring:
    """The ring once `letter` has arrived. An old letter never brings an old key or mailbox back."""
    pair = replace(ring.pair, confirm=None, waiting=False)
    if letter.closed and not pair.they_closed:
        pair = replace(pair, they_closed=now)
    own = [replace(key, used=key.used or now) if key.public == letter.to else key for key in ring.own]
    known = ring.theirs[-1]
    newest = max(known, replace(known, number=letter.number, public=letter.rotating, learned=now), key=rank)
    if letter.written >= known.written and (newest is not known or letter.mailbox != known.mailbox):
        newest = replace(newest, mailbox=letter.mailbox, written=letter.written)
    return Ring(ring.id, pair, own, [newest])


def has_news(ring: Ring, mailbox: str) -> bool:
    return not ring.announced.used or ring.announced.mailbox != mailbox


def told(ring: Ring, mailbox: str, now: float) -> Ring:
    """The ring once a letter has left."""
    key = replace(ring.announced, told=now, mailbox=mailbox) if has_news(ring, mailbox) else ring.announced
    own = [key if each == ring.announced else each for each in ring.own]
    return replace(ring, own=own, pair=ring.pair if ring.is_open else replace(ring.pair, told_closed=now))


def rotated(ring: Ring, now: float) -> Ring:
    """With a new key, if the contact has the newest. The first came from the exchange, and goes soonest."""
    newest = ring.own[-1]
    if ring.is_open and newest.used and (newest.number == 0 or now - newest.made >= ROTATE_AFTER):
        return replace(
            ring, own=[*ring.own, replace(own_key(newest.number + 1, now), mailbox=newest.mailbox)]
        )
    return ring


def renewed(ring: Ring, lost: bytes, now: float) -> Ring:
    """With a key that outranks the `lost` one, whose number is unknown: no count keeps up with the clock."""
    if any(key.replaces == lost for key in ring.own):
        return ring
    key = own_key(max(int(now), ring.own[-1].number + 1), now)
    return replace(ring, own=[*ring.own, replace(key, mailbox=ring.own[-1].mailbox, replaces=lost)])


def pruned(ring: Ring, drained: float) -> Ring | None:
    """Without the keys that no mail can need, given when the drop boxes were last seen empty."""
    if ring.pair.waiting and ring.pair.closed and ring.pair.closed + GRACE <= drained:
        return None
    if ring.pair.they_closed and ring.pair.they_closed + GRACE <= drained:
        return None
    settled = [index for index, key in enumerate(ring.own) if key.used and key.used + GRACE <= drained]
    return replace(ring, own=ring.own[max(settled, default=0) :])


def owes_notice(ring: Ring, mailbox: str, now: float, since: float = 0) -> bool:
    """Whether to send an envelope with no mail in it, because no mail has carried the news.

    `since` is when this device came to have `mailbox`.
    """
    pair, key = ring.pair, ring.announced
    if not ring.is_open:
        if not pair.told_closed:
            return True
        return not pair.they_closed and pair.told_closed + NOTICE_AFTER <= now < pair.closed + NOTICES_FOR
    if key.mailbox != mailbox and (key.told < since or key.told + MOVE_NOTICES_EVERY <= now):
        return True
    if key.used:
        return False
    if key.replaces and not key.told:
        return True
    if not key.told:  # A's first notice also completes the exchange for a B who found the channel expired.
        return key.made + (DAY if pair.confirm else NOTICE_AFTER) <= now
    return key.told + NOTICE_AFTER <= now < max(key.made, ring.theirs[-1].learned) + NOTICES_FOR


def abandoned(pair: Pair, now: float) -> Pair:
    """Closed without a word to the other side. Its keys still open what is on its way."""
    return replace(
        pair,
        closed=pair.closed or now,
        they_closed=pair.they_closed or now,
        told_closed=pair.told_closed or now,
    )


def hybrid_news(offered: bool, theirs_known: bool) -> int:
    """A contact is told of our hybrid key at once, and again when theirs shows that they can read it."""
    return 1 + theirs_known if offered else 0
