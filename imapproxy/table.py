"""Every command: when it is allowed, what parses it, and what carries it out."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import Any, Generic, TypeVar

from imapproxy import updates
from imapproxy.commands import append, listing, login, mailboxes, messages, notify, quota, search, select
from imapproxy.commands.fetch import fetch
from imapproxy.state.session import Session
from imapproxy.waiting import in_bulk
from imapproxy.wire import fetch as fetch_syntax
from imapproxy.wire import login as login_syntax
from imapproxy.wire import mailboxes as mailbox_syntax
from imapproxy.wire import messages as message_syntax
from imapproxy.wire import notify as notify_syntax
from imapproxy.wire import search as search_syntax
from imapproxy.wire.scanner import Scanner
from storage.readiness import Stage

T = TypeVar("T")


class When(Enum):
    ALWAYS = auto()
    BEFORE_LOGIN = auto()
    LOGGED_IN = auto()
    SELECTED = auto()


@dataclass(frozen=True)
class Command(Generic[T]):
    when: When
    parse: Callable[[Scanner], T]
    run: Callable[[Session, T], Awaitable[str | None]]
    holds_numbers: bool = False  # No EXPUNGE may be sent while it runs (RFC 9051 §7.5.1).
    sees_arrivals: bool = False  # New mail is announced first, since the command only reads and takes UIDs.
    streams: bool = False  # It reads its own literals.
    refused: Callable[[Session, Scanner], None] | None = None  # Runs with its first line before any NO.
    needs: Stage = Stage.FOLDERS  # On a new device, it waits for this much of the account.


def _nothing(scanner: Scanner) -> None:
    pass


def _unparsed(scanner: Scanner) -> Scanner:
    return scanner


async def _poll(session: Session, _: None) -> None:
    """Every command ends with a report of what has changed, and NOOP is only that."""


def _selecting(readonly: bool) -> Command[Any]:
    parse = partial(mailbox_syntax.select, readonly=readonly)
    return Command(When.LOGGED_IN, parse, select.select, refused=select.close_previous)


COMMANDS: dict[str, Command[Any]] = {
    "CAPABILITY": Command(When.ALWAYS, _nothing, login.capability),
    "NOOP": Command(When.ALWAYS, _nothing, _poll),
    "ID": Command(When.ALWAYS, login_syntax.identity, login.identify),
    "LOGOUT": Command(When.ALWAYS, _nothing, login.logout),
    "STARTTLS": Command(When.BEFORE_LOGIN, _nothing, login.starttls),
    "LOGIN": Command(When.BEFORE_LOGIN, login_syntax.login, login.login),
    "AUTHENTICATE": Command(When.BEFORE_LOGIN, login_syntax.authenticate, login.authenticate),
    "ENABLE": Command(When.LOGGED_IN, login_syntax.enable, login.enable, needs=Stage.RECORDS),
    "SELECT": _selecting(readonly=False),
    "EXAMINE": _selecting(readonly=True),
    "CREATE": Command(When.LOGGED_IN, mailbox_syntax.create, mailboxes.create),
    "DELETE": Command(When.LOGGED_IN, mailbox_syntax.name, in_bulk(mailboxes.delete), needs=Stage.LISTED),
    "RENAME": Command(When.LOGGED_IN, mailbox_syntax.rename, in_bulk(mailboxes.rename), needs=Stage.LISTED),
    "SUBSCRIBE": Command(When.LOGGED_IN, mailbox_syntax.name, mailboxes.subscribe),
    "UNSUBSCRIBE": Command(When.LOGGED_IN, mailbox_syntax.name, mailboxes.unsubscribe),
    "LIST": Command(When.LOGGED_IN, mailbox_syntax.list_, listing.list_),
    "LSUB": Command(When.LOGGED_IN, mailbox_syntax.lsub, listing.lsub),
    "STATUS": Command(When.LOGGED_IN, mailbox_syntax.status, listing.status),
    "NAMESPACE": Command(When.LOGGED_IN, _nothing, listing.namespace, needs=Stage.RECORDS),
    "GETQUOTA": Command(When.LOGGED_IN, mailbox_syntax.quota_root, quota.get),
    "GETQUOTAROOT": Command(When.LOGGED_IN, mailbox_syntax.name, quota.get_root),
    "SETQUOTA": Command(When.LOGGED_IN, mailbox_syntax.quota_limits, quota.set_),
    "APPEND": Command(When.LOGGED_IN, _unparsed, append.append, streams=True),
    "IDLE": Command(When.LOGGED_IN, _nothing, updates.idle),
    "NOTIFY": Command(When.LOGGED_IN, notify_syntax.parse, notify.notify),
    "CHECK": Command(When.SELECTED, _nothing, _poll),
    "CLOSE": Command(When.SELECTED, _nothing, in_bulk(select.close)),
    "UNSELECT": Command(When.SELECTED, _nothing, select.unselect),
    "EXPUNGE": Command(When.SELECTED, _nothing, in_bulk(messages.expunge)),
    "UID EXPUNGE": Command(When.SELECTED, message_syntax.uids, in_bulk(messages.expunge)),
    "CANCELUPDATE": Command(When.SELECTED, search_syntax.tags, search.cancel_update),
}


def _in_both_forms(by_uid: bool) -> dict[str, Command[Any]]:
    def command(
        parse: Callable[[Scanner, bool], T],
        run: Callable[[Session, T], Awaitable[str | None]],
        holds: bool = False,
        reads: bool = False,
    ) -> Command[T]:
        return Command(When.SELECTED, lambda s: parse(s, by_uid), run, holds and not by_uid, reads and by_uid)

    def saving(parse: Callable[[Scanner, bool], search_syntax.Search]) -> Command[Any]:
        return replace(command(parse, in_bulk(search.search), holds=True, reads=True), refused=search.refused)

    return {
        "FETCH": command(fetch_syntax.parse, fetch, holds=True, reads=True),
        "SEARCH": saving(search_syntax.search),
        "SORT": saving(search_syntax.sort),
        "THREAD": command(search_syntax.thread, in_bulk(search.thread), holds=True, reads=True),
        "STORE": command(message_syntax.store, messages.store, holds=True),
        "COPY": command(message_syntax.transfer, in_bulk(messages.copy)),
        "MOVE": command(message_syntax.transfer, in_bulk(messages.move)),
        "REPLACE": Command(When.SELECTED, _unparsed, partial(append.replace, by_uid=by_uid), streams=True),
    }


COMMANDS |= _in_both_forms(by_uid=False)
COMMANDS |= {f"UID {name}": command for name, command in _in_both_forms(by_uid=True).items()}
