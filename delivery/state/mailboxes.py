"""Ordinary addresses, which of them lead to one mailbox, and those of contacts."""

import re
import unicodedata

import msgspec

from delivery.settings import is_plain_address
from delivery.state.table import Table
from delivery.wire.addresses import Address, checked_domain, is_alt
from storage.errors import Invalid

_GMAIL = ("gmail.com", "googlemail.com")
_LONGEST = 254  # RFC 5321, 4.5.3.1.3


def checked_address(text: str) -> str:
    """An ordinary address as a user typed it, with its domain as SMTP needs it."""
    text = text.strip()
    if not (is_plain_address(text) and text.isprintable() and len(text.encode()) <= _LONGEST):
        raise Invalid("an ordinary address has the form name@example.org")
    local, _, domain = text.rpartition("@")
    if is_alt(domain := checked_domain(domain)) or Address.parse(text):
        raise Invalid(f"{text} is a Hashpost address; give the address at a mail provider")
    return f"{local}@{domain}"


def mailbox_of(address: str) -> str:
    """One spelling for each mailbox: without case, quoting and +tag, and at Gmail without dots."""
    local, _, domain = unicodedata.normalize("NFKC", address).strip().lower().rpartition("@")
    if local.startswith('"'):
        local = re.sub(r"\\(.)", r"\1", local[1:-1])
    local = local[:1] + local[1:].partition("+")[0]
    try:
        domain = checked_domain(domain)
    except Invalid:
        return f"{local}@{domain}"
    return f"{local.replace('.', '')}@{_GMAIL[0]}" if domain in _GMAIL else f"{local}@{domain}"


def tagged(address: str) -> tuple[str, str]:
    """The mailbox and the +tag. Two people may share a mailbox, and at some providers a + is no tag."""
    local = unicodedata.normalize("NFKC", address).strip().lower().rpartition("@")[0].strip('"')
    return mailbox_of(address), local[1:].partition("+")[2]


class FormerAddress(msgspec.Struct, frozen=True):
    """Where a contact was invited before. Old mail and address books still lead there."""

    address: str
    made: int
    doubted: bool  # The contact was removed since, perhaps because somebody else had answered there.


class MailRoute(msgspec.Struct, frozen=True):
    """How a contact who was invited by mail is reached."""

    theirs: str
    own: str
    made: int
    limit: int = 0  # On a carrier's size, once their provider has bounced a larger one.
    former: tuple[FormerAddress, ...] = ()

    def after(self, old: "MailRoute", removed: bool) -> "MailRoute":
        """This route in place of `old`, with none of its addresses forgotten."""
        former = (
            FormerAddress(one.address, one.made, one.doubted or removed)
            for one in (*old.former, FormerAddress(old.theirs, old.made, False))
            if tagged(one.address) != tagged(self.theirs)
        )
        return msgspec.structs.replace(self, former=tuple(former))


ROUTES: Table[MailRoute] = Table("mail routes", MailRoute)  # By fingerprint.
