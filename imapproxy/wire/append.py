"""The arguments of APPEND and REPLACE. Messages are too large to gather, so these come a line at a time."""

import re
from typing import Literal as OneOf
from urllib.parse import unquote_to_bytes

from msgspec import Struct

from imapproxy.errors import Bad
from imapproxy.wire import dates, fetch, names, sets
from imapproxy.wire.scanner import MAX_NUMBER, Literal, Scanner
from storage.errors import Invalid

# RFC 5092 §11, without a server, which would be another's. With no mailbox, it means the selected one.
_URL = re.compile(
    rb"(?:/(?P<mailbox>[^;/][^;]*?)(?:;UIDVALIDITY=(?P<validity>[0-9]{1,10}))?/|\.?/)?;UID=(?P<uid>[0-9]{1,10})"
    rb"(?:/;SECTION=(?P<section>[^;/]+))?(?:/;PARTIAL=(?P<offset>[0-9]{1,10})(?:\.(?P<length>[0-9]{1,10}))?)?",
    re.IGNORECASE,
)


class Opening(Struct, frozen=True):
    """What stands before a message."""

    flags: list[str]
    received: int | None
    zone: int
    catenate: bool


class Piece(Struct, frozen=True):
    """Bytes of a message, or a URL, in a literal that is still to be read."""

    kind: OneOf["TEXT", "UTF8", "URL"]  # A parenthesis closes UTF8 (RFC 6855 §4).
    literal: Literal


class Url(Struct, frozen=True):
    mailbox: str | None
    validity: int | None
    uid: int
    section: fetch.Section
    partial: tuple[int, int] | None


def replaced(scanner: Scanner, by_uid: bool) -> sets.MessageSet:
    """RFC 8508."""
    number = sets.STAR if scanner.space().takes(b"*") else scanner.number(least=1)
    return sets.MessageSet(((number, number),), by_uid)


def mailbox(scanner: Scanner) -> str | Literal:
    return scanner.space().open_literal() or scanner.mailbox()


def opening(scanner: Scanner) -> Opening:
    flags: list[str] = []
    received, zone = None, 0
    if scanner.space().sees(b"("):
        flags = scanner.flags()
        scanner.space()
    if scanner.sees(b'"'):
        received, zone = dates.parse_date_time(scanner)
        scanner.space()
    return Opening(flags, received, zone, scanner.takes(b"CATENATE ("))


def text(scanner: Scanner) -> Piece:
    wrapped = scanner.takes(b"UTF8 (")
    if not (literal := scanner.open_literal()):
        raise Bad("expected the message as a literal")
    return Piece("UTF8" if wrapped else "TEXT", literal)


def catenated(scanner: Scanner) -> Piece | bytes:
    """One part (RFC 4469 §5). Bytes are a URL."""
    if scanner.takes(b"URL "):
        literal = scanner.open_literal()
        return Piece("URL", literal) if literal else scanner.astring()
    if not scanner.sees(b"UTF8 ("):
        scanner.expect(b"TEXT ")
    return text(scanner)


def url(raw: bytes) -> Url:
    if not (found := _URL.fullmatch(raw)):
        raise Invalid("the URL does not name a message of this account")
    section = fetch.Section()
    if found["section"]:
        scanner = Scanner(unquote_to_bytes(found["section"]))
        try:
            section = fetch.section(scanner)
            scanner.end()
        except Bad:
            raise Invalid("the URL's section is malformed") from None
    return Url(
        names.decode(unquote_to_bytes(found["mailbox"]), utf8=True) if found["mailbox"] else None,
        int(found["validity"]) if found["validity"] else None,
        int(found["uid"]),
        section,
        (int(found["offset"]), int(found["length"] or MAX_NUMBER)) if found["offset"] else None,
    )
