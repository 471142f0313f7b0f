"""A message, as the tests see it. Nothing is read or decoded until a test asks, and then only once."""

import html
import re
from collections.abc import Callable, Iterator
from functools import cached_property

import msgspec

from storage.mime import charsets, transfer
from storage.mime.addresses import addresses
from storage.mime.headers import fields
from storage.mime.parts import Part, decode_parts
from storage.mime.summary import Summary

MAX_BODY = 8 << 20  # One body test sees this many of the message's bytes.

_READ = 1 << 10  # However short a part is, fetching it costs as much as this many bytes.
_HTML = ("text/html", "application/xhtml+xml")
# Each form may run to the end of the text, so that none is tried again from every later `<`.
_MARKUP = re.compile(
    r"<!--.*?(?:-->|\Z)|<(script|style)\b.*?(?:</\1\s*+>|\Z)|<[a-z/!?][^>]*+>?", re.DOTALL | re.IGNORECASE
)
_ENTITY = re.compile(r"&#?\w{1,10};")
_BREAKING = re.compile(r"</?(?:br|p|div|t[rdh]|li|h[1-6]|table|blockquote)\b", re.IGNORECASE)


class Mailbox(msgspec.Struct, frozen=True):
    """One address. Without `local` it is not valid, and only `:all` can match it (RFC 5228, 2.7.4)."""

    whole: bytes
    local: bytes | None = None
    domain: bytes | None = None


def _mailboxes(value: bytes) -> list[Mailbox]:
    found = addresses(value)
    valid = [one for one in found if one.mailbox and one.host and not one.broken]
    others = [Mailbox(_decoded(value))] if len(valid) < len(found) else []
    return [*(Mailbox(one.spec, one.mailbox, one.host) for one in valid), *others]


def _decoded(value: bytes) -> bytes:
    return charsets.decode_words(value).encode(errors="replace").rstrip(b" \t")


class Message:
    """`read` gives the bytes from one offset to another. `sender` is empty for the null path."""

    def __init__(
        self, summary: Summary, read: Callable[[int, int], bytes], sender: bytes | None, recipient: bytes
    ) -> None:
        self.size, self._summary, self._read = summary.size, summary, read
        self._envelope = {b"from": sender, b"to": recipient}
        self._texts: dict[bytes, list[bytes]] = {}
        self._addresses: dict[bytes, list[Mailbox]] = {}
        self._body: tuple[tuple[str, list[bytes]], list[bytes]] | None = None

    @cached_property
    def fields(self) -> dict[bytes, list[bytes]]:
        """Raw values, by lower-case name."""
        found: dict[bytes, list[bytes]] = {}
        for field in fields(self._summary.header):
            found.setdefault(field.name.encode("latin-1"), []).append(field.value)
        return found

    def texts(self, name: bytes) -> list[bytes]:
        if name not in self._texts:
            self._texts[name] = [_decoded(value) for value in self.fields.get(name, ())]
        return self._texts[name]

    def addresses(self, name: bytes) -> list[Mailbox]:
        if name not in self._addresses:
            self._addresses[name] = [one for value in self.fields.get(name, ()) for one in _mailboxes(value)]
        return self._addresses[name]

    def envelope(self, part: bytes) -> list[Mailbox]:
        path = self._envelope.get(part)
        if path is None:
            return []
        if not path:
            return [Mailbox(b"", b"", b"")]  # RFC 5228, 5.4
        local, at, domain = path.rpartition(b"@")
        return [Mailbox(path, local, domain) if at else Mailbox(path, path)]

    def body(self, transform: str, types: list[bytes], spend: Callable[[int], None]) -> list[bytes]:
        """RFC 5173, 5. Only the last answer is kept, which bounds memory. `spend` is told of bytes read."""
        if self._body is None or self._body[0] != (transform, types):
            texts, left = [], MAX_BODY
            for part, start, end in self._ranges(transform, types):
                end = min(end, start + left)
                left -= end - start
                spend(_READ + end - start)
                data = self._read(start, end) if start < end else b""
                texts.append(_content(part, data, transform == ":text") if part else data)
            self._body = (transform, types), texts
        return self._body[1]

    def _ranges(self, transform: str, types: list[bytes]) -> Iterator[tuple[Part | None, int, int]]:
        """With the part, if its bytes need decoding."""
        root = decode_parts(self._summary.parts)
        if not self._summary.header.endswith((b"\n\n", b"\n\r\n")) and root.body == root.end:
            return  # It has no body, not even an empty one (RFC 5173, 4).
        if transform == ":raw":
            yield None, root.body, root.end
            return
        wanted = {kind.lower().decode("latin-1") for kind in types} or {"text", *_HTML}
        for part in root.walk():
            if wanted.isdisjoint(("", part.type, part.type.partition("/")[0])):
                continue
            if not part.children:
                yield part, part.body, part.end
            elif part.is_multipart:  # Its prologue and its epilogue.
                yield part, part.body, part.children[0].start
                yield part, part.children[-1].end, part.end
            else:
                yield None, part.children[0].start, part.children[0].body


def _content(part: Part, data: bytes, as_text: bool) -> bytes:
    if part.children:
        return _without_boundary(data)
    data = transfer.decode(data, part.encoding)
    if not part.type.startswith("text/") and part.type not in _HTML:
        return data
    text = charsets.decode(data, part.charset)
    if as_text and part.type in _HTML:
        text = _MARKUP.sub(lambda found: " " if _BREAKING.match(found[0]) else "", text)
        text = _ENTITY.sub(lambda found: html.unescape(found[0]), text)
    return text.encode(errors="replace")


def _without_boundary(data: bytes) -> bytes:
    """An epilogue starts with the closing boundary's line, and a prologue ends with the first one's."""
    if closing := re.match(rb"\r?\n--[^\n]*--[ \t]*+(?:\r?\n|\Z)", data):
        return data[closing.end() :]
    return data[: data.rfind(b"\n", 0, -1) + 1].removesuffix(b"\n").removesuffix(b"\r")
