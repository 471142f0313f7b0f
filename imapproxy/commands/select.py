"""Entering and leaving the selected state."""

from imapproxy.commands.fetch import changes_since
from imapproxy.commands.listing import Tree, mailbox_id
from imapproxy.commands.messages import remove_deleted
from imapproxy.errors import Bad
from imapproxy.fetching import flags
from imapproxy.state import index
from imapproxy.state.session import Session
from imapproxy.state.view import View
from imapproxy.wire.mailboxes import Select


def close_previous(session: Session, _: object = None) -> None:
    """Also when a SELECT is refused, or pipelined commands would act on the wrong mail (RFC 9051 §6.3.2)."""
    if session.selected:
        session.unselect()
        session.say("CLOSED", "The previous mailbox is closed")


async def select(session: Session, command: Select) -> str:
    close_previous(session)
    if command.resync and not session.qresync:
        raise Bad("QRESYNC needs ENABLE QRESYNC")
    if command.condstore:
        session.use_condstore()
    view = View(await index.load(session.account, session.mailbox(command.name)), command.readonly)
    session.selected = view
    session.send_flags()
    await session.refresh()
    view.admit(session.account, track_recent=not session.rev2)
    session.send(b"* %d EXISTS\r\n" % view.exists)
    if session.rev2:
        session.send(Tree(session).line(view.index.mailbox.name))
    else:
        session.send(b"* %d RECENT\r\n" % view.recents)
        if (unseen := view.index.first_unseen()) is not None:
            session.say(f"UNSEEN {unseen + 1}", "First unseen")
    session.say(f"UIDVALIDITY {view.id}", "UIDs valid")
    session.say(f"UIDNEXT {view.index.mailbox.uidnext}", "Next UID")
    session.say(f"HIGHESTMODSEQ {view.index.modseq}", "Highest")
    session.say(mailbox_id(view.id), "Mailbox id")
    if (resync := command.resync) and resync.validity == view.id:
        changed = await changes_since(session, resync.modseq, view.uid_spans(resync.uids), resync.uids)
        await flags.send(session, changed, flags.change_items(session))
    return "READ-ONLY" if command.readonly else "READ-WRITE"


async def close(session: Session, _: None) -> None:
    """It gives no HIGHESTMODSEQ, since the client is not told what has changed (RFC 7162 §3.2.8)."""
    if not session.view.readonly:
        await remove_deleted(session)
    session.unselect()


async def unselect(session: Session, _: None) -> None:
    session.unselect()
