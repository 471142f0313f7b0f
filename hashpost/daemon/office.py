"""The life of a post office's process. Several may share a data directory or a bucket."""

import logging
import os
import resource
import threading
from contextlib import suppress
from typing import Any, cast

from twisted.internet import reactor as installed_reactor
from twisted.internet.defer import Deferred
from twisted.internet.error import CannotListenError
from twisted.internet.interfaces import IReactorTCP
from twisted.protocols.tls import TLSMemoryBIOFactory

from hashpost import logs
from hashpost.daemon import certificate
from hashpost.daemon.notify import notify
from hashpost.settings import Settings
from hashpost.settings.listen import Listen
from hashpost.settings.reader import BadSetting
from postoffice.server import PostOffice
from postoffice.settings import OfficeSettings
from smtpsubmit.lmtp import LmtpFactory
from storage.reactor import Reactor

log = logging.getLogger(__name__)
reactor = cast(Reactor, installed_reactor)

_THREADS = 32  # Most of them wait for a bucket.
_EXIT_SECONDS = 3


def serve(settings: Settings) -> None:
    """Serve until SIGTERM or SIGINT."""
    logs.start(settings.log_level)
    own = settings.post_office
    if not own.domain:
        raise BadSetting("post_office.domain is not set; it is the domain of the addresses to serve")
    web, lmtp = _address("listen", own.listen), _address("lmtp", own.lmtp) if own.lmtp else None
    if not (own.certificate or web.ip.is_loopback):
        raise BadSetting(
            "post_office.listen: plain HTTP is served on loopback only; set post_office.certificate"
        )
    if lmtp and not lmtp.ip.is_loopback:
        raise BadSetting("post_office.lmtp must be a loopback address, since LMTP has no login")
    tls = _tls(own)
    _allow_open_files(3 * own.limits.connections)
    reactor.suggestThreadPoolSize(_THREADS)
    office = PostOffice(reactor, own, settings.data_dir, settings.peers, settings.ca_file)
    intake = LmtpFactory(reactor, office.intake)
    _listen("listen", web, TLSMemoryBIOFactory(tls, False, office.web) if tls else office.web)
    if lmtp:
        _listen("lmtp", lmtp, intake)
        log.info("LMTP on %s", lmtp)
    log.info("the post office of %s is on %s://%s", own.domain, "https" if tls else "http", web)
    reactor.addSystemEventTrigger("before", "shutdown", lambda: Deferred.fromCoroutine(_stop(office, intake)))
    reactor.callLater(0, notify, "READY=1")
    reactor.run()


def _address(key: str, text: str) -> Listen:
    try:
        return Listen(text)
    except ValueError as error:
        raise BadSetting(f"post_office.{key} {error}") from None


def _tls(own: OfficeSettings) -> Any:
    if own.certificate is None:
        return None
    try:
        return certificate.server_options(own.certificate, own.key or own.certificate)
    except BadSetting as error:
        raise BadSetting(str(error).replace("tls.", "post_office.", 1)) from None


def _allow_open_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (count if hard < 0 else min(count, hard), hard))


def _listen(key: str, address: Listen, factory: Any) -> None:
    try:
        cast(IReactorTCP, reactor).listenTCP(address.port, factory, backlog=512, interface=str(address.ip))
    except CannotListenError as error:
        cause = os.strerror(error.socketError.errno).lower()
        raise BadSetting(f"cannot listen on {address}: {cause}; change post_office.{key}") from None


async def _stop(office: PostOffice, intake: LmtpFactory) -> None:
    notify("STOPPING=1")
    # Whatever was acknowledged is durable already, so no client or store need be waited for.
    deadline = threading.Timer(_EXIT_SECONDS, os._exit, [0])
    deadline.daemon = True
    deadline.start()
    await intake.shutdown()
    await office.stop()
    log.info("stopped")
