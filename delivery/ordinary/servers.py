"""Where an ordinary mail server is, and what logs in to it."""

import ssl
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal
from urllib.parse import quote, unquote, urlsplit

import msgspec

from delivery.wire.errors import one_line
from storage import trust
from storage.errors import Invalid, LoginFailed

_PORTS = {"imap": 143, "imaps": 993, "smtp": 587, "smtps": 465}


class Server(msgspec.Struct, frozen=True):
    host: str
    port: int
    tls: bool  # From the first byte. Otherwise STARTTLS is required, except on loopback.
    user: str
    authorities: bytes = b""  # In PEM, in place of the usual ones. A path would not lead to them elsewhere.

    @classmethod
    def parse(cls, url: str, protocol: Literal["imap", "smtp"], user: str, authorities: bytes) -> "Server":
        """`user` stands in if the URL names none. A user's own "@" need not be escaped."""
        form = f"{protocol}s://USER@HOST[:PORT], or {protocol}:// for STARTTLS"
        try:
            parts = urlsplit(url.strip())
            host, port = (parts.hostname or "").encode("idna").decode(), parts.port
        except ValueError:
            raise Invalid(f"the {protocol.upper()} URL's host or port is malformed; write {form}") from None
        if parts.password is not None:
            raise Invalid("leave the password out of the URL; it is asked for")
        user, extra = (
            unquote(parts.username or "") or user,
            parts.path.strip("/") + parts.query + parts.fragment,
        )
        known = parts.scheme in (protocol, f"{protocol}s")
        if extra or port == 0 or not (known and host and " " not in host and (host + user).isprintable()):
            raise Invalid(f"an {protocol.upper()} URL has the form {form}")
        return cls(host, port or _PORTS[parts.scheme], parts.scheme != protocol, user, authorities)

    def url(self, protocol: str) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{protocol}{'s' * self.tls}://{quote(self.user, safe='@+')}@{host}:{self.port}"

    def context(self) -> ssl.SSLContext:
        """Blocks."""
        with as_file(self.authorities) as path:
            return trust.context(path)


@contextmanager
def as_file(authorities: bytes) -> Iterator[Path | None]:
    if not authorities:
        yield None
        return
    with tempfile.NamedTemporaryFile(suffix=".pem", buffering=0) as file:
        file.write(authorities)
        yield Path(file.name)


class Secret(msgspec.Struct, frozen=True):
    text: str
    bearer: bool = False  # An OAuth access token, and no password.

    def __repr__(self) -> str:
        return "Secret(...)"

    @property
    def mechanisms(self) -> tuple[str, ...]:
        """The preferred one first."""
        return ("OAUTHBEARER", "XOAUTH2") if self.bearer else ("PLAIN", "LOGIN")

    def responses(self, mechanism: str, server: Server) -> list[str]:
        """The client's side of SASL. A token is turned down with a challenge, which wants an answer."""
        if mechanism == "OAUTHBEARER":  # RFC 7628, 3.1 and 3.2.3
            user = server.user.replace("=", "=3D").replace(",", "=2C")
            return [f"n,a={user},\1host={server.host}\1port={server.port}\1auth=Bearer {self.text}\1\1", "\1"]
        if mechanism == "XOAUTH2":
            return [f"user={server.user}\1auth=Bearer {self.text}\1\1", ""]
        return [f"\0{server.user}\0{self.text}"] if mechanism == "PLAIN" else [server.user, self.text]

    def refused(self, host: str, words: str) -> LoginFailed:
        return LoginFailed(
            f"{host} refused the user name or {'token' if self.bearer else 'password'}: {words}"
        )

    def kept_out_of(self, words: str) -> str:
        """A server's words, fit to show. A secret of a few letters would match ordinary words."""
        return one_line(" ".join((words.replace(self.text, "...") if len(self.text) > 7 else words).split()))
