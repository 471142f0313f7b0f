"""What SMTP and LMTP share.

A command is read only when the one before it is answered, and the client has taken the answer. So pipelining
needs no queue, and a client that never reads holds only the transport's buffers.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import islice
from typing import Generic, TypeVar

from twisted.internet.defer import CancelledError

from delivery.transport.stream import Closed, Stalled, Stream
from delivery.wire.envelope import MAX_SENT
from smtpsubmit import syntax
from smtpsubmit.replies import Refused, reply, reply_to
from storage.errors import TooLarge

R = TypeVar("R")
log = logging.getLogger(__name__)

IDLE_SECONDS = 300  # RFC 5321, 4.5.3.2.7
MAX_RECIPIENTS = 500
MAX_FAULTS = 20
MAX_CONNECTIONS = 100
BUSY = reply("421 4.3.2", f"there are at most {MAX_CONNECTIONS} connections; try again later")
OK = reply("250 2.0.0", "OK")
_BATCH = 1 << 20
_HTTP = (b"GET", b"POST", b"PUT", b"HEAD", b"OPTIONS", b"CONNECT", b"DELETE", b"PATCH", b"HOST:")
_EXTENSIONS = ("PIPELINING", f"SIZE {MAX_SENT}", "8BITMIME", "SMTPUTF8", "ENHANCEDSTATUSCODES")


class Session(ABC, Generic[R]):
    """`R` is a recipient that has been accepted."""

    protocol: str

    def __init__(self, stream: Stream) -> None:
        self.stream, self.input = stream, syntax.Input()
        self.greeted = self._over = False
        self.sender: str | None = None
        self.recipients: list[R] = []
        self._faults = 0
        self.commands: dict[str, Callable[[str], Awaitable[bytes]]] = {
            "MAIL": self._mail,
            "RCPT": self._rcpt,
            "DATA": self._data,
            "RSET": self._rset,
            "NOOP": self._noop,
            "VRFY": self._vrfy,
            "HELP": self._help,
            "QUIT": self._quit,
        }

    @abstractmethod
    def check_sender(self, address: str) -> None: ...

    @abstractmethod
    async def find(self, address: str) -> R: ...

    @abstractmethod
    async def take_message(self) -> bytes:
        """Call `read_message`, and return the replies."""

    async def run(self) -> None:
        try:
            await self.send(reply("220", f"localhost Hashpost {self.protocol} ready"))
            while not self._over:
                if answer := await self._answer():
                    await self.send(answer)
        except Stalled:
            self.stream.close(reply("421 4.4.2", f"closing after {IDLE_SECONDS} idle seconds"))
        except CancelledError:
            self.stream.close(reply("421 4.3.2", "Hashpost is shutting down"))

    async def send(self, data: bytes) -> None:
        await self.stream.write(data, IDLE_SECONDS)

    async def read_line(self) -> bytes:
        deadline = self.stream.reactor.seconds() + IDLE_SECONDS
        while (line := self.input.line()) is None:
            self.input.feed(await self.stream.read(deadline - self.stream.reactor.seconds()))
        return line

    async def _answer(self) -> bytes:
        try:
            line = await self.read_line()
            if line.partition(b" ")[0].upper() in _HTTP:
                # A web page chooses the body of its request, which must never be read as commands.
                raise Refused("421 4.7.0", "this is not a web server", fatal=True)
            verb, argument = syntax.command(line)
            if verb not in self.commands:
                raise Refused("500 5.5.1", "unknown command")
            return await self.commands[verb](argument)
        except (Closed, CancelledError):
            raise
        except Exception as error:
            return self.refusal(error)

    def refusal(self, error: Exception) -> bytes:
        answer = reply_to(error)
        log.debug("%s refusal %s", self.protocol, answer[:9].decode())
        self._faults += isinstance(error, Refused) and error.code.startswith("500")
        if isinstance(error, Refused) and error.fatal:
            self._over = True
        elif self._faults >= MAX_FAULTS:
            self._over = True
            return reply("421 4.7.0", "too many errors")
        return answer

    def hello(self, name: str, extensions: tuple[str, ...] = ()) -> bytes:
        if not name:
            raise Refused("501 5.5.4", "a greeting names the client")
        self.greeted = True
        self.reset()
        *lines, last = "localhost", *_EXTENSIONS, *extensions
        return "".join([*(f"250-{line}\r\n" for line in lines), f"250 {last}\r\n"]).encode()

    def reset(self) -> None:
        self.sender, self.recipients = None, []

    async def _mail(self, argument: str) -> bytes:
        if not self.greeted or self.sender is not None:
            raise Refused("503 5.5.1", "a message is under way" if self.greeted else "greet first")
        path = syntax.path("FROM", argument)
        self.check_sender(path.address)
        if syntax.declared_size(path.parameters) > MAX_SENT:
            raise _too_large()
        self.sender = path.address
        return reply("250 2.1.0", "sender OK")

    def require_sender(self) -> None:
        if self.sender is None:
            raise Refused("503 5.5.1", "MAIL comes first")

    async def _rcpt(self, argument: str) -> bytes:
        self.require_sender()
        address = _recipient(argument)
        if len(self.recipients) >= MAX_RECIPIENTS:
            raise Refused("452 4.5.3", f"a message has at most {MAX_RECIPIENTS} recipients")
        self.recipients.append(await self.find(address))
        return reply("250 2.1.5", "recipient OK")

    def pipelined_recipients(self) -> list[str]:
        """Those of the RCPT commands that come right after this one, and have arrived."""
        found: list[str] = []
        with suppress(Refused):
            for line in islice(self.input.ahead(), MAX_RECIPIENTS - len(self.recipients) - 1):
                verb, argument = syntax.command(line)
                if verb != "RCPT":
                    break
                found.append(_recipient(argument))
        return found

    async def _data(self, argument: str) -> bytes:
        self.require_sender()
        if argument:
            raise Refused("501 5.5.4", "DATA takes no argument")
        if not self.recipients:
            raise Refused("503 5.5.1", "no recipient has been accepted")
        self.stream.busy = True
        try:
            return await self.take_message()
        finally:
            self.stream.busy = False
            self.reset()

    async def read_message(self, write: Callable[[bytes], Awaitable[None]]) -> None:
        """Reads to the end even if `write` fails, so that the rest is never taken for commands."""
        await self.send(reply("354", "end the message with <CRLF>.<CRLF>"))
        self.input.start_text()
        batch, size = bytearray(), 0
        failure: Exception | None = None
        while True:
            text, ended = self.input.text()
            size += len(text)
            batch += text
            if size > MAX_SENT:
                failure = _too_large()
            if size > 2 * MAX_SENT:
                raise Refused("552 5.3.4", str(failure), fatal=True)
            if ended or len(batch) >= _BATCH:
                try:
                    if failure is None:
                        await write(bytes(batch))
                except CancelledError:
                    raise
                except Exception as error:
                    failure = error
                batch.clear()
            if ended:
                break
            self.input.feed(await self.stream.read(IDLE_SECONDS))
        if failure:
            raise failure

    async def _rset(self, argument: str) -> bytes:
        self.reset()
        return OK

    async def _noop(self, argument: str) -> bytes:
        return OK

    async def _vrfy(self, argument: str) -> bytes:
        return reply("252 2.5.0", "addresses are checked at RCPT")

    async def _help(self, argument: str) -> bytes:
        return reply("214 2.0.0", " ".join(sorted(self.commands)))

    async def _quit(self, argument: str) -> bytes:
        self._over = True
        return reply("221 2.0.0", "bye")


def _recipient(argument: str) -> str:
    path = syntax.path("TO", argument)
    if not path.address:
        raise Refused("501 5.1.3", "a recipient cannot be empty")
    if path.parameters:
        raise Refused("555 5.5.4", "RCPT takes no parameters")
    return path.address


def _too_large() -> TooLarge:
    return TooLarge(f"a message has at most {MAX_SENT} bytes")
