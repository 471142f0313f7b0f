"""Proof of work over a name's hash and the key that claims it.

A proof of `bits` is sixteen smaller puzzles, which together take 2**bits hashes on average. One big puzzle
would cost the same, but its time would vary widely and there would be no progress to show.
"""

import hashlib
from typing import Annotated

import msgspec

PARTS = 16
MAX_BITS = 32
_PART_BITS = 4

Bits = Annotated[int, msgspec.Meta(ge=0, le=MAX_BITS)]


class Proof(msgspec.Struct, frozen=True):
    bits: Bits
    nonces: tuple[Annotated[int, msgspec.Meta(ge=0)], ...]


def _puzzle(name_hash: bytes, key: bytes, part: int) -> bytes:
    return hashlib.sha256(b"hashpost proof 1" + name_hash + key + bytes([part])).digest()


def _ceiling(bits: int) -> bytes:
    return ((1 << (256 - max(bits - _PART_BITS, 0))) - 1).to_bytes(32)


def search(name_hash: bytes, key: bytes, bits: int, part: int, nonces: range) -> int | None:
    """The first of `nonces` that solves one part."""
    puzzle, ceiling, sha256 = _puzzle(name_hash, key, part), _ceiling(bits), hashlib.sha256
    for nonce in nonces:
        if sha256(puzzle + nonce.to_bytes(8)).digest() <= ceiling:
            return nonce
    return None


def holds(proof: Proof, name_hash: bytes, key: bytes) -> bool:
    return len(proof.nonces) == PARTS and all(
        search(name_hash, key, proof.bits, part, range(nonce, nonce + 1)) is not None
        for part, nonce in enumerate(proof.nonces)
    )
