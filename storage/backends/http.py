"""Blocking HTTP to one server. Every request of every store across a network goes through here."""

import ssl
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit
from urllib.request import getproxies, proxy_bypass

import msgspec
import urllib3
from urllib3 import exceptions

from storage import trust
from storage.backends import remote
from storage.backends.remote import Transient, one_line
from storage.errors import Unavailable

PIECE = 64 << 10


class Answer(msgspec.Struct, frozen=True):
    status: int
    body: bytes
    headers: Mapping[str, str] = {}


class Oversized(Unavailable):
    """An answer was longer than the request allowed."""


class RemoteServer:
    """Verifies TLS, follows no redirect and decompresses nothing. `place` names the server in errors."""

    def __init__(self, url: str, place: str, ca_file: Path | None) -> None:
        self.place, self._url, self._ca_file = place, url, ca_file
        self._starting = threading.Lock()
        self._pool: urllib3.PoolManager | None = None
        self.requests = 0

    def close(self) -> None:
        if pool := self._pool:
            pool.clear()

    def _connections(self) -> urllib3.PoolManager:
        with self._starting:
            self.requests += 1
            pool = self._pool = self._pool or self._new_pool()
            return pool

    def _new_pool(self) -> urllib3.PoolManager:
        parts = urlsplit(self._url)
        direct = remote.is_loopback(parts.hostname) or proxy_bypass(parts.netloc)
        proxy = "" if direct else getproxies().get(parts.scheme, "")
        context = None
        if parts.scheme == "https" or proxy.startswith("https:"):
            context = trust.context(self._ca_file)
            context.hostname_checks_common_name = False  # RFC 9110 section 4.3.4.
        options: dict[str, Any] = {"maxsize": 4 * remote.PARALLEL, "ssl_context": context}
        if not proxy:
            return urllib3.PoolManager(**options)
        proxy = proxy if "://" in proxy else f"http://{proxy}"
        login = urllib3.util.parse_url(proxy).auth
        headers = urllib3.make_headers(proxy_basic_auth=login and unquote(login))
        return urllib3.ProxyManager(proxy, proxy_headers=headers, proxy_ssl_context=context, **options)

    def request(
        self, method: str, url: str, headers: Mapping[str, str], body: bytes, *, seconds: float, limit: int
    ) -> Answer:
        """Waits `seconds` for the answer to start, and takes `limit` bytes of it at most."""
        # The time-out applies to each piece sent, so a slow line can carry a large body.
        pieces = (body[at : at + PIECE] for at in range(0, len(body), PIECE))
        length = {"Content-Length": str(len(body))} if method in ("PUT", "POST") else {}
        try:
            answer = self._connections().request(
                method,
                url,
                body=pieces if len(body) > PIECE else body or None,
                headers={**headers, **length},
                timeout=urllib3.Timeout(connect=remote.CONNECT_SECONDS, read=seconds),
                retries=False,
                redirect=False,
                preload_content=False,
            )
            received, size = [], 0
            for piece in answer.stream(1 << 20, decode_content=False):
                received.append(piece)
                size += len(piece)
                if size > limit:
                    answer.close()
                    raise Oversized(f"{self.place} sent an answer of more than {limit} bytes")
            answer.release_conn()
            return Answer(answer.status, b"".join(received), answer.headers)
        except (exceptions.NewConnectionError, exceptions.ProxyError) as error:
            raise Unavailable(f"cannot connect to {self.place}") from error
        except exceptions.TimeoutError as error:
            raise Unavailable(f"{self.place} did not answer in time") from error
        except (exceptions.SSLError, ssl.SSLError) as error:
            self._pool = None  # The next try reads the authorities again, which the user may have mended.
            raise Unavailable(f"TLS with {self.place} failed: {one_line(error)}") from error
        except exceptions.LocationValueError as error:  # Its text may hold the proxy's password.
            raise Unavailable(f"the URL of {self.place}, or of the proxy before it, is malformed") from error
        except (exceptions.HTTPError, OSError) as error:
            raise Transient(f"{self.place} dropped the connection") from error
