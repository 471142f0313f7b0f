"""HTTP and logging in. A web page must get nothing here, and must not be able to guess passwords."""

import base64
import logging
from contextlib import suppress
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit

import h11
from twisted.internet.defer import CancelledError

from delivery.contacts import cards
from delivery.transport.stream import Closed, Stream, StreamServer
from hashpost.carddav import book
from hashpost.carddav.book import Answer, Refusal
from storage.accounts import Accounts
from storage.backends.remote import is_loopback
from storage.errors import HashpostError, Invalid, LoginFailed
from storage.threads import in_thread

log = logging.getLogger(__name__)

_MAX_CONNECTIONS = 32
_MAX_HEAD, _MAX_BODY = 16 << 10, 1 << 20
_SECONDS = 30  # For a whole request.
_BUSY = b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 0\r\n\r\n"


class CardDavFactory(StreamServer):
    def __init__(self, accounts: Accounts) -> None:
        super().__init__(accounts.reactor, _MAX_CONNECTIONS, _BUSY)
        self._accounts = accounts

    async def serve(self, stream: Stream) -> None:
        http = h11.Connection(h11.SERVER, _MAX_HEAD)
        while True:
            try:
                answer = await self._answer(*await _request(stream, http))
            except (Closed, CancelledError):
                raise
            except Exception as error:
                answer = _refusal(error).answer
            await _respond(stream, http, answer)
            if (http.our_state, http.their_state) != (h11.DONE, h11.DONE):
                return
            http.start_next_cycle()

    async def _answer(self, request: h11.Request, body: bytes) -> Answer:
        headers = {name.decode(): value.decode("latin-1") for name, value in request.headers}
        method, target = request.method.decode(), request.target.decode("latin-1")
        if not _is_local(headers):
            raise Refusal(403, "This address book is for mail clients on this machine.")
        if target.rstrip("/") == "/.well-known/carddav":  # RFC 6764, 5
            raise Refusal(301, "The address book is below /.", location="/")
        lease = await self._accounts.login(*_credentials(headers.get("authorization", "")), early=True)
        try:
            name, listed = lease.account.name, await lease.account.read(cards.listed)
        finally:
            lease.release()
        return await in_thread(book.answer, method, target, headers.get("depth"), body, name, listed)


def _is_local(headers: dict[str, str]) -> bool:
    """A page can point its own domain at this machine, but cannot hide that domain or its origin."""
    host = headers.get("host", "localhost")
    try:
        named = is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        return False
    foreign = headers.get("sec-fetch-site") in ("cross-site", "same-site")
    return named and not foreign and headers.get("origin", f"http://{host}") == f"http://{host}"


def _credentials(authorization: str) -> tuple[str, str]:
    """RFC 7617. Some clients send Latin-1 whatever they are asked for."""
    scheme, _, encoded = authorization.partition(" ")
    try:
        raw = base64.b64decode(encoded)
    except ValueError:
        raw = b""
    if scheme.lower() != "basic" or b":" not in raw:
        raise LoginFailed("log in with the account's name and password")
    text = raw.decode("latin-1")
    with suppress(UnicodeDecodeError):
        text = raw.decode()
    name, _, password = text.partition(":")
    return name, password


def _refusal(error: Exception) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, h11.RemoteProtocolError):
        return Refusal(400, f"This is not HTTP/1.1, or has more than {_MAX_HEAD} bytes of headers.")
    if isinstance(error, LoginFailed | Invalid):
        return Refusal(401, str(error), www_authenticate='Basic realm="Hashpost contacts", charset="UTF-8"')
    if isinstance(error, HashpostError):
        return Refusal(503, str(error))
    log.error("a CardDAV request failed", exc_info=error)
    return Refusal(500, "An internal error, which is in the daemon's log.")


async def _request(stream: Stream, http: h11.Connection) -> tuple[h11.Request, bytes]:
    deadline = stream.reactor.seconds() + _SECONDS

    async def event() -> Any:
        while (found := http.next_event()) is h11.NEED_DATA:
            http.receive_data(await stream.read(deadline - stream.reactor.seconds()))
        return found

    request, body = await event(), bytearray()
    if http.they_are_waiting_for_100_continue:
        await stream.write(http.send(h11.InformationalResponse(status_code=100, headers=[])), _SECONDS)
    while isinstance(piece := await event(), h11.Data):
        body += piece.data
        if len(body) > _MAX_BODY:
            raise Refusal(413, f"A request has at most {_MAX_BODY >> 20} MiB.")
    return request, bytes(body)


async def _respond(stream: Stream, http: h11.Connection, answer: Answer) -> None:
    headers = answer.headers | {"content-length": str(len(answer.body)), "cache-control": "no-store"}
    if http.their_state is not h11.DONE:
        headers["connection"] = "close"
    reason = HTTPStatus(answer.status).phrase
    data = http.send(h11.Response(status_code=answer.status, reason=reason, headers=list(headers.items())))
    with suppress(h11.LocalProtocolError):  # The answer to HEAD has no body.
        data += http.send(h11.Data(data=answer.body))
        data += http.send(h11.EndOfMessage())
    await stream.write(data, _SECONDS)
