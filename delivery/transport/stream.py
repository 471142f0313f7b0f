"""A connection as two coroutines, with back-pressure and a time limit both ways."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from twisted.internet.interfaces import IPushProducer
from twisted.internet.protocol import Factory, Protocol, connectionDone
from twisted.python.failure import Failure
from zope.interface import implementer

from delivery.transport.tasks import Signal, Tasks
from storage.reactor import Reactor

log = logging.getLogger(__name__)

_UNREAD = 128 << 10
_LINGER = 5


class Closed(Exception):
    """The peer has gone."""


class Stalled(Closed):
    """The peer neither sends nor reads."""


@implementer(IPushProducer)
class Stream(Protocol):
    transport: Any

    def __init__(self, reactor: Reactor, connected: Callable[["Stream"], object] | None = None) -> None:
        self.reactor = reactor
        self.ended: Failure | None = None
        self.on_end: Callable[[], object] | None = None
        self.busy = False  # Were it cut off now, the peer could not tell whether its request took effect.
        self._connected = connected
        self._unread = bytearray()
        self._full = self._held = self._closing = False
        self._news = Signal(reactor)
        self._abort: Any = None

    def connectionMade(self) -> None:
        self.transport.registerProducer(self, True)
        if hasattr(self.transport, "setTcpNoDelay"):
            self.transport.setTcpNoDelay(True)
        if self._connected:
            self._connected(self)

    def dataReceived(self, data: bytes) -> None:
        if self._closing:
            return
        self._unread += data
        self._news.set()
        if len(self._unread) > _UNREAD and not self._full:
            self._full = True
            self.transport.pauseProducing()

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self.ended = reason
        if self._abort and self._abort.active():
            self._abort.cancel()
        if self.on_end:
            self.on_end()
        self._news.set()

    def pauseProducing(self) -> None:
        self._held = True

    def resumeProducing(self) -> None:
        self._held = False
        self._news.set()

    def stopProducing(self) -> None:
        """`connectionLost` follows."""

    @property
    def host(self) -> str:
        return str(getattr(self.transport.getPeer(), "host", ""))

    @property
    def readable(self) -> bool:
        return bool(self._unread or self.ended)

    async def _until(self, condition: Callable[[], object], seconds: float) -> None:
        deadline = self.reactor.seconds() + seconds
        while not condition():
            if self.ended:
                raise Closed
            if not await self._news.wait(deadline - self.reactor.seconds()):
                raise Stalled

    async def read(self, seconds: float) -> bytes:
        """At least one byte."""
        await self._until(lambda: self._unread, seconds)
        return self._take()

    def _take(self) -> bytes:
        data = bytes(self._unread)
        self._unread.clear()
        if self._full and not self.ended:
            self._full = False
            self.transport.resumeProducing()
        return data

    async def write(self, data: bytes, seconds: float) -> None:
        """Returns when the peer has taken enough of it."""
        if self.ended:
            raise Closed
        self.transport.write(data)
        await self._until(lambda: not self._held, seconds)

    def start_tls(self, options: Any, last_words: bytes) -> None:
        """What came in clear and is still unread must not pass for protected (RFC 3207, 4.2)."""
        self._take()
        self.transport.write(last_words)
        self.transport.startTLS(options)

    def close(self, last_words: bytes = b"") -> None:
        if not (self.ended or self._closing):
            self._closing = True
            self._take()
            self._abort = self.reactor.callLater(_LINGER, self.abort)
            self.transport.write(last_words)
            self.transport.unregisterProducer()
            self.transport.loseConnection()

    def abort(self) -> None:
        if not self.ended:
            self._closing = True
            self.transport.abortConnection()


class StreamServer(Factory):
    """Runs `serve` for each connection."""

    noisy = False

    def __init__(self, reactor: Reactor, max_connections: int, busy: bytes) -> None:
        self.reactor = reactor
        self._max_connections, self._busy = max_connections, busy
        self._streams: set[Stream] = set()
        self._tasks = Tasks()

    def buildProtocol(self, addr: object) -> Stream:
        return Stream(self.reactor, self._accept)

    def _accept(self, stream: Stream) -> None:
        if len(self._streams) >= self._max_connections or self._tasks.stopped:
            stream.close(self._busy)
        else:
            self._tasks.start(self._run(stream))

    async def _run(self, stream: Stream) -> None:
        self._streams.add(stream)
        try:
            await self.serve(stream)
        except Closed:
            log.debug("a connection ended early")
        finally:
            self._streams.discard(stream)
            stream.close()

    async def serve(self, stream: Stream) -> None:
        raise NotImplementedError

    @property
    def busy(self) -> bool:
        return any(stream.busy for stream in self._streams)

    async def shutdown(self) -> None:
        streams = list(self._streams)
        await self._tasks.stop()
        for stream in streams:
            with suppress(Closed):
                await stream.read(_LINGER)  # Nothing comes after `close`, so this waits for the end.
