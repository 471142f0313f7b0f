"""SEARCH, SORT and THREAD, and searches that are kept up to date. `storage.search` does the matching."""

import re
from collections.abc import Sequence, Set
from functools import partial

from imapproxy import limits, waiting
from imapproxy.errors import Bad
from imapproxy.state.session import Session
from imapproxy.state.view import Context, View
from imapproxy.wire import replies, sets
from imapproxy.wire.scanner import MAX_NUMBER, Scanner
from imapproxy.wire.search import Recent, Search, Step, Thread, assemble, saves
from storage.errors import HashpostError
from storage.replica import masks
from storage.replica.masks import Mask
from storage.replica.sql import slices
from storage.search import query as q
from storage.search.run import Scope

_RECENT_RUN = re.compile(rb"\x01+")


def _resolve(view: View, step: sets.MessageSet | Recent) -> q.Key:
    uids = view.index.uids
    if isinstance(step, Recent):
        return q.Uids(
            tuple((uids[run.start()], uids[run.end() - 1]) for run in _RECENT_RUN.finditer(view.recent))
        )
    if step.by_uid and not step.saved:
        # For a search that is kept up to date, `*` takes in what arrives later.
        later = [(view.last_uid + 1, MAX_NUMBER)] * any(high == sets.STAR for _, high in step.ranges)
        return q.Uids((*step.resolved(view.last_uid), *later))
    return q.Uids(tuple((uids[span[0]], uids[span[-1]]) for span in view.spans(step, strict=False)))


def _key(view: View, steps: list[Step]) -> q.Key:
    return assemble(steps, partial(_resolve, view))


def _scope(session: Session, among: Mask | None = None) -> Scope:
    """Mail that the client has not been told of stays out."""
    view = session.view
    return Scope(
        session.account, view.index, view.present() if among is None else among, session.connection.check
    )


def _prepare(session: Session, command: Search) -> bool:
    """Returns whether the search mentions mod-sequences."""
    if any(isinstance(step, sets.MessageSet) and not step.by_uid for step in command.steps):
        session.holds_numbers = True  # RFC 7162 §3.2.10.2
    if modseq := any(isinstance(step, q.ModSeq) for step in command.steps):
        session.use_condstore()
    return modseq


async def _left_out(session: Session) -> str | None:
    """A message that is expunged and still has its number matches nothing (RFC 5530 §3)."""
    # The search may have seen an expunge a moment before the account tells of it.
    await session.refresh(reading=session.holds_numbers)
    return "EXPUNGEISSUED" if session.holds_numbers and session.view.gone else None


async def search(session: Session, command: Search) -> str | None:
    view, modseq = session.view, _prepare(session, command)
    returns = command.returns or ({"ALL"} if session.rev2 and not command.order else set())
    if "UPDATE" in returns and session.tag in view.contexts:
        raise Bad("a search with this tag is already kept up to date")
    await waiting.for_search(session, command.steps, (one.field for one in command.order))
    key = _key(view, command.steps)
    # `$` inside a search that is kept up to date keeps the meaning it has now, and so do sequence numbers.
    fixed: list[Step] = [_resolve(view, s) if isinstance(s, sets.MessageSet) else s for s in command.steps]
    found: Mask = b""
    uids: Sequence[int] = ()
    if command.order:
        uids = await _scope(session).sort(key, command.order)
    else:
        found = await _scope(session).search(key)
    count = len(uids) or found.count(1)

    def answer() -> bytes:
        if returns == {"COUNT"} and not modseq:
            return _esearch(session.tag, command.by_uid, [f"COUNT {count}"])
        if command.order:
            numbers = view.numbers(uids, command.by_uid)
        else:
            numbers = view.names(masks.positions(found), command.by_uid)
        highest = 0
        if modseq or "SAVE" in returns:
            meant = _meant(view, command, returns, numbers)
            if "SAVE" in returns:
                view.saved = masks.pick(view.index.uids, meant)
            highest = max((view.index.modseqs[at] for at in meant), default=0) if modseq else 0
        if not returns:
            return _classic(command, numbers, highest)
        return b"" if returns == {"SAVE"} else _extended(session, command, returns, numbers, highest)

    session.send(await view.work(answer, 0 if returns == {"COUNT"} and not modseq else count))
    if "UPDATE" in returns:
        _keep(session, command, Context(fixed, command.by_uid, found))
    return await _left_out(session)


def _meant(view: View, command: Search, returns: Set[str], numbers: Sequence[int]) -> Sequence[int]:
    """The ascending positions of the messages that the answer speaks of (RFC 4731 §3.2, RFC 5182 §2.4)."""
    parts = [numbers]
    if returns & {"MIN", "MAX", "PARTIAL"} and not returns & {"ALL", "COUNT"}:
        parts = [numbers[: "MIN" in returns], numbers[-1:] if "MAX" in returns else ()]
        if "PARTIAL" in returns:
            parts.append(numbers[command.partial[0] - 1 : command.partial[1]])
    mask = bytearray()
    for part in parts:
        masks.mark(mask, view.index.positions(part, first=1) if command.by_uid else part)
    return masks.positions(mask[1:])


