"""What one daemon tells another in an envelope of the kind `notice`, and the forwarding record."""

from typing import Annotated

import msgspec

from delivery.wire.addresses import Address, Domain, Tag, is_alt
from delivery.wire.envelope import Count
from delivery.wire.statements import Statement
from storage.errors import Invalid
from storage.keys import fingerprint

MAX_HOMES = 32
MAX_RECEIPTS = 1000
MAX_NOTICE = 128 << 10


class Move(Statement, frozen=True):
    """Signed by the identity key. Of two, the one with the later time holds."""

    WHAT = "forwarding record"

    home: Domain
    earlier: Annotated[list[Domain], msgspec.Meta(max_length=MAX_HOMES)]
    time: Count

    @classmethod
    def checked(cls, signed: bytes, owner: str) -> "Move":
        """`owner` is the fingerprint whose record it must be."""
        move, signer = cls.opened(signed)
        if fingerprint(signer) != owner:
            raise Invalid("the forwarding record is signed by another key")
        if move.home in move.earlier or any(map(is_alt, [move.home, *move.earlier])):
            raise Invalid("the forwarding record leads to no other post office")
        return move

    def follow(self, address: Address) -> Address:
        return Address(address.fingerprint, self.home) if address.domain in self.earlier else address


class Unopened(msgspec.Struct, frozen=True):
    """An envelope was locked to a key that its recipient does not have."""

    id: Tag | None  # None if it held no mail.
    attempt: Count
    written: Count
    pair: str
    letter: bytes | None  # With a new key, and signed by the pair key. None if the whole pair is lost.


class Notice(msgspec.Struct, frozen=True, omit_defaults=True):
    received: Annotated[list[Tag], msgspec.Meta(max_length=MAX_RECEIPTS)] = []  # Ids from labels.
    unopened: Unopened | None = None
    move: bytes | None = None
