"""Where the bytes of a section lie, and reading them in pieces."""

from collections.abc import AsyncIterator
from functools import partial

from imapproxy.wire.fetch import Section
from storage.account import Account
from storage.errors import Invalid
from storage.mime import sections
from storage.mime.headers import FieldFilter
from storage.mime.parts import Part, decode_parts
from storage.replica import listing
from storage.replica.bodies import Piece

Window = tuple[int, int] | None  # Offset and length.


def narrowed(start: int, end: int, window: Window) -> tuple[int, int]:
    if window is None:
        return start, end
    start = min(start + window[0], end)
    return start, min(start + window[1], end)


def cut(data: bytes, window: Window) -> bytes:
    return data if window is None else data[window[0] : window[0] + window[1]]


def bounds(root: Part, section: Section) -> tuple[int, int]:
    """A section that does not exist is empty."""
    return sections.locate(root, section.path, section.piece) or (0, 0)


class Source:
    """One message, of any size."""

    def __init__(self, account: Account, message: int) -> None:
        self._account, self._message = account, message
        self.root = decode_parts(self._summary("parts"))

    def _summary(self, name: listing.Column) -> bytes:
        found = self._account.peek(partial(listing.summary_column, name=name, messages=[self._message]))
        if not found:
            raise Invalid("the message has been expunged")
        return found[self._message]

    async def _read(self, start: int, end: int) -> bytes:
        return await self._account.content(self._message, start, end) if start < end else b""

    async def plain(self, section: Section, window: Window) -> tuple[int, AsyncIterator[Piece]]:
        """The size, and the bytes."""
        start, end = bounds(self.root, section)
        if section.is_top_header or section.fields:
            header = self._summary("header") if section.is_top_header else await self._read(start, end)
            if section.fields:
                header = FieldFilter(section.fields, section.exclude)(header)
            header = cut(header, window)
            return len(header), _whole(header)
        start, end = narrowed(start, end, window)
        return end - start, self._account.pieces(self._message, start, end)

    async def decoded(self, section: Section, window: Window) -> tuple[int, bool, AsyncIterator[bytes]]:
        """The size, whether there is a NUL, and the bytes. The first two take a pass of their own."""
        size, nul, first = 0, False, b""
        async for piece in self._decode(section, window):
            size, nul, first = size + len(piece), nul or b"\0" in piece, first or piece
        return size, nul, _whole(first) if size == len(first) else self._decode(section, window)

    async def _decode(self, section: Section, window: Window) -> AsyncIterator[bytes]:
        at = 0
        async for piece in sections.binary(self.root, section.path, self._read):
            if window is None:
                yield piece
            else:
                yield piece[max(0, window[0] - at) : sum(window) - at]
                at += len(piece)
                if at >= sum(window):
                    return


async def _whole(data: bytes) -> AsyncIterator[bytes]:
    yield data
