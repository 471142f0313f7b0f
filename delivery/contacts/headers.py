"""Pet names in outgoing headers.

`bob@contact.hashpost.alt` means nothing to the recipient, or worse, means their own Bob when they reply to
all. So it is replaced on submission, as RFC 6409, 8.7 allows for aliases.
"""

import re
from collections.abc import Callable
from functools import cache

from delivery.contacts import cards
from delivery.headers import without_bcc
from delivery.names.spelling import CONTACTS
from storage.account import Account
from storage.mime.headers import fields, header_end
from storage.threads import in_thread

_FIELDS = {"to", "cc", "reply-to", "mail-followup-to", "mail-reply-to", "resent-to", "resent-cc"}
_ATOM = rb"[^\s<>()\[\],;:\\\"@]"
_PET = re.compile(
    rb"(?<!%s)(\"?)(%s++)\1@%s(?![\w.-])" % (_ATOM, _ATOM, re.escape(CONTACTS.encode())), re.IGNORECASE
)


async def outgoing(account: Account, header: bytes) -> bytes:
    """A header as its recipients get it."""

    @cache
    def addresses() -> dict[str, str | None]:
        found: dict[str, str | None] = {}
        for card in account.peek(cards.listed):
            found[card.name] = None if card.name in found else card.registered_name or card.hash_address
        return found

    return without_pet_names(await in_thread(without_bcc, header), lambda name: addresses().get(name))


def without_pet_names(message: bytes, address_of: Callable[[str], str | None]) -> bytes:
    """`message` itself if it has none. A pet name that is nobody's is made undeliverable."""

    def public(found: re.Match[bytes]) -> bytes:
        address = address_of(found[2].decode("latin-1").lower())
        return address.encode() if address else found[2] + b"@contact.invalid"

    header = message[: header_end(message)]
    pieces: list[bytes | memoryview] = []
    done = 0
    for field in fields(header):
        if field.name in _FIELDS:
            text, count = _PET.subn(public, header[field.start : field.end])
            if count:
                pieces += [header[done : field.start], text]
                done = field.end
    return b"".join([*pieces, memoryview(message)[done:]]) if pieces else message
