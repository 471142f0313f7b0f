"""The arguments of FETCH (RFC 9051 §6.4.5)."""

import re
from functools import lru_cache

from msgspec import Struct

from imapproxy.errors import Bad
from imapproxy.limits import MAX_FETCH_ITEMS, MAX_HEADER_NAMES
from imapproxy.wire import replies, sets
from imapproxy.wire.scanner import MAX_NUMBER, Scanner
from storage.errors import TooLarge

_FAST = ("FLAGS", "INTERNALDATE", "RFC822.SIZE")
_MACROS = {b"FAST": _FAST, b"ALL": (*_FAST, "ENVELOPE"), b"FULL": (*_FAST, "ENVELOPE", "BODY")}
_ATTRIBUTES = (
    *_MACROS[b"FULL"],
    *("UID", "BODYSTRUCTURE", "MODSEQ", "PREVIEW", "SAVEDATE", "EMAILID", "THREADID"),
)
_CONTENTS = ("BODY", "BODY.PEEK", "BINARY", "BINARY.PEEK", "BINARY.SIZE")
_PATH = re.compile(rb"[1-9][0-9]{0,9}(?:\.[1-9][0-9]{0,9})*+")
_SHORT = re.compile(rb".{1,400}\Z")
_PIECES = ("HEADER", "HEADER.FIELDS", "HEADER.FIELDS.NOT", "TEXT", "MIME")


class Section(Struct, frozen=True):
    path: tuple[int, ...] = ()
    piece: str = ""  # "", "HEADER", "TEXT" or "MIME"
    fields: tuple[bytes, ...] = ()
    exclude: bool = False

    @property
    def is_top_header(self) -> bool:
        return not self.path and self.piece == "HEADER"


class Content(Struct, frozen=True):
    """An item that asks for bytes of the message."""

    label: bytes  # What the reply calls it.
    section: Section
    peek: bool
    partial: tuple[int, int] | None = None  # Offset and length.
    decoded: bool = False  # BINARY (RFC 3516)
    size_only: bool = False


Item = str | Content

_RFC822 = {
    "RFC822": Content(b"RFC822", Section(), peek=False),
    "RFC822.HEADER": Content(b"RFC822.HEADER", Section(piece="HEADER"), peek=True),
    "RFC822.TEXT": Content(b"RFC822.TEXT", Section(piece="TEXT"), peek=False),
}


class Fetch(Struct):
    messages: sets.MessageSet
    items: list[Item]
    changed_since: int | None = None
    vanished: bool = False


def parse(scanner: Scanner, by_uid: bool) -> Fetch:
    messages = sets.parse(scanner.space(), by_uid)
    rest = scanner.maybe(_SHORT)
    command = _remembered(rest[0], by_uid) if rest else _after_messages(scanner, by_uid)
    return Fetch(messages, list(command.items), command.changed_since, command.vanished)


@lru_cache(maxsize=32)
def _remembered(text: bytes, by_uid: bool) -> Fetch:
    """A client asks for the same items of one message after another."""
    command = _after_messages(scanner := Scanner(text), by_uid)
    scanner.end()
    return command


def _after_messages(scanner: Scanner, by_uid: bool) -> Fetch:
    scanner.space()
    macro = next((names for macro, names in _MACROS.items() if scanner.takes(macro)), None)
    command = Fetch(sets.MessageSet((), by_uid), list(macro) if macro else items(scanner))

    def modifier() -> None:
        if scanner.word("FETCH modifier", ["CHANGEDSINCE", "VANISHED"]) == "VANISHED":
            command.vanished = True
        else:
            command.changed_since = scanner.space().number64()

    if scanner.takes(b" "):
        scanner.listed(modifier)
    if command.vanished and (not by_uid or command.changed_since is None):
        raise Bad("VANISHED goes only with UID FETCH and CHANGEDSINCE")
    return command


def items(scanner: Scanner) -> list[Item]:
    found = scanner.one_or_listed(lambda: _item(scanner), MAX_FETCH_ITEMS)
    if sum(len(item.section.fields) for item in found if isinstance(item, Content)) > MAX_HEADER_NAMES:
        raise TooLarge(f"a FETCH names at most {MAX_HEADER_NAMES} header fields")
    return found


def _item(scanner: Scanner) -> Item:
    name = scanner.word("FETCH item", (*_ATTRIBUTES, *_CONTENTS, *_RFC822))
    if name in _CONTENTS and (name != "BODY" or scanner.sees(b"[")):
        return _content(scanner, name)
    if name == "PREVIEW":
        scanner.takes(b" (LAZY)")  # RFC 8970 §4.1. Every preview is ready.
    return _RFC822.get(name, name)


def _content(scanner: Scanner, name: str) -> Content:
    decoded, size_only = name.startswith("BINARY"), name == "BINARY.SIZE"
    scanner.expect(b"[")
    wanted = section(scanner)
    scanner.expect(b"]")
    if decoded and wanted.piece:
        raise Bad("BINARY takes only part numbers")
    label, partial = b"%s[%s]" % (name.removesuffix(".PEEK").encode(), _written(wanted)), None
    if not size_only and scanner.takes(b"<"):
        offset = scanner.number64()
        partial = offset, scanner.number64() if scanner.takes(b".") else MAX_NUMBER  # curl gives no length.
        scanner.expect(b">")
        label += b"<%d>" % offset
    return Content(label, wanted, size_only or name.endswith(".PEEK"), partial, decoded, size_only)


def section(scanner: Scanner) -> Section:
    numbers = scanner.maybe(_PATH)
    path = tuple(map(int, numbers[0].split(b"."))) if numbers else ()
    if not scanner.takes(b".") if path else scanner.sees(b"]"):
        return Section(path)
    piece = scanner.word("section", _PIECES)
    if piece == "MIME" and not path:
        raise Bad("MIME needs a part number")
    if not piece.startswith("HEADER."):
        return Section(path, piece)
    fields = scanner.space().listed(lambda: scanner.astring().upper(), MAX_HEADER_NAMES)
    return Section(path, "HEADER", tuple(fields), exclude=piece.endswith(".NOT"))


def _written(wanted: Section) -> bytes:
    text = ".".join(filter(None, [*map(str, wanted.path), wanted.piece])).encode()
    if not wanted.fields:
        return text
    names = b" ".join(map(replies.astring, wanted.fields))
    return b"%s.FIELDS%s (%s)" % (text, b".NOT" * wanted.exclude, names)