def refused(session: Session, start: Scanner) -> None:
    """A pipelined command must not take an earlier result for this one (RFC 5182 §2.1)."""
    if saves(start):
        session.view.saved = ()


def _classic(command: Search, numbers: Sequence[int], modseq: int) -> bytes:
    name = b"SORT" if command.order else b"SEARCH"
    listed = [b" %d" * len(some) % tuple(some) for some in slices(numbers, masks.STEP)]
    tail = b" (MODSEQ %d)" % modseq if modseq else b""
    return b"* %s%s%s\r\n" % (name, b"".join(listed), tail)


def _esearch(tag: bytes, by_uid: bool, words: list[str]) -> bytes:
    text = "".join(f" {word}" for word in ["UID"] * by_uid + words)
    return b"* ESEARCH (TAG %s)%s\r\n" % (replies.quoted(tag), text.encode())


def _extended(
    session: Session, command: Search, returns: Set[str], numbers: Sequence[int], modseq: int
) -> bytes:
    parts = {"MIN": numbers[:1], "MAX": numbers[-1:], "ALL": numbers}
    words = [f"{name} {sets.write(some)}" for name, some in parts.items() if name in returns and some]
    if "PARTIAL" in returns:
        first, last = command.partial
        words.append(f"PARTIAL ({first}:{last} {sets.write(numbers[first - 1 : last]) or 'NIL'})")
    if "COUNT" in returns:
        words.append(f"COUNT {len(numbers)}")
    if modseq:
        words.append(f"MODSEQ {modseq}")
    return _esearch(session.tag, command.by_uid, words)


async def thread(session: Session, command: Thread) -> str | None:
    view = session.view
    _prepare(session, command.search)
    await waiting.for_search(session, command.search.steps, ["SUBJECT"])
    forest = await _scope(session).thread(_key(view, command.search.steps), command.algorithm)
    lists = forest.written(partial(view.numbers, by_uid=command.search.by_uid))
    written = await view.work(partial(b"".join, lists), len(forest.uids.values))
    session.send(b"* THREAD %s\r\n" % written if written else b"* THREAD\r\n")
    return await _left_out(session)


# CONTEXT=SEARCH (RFC 5267 §4.3)


def _no_update(session: Session, tag: bytes, reason: str) -> None:
    session.say(f"NOUPDATE {replies.quoted(tag).decode()}", reason, kind="NO")


def _keep(session: Session, command: Search, context: Context) -> None:
    if command.order:
        _no_update(session, session.tag, "a sort is not kept up to date")
    elif any(isinstance(step, q.Older | q.Younger) for step in command.steps):
        _no_update(session, session.tag, "a search by age is not kept up to date")
    elif len(session.view.contexts) >= limits.MAX_CONTEXTS:
        _no_update(session, session.tag, f"at most {limits.MAX_CONTEXTS} searches are kept up to date")
    else:
        session.view.contexts[session.tag] = context


async def cancel_update(session: Session, tags: list[bytes]) -> None:
    contexts = session.view.contexts
    if not contexts.keys() >= set(tags):
        raise Bad("no search with that tag is kept up to date")
    for tag in set(tags):
        del contexts[tag]


async def _send_update(session: Session, tag: bytes, context: Context, name: str, mask: Mask) -> None:
    view = session.view
    if count := mask.count(1):
        numbers = await view.work(
            lambda: sets.write(view.names(masks.positions(mask), context.by_uid)), count
        )
        session.send(_esearch(tag, context.by_uid, [f"{name} (0 {numbers})"]))


async def report_leaving(session: Session) -> None:
    """This goes before the expunges, while the messages have their numbers."""
    for tag, context in session.view.contexts.items():
        await _send_update(
            session, tag, context, "REMOVEFROM", masks.both(context.matches, session.view.gone)
        )


async def report_matches(session: Session) -> None:
    view = session.view
    among, view.unsearched = masks.less(view.unsearched, view.gone), bytearray()
    for tag, context in list(view.contexts.items()) if among else ():
        try:
            await waiting.for_search(session, context.steps)
            found = await _scope(session, among).search(_key(view, context.steps))
        except HashpostError as error:
            del view.contexts[tag]
            _no_update(session, tag, str(error))
            continue
        before = masks.both(context.matches, among)
        await _send_update(session, tag, context, "REMOVEFROM", masks.less(before, found))
        await _send_update(session, tag, context, "ADDTO", masks.less(found, before))
        context.matches = masks.from_bits(masks.bits(masks.less(context.matches, among)) | masks.bits(found))
