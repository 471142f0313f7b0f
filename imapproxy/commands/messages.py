"""STORE, COPY, MOVE and EXPUNGE."""

from array import array
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from typing import TypeVar

from imapproxy.errors import Refused
from imapproxy.fetching import flags
from imapproxy.state.session import Session
from imapproxy.state.view import View
from imapproxy.wire import sets
from imapproxy.wire.messages import Store, Transfer
from storage.account import Mailbox, Writer
from storage.errors import Invalid
from storage.replica import masks
from storage.replica.flags import Rule
from storage.replica.masks import Mask
from storage.replica.sql import slices

T = TypeVar("T")

_SWEEP_FROM = 32  # Messages. Fewer take no longer to change in their own rows.
_SWEEP_RANGES = 4096  # At most, since all who read the mailbox's entries read the ranges too.
_SMALL = 20_000  # Messages that a sweep covers without holding up other sessions.
_STEP = 4096  # Messages that are moved or expunged before other clients' writes get their turn.
_MOST_STEPS = 8  # In one transaction, if none waits. Each commit writes most pages of the indexes of ids.


class _NotSmall(Invalid):
    """The change cannot be a sweep after all."""


async def store(session: Session, command: Store) -> str | None:
    view, by_uid = session.writable(), command.messages.by_uid
    asked = view.spans(command.messages)
    if command.unchanged_since is not None:
        session.use_condstore()
    small = len(asked) < _SWEEP_FROM and sum(map(len, asked)) <= _SMALL
    try:
        written = await session.account.write(partial(_write_flags, view, command, asked, small), small=small)
    except _NotSmall:
        written = await session.account.write(partial(_write_flags, view, command, asked, False))
    spans, refused, rule, mailbox = written
    changed = bytearray()
    if mailbox:
        # The view was up to date within the transaction, so it can do the same without reading anything.
        size = sum(map(len, spans)) + 100 * len(spans)
        changed = await view.work(partial(view.index.follow, rule, spans, mailbox), size)
        view.note_flagged(changed)
    await session.refresh()
    if not command.silent:
        await flags.send(session, await _present(view, masks.of(spans)), flags.change_items(session, by_uid))
    elif session.condstore:  # The client still needs the new mod-sequences (RFC 7162 §3.1.3).
        # .SILENT hides only what the client can work out. If another changed the flags too, it hears of both.
        told = masks.less(changed, view.changed) if command.unchanged_since is None else masks.of(spans)
        await flags.send(session, await _present(view, told), ["UID", "MODSEQ"])
    if refused:
        names = await view.work(lambda: sets.write(view.names(masks.positions(refused), by_uid)))
        return f"MODIFIED {names}"
    return "EXPUNGEISSUED" if not by_uid and view.gone and masks.both(view.gone, masks.of(asked)) else None


async def _present(view: View, mask: Mask) -> Sequence[int]:
    return await view.work(partial(masks.positions, masks.less(mask, view.gone)), mask.count(1))


def _write_flags(
    view: View, command: Store, spans: list[range], small: bool, writer: Writer
) -> tuple[list[range], Mask, Rule, Mailbox | None]:
    """Returns the messages that it took and that it refused, the change, and the mailbox if that changed."""
    index = view.index
    if writer.mailbox(view.id).modseq > index.modseq:
        view.read_news(writer)
    add, remove = ((), command.flags) if command.sign == "-" else (command.flags, ())
    rule = writer.rule(view.id, add, remove, replace=not command.sign)
    refused = bytearray()
    if command.unchanged_since is not None:
        for span in spans:
            masks.add(refused, index.later(command.unchanged_since, span), span.start)
        refused = bytearray(masks.less(refused, view.gone))
    if refused or view.gone:
        spans = list(masks.runs(masks.less(masks.less(masks.of(spans), refused), view.gone)))
    is_bulk = len(spans) <= _SWEEP_RANGES and sum(map(len, spans)) >= _SWEEP_FROM
    bounds = (
        [uid for span in spans for uid in (index.uids[span[0]], index.uids[span[-1]] + 1)] if is_bulk else []
    )
    if not (is_bulk and writer.sweep(view.id, rule, bounds, index.census(spans))):
        if small and sum(map(len, spans)) >= _SWEEP_FROM:
            raise _NotSmall
        uids = array("I")
        for span in spans:
            uids += index.uids[span.start : span.stop]
        writer.set_flags(view.id, uids, rule.add, rule.remove, rule.replace)
    return spans, refused, rule, writer.index.changed.get(view.id)


