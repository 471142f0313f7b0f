"""One client's state, from its greeting to its goodbye."""

from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

from msgspec import Struct
from twisted.internet.ssl import CertificateOptions
from twisted.internet.task import deferLater

from imapproxy import limits
from imapproxy.connection import Connection
from imapproxy.errors import Goodbye, Refused
from imapproxy.incoming import Incoming
from imapproxy.state import index
from imapproxy.state.ahead import ReadAhead
from imapproxy.state.view import View
from imapproxy.wire import replies
from imapproxy.wire.notify import Notify
from imapproxy.wire.scanner import SYSTEM_FLAGS
from storage.account import Account, Change, Mailbox, Reader
from storage.accounts import Accounts, Lease
from storage.errors import NoSuchMailbox, ReplicaDamaged
from storage.limits import MAX_KEYWORDS
from storage.replica.reader import SUBSCRIPTIONS

T = TypeVar("T")
Ready = Callable[[Account], Awaitable[None]]

_MAX_ALERTS = 10


class Watch(Struct):
    """A NOTIFY in force, with the account as its client last heard of it."""

    request: Notify
    mailboxes: dict[int, Mailbox]
    subscriptions: set[str]


class Session:
    def __init__(
        self,
        connection: Connection,
        accounts: Accounts,
        tls: CertificateOptions | None,
        require_tls: bool,
        ready: Ready | None = None,
    ) -> None:
        self.connection, self.accounts, self.ready = connection, accounts, ready
        self.tls, self._require_tls = tls, require_tls
        self.incoming = Incoming(connection)
        self.send = connection.send
        self.ahead = ReadAhead()
        self.failed_logins = 0
        self.enabled: set[str] = set()
        self.selected: View | None = None
        self.watch: Watch | None = None
        self.alerts: list[str] = []
        self.stirred = False  # The account has changed since the last report.
        self.pushing = False  # In IDLE.
        self._lease: Lease | None = None
        self._unwatch: Callable[[], None] = lambda: None
        # About the command in progress:
        self.tag = b"*"
        self.holds_numbers = False  # No EXPUNGE may be sent (RFC 9051 §7.5.1).
        self.named: set[str] = set()  # Mailboxes that it made, renamed, deleted or subscribed to.
        self.filed: set[int] = set()  # UIDs that it added to the selected mailbox, under NOTIFY.
        self.afterwards: Callable[[], None] | None = None  # Runs right after its OK.

    @property
    def logged_in(self) -> bool:
        return self._lease is not None

    @property
    def may_log_in(self) -> bool:
        return self.connection.secure or not self._require_tls

    @property
    def account(self) -> Account:
        assert self._lease is not None
        return self._lease.account

    @property
    def view(self) -> View:
        assert self.selected is not None
        return self.selected

    @property
    def rev2(self) -> bool:
        return "IMAP4REV2" in self.enabled

    @property
    def utf8(self) -> bool:
        return self.rev2 or "UTF8=ACCEPT" in self.enabled

    @property
    def condstore(self) -> bool:
        return "CONDSTORE" in self.enabled

    @property
    def qresync(self) -> bool:
        return "QRESYNC" in self.enabled

    def say(self, code: str, text: str, kind: str = "OK") -> None:
        self.send(replies.status(b"*", kind, code, text))

    def enter(self, lease: Lease) -> None:
        self._lease = lease
        self._unwatch = lease.account.watch(self._changed)
        self.alerts = [f"{problem.text} See `hashpost status`." for problem in lease.account.problems()]
        self.incoming.limit = limits.MAX_COMMAND
        index.warm(lease.account)
        self.connection.trust()

    def leave(self) -> None:
        if self._lease is not None:
            self.unselect()
            self._unwatch()
            self._lease.release()
            self._lease = None

    def _changed(self, change: Change) -> None:
        if change.closed:
            self.connection.end("the account has been locked; log in again")
        self.alerts = [*self.alerts, *change.alerts][-_MAX_ALERTS:]
        if not self.stirred and (change.mailboxes or change.alerts or SUBSCRIPTIONS in change.spaces):
            self.stirred = True
            if self.pushing or self.watch:
                self.account.reactor.callLater(0, self.connection.wake)

    async def read(self, work: Callable[[Reader], T], small: bool) -> T:
        """A small read takes less time than a trip to a thread."""
        try:
            if small:
                return self.account.peek(work)
        except ReplicaDamaged:  # The long way waits for the repair.
            pass
        return await self.account.read(work)

    def mailbox(self, name: str) -> Mailbox:
        if (found := self.account.mailbox(name)) is None:
            raise NoSuchMailbox("the mailbox does not exist")
        return found

    def target(self, name: str) -> Mailbox:
        """A mailbox to put messages in."""
        if (found := self.account.mailbox(name)) is None:
            raise Refused("TRYCREATE", "the mailbox does not exist")
        return found

    def writable(self) -> View:
        if self.view.readonly:
            raise Refused("CANNOT", "the mailbox was opened read-only")
        return self.view

    def is_selected(self, mailbox: int) -> bool:
        return self.selected is not None and self.selected.id == mailbox

    def note_filed(self, mailbox: int, uids: Iterable[int]) -> None:
        if self.watch and self.is_selected(mailbox):
            self.filed.update(uids)

    def use_condstore(self) -> None:
        """Any command that mentions mod-sequences turns them on (RFC 7162 §3.1)."""
        if not self.condstore:
            self.enabled.add("CONDSTORE")
            if self.selected:
                self.say(f"HIGHESTMODSEQ {self.selected.highest_modseq}", "Highest")

    def unselect(self) -> None:
        view, self.selected = self.selected, None
        if view is not None and not view.gone:
            index.remember(self.account, view.index)

    def _current(self) -> Mailbox:
        if (mailbox := self.account.mailboxes.get(self.view.id)) is None:
            raise Goodbye("the selected mailbox no longer exists")
        return mailbox

    async def refresh(self, reading: bool = False) -> None:
        """Bring the view up to date, which changes no sequence number.

        While the account knows of no change it reads nothing, unless `reading` is asked for.
        """
        view = self.view
        if self._current().modseq > view.index.modseq or reading:
            try:
                await view.catch_up(self.account)
            except NoSuchMailbox:
                raise Goodbye("the selected mailbox no longer exists") from None
        # A snapshot can show a commit a moment before the account does, and \Recent is claimed from there.
        while self._current().modseq < view.index.modseq:
            await deferLater(self.account.reactor, 0.001)
        if view.keywords != view.index.mailbox.keywords:
            self.send_flags()

    async def expunged(self) -> str | None:
        """The response code of a command that has removed messages from the selected mailbox.

        VANISHED has no room for a mod-sequence (RFC 7162 §3.2.7, RFC 6851 §4.4).
        """
        if not self.condstore:
            return None
        await self.refresh()
        return f"HIGHESTMODSEQ {self.view.index.modseq}"

    def send_flags(self) -> None:
        view = self.view
        view.keywords = view.index.mailbox.keywords
        flags = " ".join((*SYSTEM_FLAGS, *view.keywords))
        self.send(f"* FLAGS ({flags})\r\n".encode())
        more = " \\*" if len(view.keywords) < MAX_KEYWORDS else ""
        self.say(
            "PERMANENTFLAGS ()" if view.readonly else f"PERMANENTFLAGS ({flags}{more})", "Flags that last"
        )
