"""How long an account stays open, and what runs while it does."""

import hmac
import logging
import os
import unicodedata
from collections.abc import Callable
from typing import Protocol

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IDelayedCall

from storage import passwords
from storage.account import Account, Change
from storage.reactor import Reactor
from storage.rekey import steps
from storage.sync import slots

log = logging.getLogger(__name__)


class Service(Protocol):
    async def stop(self) -> None: ...


class Lease:
    """Keeps an account open until it is released."""

    def __init__(self, held: "OpenAccount") -> None:
        self.account = held.account
        self._held: OpenAccount | None = held

    def release(self) -> None:
        if self._held is not None:
            held, self._held = self._held, None
            held.released()


class OpenAccount:
    def __init__(self, account: Account, lock_after: float, expired: Callable[["OpenAccount"], None]) -> None:
        self.account = account
        self.services: list[Service] = []
        self.entered = False  # Whether a login has succeeded.
        self.serving = False  # Whether the services run, which they do only on the whole of the account.
        self.is_superseded = False  # By a rekey. It is then locked at once, whoever uses it.
        self._leases = 0
        self._lock_after, self._expired = lock_after, expired
        self._timer: IDelayedCall | None = None
        self._ended = False
        self._key = os.urandom(32)
        self._admitted: dict[str, bytes] = {}  # For each slot that was opened, a keyed hash of its password.
        account.watch(self._changed)

    def _hash(self, password: str) -> bytes:
        text = unicodedata.normalize("NFC", password).encode(errors="surrogatepass")
        return hmac.digest(self._key, text, "sha256")

    def admit(self, slot: str, password: str) -> None:
        self._admitted[slot] = self._hash(password)

    def admits(self, password: str) -> bool:
        offered = self._hash(password)
        return sum(hmac.compare_digest(offered, known) for known in self._admitted.values()) > 0

    def _changed(self, change: Change) -> None:
        if change.alerts and not self.is_superseded and steps.ended(self.account):
            self.is_superseded = True
            self._expired(self)
        if change.refused or self.is_superseded:
            self._admitted.clear()
        if slots.SPACE in change.spaces:
            revoked, home = passwords.revoked(self.account), self.account.home
            self._admitted = {slot: known for slot, known in self._admitted.items() if slot not in revoked}
            self.account.reactor.callInThread(home.keep_rows, self.account.name, {}, revoked)

    def lease(self) -> Lease:
        self._leases += 1
        self._cancel_timer()
        return Lease(self)

    def released(self) -> None:
        self._leases -= 1
        if not self._leases and not self._ended:
            delay = self._lock_after if self.entered else 0
            self._timer = self.account.reactor.callLater(delay, self._expired, self)

    @property
    def idle(self) -> bool:
        """Unused, and for all of `lock_after`."""
        return not self._leases and not (self._timer and self._timer.active())

    def _cancel_timer(self) -> None:
        if self._timer is not None and self._timer.active():
            self._timer.cancel()

    async def flush(self, patience: float | None) -> None:
        """Upload what waits, if the store lets us. Otherwise it goes after the next login."""
        status = await self.account.status()
        if status.waiting_messages or status.waiting_operations:
            await within(self.account.reactor, patience, Deferred.fromCoroutine(self.account.flush()))

    async def end(self, patience: float) -> None:
        self._ended = True
        self._cancel_timer()
        self._admitted.clear()
        try:
            for service in reversed(self.services):
                try:
                    await service.stop()
                except Exception:
                    log.exception("a service failed to stop")
            await self.flush(patience)
        finally:
            await self.account.close()


async def within(reactor: Reactor, patience: float | None, work: Deferred[None]) -> None:
    """Wait for work for a while, and let it go on. Its failure shows in the account's status."""
    done: Deferred[None] = Deferred()

    def finish(result: object = None) -> None:
        if not done.called:
            done.callback(None)

    timer = None if patience is None else reactor.callLater(patience, finish)
    work.addBoth(finish)
    await done
    if timer is not None and timer.active():
        timer.cancel()
