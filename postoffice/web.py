"""HTTP for the office's parts: routes, limits on bodies, and errors as replies.

A body is refused from its headers, before any of it is read. Only a route that takes envelopes has its body
put in a file.
"""

import io
import logging
from collections import Counter
from collections.abc import Callable, Coroutine
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path
from typing import IO, Any, TypeVar

import h11
import msgspec
from twisted.internet.defer import CancelledError, Deferred

from delivery.transport.scratch import pieces, scratch_file, size_of, write_all
from delivery.transport.stream import Closed, Stalled, Stream, StreamServer
from delivery.wire import requests
from delivery.wire.errors import Forbidden, reply_to
from postoffice.rates import Limited, RateLimit, Room, Throttling, network_of
from postoffice.settings import OfficeSettings
from postoffice.troubles import cause_of
from storage.errors import HashpostError, Invalid, NotFound, TooLarge, Unavailable
from storage.reactor import Reactor

T = TypeVar("T")
log = logging.getLogger(__name__)

SMALL_BODY = 64 << 10
_MAX_HEAD = 16 << 10
_IDLE_SECONDS = 30
_SLOWEST = 4096  # Bytes a second.
_PIECE = 128 << 10
_DRAIN_SECONDS = 2
BUSY = b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 0\r\n\r\n"


class Call:
    """One request. `client` is what a rate limit counts by."""

    def __init__(self, path: str, client: str, headers: dict[str, str]) -> None:
        self.path, self.client, self._headers = path, client, headers
        self.file: IO[bytes] = io.BytesIO()
        self.user = ""  # The drop box of whoever signed it, once that is known.

    def header(self, name: str) -> str | None:
        return self._headers.get(name.lower())

    @property
    def body(self) -> bytes:
        self.file.seek(0)
        return self.file.read()

    def decode(self, kind: type[T]) -> T:
        return requests.decode(self.body, kind)


# Answers with bytes, a file (which is then closed), or anything else as msgpack.
Handler = Callable[[Call], Coroutine[Any, Any, object]]


class Route(msgspec.Struct, frozen=True):
    handler: Handler
    limit: int = SMALL_BODY
    method: str = "POST"
    spooled: bool = False  # The body is ciphertext, and may go to a file.
    waits: bool = False  # The handler is cancelled if the client leaves.
    screen: Handler | None = None  # May refuse the call before its body is read.


