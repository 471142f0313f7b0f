"""A Twisted transport as a stream that one coroutine reads and writes, with back-pressure both ways."""

import socket
import time
from collections.abc import Callable
from typing import Any

from twisted.internet import tcp
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IPushProducer, ISSLTransport
from twisted.internet.protocol import Protocol, connectionDone
from twisted.internet.ssl import CertificateOptions
from twisted.internet.task import deferLater
from twisted.python.failure import Failure
from zope.interface import implementer

from imapproxy import limits
from imapproxy.errors import Goodbye
from storage.reactor import Reactor

_READ_AHEAD = 256 << 10
_PIECES_A_CALL = 64
_TURN = 0.004  # Seconds that one session may keep the reactor.
_LINGER = 2.0  # Seconds that a client has to take our last words.


@implementer(IPushProducer)
class Connection(Protocol):
    """Once the connection is ending, whatever waits on it raises `Goodbye`."""

    transport: Any

    def __init__(self, reactor: Reactor, serve: Callable[["Connection"], None]) -> None:
        self._reactor, self._serve = reactor, serve
        self._input = bytearray()
        self._searched = 0  # This much of the input has no line break.
        self._output: list[bytes | bytearray | memoryview] = []
        self._socket: socket.socket | None = None  # Unless there is TLS between.
        self._reading = self._writing = self._open = True
        self._waiter: Deferred[None] | None = None
        self._ending: str | None = None
        self._active = self._turn = time.monotonic()
        self._timer: Any = None
        self.lost: Deferred[None] = Deferred()

    # What Twisted calls

    def connectionMade(self) -> None:
        self.transport.setTcpNoDelay(True)
        self.transport.registerProducer(self, True)
        if isinstance(self.transport, tcp.Connection):
            self._socket = self.transport.getHandle()
            self.transport.bufferSize = _READ_AHEAD
        self._timer = self._reactor.callLater(limits.LOGIN_TIME, self.end, "no login in time")
        self._serve(self)

    def dataReceived(self, data: bytes) -> None:
        if self._ending is not None:
            return
        self._input += data
        self._active = time.monotonic()
        if self._reading and len(self._input) > _READ_AHEAD:
            self._reading = False
            self.transport.pauseProducing()
        self.wake()

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._open = False
        self._set_timer(None)
        self.end("connection lost")
        self.lost.callback(None)

    def pauseProducing(self) -> None:
        self._writing = False

    def resumeProducing(self) -> None:
        self._writing = True
        self._active = time.monotonic()
        # Not from inside the transport's own write.
        self._reactor.callLater(0, self.wake)

    def stopProducing(self) -> None:
        """`connectionLost` follows."""

    # Waiting

    def wake(self) -> None:
        if self._waiter is not None:
            waiter, self._waiter = self._waiter, None
            waiter.callback(None)

    def check(self) -> None:
        """Any thread may call it, to end work that nobody waits for."""
        if self._ending is not None:
            raise Goodbye(self._ending)

    async def _wait(self) -> None:
        self.check()
        self._waiter = Deferred()
        await self._waiter
        self._turn = time.monotonic()
        self.check()

    # Reading

    async def more(self) -> None:
        """Wait for input, or for a call of `wake`."""
        self.flush()
        if not self._reading and self._open:
            self._reading = True
            self.transport.resumeProducing()
        await self._wait()

    def take_line(self, limit: int) -> bytes | None:
        """The next line without its line break, if all of it has come."""
        self.check()
        end = self._input.find(b"\n", self._searched)
        if (len(self._input) if end < 0 else end) > limit + 1:
            raise Goodbye("the command is too long")
        if end < 0:
            self._searched = len(self._input)
            return None
        return self._take(end + 1)[:-1].removesuffix(b"\r")

    async def line(self, limit: int) -> bytes:
        while (line := self.take_line(limit)) is None:
            await self.more()
        return line

    async def some(self, most: int) -> bytes:
        while not self._input:
            await self.more()
        return self._take(most)

    def _take(self, most: int) -> bytes:
        data = bytes(self._input if most >= len(self._input) else self._input[:most])
        del self._input[:most]
        self._searched = 0
        return data

    # Writing

    def send(self, data: bytes | bytearray | memoryview) -> None:
        """Whoever sends without bound must `drain` in between."""
        self._output.append(data)

    def flush(self) -> None:
        if self._output:
            output, self._output = self._output, []
            if self._open and self._socket is not None and self._writing:
                self._write_through(self._socket, output)
            elif self._open:
                self.transport.write(b"".join(output))

    def _write_through(self, to: socket.socket, output: list[bytes | bytearray | memoryview]) -> None:
        """Twisted would copy the bytes three times, and send them a turn of the reactor later."""
        try:
            sent = to.sendmsg(output if len(output) <= _PIECES_A_CALL else [b"".join(output)])
        except OSError:  # Twisted will meet it too.
            sent = 0
        if sent < sum(map(len, output)):
            # Nothing may overtake the rest, so wait for `resumeProducing` however little it is.
            self._writing, self.transport.producerPaused = False, True
            self.transport.write(b"".join(output)[sent:])

    async def drain(self) -> None:
        """Pass on the output once the client has taken what went before, and let other sessions run."""
        while not self._writing:
            await self._wait()
        self.check()
        self.flush()
        if time.monotonic() - self._turn > _TURN:
            await deferLater(self._reactor, 0)
            self._turn = time.monotonic()

    # Security and the end

    @property
    def secure(self) -> bool:
        return bool(ISSLTransport.providedBy(self.transport))

    def start_tls(self, options: CertificateOptions) -> None:
        self.check()
        self._socket = None
        self.flush()
        self._take(len(self._input))  # It came in clear, so anyone may have written it (RFC 9051 §6.2.1).
        self.transport.startTLS(options)

    def trust(self) -> None:
        """The client has logged in, and may stay for as long as it is active."""
        self.check()
        self._set_timer(limits.IDLE_TIME, self._check_activity)

    def _check_activity(self) -> None:
        if (left := self._active + limits.IDLE_TIME - time.monotonic()) > 0:
            self._set_timer(left, self._check_activity)
        else:
            self.end("idle for too long")

    def _set_timer(self, delay: float | None, call: Callable[[], None] | None = None) -> None:
        if self._timer is not None and self._timer.active():
            self._timer.cancel()
        self._timer = self._reactor.callLater(delay, call) if delay is not None and call else None

    def end(self, reason: str) -> None:
        """Make the coroutine stop when it next waits on the connection."""
        if self._ending is None:
            self._ending = reason
            self._input.clear()
            if self._open:
                self._set_timer(_LINGER, self.abort)
            self.wake()

    def close(self) -> None:
        self.flush()
        self.end("closed")
        if self._open:
            self._open = False
            self.transport.unregisterProducer()
            if not self._reading:
                self.transport.resumeProducing()  # TLS waits for the client's closing alert.
            self.transport.loseConnection()

    def abort(self) -> None:
        """Close at once and send nothing more."""
        self._open = False
        if not self.lost.called:
            self.transport.abortConnection()
        self.end("aborted")
