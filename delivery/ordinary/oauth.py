"""OAuth 2 as a native application speaks it (RFC 8252). It blocks.

oauthlib makes the requests and reads the tokens. They travel by the stores' HTTP client, which verifies TLS,
follows no redirect and bounds the answer.
"""

import re
import secrets
import time
from collections.abc import Callable
from contextlib import closing
from typing import Annotated, Any, TypeVar
from urllib.parse import parse_qs, urlencode, urlsplit

import msgspec
from msgspec.structs import replace

from delivery.ordinary.servers import Secret, as_file
from delivery.wire.errors import one_line
from storage.backends.remote import is_loopback
from storage.errors import Invalid, LoginFailed, Unavailable

T = TypeVar("T")

_FORM = {"Content-Type": "application/x-www-form-urlencoded", "Accept": "application/json"}
_MARGIN = 60  # Seconds before its end at which a token is no longer used.
_USUAL_LIFE = 3600
_TOKEN = re.compile(r"[ -~]{1,16000}")


class Client(msgspec.Struct, frozen=True):
    """The user's own registration with a provider, and where that provider gives tokens."""

    id: str
    token_url: str
    scope: str = ""
    device_url: str = ""  # For the device code flow.
    auth_url: str = ""  # For the browser flow.
    secret: str | None = None  # Google gives desktop clients one.
    authorities: bytes = b""

    def __repr__(self) -> str:
        return "Client(...)"


class Grant(msgspec.Struct, frozen=True):
    client: Client
    access: str
    expires: float
    refresh: str | None = None

    def __repr__(self) -> str:
        return "Grant(...)"

    @property
    def secret(self) -> Secret:
        return Secret(self.access, bearer=True)

    @property
    def is_fresh(self) -> bool:
        return time.time() < self.expires


class Refused(LoginFailed):
    """The token server's own no (RFC 6749, 5.2)."""

    def __init__(self, host: str, code: str, description: str) -> None:
        super().__init__(
            f"{host} refused: {one_line(code)}" + f" ({one_line(description)})" * bool(description)
        )
        self.code = code


class _Error(msgspec.Struct):
    error: str = ""
    error_description: str | None = None


class _DeviceCode(msgspec.Struct):
    """RFC 8628, 3.2. Google says `verification_url`."""

    device_code: str
    user_code: str
    verification_uri: str = ""
    verification_url: str = ""
    expires_in: float = 900
    interval: Annotated[float, msgspec.Meta(ge=0, le=600)] = 5


def checked_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        secure = parts.scheme == "https" or (parts.scheme == "http" and is_loopback(parts.hostname or ""))
        if secure and parts.hostname and parts.port != 0 and re.fullmatch(r"[!\"$-~]+", url):
            return url
    except ValueError:
        pass
    raise Invalid("an OAuth URL starts with https://, or with http:// on loopback")


def _post(client: Client, url: str, form: str) -> tuple[str, bytes]:
    """The server's name, and its answer if that is no refusal."""
    from storage.backends.http import RemoteServer

    host = urlsplit(checked_url(url)).hostname or ""
    with as_file(client.authorities) as ca_file, closing(RemoteServer(url, host, ca_file)) as server:
        answer = server.request("POST", url, _FORM, form.encode(), seconds=30, limit=100_000)
    if answer.status == 429 or answer.status >= 500:
        raise Unavailable(f"{host} gives no token now (HTTP status {answer.status})")
    said = _decoded(host, answer.body, _Error)
    if said.error:
        raise Refused(host, said.error, said.error_description or "")
    return host, answer.body


