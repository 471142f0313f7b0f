"""Taking up a changed settings file while the daemon runs. It all takes effect, or nothing does."""

import logging
from collections.abc import Callable
from pathlib import Path

import msgspec
from twisted.internet.defer import Deferred, DeferredLock

from hashpost import logs
from hashpost.console import explain
from hashpost.control.call import Reloaded
from hashpost.daemon import certificate
from hashpost.daemon.listeners import Listeners
from hashpost.node import Node
from hashpost.settings import Settings, default_file, load
from storage import trust
from storage.backends.settings import HostedSettings
from storage.errors import HashpostError, Problem

log = logging.getLogger(__name__)

_OF_ACCOUNTS = ("store", "lock_after", "cache_size", "poll", "grace")


def _changed(old: Settings, new: Settings) -> list[str]:
    names = (name for name in Settings.__struct_fields__ if name != "post_office")
    return [name for name in names if getattr(old, name) != getattr(new, name)]


def _of_accounts(old: Settings, new: Settings) -> list[str]:
    """The changed settings that an open account is built on."""
    host = old.store.ascii_domain if isinstance(old.store, HostedSettings) else ""
    moved = ["peers"] if old.peers.get(host) != new.peers.get(host) else []
    return [name for name in _changed(old, new) if name in _OF_ACCOUNTS] + moved


class Reloader:
    """`file` is None for the default one. `started` is told of each node that replaces the first."""

    def __init__(
        self, node: Node, listeners: Listeners, file: Path | None, started: Callable[[Node], None]
    ) -> None:
        self.node, self._listeners, self._file, self._started = node, listeners, file, started
        self._turn = DeferredLock()

    async def settled(self) -> None:
        """Returns once no reload is under way."""
        async with self._turn:
            pass

    def _waiting(self, wanted: Settings, lock_accounts: bool = False) -> list[str]:
        """The changes that need a restart."""
        old = self.node.settings
        in_use = self.node.accounts.opened() and not lock_accounts
        return ["data_dir"] * (old.data_dir != wanted.data_dir) + (
            _of_accounts(old, wanted) if in_use else []
        )

    def problems(self) -> list[Problem]:
        try:
            wanted = load(self._file)
        except HashpostError as error:
            text = f"The daemon keeps its earlier settings, since the file cannot be used: {error}."
            return [Problem(text, "Mend the file, and run `hashpost reload`.")]
        waiting = self._waiting(wanted)
        ready = [name for name in _changed(self.node.settings, wanted) if name not in waiting]
        remedies = (ready, "Run `hashpost reload`, or restart the daemon."), (waiting, "Restart the daemon.")
        return [
            Problem(f"The settings file has a change to {', '.join(names)} that is not in force.", remedy)
            for names, remedy in remedies
            if names
        ]

    def reload(self, lock_accounts: bool = False) -> Deferred[Reloaded]:
        """Cancelling the result leaves the work to finish, since half of it would leave nothing serving."""
        result: Deferred[Reloaded] = Deferred()
        work = self._turn.run(lambda: Deferred.fromCoroutine(self._reload(lock_accounts)))
        work.addCallbacks(result.callback, result.errback)
        return result

    async def _reload(self, lock_accounts: bool) -> Reloaded:
        old = self.node.settings
        try:
            wanted = load(self._file)
            waiting = self._waiting(wanted, lock_accounts)
            new = msgspec.structs.replace(wanted, **{name: getattr(old, name) for name in waiting})
            for part in (new, new.store, new.relay):  # Otherwise only the next connection would fail.
                if ca_file := getattr(part, "ca_file", None):
                    trust.authorities(ca_file)
            tls = certificate.server_options(*certificate.files(new))
            async with self._listeners.changing(old, new, tls, lambda: self.node):
                await self._replace(old, new)
        except Exception as error:
            log.error("the settings were not reloaded: %s", explain(error))
            raise
        logs.set_level(new.log_level)
        applied = _changed(old, new)
        log.info("reloaded the settings; changed: %s", ", ".join(applied) or "none")
        if waiting:
            log.warning("a restart is needed for the change to %s", ", ".join(waiting))
        return Reloaded(self._file or default_file(), applied, waiting)

    async def _replace(self, old: Settings, new: Settings) -> None:
        node = self.node

        def with_fallback(build: Callable[[Settings], None]) -> None:
            try:
                build(new)
            except Exception:
                build(old)
                raise

        def new_node(settings: Settings) -> None:
            self.node = Node(node.reactor, settings, serving=True)
            self._started(self.node)

        if _of_accounts(old, new):
            await self._listeners.finish_messages()
            await self._listeners.end_sessions()
            await node.close()
            with_fallback(new_node)
        elif old.delivery() != new.delivery():
            await self._listeners.finish_messages()
            await self._listeners.end_sessions("smtp", "lmtp")
            await node.delivery.stop()
            with_fallback(node.start_delivery)
        self.node.settings = new
