"""An account's keys, and the subkeys that come from its master key."""

import base64
import hashlib
import os

import msgspec
from nacl.public import PrivateKey
from nacl.signing import SigningKey

FINGERPRINT_LENGTH = 26


def fingerprint(identity: bytes) -> str:
    """The local part of a hash address: 130 bits of BLAKE2b over the identity key, in base32."""
    digest = hashlib.blake2b(identity, digest_size=32, person=b"hashpost addr 1").digest()
    return base64.b32encode(digest)[:FINGERPRINT_LENGTH].decode().lower()


class PublicKeys(msgspec.Struct, frozen=True):
    identity: bytes  # Ed25519
    encryption: bytes  # Curve25519

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.identity)


class Keys(msgspec.Struct, frozen=True):
    master: bytes
    identity_seed: bytes
    encryption_secret: bytes

    @classmethod
    def generate(cls) -> "Keys":
        return cls(os.urandom(32), os.urandom(32), os.urandom(32))

    @property
    def identity(self) -> SigningKey:
        return SigningKey(self.identity_seed)

    @property
    def encryption(self) -> PrivateKey:
        return PrivateKey(self.encryption_secret)

    @property
    def public(self) -> PublicKeys:
        return PublicKeys(bytes(self.identity.verify_key), bytes(self.encryption.public_key))

    def subkey(self, purpose: str) -> bytes:
        """A 32-byte key that serves `purpose` alone."""
        return hashlib.blake2b(
            purpose.encode(), key=self.master, digest_size=32, person=b"hashpost key 1"
        ).digest()

    def __repr__(self) -> str:
        return "Keys(...)"
