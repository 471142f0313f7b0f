"""Messages appended with NUL bytes in a binary literal.

BODY[] cannot carry NUL, so a client without BINARY could never read such a part. RFC 3516 §4.4 lets the
server change its transfer encoding on the way in, and BINARY[] gives back the bytes that were sent.
"""

import re
from base64 import encodebytes
from collections.abc import AsyncIterator, Iterator

from storage.account import Draft
from storage.mime.parts import Part, decode_parts
from storage.replica import bodies
from storage.spool import Spool
from storage.threads import in_thread

_PIECE = 57 * 4096  # Whole lines of base64.
_BINARY = re.compile(rb"^(content-transfer-encoding[ \t]*:\s*)binary", re.IGNORECASE | re.MULTILINE)


def _binary_parts(part: Part) -> Iterator[Part]:
    if not part.children and part.encoding == "binary":
        yield part
    elif part.type != "multipart/signed":  # Its signature covers the encoding.
        for child in part.children:
            yield from _binary_parts(child)


async def encoded(draft: Draft, spool: Spool) -> Draft:
    """The message with base64 in place of each binary part that holds NUL."""

    async def read(start: int, end: int) -> AsyncIterator[bytes]:
        for at in range(start, end, _PIECE):
            yield await in_thread(bodies.part, draft.body, at, min(at + _PIECE, end))

    done = 0
    for part in _binary_parts(decode_parts(draft.summary.parts)):
        if not any([b"\0" in piece async for piece in read(part.body, part.end)]):
            continue
        header = b"".join([piece async for piece in read(part.start, part.body)])
        header, found = _BINARY.subn(rb"\1base64", header)
        if not found:
            continue
        async for piece in read(done, part.start):
            await spool.write(piece)
        await spool.write(header)
        async for piece in read(part.body, part.end):
            await spool.write(encodebytes(piece).replace(b"\n", b"\r\n"))
        done = part.end
    if not done:
        return draft
    async for piece in read(done, draft.summary.size):
        await spool.write(piece)
    return await spool.finish()