def _decoded(host: str, body: bytes, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(body, type=kind, strict=False)
    except (ValueError, RecursionError):
        raise Unavailable(f"the answer of {host} is not one of OAuth 2; check the URL") from None


def _library(client: Client, device: bool = False) -> Any:
    from oauthlib.oauth2 import DeviceClient, WebApplicationClient

    return (DeviceClient if device else WebApplicationClient)(client.id)


def _redeem(client: Client, form: str) -> Grant:
    from oauthlib.oauth2 import OAuth2Error

    host, body = _post(client, client.token_url, form)
    try:
        token = _library(client).parse_request_body_response(body.decode())
        access, refresh = token["access_token"], token.get("refresh_token")
        life = float(token.get("expires_in") or _USUAL_LIFE)
        if _TOKEN.fullmatch(access) and _TOKEN.fullmatch(refresh or "-"):
            return Grant(client, access, time.time() + life - min(_MARGIN, life / 2), refresh or None)
    except (OAuth2Error, ValueError, TypeError, AttributeError, OverflowError):
        pass
    raise Unavailable(f"the answer of {host} holds no usable token")


def refreshed(grant: Grant) -> Grant:
    """The server may replace the refresh token too, and then the old one is spent."""
    if grant.refresh is None:
        raise LoginFailed("the OAuth token has run out, and came with no way to renew it")
    client = grant.client
    form = _library(client).prepare_refresh_body(
        refresh_token=grant.refresh, client_id=client.id, client_secret=client.secret
    )
    new = _redeem(client, form)
    return replace(new, refresh=new.refresh or grant.refresh)


def by_device_code(client: Client, show: Callable[[str, str], None]) -> Grant:
    """RFC 8628. `show` is given the page to open and the code to type there."""
    asked = {"client_id": client.id, "scope": client.scope, "client_secret": client.secret}
    host, body = _post(client, client.device_url, urlencode({k: v for k, v in asked.items() if v}))
    code = _decoded(host, body, _DeviceCode)
    show(one_line(code.verification_uri or code.verification_url), one_line(code.user_code))
    form = _library(client, device=True).prepare_request_body(
        code.device_code, include_client_id=True, client_secret=client.secret
    )
    pause, deadline = max(code.interval, 0.2), time.monotonic() + code.expires_in
    while time.monotonic() < deadline:
        time.sleep(pause)
        try:
            return _redeem(client, form)
        except Refused as refusal:
            if refusal.code not in ("authorization_pending", "slow_down"):
                raise
            pause += 5 * (refusal.code == "slow_down")
        except Unavailable:
            pause = min(2 * pause, 60)  # RFC 8628, 3.5
    raise LoginFailed("the code ran out before it was entered; run the command again")


class Authorization:
    """The browser flow, with PKCE (RFC 7636). The user opens `url`, and is sent on to `redirect`."""

    def __init__(self, client: Client, redirect: str, user: str) -> None:
        self._client, self._redirect, self._library = client, redirect, _library(client)
        self._state, self._verifier = secrets.token_urlsafe(24), self._library.create_code_verifier(64)
        # The library takes no URL without TLS, not even on loopback.
        made = self._library.prepare_request_uri(
            "https:" + checked_url(client.auth_url).partition(":")[2],
            redirect_uri=redirect,
            scope=client.scope or None,
            state=self._state,
            code_challenge=self._library.create_code_challenge(self._verifier, "S256"),
            code_challenge_method="S256",
            login_hint=user,
        )
        self.url: str = client.auth_url.partition(":")[0] + made.removeprefix("https")

    def finish(self, target: str) -> Grant | None:
        """Given what the browser asked for. None if that is no answer to `url`: any web page can ask."""
        query = {name: values[0] for name, values in parse_qs(target.partition("?")[2]).items()}
        if not secrets.compare_digest(query.get("state", "").encode(), self._state.encode()):
            return None
        if "code" not in query:
            host = urlsplit(self.url).hostname or ""
            raise Refused(host, query.get("error", "no code"), query.get("error_description", ""))
        form = self._library.prepare_request_body(
            query["code"], self._redirect, code_verifier=self._verifier, client_secret=self._client.secret
        )
        return _redeem(self._client, form)