async def _in_steps(
    session: Session, uids: Sequence[int], step: Callable[[Writer, Sequence[int]], T]
) -> AsyncIterator[T]:
    """What each step gave, once that is committed."""
    account, left = session.account, list(slices(uids, _STEP))

    def take_some(writer: Writer) -> list[T]:
        done = []
        for some in left[:_MOST_STEPS]:
            done.append(step(writer, some))
            if account.is_writer_awaited:
                break
        return done

    while left:
        for result in await account.write(take_some):
            del left[0]
            yield result


class _Filed:
    """The UIDs of messages, and those that their copies got."""

    def __init__(self, session: Session, command: Transfer) -> None:
        self._session, self._view = session, session.view
        self.uids = self._view.uids(command.messages)
        self._target = session.target(command.target).id
        self._by_number = not (command.messages.by_uid or command.messages.saved)
        self._old, self._new = array("I"), array("I")
        if (
            self._by_number
            and self._view.gone
            and masks.both(self._view.gone, masks.of(self._view.spans(command.messages)))
        ):
            raise self._expunged()

    @staticmethod
    def _expunged() -> Refused:
        return Refused("EXPUNGEISSUED", "some of the messages have been expunged")  # RFC 2180 §4.4.1

    def transfer(self, writer: Writer, uids: Sequence[int], move: bool) -> tuple["array[int]", "array[int]"]:
        old, new = array("I"), array("I")
        for some in slices(uids, _STEP) if uids else [uids]:
            found, given = (writer.move if move else writer.copy)(self._view.id, some, self._target)
            old.extend(found)
            new.extend(given)
        if len(old) < len(uids) and self._by_number:
            raise self._expunged()
        return old, new

    def note(self, old: "array[int]", new: "array[int]") -> None:
        self._old += old
        self._new += new
        self._session.note_filed(self._target, new)

    async def code(self) -> str | None:
        def write() -> str:
            return f"COPYUID {self._target} {sets.write(self._old)} {sets.write(self._new)}"

        return await self._view.work(write, len(self._new)) if self._new else None


async def copy(session: Session, command: Transfer) -> str | None:
    """All or nothing (RFC 9051 §6.4.7), and so one transaction."""
    filed = _Filed(session, command)
    filed.note(*await session.account.write(partial(filed.transfer, uids=filed.uids, move=False)))
    return await filed.code()


async def move(session: Session, command: Transfer) -> str | None:
    """One that fails may have moved some of the messages (RFC 6851 §3.3)."""
    session.writable()
    filed = _Filed(session, command)
    try:
        async for moved in _in_steps(session, filed.uids, partial(filed.transfer, move=True)):
            filed.note(*moved)
    finally:
        if code := await filed.code():
            session.say(code, "Moved")  # Before the expunges (RFC 6851 §4.3).
    return await session.expunged() if code else None


async def remove_deleted(session: Session, among: sets.MessageSet | None = None) -> bool:
    view = session.view
    deleted = view.index.deleted()
    if among is not None and 1 in deleted:
        deleted = masks.both(deleted, masks.of(view.spans(among)))
    uids = await view.work(lambda: masks.pick(view.index.uids, masks.positions(deleted)), deleted.count(1))
    steps = _in_steps(
        session, uids, lambda writer, some: len(writer.expunge(view.id, some, only_deleted=True))
    )
    return any([count async for count in steps])


async def expunge(session: Session, among: sets.MessageSet | None) -> str | None:
    session.writable()
    return await session.expunged() if await remove_deleted(session, among) else None
