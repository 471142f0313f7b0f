"""Blocking HTTP to one server, for the stores that do not speak S3."""

import ssl
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import getproxies, proxy_bypass

import msgspec
import urllib3
from urllib3 import exceptions

from storage.backends import remote
from storage.backends.remote import Transient, one_line
from storage.errors import Unavailable

PIECE = 64 << 10


class Answer(msgspec.Struct, frozen=True):
    status: int
    body: bytes


class Server:
    """Verifies TLS, follows no redirect and decompresses nothing. `place` names the server in errors."""

    def __init__(self, url: str, place: str, ca_file: Path | None) -> None:
        self.place = place
        parts = urlsplit(url)
        proxy = getproxies().get(parts.scheme)
        authorities = str(ca_file) if ca_file else None
        if proxy is None or remote.is_loopback(parts.hostname) or proxy_bypass(parts.netloc):
            self._pool = urllib3.PoolManager(maxsize=16, ca_certs=authorities)
        else:
            login = urllib3.util.parse_url(proxy).auth
            headers = urllib3.make_headers(proxy_basic_auth=login)
            self._pool = urllib3.ProxyManager(proxy, proxy_headers=headers, maxsize=16, ca_certs=authorities)

    def close(self) -> None:
        self._pool.clear()

    def request(
        self, method: str, url: str, headers: Mapping[str, str], body: bytes, *, seconds: float, limit: int
    ) -> Answer:
        """Waits `seconds` for the answer to start, and takes `limit` bytes of it at most."""
        # The time-out applies to each piece sent, so a slow line can carry a large body.
        pieces = (body[at : at + PIECE] for at in range(0, len(body), PIECE))
        try:
            answer = self._pool.request(
                method,
                url,
                body=pieces if len(body) > PIECE else body,
                headers={**headers, "Content-Length": str(len(body))},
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
                    raise Unavailable(f"{self.place} sent an answer of more than {limit} bytes")
            answer.release_conn()
            return Answer(answer.status, b"".join(received))
        except (exceptions.NewConnectionError, exceptions.ProxyError) as error:
            raise Unavailable(f"cannot connect to {self.place}") from error
        except exceptions.TimeoutError as error:
            raise Unavailable(f"{self.place} did not answer in time") from error
        except (exceptions.SSLError, ssl.SSLError) as error:
            raise Unavailable(f"TLS with {self.place} failed: {one_line(error)}") from error
        except (exceptions.HTTPError, OSError) as error:
            raise Transient(f"{self.place} dropped the connection") from error
