"""What an address typed in To: means. What might be meant as a Hashpost address is never ordinary."""

import enum
import re
import unicodedata
from collections.abc import Collection

import msgspec

from delivery.wire.addresses import LOCAL, Address, checked_domain, is_alt
from delivery.wire.records import KeyRecord
from storage.errors import Invalid, NotFound
from storage.keys import FINGERPRINT_LENGTH

_SLIP = 3  # Characters lost or doubled in copying.
_NEARLY_A_HASH = re.compile(rf"[a-z0-9]{{{FINGERPRINT_LENGTH - _SLIP},{FINGERPRINT_LENGTH + _SLIP}}}")
_MISTYPED_SUFFIX = re.compile(r"(?:^|\.)hashpost\.alt\.")


class Kind(enum.Enum):
    NAME = enum.auto()  # Or a contact.
    ORDINARY = enum.auto()


class Recipient(msgspec.Struct, frozen=True):
    """Ordinary mail has neither address nor record."""

    typed: str
    address: Address | None = None
    record: KeyRecord | None = None


def canonical(typed: str) -> str:
    """Without the quoting, width and case that would hide what kind of address it is."""
    local, at, domain = unicodedata.normalize("NFKC", typed).rpartition("@")
    if not (at and local):
        raise Invalid("an address has the form name@domain")
    if local.startswith('"'):
        local = re.sub(r"\\(.)", r"\1", local[1:-1])
    return f"{local.strip().lower()}@{checked_domain(domain)}"


def classify(address: str, offices: Collection[str]) -> Address | Kind:
    """`address` is canonical. `offices` are the domains known to have a post office."""
    local, _, domain = address.rpartition("@")
    if domain != LOCAL and is_alt(domain):
        if f".{domain}".endswith(".hashpost.alt"):
            return Kind.NAME
        raise NotFound("the only addresses under .alt are those that end in hashpost.alt")
    if parsed := Address.parse(address):
        return parsed
    if domain == LOCAL or (domain in offices and _NEARLY_A_HASH.fullmatch(local.partition("+")[0])):
        raise NotFound(f"a hash address has {FINGERPRINT_LENGTH} characters, a to z and 2 to 7, before the @")
    if _MISTYPED_SUFFIX.search(domain):
        raise NotFound("nothing follows hashpost.alt in an address")
    return Kind.ORDINARY
