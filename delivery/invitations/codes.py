"""Invitation codes: making, reading and stretching them."""

import hashlib
import secrets
import time
import unicodedata

import msgspec
from argon2.low_level import Type, hash_secret_raw
from nacl.secret import SecretBox
from nacl.signing import SigningKey
from twisted.internet.defer import DeferredLock

from delivery.wire.channels import DAY, Day
from storage.errors import Invalid
from storage.threads import in_thread

_ALPHABET = "0123456789abcdefghjkmnpqrstvwxyz"  # Crockford's base32.
_LOOK_ALIKES = str.maketrans("oil", "011")
_LENGTH = 12  # 60 bits.
MIN_WORDS = 4
MIN_LETTERS = 20
MAX_TYPED = 1000

MEMORY_KIB = 256 << 10
PASSES = 6
_one_at_a_time = DeferredLock()  # Keeps the peak of memory to one stretch.


class Code(msgspec.Struct, frozen=True):
    secret: str  # Without case, spaces or punctuation.
    server: str | None = None  # The rendezvous server, as typed.

    def __repr__(self) -> str:
        return "Code(...)"


def random_code() -> str:
    letters = "".join(secrets.choice(_ALPHABET) for _ in range(_LENGTH))
    return "-".join(letters[start : start + 4] for start in range(0, _LENGTH, 4))


def _words(text: str) -> tuple[list[str], str | None]:
    if len(text) > MAX_TYPED:
        raise Invalid(f"a code or phrase has at most {MAX_TYPED} characters")
    secret, at, server = unicodedata.normalize("NFKC", text).casefold().partition("@")
    spaced = "".join(c if unicodedata.category(c)[0] in "LMN" else " " for c in secret)
    return spaced.split(), server.strip() if at else None


def _long_enough(words: list[str]) -> bool:
    distinct = set(words)
    return len(distinct) >= MIN_WORDS and sum(map(len, distinct)) >= MIN_LETTERS


def read_phrase(text: str) -> Code:
    """A phrase that is about to open a channel."""
    words, server = _words(text)
    if not _long_enough(words):
        raise Invalid(
            f"the phrase is too short: use at least {MIN_WORDS} different words, "
            f"with {MIN_LETTERS} letters in all"
        )
    return Code("".join(words), server)


def read(text: str) -> Code:
    """A random code, or a phrase in any spacing."""
    words, server = _words(text)
    letters = "".join(words)
    if len(letters) >= MIN_LETTERS:
        return Code(letters, server)
    letters = letters.translate(_LOOK_ALIKES)
    if len(letters) != _LENGTH or not set(letters) <= set(_ALPHABET):
        raise Invalid(
            f"the code is wrong: a code is {_LENGTH} letters and digits, and this is too short for a phrase"
        )
    return Code(letters, server)


def derive(secret: bytes, purpose: str) -> bytes:
    return hashlib.blake2b(purpose.encode(), key=secret, digest_size=32, person=b"hashpost invite1").digest()


async def stretched(code: Code, server: str, day: Day) -> bytes:
    """Takes a second or two. A table of guesses is good for one server and one day."""
    date = time.strftime("%Y-%m-%d", time.gmtime(day.number * DAY))
    return await _stretched(code, derive(day.value, f"salt {date} {server}"))


async def salted(code: Code, salt: bytes) -> bytes:
    """For an invitation by mail. A table of guesses is good for that one invitation."""
    return await _stretched(code, derive(salt, "salt by mail"))


async def _stretched(code: Code, salt: bytes) -> bytes:
    async with _one_at_a_time:
        return await in_thread(
            hash_secret_raw, code.secret.encode(), salt, PASSES, MEMORY_KIB, 1, 32, Type.ID
        )


def channel_key(stretched: bytes) -> SigningKey:
    return SigningKey(derive(stretched, "channel"))


def box(stretched: bytes) -> SecretBox:
    return SecretBox(derive(stretched, "box"))
