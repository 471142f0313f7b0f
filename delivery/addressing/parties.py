"""Changing whole addresses in a header, and no other byte (RFC 5322, 3.4, with the obsolete forms of 4.4).

`storage.mime.addresses` reads what IMAP shows, and stops at a fault. This knows where each part lies, and
accounts for all of a field: whatever stands beside an address counts as its display name.
"""

import base64
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from email.utils import quote

import msgspec

from delivery.addressing.kinds import canonical, mentioned
from storage.errors import Invalid
from storage.mime.charsets import decode_words
from storage.mime.headers import fields
from storage.mime.tokens import QUOTED, unescape

AUTHORS = frozenset({"from", "sender", "resent-from", "resent-sender"})
REPLIES = frozenset({"reply-to", "mail-reply-to"})
# Where the sender wants answers of any kind.
ANSWERS = REPLIES | {
    *("mail-followup-to", "resent-reply-to", "disposition-notification-to", "return-receipt-to"),
    *("errors-to", "return-path"),
}
RECIPIENTS = frozenset({"to", "cc", "resent-to", "resent-cc", "delivered-to", "x-original-to"})
ALL = AUTHORS | ANSWERS | RECIPIENTS

_LEXEME = re.compile(rb"\\.|[()]|%s|\[[^\[\]]*+\]" % QUOTED, re.DOTALL)
_IN_COMMENT = re.compile(rb"\\.|[()]", re.DOTALL)
_END = re.compile(rb"<\s*+@[^<>:]*+:|[,:;]")  # The first is a route, whose punctuation ends nothing.
_ANGLES = re.compile(rb"<([^<>]*+)")
_DOTTED = re.compile(rb'(?:[^\s.@<>"]++|\s{0,80}+[.@]\s{0,80}+)++')
_SPACE = re.compile(rb"\s+")
_PUNCTUATION = re.compile(r'[\s"()<>]+')


class Party(msgspec.Struct, frozen=True):
    """One address in a field. A group's name, and text that is no address, come as a display name alone."""

    field: str
    address: str  # Canonical, if it can be.
    display: str  # The display name and comments, decoded.


class _Item(msgspec.Struct, frozen=True):
    text: bytes
    start: int  # Of the address in `text`.
    end: int
    separator: bytes
    in_group: bool
    party: Party


def _masked(value: bytes) -> bytes:
    """Of the same length, with spaces for each comment and letters for whatever is quoted."""
    masked, at = bytearray(value), 0
    while found := _LEXEME.search(value, at):
        at, depth = found.end(), int(found[0] == b"(")
        while depth:
            mark = _IN_COMMENT.search(value, at)
            at = mark.end() if mark else len(value)
            depth = depth + (mark[0] == b"(") - (mark[0] == b")") if mark else 0
        masked[found.start() : at] = (b" " if found[0] in b"()" else b"q") * (at - found.start())
    return bytes(masked)


def _span(masked: bytes) -> tuple[int, int]:
    angles = next((found for found in _ANGLES.finditer(masked) if b"@" in found[1]), None)
    start, end = angles.span(1) if angles else (0, len(masked))
    start = max(start, masked.rfind(b":", start, end) + 1)
    return next((run.span() for run in _DOTTED.finditer(masked, start, end) if b"@" in run[0]), (0, 0))


def _address(text: bytes, masked: bytes) -> str:
    if _SPACE.search(masked):
        text = bytes(byte for byte, mask in zip(text, masked, strict=True) if mask not in b" \t\r\n")
    address = unescape(text.replace(b'"', b"")).decode(errors="replace")
    with suppress(Invalid):
        address = canonical(address)
        if address.count("@") == 1:
            return address
    # Another reader might find one of our addresses in a malformed one, so that counts as a display name.
    return "" if mentioned(address) else address.lower()


def _items(name: str, value: bytes) -> Iterator[_Item]:
    masked, at, in_group = _masked(value), 0, False
    ends = [(found.start(), found[0]) for found in _END.finditer(masked) if len(found[0]) == 1]
    for stop, separator in [*ends, (len(value), b"")]:
        text, mask = value[at:stop], masked[at:stop]
        start, end = _span(mask)
        if not (address := _address(text[start:end], mask[start:end])):
            start = end = 0
        display = _PUNCTUATION.sub(" ", decode_words(unescape(text[:start] + b" " + text[end:]))).strip()
        party = Party(name, address, display)
        yield _Item(text, start, end, separator, in_group, party)
        at, in_group = stop + 1, separator == b":" or (in_group and separator != b";")


