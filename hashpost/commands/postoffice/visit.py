"""A stranger's requests to an office, made so that each way to fail has words of its own."""

import hashlib
import http.client
import socket
import ssl
import time
from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from nacl.signing import SigningKey

from delivery.wire import requests
from delivery.wire.envelope import new_id
from delivery.wire.errors import Unreachable, error_from
from storage import trust
from storage.errors import HashpostError

_SECONDS = 15
_LONGEST = 4 << 20
# OpenSSL's X509_V_ERR codes.
_EXPIRED, _NOT_YET, _WRONG_NAME = 10, 9, (62, 64)


class Fault(HashpostError):
    def __init__(self, text: str, remedy: str) -> None:
        super().__init__(text)
        self.remedy = remedy


class TlsFault(Fault):
    pass


class Visit:
    """`certificate` is the one that the last request was shown, as `getpeercert` gives it."""

    def __init__(self, domain: str, url: str, ca_file: Path | None) -> None:
        self._domain, self.url, self._ca_file = domain, url, ca_file
        self.certificate: dict[str, Any] | None = None

    def get(self, path: str) -> tuple[int, bytes]:
        return self._request("GET", path, None, {})

    def post(
        self, path: str, body: bytes, key: SigningKey | None = None, headers: Mapping[str, str] | None = None
    ) -> bytes:
        fields = {"content-type": requests.CONTENT_TYPE, **(headers or {})}
        if key:
            digest = hashlib.sha256(body).digest()
            signature = requests.Signature(self._domain, path, digest, int(time.time()), new_id())
            fields[requests.SIGNATURE_HEADER] = requests.to_header(signature.signed(key))
        status, answer = self._request("POST", path, body, fields)
        if status == 200:
            return answer
        error = error_from(self._domain, status, answer)
        if not isinstance(error, Unreachable):
            raise error
        remedy = f"Have the proxy pass every request under {self.url}/ to post_office.listen."
        if status == 413:
            remedy = "Let the proxy take bodies of 140 MB; for nginx, set client_max_body_size 140m."
        raise Fault(f"something other than the office answered {path} with status {status}", remedy)

    def _request(
        self, method: str, path: str, body: bytes | None, headers: dict[str, str]
    ) -> tuple[int, bytes]:
        parts = urlsplit(self.url)
        host, connection = parts.hostname or "", http.client.HTTPConnection(parts.netloc, timeout=_SECONDS)
        if parts.scheme == "https":
            context = trust.context(self._ca_file)
            context.hostname_checks_common_name = False  # As in the daemon.
            connection = http.client.HTTPSConnection(parts.netloc, timeout=_SECONDS, context=context)
        with closing(connection):
            self._connect(connection, host)
            try:
                with suppress(
                    BrokenPipeError, ConnectionResetError
                ):  # A refusal may come before all is sent.
                    connection.request(method, parts.path + path, body, headers)
                answer = connection.getresponse()
                return answer.status, answer.read(_LONGEST)
            except (OSError, http.client.HTTPException):
                raise Fault(
                    f"{self.url} gave no HTTP answer to {path}",
                    "See that the office, or a proxy for it, is what listens there, and look in their logs.",
                ) from None

    def _connect(self, connection: http.client.HTTPConnection, host: str) -> None:
        try:
            connection.connect()
        except socket.gaierror:
            raise Fault(
                f"{host} is not in DNS", f"Give {host} an A or AAAA record for this machine."
            ) from None
        except ssl.SSLCertVerificationError as error:
            text = f"the certificate at {self.url} is refused: {error.verify_message}"
            raise TlsFault(text, _certificate_remedy(error.verify_code, host)) from None
        except ssl.SSLError:
            remedy = "Set post_office.certificate and restart the office, or have a proxy do TLS there."
            raise TlsFault(f"what listens at {self.url} does not speak TLS", remedy) from None
        except OSError as error:
            raise Fault(
                f"cannot connect to {host} on port {connection.port}: {error.strerror or 'no answer'}",
                f"See that {host} leads to this machine, that the office or its proxy listens on that port, "
                "and that no firewall is in the way.",
            ) from None
        if isinstance(connection.sock, ssl.SSLSocket):
            self.certificate = connection.sock.getpeercert()


def _certificate_remedy(code: int, host: str) -> str:
    if code == _EXPIRED:
        return "Renew the certificate. The office takes up new files by itself."
    if code == _NOT_YET:
        return "Set this machine's clock."
    if code in _WRONG_NAME:
        return f"Get a certificate that names {host}."
    return (
        "Serve a certificate of a public authority with its whole chain, as in fullchain.pem. "
        "For a private authority, name it in ca_file."
    )
