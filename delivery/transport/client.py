"""Speaking to post offices. It verifies TLS, follows no redirect and decompresses nothing."""

import hashlib
import io
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, TypeVar
from urllib.parse import SplitResult, urlsplit

import h11
import msgspec
from nacl.signing import SigningKey
from OpenSSL import SSL

from delivery.transport.dialer import Dialer, Resolver, system_resolver
from delivery.transport.scratch import pieces, size_of, write_all
from delivery.transport.stream import Closed, Stalled, Stream
from delivery.wire import requests
from delivery.wire.addresses import checked_domain, checked_url, is_alt
from delivery.wire.envelope import new_id
from delivery.wire.errors import Unreachable, WrongTime, error_from
from storage.errors import Invalid
from storage.reactor import Reactor

T = TypeVar("T")

_PIECE = 256 << 10
_SLOWEST = 4096  # Bytes a second. A peer that drips its answer more slowly is given up.
_REMEMBER_URL = 3600
_REMEMBERED = 4096
_KEEP_IDLE = 20  # Less than an office keeps an idle connection.
_MAX_PROBLEM = 64 << 10

_Origin = tuple[str, str, bool]


class OfficeClient:
    """An office's refusal is raised as the error it was there. All else is `Unavailable`.

    With `public_only`, an office that `peers` does not name must be at a public address.
    """

    def __init__(
        self,
        reactor: Reactor,
        peers: Mapping[str, str],
        ca_file: Path | None = None,
        *,
        public_only: bool = False,
        resolve: Resolver = system_resolver,
        https_port: int = 443,
    ) -> None:
        self._reactor, self._public_only, self._https_port = reactor, public_only, https_port
        self._peers = {checked_domain(domain): checked_url(url) for domain, url in peers.items()}
        self._dialer = Dialer(reactor, ca_file, resolve)
        self._discovered: dict[str, tuple[str, float]] = {}
        self._skews: dict[str, float] = {}
        self._idle: dict[_Origin, tuple[Stream, Any]] = {}

    async def ask(
        self,
        domain: str,
        path: str,
        request: object,
        reply: type[T],
        *,
        key: SigningKey | None = None,
        seconds: float = 30,
        limit: int = 1 << 20,
    ) -> T:
        """`post` a record, and decode the answer."""
        body = msgspec.msgpack.encode(request)
        answer = await self.post(domain, path, body, key=key, seconds=seconds, limit=limit)
        try:
            return requests.decode(answer, reply)
        except Invalid:
            raise Unreachable(f"{domain} gave a malformed answer") from None

    async def post(
        self,
        domain: str,
        path: str,
        body: bytes | IO[bytes],
        *,
        headers: Mapping[str, str] | None = None,
        key: SigningKey | None = None,
        seconds: float = 30,
        limit: int = 1 << 20,
        into: IO[bytes] | None = None,
    ) -> bytes:
        """Returns the answer, of `limit` bytes at most, unless it goes `into` a file.

        `key` signs the request. `seconds` is the longest silence.
        """
        domain = checked_domain(domain)
        url, out = await self._url(domain) + path, io.BytesIO()
        file = io.BytesIO(body) if isinstance(body, bytes) else body
        fields = {**(headers or {}), "content-type": requests.CONTENT_TYPE}
        for last in (False, True):
            if key:
                assert isinstance(body, bytes)
                fields[requests.SIGNATURE_HEADER] = self._signature(key, domain, path, body)
            try:
                await self._request(domain, url, fields, file, out if into is None else into, seconds, limit)
                break
            except WrongTime as error:
                # A signature names its office, so one that lies about the time harms only itself.
                if last or not 0 < error.now < 1 << 40:
                    raise
                self._skews[domain] = error.now - self._reactor.seconds()
            except Unreachable:
                self._discovered.pop(domain, None)
                raise
        return out.getvalue()

    async def drop(
        self, domain: str, box: str, envelope_id: str, envelope: IO[bytes], *, passed_on: bool = False
    ) -> None:
        """Returns once the envelope is durable in a drop box at `domain`."""
        headers = {requests.BOX_HEADER: box, requests.ID_HEADER: envelope_id}
        headers |= {requests.PASSED_ON_HEADER: "1"} if passed_on else {}
        await self.post(domain, requests.DROP, envelope, headers=headers, seconds=60)

    async def look_up(
        self, office: str, wanted: list[requests.Wanted], key: SigningKey | None = None
    ) -> list[requests.Found]:
        """With the `key` of one of its users, an office asks other offices in turn. Nothing is checked."""
        path = requests.FORWARD_LOOK_UP if key else requests.LOOK_UP
        answer = await self.ask(office, path, requests.LookUp(wanted), requests.Records, key=key, seconds=25)
        if len(answer.found) != len(wanted):
            raise Unreachable(f"{office} gave a malformed answer")
        return answer.found

    def _signature(self, key: SigningKey, domain: str, path: str, body: bytes) -> str:
        now = int(self._reactor.seconds() + self._skews.get(domain, 0))
        signature = requests.Signature(domain, path, hashlib.sha256(body).digest(), now, new_id())
        return requests.to_header(signature.signed(key))

    async def _url(self, domain: str) -> str:
        if domain in self._peers:
            return self._peers[domain]
        if is_alt(domain):
            raise Invalid(f"there is no post office at {domain}")
        url, until = self._discovered.get(domain, ("", 0))
        if until <= self._reactor.seconds():
            url = await self._discover(domain)
            if len(self._discovered) >= _REMEMBERED:
                self._discovered.clear()
            self._discovered[domain] = url, self._reactor.seconds() + _REMEMBER_URL
        return url

    async def _discover(self, domain: str) -> str:
        port = "" if self._https_port == 443 else f":{self._https_port}"
        out = io.BytesIO()
        await self._request(domain, f"https://{domain}{port}{requests.WELL_KNOWN}", {}, None, out, 15, 4096)
        try:
            url = checked_url(msgspec.json.decode(out.getvalue(), type=requests.Discovery).url)
        except (ValueError, RecursionError, Invalid):
            url = ""
        if not url.startswith("https://"):
            raise Unreachable(f"{domain} names no HTTPS post office at {requests.WELL_KNOWN}")
        return url

    async def _request(
        self,
        domain: str,
        url: str,
        fields: Mapping[str, str],
        body: IO[bytes] | None,
        out: IO[bytes],
        seconds: float,
        limit: int,
    ) -> None:
        parts = urlsplit(url)
        origin = (parts.scheme, parts.netloc, self._public_only and domain not in self._peers)
        stream = self._reuse(origin) or await self._dial(parts, public_only=origin[2])
        exchange = _Exchange(stream, domain, seconds)
        try:
            await exchange.send(parts, fields, body)
            await exchange.receive(out, limit)
        except Stalled:
            raise Unreachable(f"{domain} did not answer in time") from None
        except Closed:
            cause = stream.ended.value if stream.ended else None
            if isinstance(cause, SSL.Error) or type(cause).__module__.startswith("service_identity"):
                raise Unreachable(f"TLS with {domain} failed; its certificate may not be valid") from None
            raise Unreachable(f"{domain} dropped the connection") from None
        except h11.RemoteProtocolError:
            raise Unreachable(f"{domain} does not answer in HTTP") from None
        finally:
            if exchange.reusable and origin not in self._idle:
                self._idle[origin] = stream, self._reactor.callLater(_KEEP_IDLE, self._drop, origin)
            else:
                stream.abort()

    async def _dial(self, parts: SplitResult, public_only: bool) -> Stream:
        tls = parts.scheme == "https"
        port = parts.port or (443 if tls else 80)
        return await self._dialer.dial(parts.hostname or "", port, tls=tls, public_only=public_only)

    def _reuse(self, origin: _Origin) -> Stream | None:
        if origin not in self._idle or self._idle[origin][0].readable:
            self._drop(origin)
            return None
        stream, timer = self._idle.pop(origin)
        timer.cancel()
        return stream

    def _drop(self, origin: _Origin) -> None:
        if idle := self._idle.pop(origin, None):
            stream, timer = idle
            if timer.active():
                timer.cancel()
            stream.abort()

    def close(self) -> None:
        for origin in list(self._idle):
            self._drop(origin)


