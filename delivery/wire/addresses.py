"""Hash addresses, and the domains of post offices."""

import hashlib
import re
from typing import Annotated
from urllib.parse import urlsplit

import msgspec

from storage.backends.remote import is_loopback
from storage.errors import Invalid
from storage.keys import FINGERPRINT_LENGTH

LOCAL = "local.hashpost.alt"
BY_MAIL = "mail.hashpost.alt"  # In place of an office, for an envelope that goes inside ordinary mail.

_FINGERPRINT = re.compile(rf"[a-z2-7]{{{FINGERPRINT_LENGTH}}}")
_LABEL = r"[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?"
_DOMAIN = re.compile(rf"(?=.{{1,253}}\Z)(?:{_LABEL}\.)*{_LABEL}")

# An opaque name of 160 bits: a drop box or an envelope.
Tag = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{40}\Z")]
Domain = Annotated[str, msgspec.Meta(pattern=rf"\A{_DOMAIN.pattern}\Z")]


def tag(purpose: str, *parts: str) -> str:
    return hashlib.blake2b("\0".join((f"hashpost {purpose} 1", *parts)).encode(), digest_size=20).hexdigest()


def box_of(fingerprint: str) -> str:
    """Drop boxes and queues go by this second hash, so that they hold no address to write to."""
    return tag("drop box", fingerprint)


def checked_domain(text: str) -> str:
    """In lower case, with international names as A-labels."""
    name = text.lower().removesuffix(".")
    if not name.isascii() and len(name) < 256:
        import idna  # Its tables are large, and seldom needed.

        try:
            name = idna.encode(name, uts46=True).decode().removesuffix(".")
        except UnicodeError:
            name = ""
    if not _DOMAIN.fullmatch(name):
        raise Invalid("a domain has letters, digits, hyphens and dots, as in example.org")
    return name


def is_alt(domain: str) -> bool:
    """RFC 9476: such a name is never looked up in DNS."""
    return f".{domain}".endswith(".alt")


def checked_url(url: str) -> str:
    """The base URL of an office, with no slash at its end."""
    try:
        parts = urlsplit(url)
        sound = parts.scheme in ("http", "https") and parts.port != 0 and re.fullmatch(r"[!-~]+", url)
    except ValueError:
        sound = False
    if not sound or not parts.hostname or parts.username is not None or parts.query or parts.fragment:
        raise Invalid("an office's URL has the form https://host or https://host:port")
    if parts.scheme == "http" and not is_loopback(parts.hostname):
        raise Invalid("plain HTTP is accepted on loopback only; use https://")
    return url.rstrip("/")


class Address(msgspec.Struct, frozen=True):
    fingerprint: str
    domain: str

    @classmethod
    def parse(cls, text: str) -> "Address | None":
        """None if `text` is no hash address. A `+tag` is ignored. Other domains under .alt hold names."""
        local, at, domain = text.rpartition("@")
        local = local.partition("+")[0]
        if not (at and local.isascii() and _FINGERPRINT.fullmatch(local.lower())):
            return None
        try:
            domain = checked_domain(domain)
        except Invalid:
            return None
        return cls(local.lower(), domain) if domain == LOCAL or not is_alt(domain) else None

    @property
    def box(self) -> str:
        return box_of(self.fingerprint)

    def __str__(self) -> str:
        return f"{self.fingerprint}@{self.domain}"


def bare_address(text: str) -> str:
    """From one that was copied out of a header or a log, such as `Alice <address>`.

    Whoever wrote the header chose what stands before the brackets, so it never counts.
    """
    copied = re.fullmatch(r".*<([^<>]*)>", text.strip(), re.DOTALL)
    return (copied[1] if copied else text).strip()
