"""Commands as they arrive: lines, with literals between them (RFC 9051 §4.3)."""

from collections.abc import AsyncIterator

from imapproxy import limits
from imapproxy.connection import Connection
from imapproxy.errors import Goodbye, Refused
from imapproxy.wire.scanner import Literal, announced

_PIECE = 1 << 20


class Incoming:
    """Knows how far a command has been read, so the rest of one that fails is never taken for another."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self.limit = limits.MAX_COMMAND_BEFORE_LOGIN
        self._room = 0
        self._announced: Literal | None = None
        self._left: int | None = None  # Of the literal being read. A line follows even when this is 0.

    def begin(self) -> bytes | None:
        """The first line of the next command, if it has come."""
        self._room = self.limit
        line = self._connection.take_line(self._room)
        return None if line is None else self._note(line)

    async def line(self) -> bytes:
        """The line after a literal."""
        self._left = None
        await self._connection.drain()
        return self._note(await self._connection.line(self._room))

    def _note(self, line: bytes) -> bytes:
        self._room -= len(line)
        self._announced = announced(line)
        return line

    async def answer(self, prompt: bytes) -> bytes:
        """The line with which the client meets a continuation request."""
        self._connection.send(b"+ %s\r\n" % prompt)
        return await self._connection.line(self._room)

    async def pieces(self) -> AsyncIterator[bytes]:
        """The literal that the last line announced."""
        assert self._announced is not None
        if self._announced.waits:
            self._connection.send(b"+ Go ahead\r\n")
        self._left, self._announced = self._announced.size, None
        while self._left:
            piece = await self._connection.some(min(self._left, _PIECE))
            self._left -= len(piece)
            yield piece

    async def string(self) -> bytes:
        """The same as a whole, for a literal that is not a message."""
        assert self._announced is not None
        if self._announced.size > self._room:
            raise Refused("TOOBIG", f"a command has at most {self.limit} bytes")
        self._room -= self._announced.size
        return b"".join([piece async for piece in self.pieces()])

    async def gather(self, start: bytes) -> bytes:
        """The rest of the command, with its literals inline."""
        parts = [start]
        while self._announced is not None:
            parts += [b"\r\n", await self.string(), await self.line()]
        return b"".join(parts)

    async def skip(self) -> None:
        """Drop what the client sends of this command without being asked."""
        while True:
            if self._announced is not None and not self._announced.waits:
                if self.limit == limits.MAX_COMMAND_BEFORE_LOGIN and self._announced.size > self._room:
                    raise Goodbye("the command is too long")
                self._left = self._announced.size
            self._announced = None
            if self._left is None:
                return
            while self._left:
                self._left -= len(await self._connection.some(min(self._left, _PIECE)))
            await self.line()
