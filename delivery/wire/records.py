"""The key record: an encryption key, signed by the identity key that an address is the hash of."""

from typing import Annotated

import msgspec
from nacl.bindings import crypto_scalarmult
from nacl.exceptions import CryptoError

from delivery.wire.addresses import box_of
from delivery.wire.statements import Statement
from storage.errors import Invalid
from storage.keys import Keys, PublicKeys

MAX_RECORD = 512

Key = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]


class WrongKey(Invalid):
    """A record is not that of the address it was supplied for."""


class _Claim(Statement, frozen=True):
    WHAT = "key record"

    encryption: Key
    serial: Annotated[int, msgspec.Meta(ge=0)]


class KeyRecord(msgspec.Struct, frozen=True):
    """A record whose signature has been checked."""

    public: PublicKeys
    serial: int
    signed: bytes

    @classmethod
    def of(cls, keys: Keys, serial: int = 1) -> "KeyRecord":
        return cls(keys.public, serial, _Claim(keys.public.encryption, serial).signed(keys.identity))

    @classmethod
    def checked(cls, signed: bytes, fingerprint: str | None = None) -> "KeyRecord":
        """With `fingerprint`, the record must be that address's."""
        if len(signed) > MAX_RECORD:
            raise Invalid("the key record is too long")
        claim, identity = _Claim.opened(signed)
        try:
            crypto_scalarmult(bytes(range(32)), claim.encryption)
        except CryptoError:
            raise Invalid("the key record holds a key of small order") from None
        record = cls(PublicKeys(identity, claim.encryption), claim.serial, signed)
        if fingerprint not in (None, record.fingerprint):
            raise WrongKey("the key does not match the address")
        return record

    @property
    def fingerprint(self) -> str:
        return self.public.fingerprint

    @property
    def box(self) -> str:
        return box_of(self.fingerprint)
