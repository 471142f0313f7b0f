"""QUOTA (RFC 9208). A hosted account has one root, named "". Other stores set no limit, and have none."""

from contextlib import suppress
from weakref import WeakKeyDictionary

from twisted.internet.defer import Deferred

from imapproxy.errors import Refused
from imapproxy.state.session import Session
from imapproxy.wire import replies
from storage.account import Account
from storage.backends.base import Backend, Usage
from storage.errors import HashpostError
from storage.threads import in_thread

_PATIENCE = 2.0  # Seconds. Thunderbird asks whenever it opens a folder, and waits for the answer.


class _Gauge:
    """The store's last word on an account. One question is under way at a time."""

    def __init__(self) -> None:
        self._usage: Usage | None = None
        self._asked: float | None = None
        self._waiting: list[Deferred[None]] = []

    async def read(self, account: Account) -> Usage | None:
        now = account.reactor.seconds()
        if self._asked is None:
            self._asked = now
            Deferred.fromCoroutine(self._ask(account.backend))
        if self._asked is not None and (left := self._asked + _PATIENCE - now) > 0:
            answered: Deferred[None] = Deferred()
            self._waiting.append(answered)
            await answered.addTimeout(left, account.reactor, lambda *_: None)
        return self._usage

    async def _ask(self, backend: Backend) -> None:
        try:
            with suppress(HashpostError):
                self._usage = await in_thread(backend.usage)
        finally:
            self._asked, waiting, self._waiting = None, self._waiting, []
            for answered in waiting:
                if not answered.called:
                    answered.callback(None)


_gauges: WeakKeyDictionary[Account, _Gauge] = WeakKeyDictionary()


async def _quota(account: Account) -> bytes:
    """The QUOTA response, or nothing if no limit is known."""
    usage = await _gauges.setdefault(account, _Gauge()).read(account)
    if usage is None:
        return b""
    return b'* QUOTA "" (STORAGE %d %d)\r\n' % (-(-usage.used // 1024), usage.limit // 1024)


async def get(session: Session, root: bytes) -> None:
    if root or not (quota := await _quota(session.account)):
        raise Refused("NONEXISTENT", "no quota root of that name is known")
    session.send(quota)


async def get_root(session: Session, name: str) -> None:
    """The mailbox need not exist (RFC 9208 §4.1.2)."""
    quota = await _quota(session.account)
    session.send(b"* QUOTAROOT %s%s\r\n" % (replies.mailbox(name, session.utf8), b' ""' if quota else b""))
    session.send(quota)


async def set_(session: Session, _: None) -> None:
    raise Refused("NOPERM", "only the post office sets an account's limit")
