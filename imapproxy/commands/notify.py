"""NOTIFY (RFC 5465), for the mailboxes that are not selected.

Events are found by comparing the account with what the client last heard. Nothing queues up behind a slow
client, so notifications never overflow.
"""

from imapproxy.commands.listing import Tree, parents_of, send_status
from imapproxy.state.session import Session, Watch
from imapproxy.wire.notify import EXPUNGE, FLAGS, NAME, NEW, SUBSCRIPTION, Notify
from storage.account import Mailbox, Reader


def _events(request: Notify, name: str, subscribed: bool) -> set[str]:
    """Those of the first group that covers the mailbox."""
    for group in request.others:
        if (
            group.filter == "PERSONAL"
            or (group.filter == "INBOXES" and name == "INBOX")
            or (group.filter == "SUBSCRIBED" and subscribed)
            or name in group.names
            or (group.filter == "SUBTREE" and not group.names.isdisjoint(parents_of([name])))
        ):
            return group.events
    return set()


async def notify(session: Session, request: Notify | None) -> None:
    session.watch = None
    if request is None:
        return
    if "MODSEQ" in request.selected.items:
        session.use_condstore()
    account = session.account
    watch = session.watch = Watch(request, dict(account.mailboxes), account.peek(Reader.subscriptions))
    for mailbox in watch.mailboxes.values() if request.status else ():
        events = _events(request, mailbox.name, mailbox.name in watch.subscriptions)
        items = ["MESSAGES"] * bool(events & {NEW, EXPUNGE}) + ["UIDNEXT", "UIDVALIDITY"] * (NEW in events)
        items += ["UIDVALIDITY", "UNSEEN", "HIGHESTMODSEQ"] * (FLAGS in events)
        if items and not session.is_selected(mailbox.id):
            await send_status(session, mailbox, dict.fromkeys(items))


async def report(session: Session, watch: Watch) -> None:
    before, was_subscribed = watch.mailboxes, watch.subscriptions
    now = watch.mailboxes = dict(session.account.mailboxes)
    subscribed = watch.subscriptions = session.account.peek(Reader.subscriptions)
    tree = Tree(session, subscribed)

    def events(name: str) -> set[str]:
        return _events(watch.request, name, name in subscribed or name in was_subscribed)

    def wanted(event: str, name: str) -> bool:
        """A client is not told what it did itself (§5)."""
        return event in events(name) and session.named.isdisjoint({name, *parents_of([name])})

    renamed = {
        before[key].name: box.name
        for key, box in now.items()
        if key in before and before[key].name != box.name
    }
    for old, new in renamed.items():
        (old_parent, _, old_leaf), (new_parent, _, new_leaf) = old.rpartition("/"), new.rpartition("/")
        carried = renamed.get(old_parent) == new_parent and old_leaf == new_leaf  # §5.4
        if not carried and (wanted(NAME, old) or wanted(NAME, new)):
            session.send(tree.line(new, old_name=old))
    names = {(now.get(key) or before[key]).name for key in now.keys() ^ before.keys()}
    names = {name for name in names if wanted(NAME, name)}
    names |= {name.rpartition("/")[0] for name in names if "/" in name}
    names |= {name for name in subscribed ^ was_subscribed if wanted(SUBSCRIPTION, name)}
    for name in sorted(names):
        session.send(tree.line(name))
    for key, mailbox in now.items():
        old_state = before.get(key) or Mailbox(key, mailbox.name, "", 1, 0, 0, 0, 0, 0, ())
        if old_state.modseq == mailbox.modseq or session.is_selected(mailbox.id):
            continue
        if items := _news(old_state, mailbox, events(mailbox.name), session.condstore):
            await send_status(session, mailbox, items)


def _news(before: Mailbox, now: Mailbox, events: set[str], condstore: bool) -> list[str]:
    """The STATUS items that tell of a change (§5.1 to §5.3)."""
    added = now.uidnext - before.uidnext
    items = []
    if (added and NEW in events) or (before.messages + added > now.messages and EXPUNGE in events):
        items += ["MESSAGES", "UIDNEXT"]
    if FLAGS in events and before.unseen != now.unseen:
        items.append("UNSEEN")
    if condstore and (items or (FLAGS in events and before.modseq)):
        items += ["UIDVALIDITY", "HIGHESTMODSEQ"]
    return items
