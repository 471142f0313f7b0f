"""Account names, and the spaces of a store that they stand for."""

import hashlib
import unicodedata

from storage.errors import Invalid
from storage.limits import MAX_ACCOUNT_NAME


def normalise(name: str) -> str:
    return unicodedata.normalize("NFC", name.lower())


def checked(name: str) -> str:
    """The name of a new account, as it is kept."""
    name = normalise(name)
    plain = all(unicodedata.category(c)[0] in "LMN" or c in "._-+" for c in name)
    if not (plain and name[:1].isalnum() and len(name) <= MAX_ACCOUNT_NAME):
        raise Invalid(
            f"an account name has 1 to {MAX_ACCOUNT_NAME} letters, digits and . _ - +, "
            "and starts with a letter or digit"
        )
    return name


def space_of(name: str) -> str:
    text = normalise(name).encode(errors="replace")
    return hashlib.blake2b(text, digest_size=16, person=b"hashpost space 1").hexdigest()
