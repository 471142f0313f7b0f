"""From an IMAP section to bytes of the message (RFC 9051 §6.4.5).

`root` is `storage.mime.parts.decode_parts(summary.parts)`, and `path` the part numbers, empty for the whole
message. For HEADER.FIELDS, pass the HEADER section through `storage.mime.headers.FieldFilter`.
"""

import re
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence

from storage.errors import Invalid
from storage.mime import transfer
from storage.mime.parts import Part

_PIECE = 256 << 10
_ENCODING_FIELD = re.compile(
    rb"^(content-transfer-encoding[ \t]*:)[^\r\n]*+(?:\r?\n[ \t][^\r\n]*+)*+", re.IGNORECASE | re.MULTILINE
)


class UnknownEncoding(Invalid):
    """UNKNOWN-CTE (RFC 3516 §4.3)."""


def find_part(root: Part, path: Sequence[int]) -> Part | None:
    part, is_message = root, True
    for number in path:
        if part.is_message and not is_message:
            part, is_message = part.children[0], True
        if part.is_multipart:
            if not 1 <= number <= len(part.children):
                return None
            part = part.children[number - 1]
        elif number != 1 or not is_message:  # A message that is not multipart is its own part 1.
            return None
        is_message = False
    return part


def locate(root: Part, path: Sequence[int], piece: str = "") -> tuple[int, int] | None:
    """The start and end of a section, or None if there is none. `piece` is "", "HEADER", "TEXT" or "MIME"."""
    part = find_part(root, path)
    if part is None:
        return None
    if not piece:
        return part.body if path else 0, part.end
    if path and piece != "MIME":
        if not part.is_message:
            return None
        part = part.children[0]
    return (part.body, part.end) if piece == "TEXT" else (part.start, part.body)


async def binary(
    root: Part, path: Sequence[int], read: Callable[[int, int], Awaitable[bytes]]
) -> AsyncIterator[bytes]:
    """BINARY[path] in pieces, from `read(start, end)`. A section that does not exist is empty.

    Where the section holds the header of a part that was decoded, that header says "binary".
    `UnknownEncoding` is raised before the first piece.
    """
    section = find_part(root, path)
    if section is None:
        return
    leaves = [part for part in section.walk() if not part.children and part.encoding not in transfer.IDENTITY]
    if any(part.encoding not in transfer.ENCODED for part in leaves):
        raise UnknownEncoding("the part has an unknown content transfer encoding")

    async def decoded(start: int, end: int, encoding: str = "binary") -> AsyncIterator[bytes]:
        decoder = transfer.decoder(encoding)
        for at in range(start, end, _PIECE):
            yield decoder.feed(await read(at, min(at + _PIECE, end)), last=at + _PIECE >= end)

    at = section.body if path else 0
    for part in leaves:
        if part.start >= at:
            async for piece in decoded(at, part.start):
                yield piece
            yield _ENCODING_FIELD.sub(rb"\1 binary", await read(part.start, part.body))
        async for piece in decoded(part.body, part.end, part.encoding):
            yield piece
        at = part.end
    async for piece in decoded(at, section.end):
        yield piece
