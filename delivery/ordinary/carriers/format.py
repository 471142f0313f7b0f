"""A carrier as a message. All of it is pure.

Its load is text between two marks, in an attachment of plain ASCII. That outlasts another transfer encoding
or character set, new line breaks, footers, and being wrapped in another message.
"""

import base64
import binascii
import email
import hashlib
import re
from email.message import Message
from email.utils import formatdate
from itertools import chain
from typing import Annotated

import msgspec

from delivery.wire.channels import Posting
from delivery.wire.envelope import MAX_ENVELOPE
from delivery.wire.versions import unversioned, versioned
from storage.errors import Invalid
from storage.mime.charsets import decode_words
from storage.mime.headers import fields

VERSION = 1
SUBJECT = "Sealed mail for Hashpost"
LINE = "This is sealed mail. Leave it here, and Hashpost will open it and then remove it."
LARGEST = 5_000_000  # Half of the smallest limit in common use, which is Postfix's default.
SMALLEST = 20_000
TOO_LARGE = ("5.3.4", "5.2.3")  # RFC 3463

_BEGIN, _END = b"-----BEGIN HASHPOST CARRIER-----", b"-----END HASHPOST CARRIER-----"
_CHECK = 16
_FRAME = 2000  # The header, the one line, and the fields of a `Part`.
_ANSWER = re.compile(r"\b(re|fwd?|aw|wg|sv|tr) ?:", re.IGNORECASE)
_OWN_ID = re.compile(rb"([0-9a-f]{40})\.[0-9a-f]+\.hashpost@")


class Part(msgspec.Struct, frozen=True, tag=True):
    """Parts go by their place and not by a number, so those of two differently split tries fit together."""

    digest: Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]  # SHA-256 of the whole envelope.
    size: Annotated[int, msgspec.Meta(ge=1, le=MAX_ENVELOPE)]
    start: Annotated[int, msgspec.Meta(ge=0)]
    data: Annotated[bytes, msgspec.Meta(min_length=1)]

    def __post_init__(self) -> None:
        if self.start + len(self.data) > self.size:
            raise ValueError("the part ends after its envelope")


Load = Part | Posting


def room(limit: int) -> int:
    """The bytes of an envelope that fit a message of `limit` bytes, with a tenth left for what is added."""
    return max((limit * 9 // 10 - _FRAME) * 57 // 78, 1000)


def written(load: Load, sender: str, to: str, name: str, now: float) -> bytes:
    """`name` is the same in all carriers of one envelope, and is what a bounce is known by."""
    data = versioned(VERSION, load)
    check = hashlib.blake2b(data, digest_size=_CHECK).digest()
    # Some providers drop a message whose Message-ID they have seen, even if that one is deleted.
    unique = hashlib.blake2b(check + repr(now).encode(), digest_size=8).hexdigest()
    text = f"""\
From: <{sender}>
To: <{to}>
Subject: {SUBJECT}
Date: {formatdate(now, usegmt=True)}
Message-ID: <{name}.{unique}.hashpost@{sender.rpartition("@")[2]}>
Auto-Submitted: auto-generated
X-Auto-Response-Suppress: OOF, AutoReply
MIME-Version: 1.0
Content-Type: multipart/mixed; boundary="=_carrier"

--=_carrier
Content-Type: text/plain; charset=us-ascii

{LINE}

--=_carrier
Content-Type: text/plain; charset=us-ascii
Content-Disposition: attachment; filename="sealed.txt"

"""
    armour = _BEGIN + b"\n" + base64.encodebytes(check + data) + _END
    return (text.encode() + armour + b"\n\n--=_carrier--\n").replace(b"\n", b"\r\n")


def has_subject(header: bytes) -> bool:
    """Filters put their tags around it. What a person has answered or forwarded is that person's mail."""
    subject = next((decode_words(field.value) for field in fields(header) if field.name == "subject"), "")
    before, found, _ = " ".join(subject.split()).partition(SUBJECT)
    return bool(found) and not _ANSWER.search(before)


def load_of(message: bytes) -> Load | None:
    """None if it has none that is whole. Raises `NewerFormat`."""
    try:
        leaves = [part for part in email.message_from_bytes(message).walk() if not part.is_multipart()]
    except (RecursionError, ValueError, LookupError):
        leaves = []
    # The last resort is for a message whose structure a gateway has spoilt.
    loads = (_unarmoured(text) for text in chain(map(_text, leaves), [message]))
    return next((load for load in loads if load), None)


def _text(leaf: Message) -> bytes:
    data = leaf.get_payload(decode=True)
    # Without NULs, ASCII in UTF-16 is ASCII again.
    return data.replace(b"\0", b"") if isinstance(data, bytes) else b""


def _unarmoured(text: bytes) -> Load | None:
    armour, ended, _ = text.partition(_BEGIN)[2].partition(_END)
    try:
        data = base64.b64decode(armour) if ended else b""
        if data[:_CHECK] != hashlib.blake2b(data[_CHECK:], digest_size=_CHECK).digest():
            return None
        load: Load = unversioned(VERSION, data[_CHECK:], Load, "a carrier")  # type: ignore[arg-type]
    except (binascii.Error, Invalid):
        return None
    return load


def names_in(text: bytes) -> list[str]:
    """Of the carriers whose Message-ID `text` quotes."""
    return list(dict.fromkeys(found.decode() for found in _OWN_ID.findall(text)))
