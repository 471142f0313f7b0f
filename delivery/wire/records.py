"""The key record: an encryption key, signed by the identity key that an address is the hash of.

The first release takes no record of over 512 bytes, so a record holds only the hash of the hybrid key.
It also takes only a higher serial, so a record with the last one, which revokes the address, is final there.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Annotated

import msgspec
from nacl.bindings import crypto_scalarmult
from nacl.exceptions import CryptoError

from delivery.wire import hybrid
from delivery.wire.addresses import Tag, box_of, tag
from delivery.wire.statements import Statement
from storage.errors import Invalid, NotFound
from storage.keys import Keys, PublicKeys

MAX_RECORD = 512
_HYBRID_SERIAL, _LAST_SERIAL = 2, (1 << 64) - 1

Key = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]


class WrongKey(Invalid):
    """A record is not that of the address it was supplied for."""


class Revoked(NotFound):
    def __init__(self, remedy: str = "ask its owner for their new one") -> None:
        super().__init__(f"the address has been revoked; {remedy}")


class _Claim(Statement, frozen=True, omit_defaults=True):
    WHAT = "key record"

    encryption: Key
    serial: Annotated[int, msgspec.Meta(ge=0)]
    hybrid: Key | None = None
    successor: Tag | None = None


class KeyRecord(msgspec.Struct, frozen=True):
    """A record whose signature has been checked."""

    public: PublicKeys
    serial: int
    signed: bytes
    hybrid: bytes | None = None  # The hash of the hybrid key, to which mail must then be sealed.
    successor: str | None = None  # In a revocation, the next key's drop box. A thief can name one too.

    @classmethod
    def of(cls, keys: Keys, serial: int = 1) -> "KeyRecord":
        return cls(keys.public, serial, _Claim(keys.public.encryption, serial).signed(keys.identity))

    @classmethod
    def revocation(cls, keys: Keys, successor: PublicKeys) -> "KeyRecord":
        """The first release takes it for a newer record, and so seals to a key that a thief lacks."""
        claim = _Claim(successor.encryption, _LAST_SERIAL, successor=box_of(successor.fingerprint))
        return cls.checked(claim.signed(keys.identity))

    @classmethod
    def checked(cls, signed: bytes, fingerprint: str | None = None) -> "KeyRecord":
        """With `fingerprint`, the record must be that address's."""
        if len(signed) > MAX_RECORD:
            raise Invalid("the key record is too long")
        record = _opened(bytes(signed))
        if fingerprint not in (None, record.fingerprint):
            raise WrongKey("the key does not match the address")
        return record

    @property
    def fingerprint(self) -> str:
        return self.public.fingerprint

    @property
    def revoked(self) -> bool:
        return self.serial == _LAST_SERIAL

    @property
    def box(self) -> str:
        return box_of(self.fingerprint)


@lru_cache(maxsize=1024)  # One message has the same few records checked a dozen times.
def _opened(signed: bytes) -> KeyRecord:
    claim, identity = _Claim.opened(signed)
    try:
        crypto_scalarmult(bytes(range(32)), claim.encryption)
    except CryptoError:
        raise Invalid("the key record holds a key of small order") from None
    return KeyRecord(
        PublicKeys(identity, claim.encryption), claim.serial, signed, claim.hybrid, claim.successor
    )


def revocations(line: Sequence[Keys]) -> list[KeyRecord]:
    """`line` are an account's keys, oldest first. Each but the last is revoked in favour of the next."""
    return [KeyRecord.revocation(old, new.public) for old, new in pairwise(line)]


def forebear(signed: Sequence[bytes], record: KeyRecord) -> str:
    """The first fingerprint in a chain of revocations that ends at `record`. Raises `Invalid`."""
    for one in reversed(signed):
        before = KeyRecord.checked(one)
        if not before.revoked or before.successor != record.box:
            raise Invalid("the revocations do not lead to the key")
        record = before
    return record.fingerprint


def hybrid_seed(keys: Keys) -> bytes:
    return keys.subkey("hybrid key")


class HybridKey(msgspec.Struct, frozen=True):
    """The key with the record that commits to it.

    It travels beside the classical record, in fields that the first release ignores. That release would pass
    the record on without the key, and whoever got it then could not send.
    """

    record: Annotated[bytes, msgspec.Meta(max_length=MAX_RECORD)]
    key: Annotated[bytes, msgspec.Meta(min_length=hybrid.KEY_SIZE, max_length=hybrid.KEY_SIZE)]

    @classmethod
    def of(cls, keys: Keys) -> "HybridKey":
        key = hybrid.public_key(hybrid_seed(keys))
        claim = _Claim(keys.public.encryption, _HYBRID_SERIAL, hybrid.digest(key))
        return cls(claim.signed(keys.identity), key)

    def checked(self, fingerprint: str) -> KeyRecord:
        record = KeyRecord.checked(self.record, fingerprint)
        if record.revoked or record.hybrid != hybrid.digest(self.key):
            raise WrongKey("the post-quantum key does not match its record")
        return record

    def pieces(self, box: str) -> dict[str, bytes]:
        starts = range(0, hybrid.KEY_SIZE, MAX_RECORD)
        return {name: self.key[at : at + MAX_RECORD] for name, at in zip(pieces_of(box), starts, strict=True)}


def pieces_of(box: str) -> list[str]:
    """The key is looked up in pieces that pass for records, so offices of the first release forward them."""
    return [tag("hybrid key", box, str(number)) for number in range(-(-hybrid.KEY_SIZE // MAX_RECORD))]