def _values(header: bytes, names: Collection[str]) -> Iterator[tuple[str, int, int, int, int]]:
    """A field's name, where it starts and ends, and where its value does, without the last line break."""
    for field in fields(header):
        if field.name in names:
            start = header.index(b":", field.start) + 1
            stop = start + len(header[start : field.end].rstrip(b"\r\n"))
            yield field.name, field.start, field.end, start, stop


def parties(header: bytes, names: Collection[str] = ALL) -> list[Party]:
    return [
        item.party
        for name, _, _, start, stop in _values(header, names)
        for item in _items(name, header[start:stop])
        if item.party.address or item.party.display
    ]


def _phrase(display: str) -> bytes:
    if display.isascii() and display.isprintable():
        return f'"{quote(display)}"'.encode()
    pieces = (
        display[at : at + 11].encode(errors="replace") for at in range(0, len(display), 11)
    )  # RFC 2047, 2
    return b" ".join(b"=?utf-8?b?%s?=" % base64.b64encode(piece) for piece in pieces)


def _written(item: _Item, new: Party) -> bytes:
    text, old = item.text, item.party
    address = text[item.start : item.end].strip() if new.address == old.address else new.address.encode()
    if new.display == old.display and old.address:
        return text if new == old else text[: item.start] + address + text[item.end :]
    space = text[: len(text) - len(text.lstrip())]
    if not address:
        return text if new == old else space + (_phrase(new.display) if new.display else b"recipients")
    return space + (b"%s <%s>" % (_phrase(new.display), address) if new.display else address)


def _changed(name: str, value: bytes, change: Callable[[Party], Party | None]) -> bytes:
    pieces: list[bytes] = []
    for item in _items(name, value):
        old = item.party
        new = change(old) if old.address or old.display else old
        if item.separator == b":":  # A group stays a group.
            pieces += [_written(item, new or Party(name, "", "")), b":"]
        elif new is not None and (new.address or new.display or new == old):
            pieces += [_written(item, new), item.separator]
        elif not item.separator or (item.separator == b";" and item.in_group):
            if pieces and pieces[-1] == b",":
                pieces.pop()
            pieces.append(item.separator)
    return b"".join(pieces)


def rewritten(header: bytes, change: Callable[[Party], Party | None], names: Collection[str] = ALL) -> bytes:
    """`change` gives None to take a party out. A field goes with its last one, but To: must stay."""
    pieces, at = [], 0
    for name, first, last, start, stop in _values(header, names):
        value = _changed(name, header[start:stop], change)
        if value.strip() or value == header[start:stop]:
            pieces += [header[at:start], value]
            at = stop
        elif name == "to":
            pieces += [header[at:start], b" undisclosed-recipients:;"]
            at = stop
        else:
            pieces.append(header[at:first])
            at = last
    return b"".join([*pieces, header[at:]])


def without(header: bytes, names: Collection[str]) -> bytes:
    pieces, at = [], 0
    for field in fields(header):
        if field.name in names:
            pieces.append(header[at : field.start])
            at = field.end
    return b"".join([*pieces, header[at:]])


def with_lines(header: bytes, lines: Collection[str]) -> bytes:
    """They go before the first field, where nothing can be taken for their continuation."""
    at = next(
        (field.start for field in fields(header) if not header.startswith((b" ", b"\t"), field.start)), 0
    )
    return header[:at] + "".join(f"{line}\r\n" for line in lines).encode() + header[at:]


def with_way_back(header: bytes, address: str, leads_back: Callable[[str], bool]) -> bytes:
    """Send replies to `address`, if every address that a reply would go to fails `leads_back`."""
    found = [one for one in parties(header, REPLIES | {"from"}) if one.address]
    fails = {one.field for one in found} - {one.field for one in found if leads_back(one.address)}
    for field in reversed([field for field in fields(header) if field.name in fails & REPLIES]):
        header = header[: field.start] + b"Original-" + header[field.start :]
    if "reply-to" in fails or ("from" in fails and all(one.field != "reply-to" for one in found)):
        return with_lines(without(header, {"reply-to"}), [f"Reply-To: {address}"])
    return header
