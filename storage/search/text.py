"""The text of a message as SEARCH sees it: decoded, folded and in UTF-8.

Pieces that a match must not span are parted by NUL, which folding leaves in no text and no search string.
"""

from collections.abc import Callable, Iterator

from storage.mime import charsets, transfer
from storage.mime.parts import Part

Read = Callable[[int, int], bytes]

_PIECE = 256 << 10


def needle(text: str) -> bytes:
    return charsets.fold(text).encode(errors="replace")


def _texts(root: Part) -> list[Part]:
    """Attachments that are not text are not searched, as RFC 9051 §6.4.4 allows."""
    return [part for part in root.walk() if not part.children and part.type.startswith(("text/", "message/"))]


def body_text(root: Part, read: Read) -> Iterator[bytes]:
    for part in _texts(root):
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
        yield b"\0"


def header_text(root: Part, read: Read) -> Iterator[bytes]:
    """Of the message, of its parts and of the messages inside it."""
    for part in root.walk():
        header = read(part.start, part.body)
        if header.isascii() and b"=?" not in header and b"\0" not in header:
            for fold in (b"\r\n ", b"\r\n\t", b"\n ", b"\n\t"):
                header = header.replace(fold, fold[-1:])
            yield header.upper() + b"\0"
        else:
            yield needle(charsets.decode_header(header)) + b"\0"
