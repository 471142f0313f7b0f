"""Telling Hashpost's addresses, and what might be meant or taken for one, from ordinary addresses."""

import re
import unicodedata
from contextlib import suppress
from functools import lru_cache

from delivery.addressing.likeness import seen, slips
from delivery.names.spelling import SUFFIX
from delivery.wire.addresses import Address, checked_domain, is_alt
from delivery.wire.names import RESERVED
from storage.errors import Invalid

# Stands for somebody who cannot be named. Every release refuses it, and none gives it to a relay.
NOBODY = f"unknown@contact.invalid.{SUFFIX}"

_OURS, _ALT = SUFFIX.split(".")
_DOMAIN = re.compile(r"@ ?([\w.-]{1,253})")
_LOCAL_PART = re.compile(r"[\w.+%=-]*")


def canonical(typed: str) -> str:
    """Without the quoting, width and case that would hide what kind of address it is."""
    local, at, domain = unicodedata.normalize("NFKC", typed).rpartition("@")
    if not (at and local):
        raise Invalid("an address has the form name@domain")
    if local.startswith('"'):
        local = re.sub(r"\\(.)", r"\1", local[1:-1])
    return f"{local.strip().lower()}@{checked_domain(domain)}"


def _shown(label: str) -> str:
    with suppress(UnicodeError):
        if label.startswith("xn--"):
            return seen(label[4:].encode().decode("punycode"))
    return label


@lru_cache(256)
def is_near_miss(domain: str) -> bool:
    """Whether `domain` is ours but for a slip. Real domains are close too, such as washpost.com."""
    labels = [_shown(label) for label in domain.split(".")]
    *_, before, name, last = "", "", *labels
    return (
        f".{SUFFIX}." in f".{'.'.join(labels)}."
        or (slips(last, _ALT) <= 1 and slips(name, _OURS) + slips(last, _ALT) <= 2)
        or slips(last, _OURS + _ALT) <= 1
        or last == _OURS
        or domain in RESERVED
        or (before in RESERVED and slips(name, _OURS) <= 1)
        or any(slips(f"{name}.{last}", f"{prefix}.{SUFFIX}") <= 2 for prefix in RESERVED)
    )


def is_hashpost(address: str) -> bool:
    """Whether mail to this canonical address is sealed or refused, and never goes in clear."""
    domain = address.rpartition("@")[2]
    return is_alt(domain) or Address.parse(address) is not None or is_near_miss(domain)


def mentioned(text: str) -> list[str]:
    """What a reader would take for Hashpost addresses in a display name or a comment."""
    text, found = seen(text), []
    for domain in _DOMAIN.finditer(text):
        before = text[max(domain.start() - 100, 0) : domain.start()].rstrip(' "')
        local = _LOCAL_PART.match(before[::-1])
        found.append(f"{local[0][::-1] if local else ''}@{domain[1].rstrip('.')}")
    return [address for address in found if is_hashpost(address)]


def key_of(address: str) -> str | None:
    """The fingerprint in a hash address."""
    return parsed.fingerprint if (parsed := Address.parse(address)) else None
