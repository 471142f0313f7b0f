"""Petmail's exchange, as a pure function of one side's secrets and what the channel holds.

    1. A to B   Offer     A's ephemeral key, and a commitment to the keys that A will show
    2. B to A   Answer    B's ephemeral key, and B's introduction boxed between the two ephemeral keys
    3. A to B   Confirm   A's introduction, boxed likewise
    4. B destroys the channel

Each side may add an ephemeral hybrid key. If both do, each boxed introduction is sealed to the other's, and
holds its writer's long-term hybrid key.

Nobody is A or B beforehand: A is whoever's offer came first. All that a side sends follows from one seed, so
any of its devices can take the next step at any time, and knows what the others have sent.
"""

import hashlib
from typing import Annotated, TypeVar

import msgspec
from msgspec.structs import replace
from nacl.exceptions import CryptoError
from nacl.public import Box, PrivateKey, PublicKey
from nacl.signing import SigningKey

from delivery.contacts import phrases
from delivery.invitations import codes
from delivery.wire import hybrid
from delivery.wire.addresses import Domain
from delivery.wire.envelope import About
from delivery.wire.names import Hash
from delivery.wire.records import KeyRecord
from delivery.wire.statements import Statement
from storage.errors import Invalid, NewerFormat
from storage.keys import fingerprint

VERSION = 1
_PURPOSE = "introduction 1"
T = TypeVar("T")


class Spoiled(Invalid):
    """The channel holds something that no honest side would have written."""


class Offer(msgspec.Struct, frozen=True, tag=True, omit_defaults=True):
    ephemeral: Hash
    # Without this, someone in the middle could try keys until the two check phrases agreed.
    commitment: Hash
    time: Annotated[int, msgspec.Meta(ge=0, lt=1 << 35)]  # Both sides order their pairs by it.
    hybrid: bytes = b""


class Answer(msgspec.Struct, frozen=True, tag=True, omit_defaults=True):
    ephemeral: Hash
    introduction: bytes
    hybrid: bytes = b""  # Only if the offer has one.


class Confirm(msgspec.Struct, frozen=True, tag=True, omit_defaults=True):
    introduction: bytes
    sealed: bool = False  # Whether the answer had a hybrid key.


class Ephemerals(Statement, frozen=True):
    """Signed by the pair key."""

    WHAT = "pair of ephemeral keys"
    mine: Hash
    yours: Hash
    # The hash of the hybrid keys as the signer saw them, so that nobody in the middle can take them out.
    hybrids: Hash | None = None


class Transport(Statement, frozen=True):
    """Signed by the pair key."""

    WHAT = "transport record"
    key_record: bytes  # The long-term keys.
    rotating: Hash
    mailbox: Domain
    about: About | None = None


class Endorsement(Statement, frozen=True):
    """Signed by the identity key, so that nobody can introduce themselves with another's address."""

    WHAT = "endorsement of a pair key"
    pair_key: Hash


class Introduction(msgspec.Struct, frozen=True):
    ephemerals: bytes
    transport: bytes
    endorsement: bytes


class Side(msgspec.Struct, frozen=True):
    stretched: bytes
    seed: bytes
    identity: SigningKey
    key_record: bytes
    mailbox: str
    time: int
    about: About | None = None

    @property
    def ephemeral(self) -> PrivateKey:
        return PrivateKey(codes.derive(self.seed, "ephemeral"))

    @property
    def pair_key(self) -> SigningKey:
        return SigningKey(codes.derive(self.seed, "pair key"))

    @property
    def rotating(self) -> PrivateKey:
        return PrivateKey(codes.derive(self.seed, "first rotating key"))

    @property
    def hybrid_seed(self) -> bytes:
        return codes.derive(self.seed, "ephemeral hybrid key")

    @property
    def offers_hybrid(self) -> bool:
        return bool(self.about and self.about.hybrid)

    @property
    def commitment(self) -> bytes:
        return _commitment(bytes(self.pair_key.verify_key), bytes(self.identity.verify_key))


class Peer(msgspec.Struct, frozen=True):
    pair: str  # The same on both sides, as are `check` and `time`.
    check: str
    time: int
    identity: bytes
    pair_key: bytes
    transport: Transport


class Post(msgspec.Struct, frozen=True):
    number: int
    message: bytes


class Wait(msgspec.Struct, frozen=True):
    pass


class Taken(msgspec.Struct, frozen=True):
    """Two others are using the code."""


class Met(msgspec.Struct, frozen=True):
    peer: Peer
    confirm: bytes | None  # For A to post. B destroys the channel instead.


