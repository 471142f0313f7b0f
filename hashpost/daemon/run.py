"""The daemon's life, from taking the data directory to the last flush."""

import ctypes
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from twisted.internet import reactor as installed_reactor
from twisted.internet.defer import Deferred, DeferredList

from hashpost import __version__, logs
from hashpost.control.server import ControlServer
from hashpost.daemon import certificate, listeners
from hashpost.daemon.notify import notify
from hashpost.daemon.reload import Reloader
from hashpost.datadir import Lock
from hashpost.node import Node
from hashpost.settings import Settings
from storage.account import Account
from storage.errors import Invalid
from storage.reactor import Reactor

log = logging.getLogger(__name__)
reactor = cast(Reactor, installed_reactor)

_GOODBYE_SECONDS = 1
_THREAD_SECONDS = 2
_EXIT_SECONDS = 8
_PR_SET_DUMPABLE = 4


def serve(settings: Settings, ready: Callable[[Node], None], file: Path | None = None) -> None:
    """Serve until SIGTERM or SIGINT. `ready` is called once every port answers.

    SIGHUP reads `file` again, or the default one.
    """
    file = file and file.absolute()
    _on_sighup(lambda: reloader.reload().addErrback(lambda failure: None))  # It has logged the cause.
    logs.start(settings.log_level)
    _forbid_dumps()
    # A busy worker thread otherwise keeps the interpreter from the reactor for 5 ms at each turn.
    sys.setswitchinterval(0.001)
    with Lock(settings.data_dir, "daemon.lock") as daemon, Lock(settings.data_dir, "owner.lock") as ownership:
        if not daemon.acquire():
            raise Invalid(f"another daemon is already running on {settings.data_dir}")
        if not ownership.acquire():
            log.info("waiting for a hashpost command to finish with %s", settings.data_dir)
            ownership.acquire(wait=True)
        os.chdir(settings.data_dir)
        tls = certificate.server_options(*certificate.files(settings))
        ports = listeners.bind(settings)
        node = Node(reactor, settings, serving=True)
        log.info("Hashpost %s, with data in %s", __version__, settings.data_dir)
        _announce(node)
        doors = listeners.Listeners(node, ports, tls)
        reloader = Reloader(node, doors, file, _announce)
        services = [ControlServer(node, reloader), doors]
        reactor.addSystemEventTrigger(
            "before", "shutdown", lambda: Deferred.fromCoroutine(_stop(reloader, *services))
        )
        reactor.callLater(0, notify, "READY=1")
        reactor.callLater(0, ready, node)
        reactor.run()


def _on_sighup(reload: Callable[[], object]) -> None:
    """The signal also says that a terminal has closed, and a daemon that ran in it should then stop."""
    attached = _has_terminal() and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN  # As under nohup.

    def handle() -> None:
        if attached and not _has_terminal():
            signal.raise_signal(signal.SIGTERM)
        else:
            reload()

    signal.signal(signal.SIGHUP, lambda number, frame: reactor.callFromThread(handle))


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def _announce(node: Node) -> None:
    node.accounts.attach(_Announcement)


class _Announcement:
    """Logs when an account's keys come into memory, and when they leave."""

    def __init__(self, account: Account) -> None:
        self._name = account.name
        log.info("account %s is open", self._name)

    async def stop(self) -> None:
        log.info("account %s is locking", self._name)


def _forbid_dumps() -> None:
    """Linux ignores the core size limit when it pipes dumps to a crash reporter. This also bars ptrace."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_DUMPABLE, ctypes.c_ulong(0))


async def _stop(reloader: Reloader, *services: Any) -> None:
    log.info("stopping")
    notify("STOPPING=1")
    _exit_within(_EXIT_SECONDS)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    await reloader.settled()
    goodbyes = [Deferred.fromCoroutine(service.shutdown()) for service in services]
    for goodbye in goodbyes:
        goodbye.addTimeout(_GOODBYE_SECONDS, reactor)
    await DeferredList(goodbyes, consumeErrors=True)
    if not await reloader.node.close():
        log.warning("some changes are only on this device; they are uploaded after the next login")
    log.info("stopped")
    _exit_within(_THREAD_SECONDS)


def _exit_within(seconds: float) -> None:
    """Whatever was acknowledged is on disk, so a thread stuck on a dead store need not be waited for."""
    deadline = threading.Timer(seconds, _abandon)
    deadline.daemon = True
    deadline.start()


def _abandon() -> None:
    log.warning("leaving background work unfinished; it goes on after the next login")
    os._exit(0)
