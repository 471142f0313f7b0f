"""Opening a connection to an office: resolving, the guard against private addresses, and TLS."""

import functools
import ipaddress
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from twisted.internet import endpoints, ssl
from twisted.internet.defer import CancelledError
from twisted.internet.error import ConnectError, ConnectingCancelledError

from delivery.transport.stream import Stream
from delivery.wire.errors import Forbidden, Unreachable
from storage import trust
from storage.errors import Unavailable
from storage.reactor import Reactor
from storage.threads import in_thread

Resolver = Callable[[str], list[str]]

_CONNECT_SECONDS = 5
_MOST_ADDRESSES = 4
_GLOBAL_UNICAST = ipaddress.ip_network("2000::/3")
_NAT64 = ipaddress.ip_network("64:ff9b::/96")
_PROTOCOL_ASSIGNMENTS = ipaddress.ip_network("192.0.0.0/24")  # Older Pythons count some of it as global.


def is_public(address: str) -> bool:
    ip = ipaddress.ip_address(address)
    if isinstance(ip, ipaddress.IPv6Address):
        # These forms lead to the IPv4 address inside them.
        nat64 = ipaddress.IPv4Address(int(ip) & 0xFFFFFFFF) if ip in _NAT64 else None
        inner = nat64 or ip.ipv4_mapped or ip.sixtofour
        return is_public(str(inner)) if inner else ip.is_global and ip in _GLOBAL_UNICAST
    return ip.is_global and not ip.is_multicast and ip not in _PROTOCOL_ASSIGNMENTS


def system_resolver(host: str) -> list[str]:
    found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    return list(dict.fromkeys(str(address[4][0]) for address in found))


class Dialer:
    def __init__(self, reactor: Reactor, ca_file: Path | None, resolve: Resolver) -> None:
        self._reactor, self._ca_file, self._resolve = reactor, ca_file, resolve

    async def dial(self, host: str, port: int, *, tls: bool, public_only: bool) -> Stream:
        """The address that was checked is the one connected to, so a second DNS answer changes nothing."""
        addresses = await self._addresses(host)
        if public_only and not (addresses := [address for address in addresses if is_public(address)]):
            raise Forbidden(f"{host} is at a private address, and is not among this office's peers")
        if not tls:
            addresses = [address for address in addresses if ipaddress.ip_address(address).is_loopback]
        options = await in_thread(self._tls_options, host) if tls else None
        for address in addresses[:_MOST_ADDRESSES]:
            kind: Any = endpoints.TCP6ClientEndpoint if ":" in address else endpoints.TCP4ClientEndpoint
            endpoint = kind(self._reactor, address, port, timeout=_CONNECT_SECONDS)
            stream = Stream(self._reactor)
            try:
                await endpoints.connectProtocol(endpoint, stream)  # type: ignore[no-untyped-call]
            except ConnectingCancelledError:
                raise CancelledError from None
            except ConnectError:
                continue
            if options:
                stream.start_tls(options, b"")
            return stream
        raise Unreachable(f"cannot connect to {host}")

    async def _addresses(self, host: str) -> list[str]:
        with suppress(ValueError):
            return [str(ipaddress.ip_address(host))]
        try:
            return await in_thread(self._resolve, host)
        except (OSError, UnicodeError):
            raise Unreachable(f"cannot find {host} in DNS") from None

    def _tls_options(self, host: str) -> Any:
        try:
            authorities = trust.authorities(self._ca_file)
        except Unavailable as error:
            raise Unreachable(str(error)) from None
        return ssl.optionsForClientTLS(host, trustRoot=_trust_root(tuple(authorities)))


@functools.lru_cache(maxsize=2)
def _trust_root(authorities: tuple[bytes, ...]) -> Any:
    from OpenSSL import crypto

    loaded = []
    for pem in authorities:
        with suppress(crypto.Error):  # One bad entry must not take the others with it.
            loaded.append(ssl.Certificate.loadPEM(pem))
    return ssl.trustRootFromCertificates(loaded)  # type: ignore[no-untyped-call]
