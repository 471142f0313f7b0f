"""Sealing that outlasts a quantum computer: HPKE (RFC 9180) with the hybrid of ML-KEM-768 and X25519."""

import hashlib

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric import mlkem, x25519

from storage.errors import Invalid

KEY_SIZE = 1216
_MLKEM = KEY_SIZE - 32
_SUITE = hpke.Suite(hpke.KEM.MLKEM768_X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)


def _halves(seed: bytes) -> tuple[mlkem.MLKEM768PrivateKey, x25519.X25519PrivateKey]:
    """The KEM's private key is a seed of 32 bytes, which it expands so (draft-connolly-cfrg-xwing-kem)."""
    expanded = hashlib.shake_256(seed).digest(96)
    return (
        mlkem.MLKEM768PrivateKey.from_seed_bytes(expanded[:64]),
        x25519.X25519PrivateKey.from_private_bytes(expanded[64:]),
    )


def public_key(seed: bytes) -> bytes:
    return b"".join(half.public_key().public_bytes_raw() for half in _halves(seed))


def digest(key: bytes) -> bytes:
    return hashlib.blake2b(key, digest_size=32, person=b"hashpost hybrid1").digest()


def _info(purpose: str) -> bytes:
    return f"hashpost {purpose}".encode()


def encrypt(key: bytes, purpose: str, data: bytes) -> bytes:
    try:
        public = hpke.MLKEM768X25519PublicKey(
            mlkem.MLKEM768PublicKey.from_public_bytes(key[:_MLKEM]),
            x25519.X25519PublicKey.from_public_bytes(key[_MLKEM:]),
        )
        return _SUITE.encrypt(data, public, _info(purpose))
    except ValueError:
        raise Invalid("the post-quantum key is not a usable key") from None


def decrypt(seed: bytes, purpose: str, sealed: bytes) -> bytes:
    try:
        return _SUITE.decrypt(sealed, hpke.MLKEM768X25519PrivateKey(*_halves(seed)), _info(purpose))
    except (InvalidTag, ValueError):
        raise Invalid("it is altered, or sealed to another key") from None
