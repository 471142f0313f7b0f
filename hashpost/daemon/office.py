"""The life of a post office's process. Several may share a data directory or a bucket."""

import logging
import os
import resource
import signal
import threading
from contextlib import suppress
from typing import Any, cast
from urllib.parse import urlsplit

from twisted.internet import reactor as installed_reactor
from twisted.internet.defer import Deferred
from twisted.internet.error import CannotListenError
from twisted.internet.interfaces import IReactorTCP
from twisted.internet.task import LoopingCall

from delivery.transport.stream import StreamServer
from hashpost import logs
from hashpost.daemon.notify import notify
from hashpost.daemon.officestore import check_rights
from hashpost.daemon.renewal import RenewedTls
from hashpost.settings import Settings
from hashpost.settings.listen import Listen
from hashpost.settings.office import domain_of, listeners
from hashpost.settings.reader import BadSetting
from postoffice.server import PostOffice
from smtpsubmit.lmtp import LmtpFactory
from storage.reactor import Reactor

log = logging.getLogger(__name__)
reactor = cast(Reactor, installed_reactor)

_THREADS = 32  # Most of them wait for a bucket.
_EXIT_SECONDS = 3
_CERTIFICATE_SECONDS = 2  # Between looks at its files.


def serve(settings: Settings) -> None:
    """Serve until SIGTERM or SIGINT. SIGHUP reloads the certificate."""
    logs.start(settings.log_level)
    own = settings.post_office
    domain, (web, lmtp, metrics) = domain_of(own), listeners(own)
    check_rights(settings)
    _allow_open_files(3 * own.limits.connections)
    reactor.suggestThreadPoolSize(_THREADS)
    office = PostOffice(reactor, own, settings.data_dir, settings.peers, settings.ca_file)
    host = urlsplit(own.url or "").hostname or domain
    tls = (
        RenewedTls(office.web, own.certificate, own.key or own.certificate, host) if own.certificate else None
    )
    signal.signal(signal.SIGHUP, lambda *_: reactor.callFromThread(tls.reload if tls else _nothing_to_reload))
    if tls:
        LoopingCall(tls.reload_if_changed).start(_CERTIFICATE_SECONDS, now=False)
    others: list[StreamServer] = []
    if lmtp:
        others.append(LmtpFactory(reactor, office.intake))
        _listen("lmtp", lmtp, others[-1])
        log.info("LMTP on %s", lmtp)
    if metrics:
        from postoffice.monitor import Monitor

        others.append(Monitor(office, lambda: tls.expiry.timestamp() if tls else None))
        _listen("metrics", metrics, others[-1])
        log.info("health and metrics on http://%s", metrics)
    _listen("listen", web, tls or office.web)
    log.info("the post office of %s is on %s://%s", domain, "https" if tls else "http", web)
    reactor.addSystemEventTrigger("before", "shutdown", lambda: Deferred.fromCoroutine(_stop(office, others)))
    reactor.callLater(0, notify, "READY=1")
    reactor.run()


def _nothing_to_reload() -> None:
    log.info("there is no certificate to reload; other settings take a restart")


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


async def _stop(office: PostOffice, others: list[StreamServer]) -> None:
    notify("STOPPING=1")
    # Whatever was acknowledged is durable already, so no client or store need be waited for.
    deadline = threading.Timer(_EXIT_SECONDS, os._exit, [0])
    deadline.daemon = True
    deadline.start()
    for server in others:
        await server.shutdown()
    await office.stop()
    log.info("stopped")
