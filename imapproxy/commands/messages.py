"""STORE, COPY, MOVE and EXPUNGE."""

from functools import cache, partial

from imapproxy.errors import Refused
from imapproxy.fetching import flags
from imapproxy.state.session import Session
from imapproxy.state.view import View
from imapproxy.wire import sets
from imapproxy.wire.messages import Store, Transfer
from storage.account import Writer


async def store(session: Session, command: Store) -> str | None:
    view, by_uid = session.writable(), command.messages.by_uid
    uids = view.uids(command.messages)
    if command.unchanged_since is not None:
        session.use_condstore()
    add, remove = ((), command.flags) if command.sign == "-" else (command.flags, ())
    changed, refused = await session.account.write(
        lambda writer: writer.set_flags(view.id, uids, add, remove, not command.sign, command.unchanged_since)
    )
    await session.refresh()
    passed_over = view.gone.keys() | refused
    stored = [uid for uid in uids if uid not in passed_over] if passed_over else uids
    if not command.silent:
        await flags.send(session, view.index.positions(stored), flags.change_items(session, by_uid))
    else:
        foreseen = _forget_foreseen(view, command, changed)
        if session.condstore:  # The client still needs the new mod-sequences (RFC 7162 §3.1.3).
            told = foreseen if command.unchanged_since is None else stored
            await flags.send(session, view.index.positions(told), ["UID", "MODSEQ"])
    if refused:
        return f"MODIFIED {sets.write(view.numbers(refused, by_uid))}"
    return "EXPUNGEISSUED" if len(stored) < len(uids) and not by_uid else None


def _forget_foreseen(view: View, command: Store, uids: list[int]) -> list[int]:
    """.SILENT hides only what the client can work out. If another changed the flags too, it must hear."""
    given = {flag.lower().encode() for flag in command.flags}

    @cache
    def foreseen(before: bytes, after: bytes) -> bool:
        old = set(before.lower().split())
        return set(after.lower().split()) == {"+": old | given, "-": old - given, "": given}[command.sign]

    found = []
    for uid, at in zip(uids, view.index.positions(uids), strict=True):
        if uid in view.changed and foreseen(view.changed[uid], view.index.flags[at]):
            del view.changed[uid]
            found.append(uid)
    return found


async def _transfer(session: Session, command: Transfer, move: bool) -> str | None:
    source, uids = session.view.id, session.view.uids(command.messages)
    target = session.target(command.target).id

    def transfer(writer: Writer) -> tuple[list[int], str]:
        old, new = (writer.move if move else writer.copy)(source, uids, target)
        if len(old) < len(uids) and not (command.messages.by_uid or command.messages.saved):
            raise Refused("EXPUNGEISSUED", "some of the messages have been expunged")  # RFC 2180 §4.4.1
        return new, f"COPYUID {target} {sets.write(old)} {sets.write(new)}"

    new, code = await session.account.write(transfer)
    session.note_filed(target, new)
    return code if new else None


copy = partial(_transfer, move=False)


async def move(session: Session, command: Transfer) -> str | None:
    session.writable()
    if not (code := await _transfer(session, command, move=True)):
        return None
    session.say(code, "Moved")  # Before the expunges (RFC 6851 §4.3).
    return await session.expunged()


async def remove_deleted(session: Session, among: sets.MessageSet | None = None) -> bool:
    view = session.view
    uids = view.index.deleted()
    if uids and among is not None:
        uids = list(set(uids).intersection(view.uids(among)))
    return bool(uids and await session.account.write(lambda w: w.expunge(view.id, uids, only_deleted=True)))


async def expunge(session: Session, among: sets.MessageSet | None) -> str | None:
    session.writable()
    return await session.expunged() if await remove_deleted(session, among) else None
