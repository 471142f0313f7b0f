"""The ports for IMAP, SMTP, LMTP and CardDAV."""

import errno
import logging
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from twisted.internet.defer import Deferred, DeferredList, maybeDeferred
from twisted.internet.interfaces import IAddress
from twisted.internet.protocol import Factory
from twisted.internet.ssl import CertificateOptions
from twisted.internet.task import deferLater
from twisted.protocols.tls import TLSMemoryBIOFactory

from delivery.transport.stream import StreamServer
from hashpost.carddav.server import CardDavFactory
from hashpost.node import Node
from hashpost.settings import Settings
from hashpost.settings.listen import Listen
from hashpost.settings.reader import BadSetting
from imapproxy.server import ImapFactory
from smtpsubmit.server import LmtpFactory, SubmissionFactory
from storage.account import Account
from storage.errors import Locked

log = logging.getLogger(__name__)
_Factory = ImapFactory | SubmissionFactory | LmtpFactory | CardDavFactory
_GOODBYE_SECONDS = 5
_MESSAGE_SECONDS = 30


@dataclass
class Port:
    protocol: str
    implicit_tls: bool
    address: Listen
    socket: socket.socket
    starttls: bool = True


def bind(settings: Settings) -> list[Port]:
    """Take every port before anything else starts, so that a clash is reported at once."""
    return [_port(settings, key, _bind(key, address)) for key, address in settings.listeners().items()]


def _port(settings: Settings, key: str, bound: socket.socket) -> Port:
    offers = {"imap.listen": settings.imap.starttls, "smtp.listen": settings.smtp.starttls}
    address = settings.listeners()[key]
    return Port(key.partition(".")[0], key.endswith("_tls"), address, bound, offers.get(key, True))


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


class _Door(Factory):
    """A listening socket. What serves it can be replaced, while earlier connections go on as they are."""

    noisy = False

    def __init__(self, node: Node, port: Port) -> None:
        self.port = port
        self.factories: list[tuple[str, _Factory]] = []  # With their protocols. The last is in use.
        self._outer: Any = None
        self._made_of: object = None
        with port.socket as bound:
            factory: Any = self
            self.listening: Any = node.reactor.adoptStreamPort(bound.fileno(), bound.family, factory)
        log.info("%s on %s%s", port.protocol.upper(), port.address, " (TLS)" if port.implicit_tls else "")

    def serve(self, node: Node, tls: CertificateOptions) -> None:
        port = self.port
        certificate = tls.certificate and tls.certificate.digest("sha256")
        made_of = port.protocol, port.implicit_tls, port.starttls, certificate
        if made_of != self._made_of:
            factory = _factory(node, port, tls if port.starttls else None)
            self._outer = TLSMemoryBIOFactory(tls, False, factory) if port.implicit_tls else factory
            self.factories.append((port.protocol, factory))
            self._made_of = made_of

    def buildProtocol(self, addr: IAddress | None) -> Any:
        return self._outer.buildProtocol(addr)

    async def end_sessions(self, *protocols: str) -> None:
        """Of those protocols, or of all. The door then waits for `serve`."""
        if ending := [one for one in self.factories if one[0] in protocols or not protocols]:
            self.factories, self._made_of = [one for one in self.factories if one not in ending], None
            goodbyes = [Deferred.fromCoroutine(factory.shutdown()) for _, factory in ending]
            for goodbye in goodbyes:
                goodbye.addTimeout(_GOODBYE_SECONDS, self.listening.reactor)
            await DeferredList(goodbyes, consumeErrors=True)


class Listeners:
    def __init__(self, node: Node, ports: list[Port], tls: CertificateOptions) -> None:
        self._reactor, self._tls = node.reactor, tls
        self._doors = {port.address: _Door(node, port) for port in ports}
        self._shut: list[_Door] = []  # They no longer listen, and may still have connections.
        for door in self._doors.values():
            door.serve(node, tls)

    @asynccontextmanager
    async def changing(
        self, old: Settings, new: Settings, tls: CertificateOptions, node: Callable[[], Node]
    ) -> AsyncIterator[None]:
        """Move to the `new` ports, and back if the block fails. Meanwhile clients that connect must wait."""
        try:
            await self._move(node(), new)
            yield
            self._tls = tls
        except Exception:
            await self._move(node(), old)
            raise
        finally:
            for door in self._doors.values():
                door.serve(node(), self._tls)
                door.listening.startReading()

    async def _move(self, node: Node, settings: Settings) -> None:
        for door in self._doors.values():
            door.listening.stopReading()
        wanted = {address: key for key, address in settings.listeners().items()}
        for address in self._doors.keys() - wanted:  # First, since a new address may overlap an old one.
            self._shut.append(door := self._doors.pop(address))
            await maybeDeferred(door.listening.stopListening)
        for address, key in wanted.items():
            if address not in self._doors:
                self._doors[address] = _Door(node, _port(settings, key, _bind(key, address)))
                self._doors[address].listening.stopReading()
            self._doors[address].port = _port(settings, key, self._doors[address].port.socket)

    async def finish_messages(self) -> None:
        """Wait a while for SMTP and LMTP clients that are in mid-message, lest they send one twice."""
        deadline = self._reactor.seconds() + _MESSAGE_SECONDS
        factories = [one for door in (*self._doors.values(), *self._shut) for _, one in door.factories]
        servers = [one for one in factories if isinstance(one, StreamServer)]
        while any(server.busy for server in servers) and self._reactor.seconds() < deadline:
            await deferLater(self._reactor, 0.02)

    async def end_sessions(self, *protocols: str) -> None:
        doors = [*self._doors.values(), *self._shut]
        await DeferredList([Deferred.fromCoroutine(door.end_sessions(*protocols)) for door in doors])

    async def shutdown(self) -> None:
        await DeferredList([maybeDeferred(door.listening.stopListening) for door in self._doors.values()])
        await self.end_sessions()


async def _first_look(node: Node, account: Account) -> None:
    """An IMAP session outlasts a reload, which replaces `node.delivery`."""
    with suppress(Locked):
        await node.delivery.first_look(account)


def _factory(node: Node, port: Port, tls: CertificateOptions | None) -> _Factory:
    require_tls = not port.address.ip.is_loopback
    if port.protocol == "imap":
        return ImapFactory(node.accounts, tls, require_tls, partial(_first_look, node))
    if port.protocol == "smtp":
        return SubmissionFactory(node.accounts, node.delivery, tls, require_tls)
    if port.protocol == "carddav":
        return CardDavFactory(node.accounts)
    return LmtpFactory(node.reactor, node.delivery.intake)