class Web(StreamServer):
    def __init__(self, reactor: Reactor, settings: OfficeSettings, scratch: Path) -> None:
        super().__init__(reactor, settings.limits.connections, BUSY)
        self.routes: dict[str, Route] = {}
        self._scratch, self._behind_proxy = scratch, settings.behind_proxy
        self._rate = RateLimit(reactor, settings.limits.requests_per_minute, 60, "requests")
        self._room = Room()
        self._connections, self._most_each = Counter[str](), settings.limits.connections_per_address
        self._most = settings.limits.connections
        self.throttling = Throttling(reactor)
        self.answers = Counter[tuple[str, int]]()  # By route and status.

    @property
    def connections(self) -> int:
        return len(self._streams)

    def _accept(self, stream: Stream) -> None:
        if self.connections >= self._most:
            self.throttling.note("connections to this process", network_of(stream.host))
        super()._accept(stream)

    async def shutdown(self) -> None:
        await super().shutdown()
        self.throttling.flush()

    async def serve(self, stream: Stream) -> None:
        client, http = network_of(stream.host), h11.Connection(h11.SERVER, _MAX_HEAD)
        if self._connections[client] >= self._most_each and not self._behind_proxy:
            self.throttling.note("connections from one address", client)
            stream.close(BUSY)
            return
        self._connections[client] += 1
        try:
            while await self._exchange(stream, http):
                http.start_next_cycle()
        finally:
            self._room.free(stream)
            self._connections[client] -= 1
            if not self._connections[client]:
                del self._connections[client]

    async def _exchange(self, stream: Stream, http: h11.Connection) -> bool:
        """Whether the connection can take another request."""
        call, status, kind = None, 200, requests.CONTENT_TYPE
        answer: IO[bytes] = io.BytesIO()
        try:
            request = await next_event(stream, http, self.reactor.seconds() + _IDLE_SECONDS)
            call = self._call(stream, request)
            route = self._route(call, request.method)
            if route.screen:
                await route.screen(call)
            await self._read_body(stream, http, call, route)
            answer = _as_file(await self._handle(stream, call, route))
            if not self._room.take(stream, call.client, not isinstance(answer, io.BytesIO), size_of(answer)):
                self.throttling.note("large answers at once", call.client, call.user)
                raise Unavailable("too many large answers at once")
            kind = "application/json" if route.method == "GET" else kind
        except (Closed, CancelledError):
            raise
        except Exception as error:
            answer.close()
            if call and isinstance(error, Limited):
                self.throttling.note(error.what, call.client, call.user)
            status, problem = reply_to(_explained(error))
            answer, kind = io.BytesIO(problem), "application/json"
        finally:
            if call:
                call.file.close()
        path = call.path if call and call.path in self.routes else "-"  # Any other is a stranger's text.
        self.answers[path, status] += 1
        log.debug("%s %d", path, status)
        whole = http.their_state in (h11.DONE, h11.MUST_CLOSE)
        with answer:
            await respond(stream, http, status, kind, answer, close=not whole)
        if not whole:
            await _drain(stream)
        self._room.free(stream)
        return http.our_state is h11.DONE and http.their_state is h11.DONE

    def _call(self, stream: Stream, request: h11.Request) -> Call:
        headers = {name.decode(): value.decode("latin-1") for name, value in request.headers}
        forwarded = headers.get("x-forwarded-for") if self._behind_proxy else None
        client = network_of(forwarded.rpartition(",")[2] if forwarded else stream.host)
        return Call(request.target.decode("latin-1"), client, headers)

    def _route(self, call: Call, method: bytes) -> Route:
        self._rate.take(call.client)
        route = self.routes.get(call.path)
        if route is None or route.method.encode() != method:
            raise NotFound("this post office has no such request")
        # A page cannot send this type to another origin without a preflight, and always names its own.
        if route.method == "POST" and (
            call.header("origin") is not None or call.header("content-type") != requests.CONTENT_TYPE
        ):
            raise Forbidden(f"a request has the type {requests.CONTENT_TYPE}, and comes from no web page")
        if call.header("transfer-encoding") is not None or call.header("content-encoding") is not None:
            raise Invalid("a request has a Content-Length, and no transfer or content coding")
        if int(call.header("content-length") or 0) > route.limit:
            raise TooLarge(f"this request has at most {route.limit} bytes")
        return route

    async def _read_body(self, stream: Stream, http: h11.Connection, call: Call, route: Route) -> None:
        if not self._room.take(stream, call.client, route.spooled, int(call.header("content-length") or 0)):
            raise Limited("large requests at once")
        if route.spooled:
            call.file = scratch_file(self._scratch)
        if http.they_are_waiting_for_100_continue:
            await stream.write(
                http.send(h11.InformationalResponse(status_code=100, headers=[])), _IDLE_SECONDS
            )
        deadline = self.reactor.seconds() + _IDLE_SECONDS
        while isinstance(event := await next_event(stream, http, deadline), h11.Data):
            write_all(call.file, event.data)
            deadline = min(deadline + len(event.data) / _SLOWEST, self.reactor.seconds() + _IDLE_SECONDS)
        call.file.seek(0)

    async def _handle(self, stream: Stream, call: Call, route: Route) -> object:
        running = Deferred.fromCoroutine(route.handler(call))
        stream.on_end = running.cancel if route.waits else None
        try:
            return await running
        finally:
            stream.on_end = None


async def next_event(stream: Stream, http: h11.Connection, deadline: float) -> Any:
    while (event := http.next_event()) is h11.NEED_DATA:
        http.receive_data(await stream.read(deadline - stream.reactor.seconds()))
    return event


def _explained(error: Exception) -> Exception:
    if isinstance(error, h11.RemoteProtocolError):
        return Invalid(f"the request is not HTTP/1.1, or has more than {_MAX_HEAD} bytes of headers")
    if not isinstance(error, HashpostError):
        log.error("a request failed", exc_info=error)
    elif reply_to(error)[0] == 503:
        log.warning("a request failed: %s", cause_of(error))
    return error


def _as_file(answer: Any) -> IO[bytes]:
    if isinstance(answer, io.IOBase):
        return answer  # type: ignore[return-value]
    return io.BytesIO(answer if isinstance(answer, bytes) else msgspec.msgpack.encode(answer))


async def respond(
    stream: Stream, http: h11.Connection, status: int, kind: str, body: IO[bytes], close: bool
) -> None:
    headers = [("content-type", kind), ("content-length", str(size_of(body))), ("cache-control", "no-store")]
    headers += [("connection", "close")] if close else []
    unsent = http.send(h11.Response(status_code=status, reason=HTTPStatus(status).phrase, headers=headers))
    with suppress(h11.LocalProtocolError):  # The answer to HEAD has no body.
        for piece in pieces(body, _PIECE):
            await stream.write(unsent + http.send(h11.Data(data=piece)), _IDLE_SECONDS)
            unsent = b""
        unsent += http.send(h11.EndOfMessage())
    if unsent:
        await stream.write(unsent, _IDLE_SECONDS)


async def _drain(stream: Stream) -> None:
    """Closing on unread data would reset the connection, and lose the refusal (RFC 9112, 9.6)."""
    deadline = stream.reactor.seconds() + _DRAIN_SECONDS
    with suppress(Stalled):
        while (left := deadline - stream.reactor.seconds()) > 0:
            await stream.read(left)
