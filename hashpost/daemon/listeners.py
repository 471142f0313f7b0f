"""The IMAP, SMTP and LMTP ports."""

import errno
import logging
import socket
from dataclasses import dataclass
from typing import Any

from twisted.internet.defer import Deferred, DeferredList, maybeDeferred
from twisted.internet.interfaces import IListeningPort
from twisted.internet.ssl import CertificateOptions
from twisted.protocols.tls import TLSMemoryBIOFactory

from hashpost.node import Node
from hashpost.settings import Settings
from hashpost.settings.listen import Listen
from hashpost.settings.reader import BadSetting
from imapproxy.server import ImapFactory
from smtpsubmit.server import LmtpFactory, SubmissionFactory

log = logging.getLogger(__name__)
_Factory = ImapFactory | SubmissionFactory | LmtpFactory


@dataclass
class Port:
    protocol: str
    implicit_tls: bool
    address: Listen
    socket: socket.socket
    starttls: bool = True


def bind(settings: Settings) -> list[Port]:
    """Take every port before anything else starts, so that a clash is reported at once."""
    offers = {"imap.listen": settings.imap.starttls, "smtp.listen": settings.smtp.starttls}
    return [
        Port(key.partition(".")[0], key.endswith("_tls"), address, _bind(key, address), offers.get(key, True))
        for key, address in settings.listeners().items()
    ]


def _bind(key: str, address: Listen) -> socket.socket:
    family = socket.AF_INET if address.ip.version == 4 else socket.AF_INET6
    try:
        bound = socket.create_server((str(address.ip), address.port), family=family, backlog=128)
    except OSError as error:
        cause = {
            errno.EADDRINUSE: "the port is already in use",
            errno.EADDRNOTAVAIL: "this machine has no such address",
            errno.EACCES: "ports below 1024 need privileges",
        }.get(error.errno or 0, error.strerror)
        raise BadSetting(f"cannot listen on {address}: {cause}; change {key} in the settings") from None
    bound.setblocking(False)
    return bound


class Listeners:
    def __init__(self, node: Node, ports: list[Port], tls: CertificateOptions) -> None:
        self._factories: list[_Factory] = []
        self._listening: list[IListeningPort] = []
        for port in ports:
            factory = _factory(node, port, tls if port.starttls else None)
            self._factories.append(factory)
            outer: Any = TLSMemoryBIOFactory(tls, False, factory) if port.implicit_tls else factory
            with port.socket as bound:
                self._listening.append(node.reactor.adoptStreamPort(bound.fileno(), bound.family, outer))
            log.info("%s on %s%s", port.protocol.upper(), port.address, " (TLS)" if port.implicit_tls else "")

    async def shutdown(self) -> None:
        await DeferredList([maybeDeferred(port.stopListening) for port in self._listening])
        await DeferredList([Deferred.fromCoroutine(factory.shutdown()) for factory in self._factories])


def _factory(node: Node, port: Port, tls: CertificateOptions | None) -> _Factory:
    require_tls = not port.address.ip.is_loopback
    if port.protocol == "imap":
        return ImapFactory(node.accounts, tls, require_tls, node.delivery.first_look)
    if port.protocol == "smtp":
        return SubmissionFactory(node.accounts, node.delivery, tls, require_tls)
    return LmtpFactory(node.reactor, node.delivery.intake)
