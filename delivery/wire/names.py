"""What a key server keeps and is asked. No readable name is in any of it."""

import hashlib
from typing import Annotated, Literal

import msgspec

from delivery.wire import proof
from delivery.wire.records import HybridKey, KeyRecord
from delivery.wire.statements import Statement
from storage.errors import Invalid
from storage.keys import fingerprint

TERMS = "/v1/names/terms"
LOOKUP = "/v1/names/lookup"
HISTORY = "/v1/names/history"
FILE = "/v1/names/file"
ORDER = "/v1/names/order"
ADMIT = "/v1/names/admit"

MAX_REQUEST = 16 << 10
MAX_LOOKUP = 64
MAX_VALIDATIONS = 8
MAX_HANDOVERS = 16
MAX_WAIT = 50

RESERVED = ("local", "contact")
EMPTY = hashlib.sha256(b"").digest()

Hash = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]
Serial = Annotated[int, msgspec.Meta(ge=0, lt=10**12)]
Route = Annotated[str, msgspec.Meta(max_length=253, pattern=r"\A(?:[a-z0-9-]+(?:\.[a-z0-9-]+)*)?\Z")]

Claim = Annotated[str, msgspec.Meta(pattern=r"\A[a-z0-9-]{1,16}:[A-Za-z0-9._/@-]{1,253}\Z")]


def part_hash(part: str) -> bytes:
    return hashlib.sha256(part.encode()).digest()


def name_hash(user_hash: bytes, organisation_hash: bytes) -> bytes:
    return hashlib.sha256(user_hash + organisation_hash).digest()


class Membership(msgspec.Struct, frozen=True):
    organisation: Hash  # sha256(org)
    key: Hash  # The organisation's key. Whoever registers that name later has no say over this member.

    @property
    def hash(self) -> bytes:
        """Where the organisation's own record is filed."""
        return name_hash(EMPTY, self.organisation)


class Handover(Statement, frozen=True):
    """Signed by the key that a name has, to give it to `key`."""

    WHAT = "handover"

    server: Route
    hash: Hash
    key: Hash


class NameRecord(Statement, frozen=True):
    """Signed by the key that the name stands for."""

    WHAT = "name record"

    server: Route
    hash: Hash
    serial: Serial
    route: Route  # Empty for a member who follows the organisation.
    proof: proof.Proof
    key_record: bytes = b""  # Lets a sender seal mail while the route is down. An organisation has none.
    member_of: Membership | None = None
    validations: Annotated[tuple[Claim, ...], msgspec.Meta(max_length=MAX_VALIDATIONS)] = ()
    hybrid: HybridKey | None = None
    handovers: Annotated[tuple[bytes, ...], msgspec.Meta(max_length=MAX_HANDOVERS)] = ()  # Oldest first.


class Order(Statement, frozen=True):
    """Signed by a member's organisation; `remove` also by the key on record. An `admit` order is a token."""

    WHAT = "order"

    action: Literal["admit", "route", "remove"]
    server: Route
    hash: Hash
    serial: Serial
    route: Route = ""


class NameState(msgspec.Struct, frozen=True):
    """All that is filed under one hash. A deleted name keeps its serial, so old requests stay dead."""

    serial: Serial = 0
    record: bytes | None = None
    order: bytes | None = None  # The organisation's `route` order, if that is newer than the record.


class Holding(msgspec.Struct, frozen=True):
    """An entry whose signatures and proof have been checked."""

    record: NameRecord
    key: bytes
    serial: int
    route: str
    entry: NameState
    keys: tuple[bytes, ...] = ()  # `key`, and then those that handed the name over, the latest first.


def checked(entry: NameState, server: str, hash: bytes) -> Holding | None:
    """Check all that an entry says of itself. None if nobody holds the name."""
    if entry.record is None:
        return None
    record, key = NameRecord.opened(entry.record)
    if record.hash != hash or record.server != server:
        raise Invalid("the name record is for another name or another key server")
    if not proof.holds(record.proof, hash, key):
        raise Invalid("the proof of work is wrong")
    if not (record.route or record.member_of):
        raise Invalid("the name record has no route")
    if record.key_record:
        KeyRecord.checked(record.key_record, fingerprint(key))
    if record.hybrid:
        record.hybrid.checked(fingerprint(key))
    keys = [key]
    for signed in reversed(record.handovers):
        handover, signer = Handover.opened(signed)
        if handover != Handover(server, hash, keys[-1]):
            raise Invalid("a handover is for another name or key")
        keys.append(signer)
    if entry.order is None:
        return Holding(record, key, record.serial, record.route, entry, tuple(keys))
    order, signer = Order.opened(entry.order)
    if record.member_of is None or signer != record.member_of.key:
        raise Invalid("the route is not signed by the name's organisation")
    if (order.action, order.server, order.hash) != ("route", server, hash) or order.serial <= record.serial:
        raise Invalid("the route order is for another name, or older than the record")
    return Holding(record, key, order.serial, order.route, entry, tuple(keys))


class Terms(msgspec.Struct, frozen=True):
    difficulty: proof.Bits


class Lookup(msgspec.Struct, frozen=True):
    """Answered with one `NameState` for each hash; with `wait`, not before a serial differs from `known`."""

    hashes: Annotated[list[Hash], msgspec.Meta(max_length=MAX_LOOKUP)]
    known: list[Serial] = []
    wait: Annotated[float, msgspec.Meta(ge=0, le=MAX_WAIT)] = 0


class History(msgspec.Struct, frozen=True):
    """Answered with the entries from serial `first` on, oldest first: the last `MAX_LOOKUP` at most."""

    hash: Hash
    first: Serial


class Filing(msgspec.Struct, frozen=True):
    """A registration or an update. Only the record is kept."""

    record: bytes
    user: Hash
    organisation: Hash
    token: bytes | None = None


class Ordering(msgspec.Struct, frozen=True):
    order: bytes
    user: Hash
    organisation: Hash


class Admission(msgspec.Struct, frozen=True):
    """Asks a post office for a member's drop box."""

    record: bytes
    token: bytes  # An `admit` order. A `route` order would not do: anyone can look one up.
    organisation: bytes | None = None  # Its record, which gives the route that the token leaves empty.
