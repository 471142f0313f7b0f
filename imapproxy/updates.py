"""Telling a client what has changed: at the end of each command, and at once in IDLE or under NOTIFY."""

from contextlib import suppress
from functools import partial

from imapproxy.commands import notify, search
from imapproxy.errors import Bad
from imapproxy.fetching import flags
from imapproxy.fetching.sender import Sender
from imapproxy.state.session import Session
from imapproxy.wire import sets
from imapproxy.wire.notify import FLAGS
from storage.errors import HashpostError
from storage.replica import masks
from storage.replica.sql import slices

_MANY = 4096


async def report(session: Session, selected: bool = True) -> None:
    stirred, session.stirred = session.stirred, False
    while session.alerts:
        session.say("ALERT", session.alerts.pop(0))
    if session.selected and selected:
        await _report_selected(session)
    if session.watch and stirred:
        await notify.report(session, session.watch)
    session.named.clear()
    session.filed.clear()


async def push(session: Session) -> None:
    """Report with no command waiting for it."""
    group = session.watch.request.selected if session.watch else None
    # IDLE is a command during which expunges are allowed (RFC 5465 §6.1.2).
    session.holds_numbers = not session.pushing and group is not None and group.filter == "SELECTED-DELAYED"
    await report(session, selected=group is None or bool(group.events))
    await session.connection.drain()


async def _report_selected(session: Session) -> None:
    view = session.view
    await session.refresh()
    expunging = bool(view.gone) and not session.holds_numbers
    if expunging:
        await _report_expunges(session)
    await report_arrivals(session)
    if view.changed:
        changed, view.changed = masks.less(view.changed, view.gone), bytearray()
        if not session.watch or FLAGS in session.watch.request.selected.events:
            positions = await view.work(partial(masks.positions, changed), changed.count(1))
            await flags.send(session, positions, flags.change_items(session))
    if view.unsearched:
        await search.report_matches(session)
    if session.qresync and view.gone:
        # The client may have seen mod-sequences above that of an expunge it has not (RFC 7162 §3.2).
        session.say(f"HIGHESTMODSEQ {view.highest_modseq}", "Expunges are waiting")


async def _report_expunges(session: Session) -> None:
    view = session.view
    await search.report_leaving(session)
    recent = view.recents
    uids, positions = await view.work(view.drop_gone)
    if session.qresync:
        written = await view.work(partial(sets.write, uids), len(uids))
        session.send(f"* VANISHED {written}\r\n".encode())
    else:
        # From the last, so that no number shifts before its turn.
        for count, some in enumerate(slices(positions[::-1], _MANY)):
            if count:
                await session.connection.drain()
            session.send(b"* %d EXPUNGE\r\n" * len(some) % tuple([at + 1 for at in some]))
    if recent != view.recents:
        session.send(b"* %d RECENT\r\n" % view.recents)


async def report_arrivals(session: Session) -> None:
    view = session.view
    if not (new := view.admit(session.account, track_recent=not session.rev2)):
        return
    session.send(b"* %d EXISTS\r\n" % view.exists)
    if not session.rev2:
        session.send(b"* %d RECENT\r\n" % view.recents)
    if session.watch and (items := session.watch.request.selected.items):
        others = [at for at in new if view.index.uids[at] not in session.filed]
        with suppress(HashpostError):  # No command is there to fail. The client can ask, and hear why.
            await Sender(session, ["UID", *items], marks_seen=False).send(others)


async def idle(session: Session, _: None) -> None:
    """RFC 2177."""
    connection = session.connection
    session.send(b"+ Idling\r\n")
    session.pushing = session.stirred = True
    try:
        while (line := connection.take_line(session.incoming.limit)) is None:
            await (push(session) if session.stirred else connection.more())
    finally:
        session.pushing = False
    if line.strip().upper() != b"DONE":
        raise Bad("expected DONE")
