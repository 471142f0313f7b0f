"""Making, renaming, deleting and subscribing to mailboxes."""

import unicodedata

from imapproxy.commands.listing import Tree, mailbox_id
from imapproxy.errors import Refused
from imapproxy.state.session import Session
from imapproxy.wire.mailboxes import Create
from storage.replica import folders

# RFC 6154 §2. \All and \Flagged would promise a mailbox that fills itself.
_USES = {use.lower(): use for use in ("\\Archive", "\\Drafts", "\\Junk", "\\Sent", "\\Trash")}


def _new_name(session: Session, name: str) -> str:
    if session.utf8 and not unicodedata.is_normalized("NFC", name):  # RFC 9051 §5.1
        raise Refused("CANNOT", "a mailbox name must be in Unicode normalization form C")
    # A slash at the end only says that the client means to put mailboxes below it.
    return folders.checked_new(name.removesuffix("/"))


async def create(session: Session, command: Create) -> str:
    name, uses = _new_name(session, command.name), {use.lower() for use in command.uses}
    if not uses <= _USES.keys():
        raise Refused("USEATTR", f"the special uses are {', '.join(_USES.values())}")
    use = " ".join(sorted(_USES[use] for use in uses))
    made = await session.account.write(lambda writer: writer.create(name, use))
    session.named.add(name)
    return mailbox_id(made)


async def delete(session: Session, name: str) -> None:
    if session.account.mailbox(name) is None and name in Tree(session).parents:
        raise Refused("HASCHILDREN", "that name stands only for the mailboxes below it")
    mailbox = session.mailbox(name).id
    # One transaction however large it is: between steps, mail could be filed here, or the folder renamed.
    await session.account.write(lambda writer: writer.delete(mailbox))
    session.named.add(name)
    if session.is_selected(mailbox):
        session.unselect()
        session.say("CLOSED", "The selected mailbox is deleted")


async def rename(session: Session, names: tuple[str, str]) -> str | None:
    old, new = names[0], _new_name(session, names[1])
    if old != "INBOX" and new.startswith(f"{old}/"):
        raise Refused("CANNOT", "a mailbox cannot move below itself")
    await session.account.write(lambda writer: writer.rename(old, new))
    session.named.update((old, new))
    if session.rev2 and old != "INBOX":  # RFC 9051 §6.3.6
        session.send(Tree(session).line(new, old_name=old))
    emptied = old == "INBOX" and session.selected and session.selected.index.mailbox.name == old
    return await session.expunged() if emptied else None


async def subscribe(session: Session, name: str) -> None:
    if name not in Tree(session).parents:
        session.mailbox(name)
    await session.account.write(lambda writer: writer.subscribe(name, True))
    session.named.add(name)


async def unsubscribe(session: Session, name: str) -> None:
    await session.account.write(lambda writer: writer.subscribe(name, False))
    session.named.add(name)
