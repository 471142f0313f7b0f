"""The text of a message as SEARCH sees it: decoded, folded and in UTF-8.

Pieces that a match must not span are parted by NUL, which folding leaves in no text and no search string.
"""

from collections.abc import Callable, Iterator

from storage.mime import charsets, transfer
from storage.mime.parts import Part
from storage.search import seen

Read = Callable[[int, int], bytes]

BODY_FOLLOWS, _HAS_READINGS = b"\xff", b"\xfe"  # Never part of UTF-8.
_PIECE = 256 << 10


def needle(text: str) -> bytes:
    return charsets.fold(text).encode(errors="replace")


class Wanted:
    """A search string. Accents do not count, and any run of white space is one space."""

    def __init__(self, text: str) -> None:
        self.text = seen.single_spaced(seen.plain(needle(text)))
        self._words = self.text.split(maxsplit=4)[:4] if b" " in self.text else None
        self.word = (
            self.text if self._words is None else max([b"", *self._words], key=len)
        )  # Every match has it.

    def is_in(self, text: bytes, start: int = 0) -> bool:
        if text.find(self.text, start) >= 0:
            return True
        if self._words is None or any(text.find(word, start) < 0 for word in self._words):
            return False
        return self.text in seen.single_spaced(text[start:])


def _texts(root: Part) -> list[Part]:
    """Attachments that are not text are not searched, as RFC 9051 §6.4.4 allows."""
    return [part for part in root.walk() if not part.children and part.type.startswith(("text/", "message/"))]


def body_text(root: Part, read: Read) -> Iterator[bytes]:
    for part in _texts(root):
        yield from _content(part, read)
        yield b"\0"


def _content(part: Part, read: Read) -> Iterator[bytes]:
    if part.end - part.body <= _PIECE:
        data = transfer.decode(read(part.body, part.end), part.encoding)
        if charsets.is_plain(data, part.charset) and b"\0" not in data:
            yield data.upper()
        else:
            yield needle(charsets.decode(data, part.charset))
    else:
        octets, characters = transfer.decoder(part.encoding), charsets.TextDecoder(part.charset)
        for at in range(part.body, part.end, _PIECE):
            end = min(at + _PIECE, part.end)
            yield needle(characters.feed(octets.feed(read(at, end), end == part.end), end == part.end))


def header_text(root: Part, read: Read) -> Iterator[bytes]:
    """Of the message, of its parts and of the messages inside it."""
    return (_header(part, read) + b"\0" for part in root.walk())


def _header(part: Part, read: Read) -> bytes:
    header = read(part.start, part.body)
    if not header.isascii() or b"=?" in header or b"\0" in header:
        return needle(charsets.decode_header(header))
    for fold in (b"\r\n ", b"\r\n\t", b"\n ", b"\n\t"):
        header = header.replace(fold, fold[-1:])
    return header.upper()


def body_readings(root: Part, read: Read) -> Iterator[bytes]:
    """All that a `Wanted` may be found in, piece by piece."""
    for part in _texts(root):
        yield from map(seen.plain, _content(part, read))
        yield b"\0"
        yield from seen.shown(part.type, _header(part, read), _content(part, read))
        yield b"\0"


def header_readings(root: Part, read: Read) -> Iterator[bytes]:
    for header in header_text(root, read):
        yield seen.plain(header) + seen.file_names(header) + b"\0"


def with_readings(whole: bytes, root: Part) -> bytes:
    """The same for the index, from `header_text`, `BODY_FOLLOWS` and `body_text`.

    That text stays, since the first release looks for accents in it. Only readings that differ are added.
    """
    if whole.endswith(_HAS_READINGS):
        return whole
    head, _, body = whole.partition(BODY_FOLLOWS)
    headers = dict(zip(map(id, root.walk()), head.split(b"\0"), strict=False))
    heads, bodies = [head], [body]
    for header in headers.values():
        heads += {seen.plain(header), seen.file_names(header)} - {header, b""}
    for part, content in zip(_texts(root), body.split(b"\0"), strict=False):
        shown = b"".join(seen.shown(part.type, headers[id(part)], [content]))
        bodies += {seen.plain(content), shown} - {content, b""}
    return b"\0".join(heads) + BODY_FOLLOWS + b"\0".join(bodies) + _HAS_READINGS
