"""The few changes that a header gets on its way out and in. All are pure functions."""

import base64
import re
from email.utils import quote

from storage.errors import TooLarge
from storage.mime.addresses import addresses
from storage.mime.headers import MAX_HEADER, fields, header_end

# Some readers take a lone CR for a line break, and skip what stands between a name and its colon.
_CLAIM = re.compile(rb"(?<![^\r\n])hashpost-sender(?![a-z0-9-])", re.IGNORECASE)
_DISARMED = b"Disarmed-Sender"  # Of the same length, so that no message grows past a limit.
_SIGNED = re.compile(rb"Hashpost-Sender: [^\s;]++; from=")
_SEAL = b"; seal=post-quantum"
_FROM = re.compile(rb"(?<![^\r\n])from[\0- ]*+:", re.IGNORECASE)
_QUOTED_BACK = ("from", "to", "cc", "subject", "date", "message-id")
_LONGEST_QUOTE = 400


def split(start: bytes) -> tuple[bytes, bytes]:
    """The header and the rest. `start` is a whole message, or more than `MAX_HEADER` bytes of one."""
    end = header_end(start)
    if end == MAX_HEADER < len(start) and not start.endswith((b"\n\n", b"\n\r\n"), 0, end):
        raise TooLarge(f"a message's header has at most {MAX_HEADER >> 20} MiB")
    return start[:end], start[end:]


def author(header: bytes) -> str | None:
    """The address in From:, if every reader would see that one and no other."""
    if len(_FROM.findall(header)) != 1:
        return None
    value = next((field.value for field in fields(header) if field.name == "from"), b"")
    found = addresses(value)
    if len(found) != 1 or found[0].broken or value.count(b"@") != 1 + (found[0].name or b"").count(b"@"):
        return None
    return found[0].spec.decode(errors="replace")


def excerpt(header: bytes) -> bytes:
    """Enough of a header to recognise the message by in a report."""
    first: dict[str, bytes] = {}
    for field in fields(header):
        if field.name in _QUOTED_BACK and field.name not in first:
            line = field.name.title().encode() + b": " + field.value.translate(None, b"\0\r\n")
            first[field.name] = line[:_LONGEST_QUOTE].decode(errors="ignore").encode() + b"\r\n"
    return b"".join(first.values())


def verdict(
    sender: str | None,
    matches: bool = False,
    contact: str | None = None,
    post_quantum: bool = False,
    revoked: bool = False,
) -> bytes:
    """The Hashpost-Sender field. `sender` is the address whose signature was checked."""
    if sender is None:
        return b"Hashpost-Sender: unauthenticated\r\n"
    text = f"Hashpost-Sender: {sender}; from={'match' if matches else 'mismatch'}"
    if revoked:
        text += "; key=revoked"
    if contact:
        plain = contact.isascii() and contact.isprintable()
        name = quote(contact) if plain else f"=?utf-8?b?{base64.b64encode(contact.encode()).decode()}?="
        text += f'; contact="{name}"'
    return text.encode() + (_SEAL if post_quantum else b"") + b"\r\n"


def without_seal(header: bytes) -> bytes:
    """A filed message's header, had its envelope been a classical one."""
    field, end, rest = header.partition(b"\r\n")
    return field.removesuffix(_SEAL) + end + rest


def is_signed(header: bytes) -> bool:
    """Whether a filed message's verdict says that it came sealed."""
    return _SIGNED.match(header) is not None


def disarmed(header: bytes) -> bytes:
    """With nothing left that could pass for a verdict."""
    return _CLAIM.sub(_DISARMED, header) if b"hashpost-sender" in header.lower() else header


def stamped(field: bytes, header: bytes) -> bytes:
    """`header` below `field`, with no way left for it to pass for that field or to add to it."""
    stray = b"X-Stray-Text:" if header[:1] in (b" ", b"\t", b"\v", b"\f") else b""
    return field + stray + disarmed(header)
