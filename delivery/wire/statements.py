"""A record together with the key that signed it.

    version (1) | Ed25519 key (32) | signature (64) | msgpack

The signature also covers the record's purpose, so that one kind of statement never passes for another.
"""

from typing import ClassVar, Self

import msgspec
from nacl.exceptions import CryptoError
from nacl.signing import SigningKey, VerifyKey

from storage.errors import Invalid, NewerFormat

VERSION = 1
_KEY, _SIGNATURE, _BODY = slice(1, 33), slice(33, 97), slice(97, None)


class Statement(msgspec.Struct, frozen=True):
    WHAT: ClassVar[str]  # Names the purpose under the signature, and the record in errors.

    def signed(self, key: SigningKey) -> bytes:
        body = msgspec.msgpack.encode(self)
        return bytes([VERSION]) + bytes(key.verify_key) + key.sign(self._covered(body)).signature + body

    @classmethod
    def opened(cls, data: bytes) -> tuple[Self, bytes]:
        """The record and its signer. Whether that key had the right to sign is for the caller to judge."""
        if len(data) <= _BODY.start or data[0] == 0:
            raise Invalid(f"the {cls.WHAT} is malformed")
        if data[0] > VERSION:
            raise NewerFormat(f"the {cls.WHAT}", data[0])
        try:
            VerifyKey(data[_KEY]).verify(cls._covered(data[_BODY]), data[_SIGNATURE])
            return msgspec.msgpack.decode(data[_BODY], type=cls), data[_KEY]
        except CryptoError:
            raise Invalid(f"the {cls.WHAT} has a bad signature") from None
        except (ValueError, RecursionError):
            raise Invalid(f"the {cls.WHAT} is malformed") from None

    @classmethod
    def _covered(cls, body: bytes) -> bytes:
        return f"hashpost {cls.WHAT} {VERSION}\0".encode() + body