def step(side: Side, messages: list[bytes]) -> Post | Wait | Taken | Met:
    mine = bytes(side.ephemeral.public_key)
    if not messages:
        return Post(
            1, _seal(side, Offer(mine, side.commitment, side.time, _hybrid(side, side.offers_hybrid)))
        )
    offer = _open(side, messages[0], Offer)
    if len(messages) == 1:
        if offer.ephemeral == mine:
            return Wait()
        own = _hybrid(side, side.offers_hybrid and bool(offer.hybrid))
        introduction = _introduce(side, offer.ephemeral, offer.hybrid + own, own and offer.hybrid)
        return Post(2, _seal(side, Answer(mine, introduction, own)))
    answer = _open(side, messages[1], Answer)
    if offer.ephemeral == mine:
        if offer.hybrid not in (b"", _hybrid(side, True)):
            raise Spoiled("the offer has been given another key")
        both, sealed = offer.hybrid + answer.hybrid, bool(answer.hybrid)
        peer = _meet(side, offer, answer.ephemeral, answer.introduction, both, sealed)
        introduction = _introduce(side, answer.ephemeral, both, answer.hybrid)
        return Met(peer, _seal(side, Confirm(introduction, sealed)))
    if answer.ephemeral != mine:
        return Taken()
    return Wait() if len(messages) == 2 else Met(confirmed(side, messages[0], messages[2]), None)


def confirmed(side: Side, first: bytes, third: bytes) -> Peer:
    """B's last step."""
    offer, confirm = _open(side, first, Offer), _open(side, third, Confirm)
    both = offer.hybrid + _hybrid(side, confirm.sealed)
    peer = _meet(side, offer, offer.ephemeral, confirm.introduction, both, confirm.sealed)
    if _commitment(peer.pair_key, peer.identity) != offer.commitment:
        raise Spoiled("the other side showed other keys than it had promised")
    return peer


def offered(side: Side, first: bytes) -> bool:
    """Whether this side is A."""
    return _open(side, first, Offer).ephemeral == bytes(side.ephemeral.public_key)


def _seal(side: Side, message: Offer | Answer | Confirm) -> bytes:
    return bytes([VERSION]) + codes.box(side.stretched).encrypt(msgspec.msgpack.encode(message))


def _open(side: Side, message: bytes, kind: type[T]) -> T:
    if message and message[0] > VERSION:
        raise NewerFormat("the invitation", message[0])
    try:
        return msgspec.msgpack.decode(codes.box(side.stretched).decrypt(message[1:]), type=kind)
    except (CryptoError, ValueError, RecursionError):
        raise Spoiled("a message in the channel is altered or out of place") from None


def _commitment(pair_key: bytes, identity: bytes) -> bytes:
    return codes.derive(pair_key + identity, "commitment")


def _between(side: Side, theirs: bytes) -> Box:
    try:
        return Box(side.ephemeral, PublicKey(theirs))
    except CryptoError:
        raise Spoiled("the other side's ephemeral key is not a usable key") from None


def _hybrid(side: Side, wanted: bool) -> bytes:
    return hybrid.public_key(side.hybrid_seed) if wanted else b""


def _introduce(side: Side, theirs: bytes, hybrids: bytes, seal_to: bytes) -> bytes:
    # The first release would take no message that is long enough for the long-term hybrid key.
    about = side.about if seal_to or not side.about else replace(side.about, hybrid=None)
    introduction = Introduction(
        Ephemerals(bytes(side.ephemeral.public_key), theirs, hybrid.digest(hybrids)).signed(side.pair_key),
        Transport(side.key_record, bytes(side.rotating.public_key), side.mailbox, about).signed(
            side.pair_key
        ),
        Endorsement(bytes(side.pair_key.verify_key)).signed(side.identity),
    )
    boxed = bytes(_between(side, theirs).encrypt(msgspec.msgpack.encode(introduction)))
    try:
        return hybrid.encrypt(seal_to, _PURPOSE, boxed) if seal_to else boxed
    except Invalid:
        raise Spoiled("the other side's ephemeral key is not a usable key") from None


def _meet(side: Side, offer: Offer, theirs: bytes, boxed: bytes, hybrids: bytes, sealed: bool) -> Peer:
    mine = bytes(side.ephemeral.public_key)
    try:
        boxed = hybrid.decrypt(side.hybrid_seed, _PURPOSE, boxed) if sealed else boxed
        introduction = msgspec.msgpack.decode(_between(side, theirs).decrypt(boxed), type=Introduction)
        ephemerals, pair_key = Ephemerals.opened(introduction.ephemerals)
        transport, transport_signer = Transport.opened(introduction.transport)
        endorsement, identity = Endorsement.opened(introduction.endorsement)
        KeyRecord.checked(transport.key_record, fingerprint(identity))
    except (CryptoError, ValueError, RecursionError, Invalid):
        raise Spoiled("the other side's introduction is altered or badly signed") from None
    if ephemerals not in (Ephemerals(theirs, mine), Ephemerals(theirs, mine, hybrid.digest(hybrids))):
        raise Spoiled("the other side's introduction belongs to another exchange")
    if not pair_key == transport_signer == endorsement.pair_key:
        raise Spoiled("the other side's introduction is signed by keys that do not belong together")
    if identity == bytes(side.identity.verify_key):
        raise Spoiled("both ends of the invitation are this account")
    # A's pair key stays hidden until B has answered, so neither side can steer the phrase.
    own_keys = bytes(side.pair_key.verify_key) + bytes(side.identity.verify_key)
    both = sorted([mine + own_keys, theirs + pair_key + identity])
    digest = hashlib.blake2b(b"".join(both), digest_size=32, person=b"hashpost check 1").digest()
    check = phrases.spelled(digest[:5])
    return Peer(digest[16:].hex(), check, offer.time, identity, pair_key, transport)
