"""Names as people type them."""

import re

import msgspec

from delivery.wire.addresses import checked_domain, is_alt
from delivery.wire.names import RESERVED, name_hash, part_hash
from storage.errors import Invalid

SUFFIX = "hashpost.alt"
CONTACTS = f"contact.{SUFFIX}"

# ASCII alone: it passes through every mail client, and has few look-alikes.
_USER = re.compile(r"(?=.{1,64}\Z)[a-z0-9]+(?:[._+-][a-z0-9]+)*")
_ORGANISATION = re.compile(r"(?=.{1,63}\Z)[a-z0-9]+(?:-+[a-z0-9]+)*")


class Name(msgspec.Struct, frozen=True):
    """A person, a member of an organisation or, with no user, the organisation itself."""

    user: str
    organisation: str = ""
    server: str = ""  # The key server, if the address names one. Otherwise it is the account's own.

    def at(self, server: str) -> "Name":
        return Name(self.user, self.organisation, server)

    @property
    def hash(self) -> bytes:
        return name_hash(part_hash(self.user), part_hash(self.organisation))

    @property
    def parent(self) -> "Name":
        return Name("", self.organisation, self.server)

    @property
    def is_member(self) -> bool:
        return bool(self.user and self.organisation)

    def __str__(self) -> str:
        if not self.user:
            return f"{self.organisation} at {self.server}" if self.server else self.organisation
        if self.server:
            return f"{self.user}{'%' if self.organisation else ''}{self.organisation}@{self.server}.{SUFFIX}"
        return f"{self.user}@{self.organisation}.{SUFFIX}" if self.organisation else f"{self.user}@{SUFFIX}"


def _local_part(text: str, what: str) -> str:
    if not (text.isascii() and _USER.fullmatch(text.lower())):
        raise Invalid(f"{what} has 1 to 64 letters (a to z) and digits, with single . _ + or - between them")
    return text.lower()


def organisation(text: str) -> Name:
    """From `acme` or `acme.hashpost.alt`."""
    label = text.lower().removesuffix(f".{SUFFIX}")
    if not (text.isascii() and _ORGANISATION.fullmatch(label)):
        raise Invalid("an organisation's name has 1 to 63 letters (a to z) and digits, with - between them")
    if label in RESERVED:
        raise Invalid(f"the organisation name '{label}' is reserved")
    return Name("", label)


def person(text: str) -> Name:
    """From `john`, `john@acme`, or the whole address."""
    user, at, domain = text.partition("@")
    plain = not at or domain.lower() == SUFFIX
    return Name(_local_part(user, "a name"), "" if plain else organisation(domain).organisation)


def anywhere(text: str) -> Name:
    """As `person`, or with a key server: `john@example.org.hashpost.alt` or `john%acme@example.org…`."""
    local, _, domain = text.lower().partition("@")
    server = domain.removesuffix(f".{SUFFIX}")
    if server == domain or "." not in server:  # An organisation's name has no dot.
        return person(text)
    if is_alt(server) or server.endswith(".invalid"):
        raise Invalid("this address stands for somebody whom the sender could not name")
    return person(local.replace("%", "@")).at(checked_domain(server))


def at_server(name: Name, server: str) -> str | None:
    """The address that means `name` at that key server to everybody, if the server's domain allows one."""
    return str(name.at(server)) if "." in server else None


def member(organisation_text: str, user: str) -> Name:
    return Name(_local_part(user, "a member's name"), organisation(organisation_text).organisation)


def pet_name(text: str) -> str:
    """From `bob` or `bob@contact.hashpost.alt`."""
    return _local_part(text.rpartition("@")[0] if is_pet(text) else text, "a contact's name")


def is_pet(address: str) -> bool:
    return address.lower().endswith(f"@{CONTACTS}")


def is_name(address: str) -> bool:
    """Whether only a key server can say what `address` means."""
    domain = address.rpartition("@")[2].lower()
    return f".{domain}".endswith(f".{SUFFIX}") and domain.removesuffix(f".{SUFFIX}") not in RESERVED
