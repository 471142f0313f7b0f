"""The arguments of NOTIFY (RFC 5465 §8)."""

from msgspec import Struct

from imapproxy.errors import Bad, Refused
from imapproxy.limits import MAX_EVENT_GROUPS
from imapproxy.wire import fetch
from imapproxy.wire.scanner import Scanner

NEW, EXPUNGE, FLAGS = "MESSAGENEW", "MESSAGEEXPUNGE", "FLAGCHANGE"
NAME, SUBSCRIPTION = "MAILBOXNAME", "SUBSCRIPTIONCHANGE"

_SUPPORTED = "MessageNew MessageExpunge FlagChange MailboxName SubscriptionChange"
_FILTERS = ("SELECTED", "SELECTED-DELAYED", "INBOXES", "PERSONAL", "SUBSCRIBED", "SUBTREE", "MAILBOXES")


class Group(Struct):
    filter: str
    names: frozenset[str] = frozenset()
    events: set[str] = set()
    items: list[fetch.Item] = []  # To send for each new message.


class Notify(Struct, frozen=True):
    status: bool
    selected: Group  # With no events if the client gave none.
    others: list[Group]


def parse(scanner: Scanner) -> Notify | None:
    if scanner.space().word("NOTIFY action", ["NONE", "SET"]) == "NONE":
        return None
    status = scanner.takes(b" STATUS")
    groups = scanner.space().several(lambda: _group(scanner), MAX_EVENT_GROUPS)
    selected = [group for group in groups if group.filter.startswith("SELECTED")]
    others = [group for group in groups if not group.filter.startswith("SELECTED")]
    if any(group.events.difference(_SUPPORTED.upper().split()) for group in groups):
        raise Refused(f"BADEVENT ({_SUPPORTED})", "unsupported event")
    if len(selected) > 1:
        raise Bad("only one group can be for the selected mailbox")
    # §5 asks this of every group. Dovecot takes a lone event for other mailboxes, and ImapTest counts on it.
    if selected and selected[0].events & {NEW, EXPUNGE, FLAGS} and not selected[0].events >= {NEW, EXPUNGE}:
        raise Bad("MessageNew and MessageExpunge go together, and FlagChange needs both")
    if selected and selected[0].events & {NAME, SUBSCRIPTION}:
        raise Bad("the selected mailbox takes only events about messages")
    if any(group.items for group in others):
        raise Bad("FETCH items are only for the selected mailbox")
    return Notify(status, selected[0] if selected else Group("SELECTED"), others)


def _group(scanner: Scanner) -> Group:
    def event() -> str:
        if (word := scanner.word("NOTIFY event")) == NEW and scanner.sees(b" ("):
            group.items = fetch.items(scanner.space())
        return word

    scanner.expect(b"(")
    group = Group(scanner.word("mailbox filter", _FILTERS))
    if group.filter in ("SUBTREE", "MAILBOXES"):
        group.names = frozenset(scanner.space().one_or_listed(scanner.mailbox))
    if not scanner.space().takes(b"NONE"):
        group.events = set(scanner.listed(event))
    scanner.expect(b")")
    return group