class _Exchange:
    """One request and its answer."""

    def __init__(self, stream: Stream, domain: str, seconds: float) -> None:
        self._stream, self._domain, self._seconds = stream, domain, seconds
        self._http = h11.Connection(h11.CLIENT)

    @property
    def reusable(self) -> bool:
        return self._http.our_state is h11.DONE and self._http.their_state is h11.DONE

    async def send(self, url: SplitResult, fields: Mapping[str, str], body: IO[bytes] | None) -> None:
        headers = [("host", url.netloc), *fields.items()]
        if body is not None:
            headers.append(("content-length", str(size_of(body))))
        method = "GET" if body is None else "POST"
        unsent = self._http.send(h11.Request(method=method, target=url.path, headers=headers))
        for piece in () if body is None else pieces(body, _PIECE):
            if self._stream.readable:
                return  # An early answer is a refusal (RFC 9112, 9.5).
            try:
                await self._stream.write(unsent + self._http.send(h11.Data(data=piece)), self._seconds)
            except Stalled:
                raise
            except Closed:
                return
            unsent = b""
        if unsent := unsent + self._http.send(h11.EndOfMessage()):
            await self._stream.write(unsent, self._seconds)

    async def receive(self, out: IO[bytes], limit: int) -> None:
        clock, status, size, problem = self._stream.reactor.seconds, 0, 0, io.BytesIO()
        began = clock()
        while not isinstance(event := self._http.next_event(), h11.EndOfMessage):
            if event is h11.NEED_DATA:
                allowed = began + self._seconds + size / _SLOWEST - clock()
                self._http.receive_data(await self._read(min(self._seconds, allowed), bool(status)))
            elif isinstance(event, h11.Response):
                status = event.status_code
            elif isinstance(event, h11.Data):
                size += len(event.data)
                if size > (limit if status == 200 else _MAX_PROBLEM):
                    raise Unreachable(f"{self._domain} sent too long an answer, with status {status}")
                write_all(out if status == 200 else problem, event.data)
            elif not isinstance(event, h11.InformationalResponse):
                raise Closed
        if status != 200:
            raise error_from(self._domain, status, problem.getvalue())

    async def _read(self, seconds: float, answering: bool) -> bytes:
        try:
            return await self._stream.read(seconds)
        except Stalled:
            raise
        except Closed:
            if answering:
                return b""  # The end of the connection may be what ends the answer.
            raise
