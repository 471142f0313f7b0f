"""SEARCH, SORT and THREAD, and searches that are kept up to date. `storage.search` does the matching."""

import re
from collections.abc import Sequence, Set
from functools import partial

from imapproxy import limits
from imapproxy.errors import Bad
from imapproxy.state.session import Session
from imapproxy.state.view import Context, View
from imapproxy.wire import replies, sets
from imapproxy.wire.scanner import MAX_NUMBER, Scanner
from imapproxy.wire.search import Recent, Search, Step, Thread, assemble, saves
from storage.errors import HashpostError
from storage.search import query as q
from storage.search import run, threads
from storage.threads import in_thread

_FEW = 2000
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
    """Mail that the client has not been told of stays out."""
    return q.And((q.Uids(((1, view.last_uid),)), assemble(steps, partial(_resolve, view))))


def _prepare(session: Session, command: Search) -> bool:
    """Returns whether the search mentions mod-sequences."""
    if any(isinstance(step, sets.MessageSet) and not step.by_uid for step in command.steps):
        session.holds_numbers = True  # RFC 7162 §3.2.10.2
    if modseq := any(isinstance(step, q.ModSeq) for step in command.steps):
        session.use_condstore()
    return modseq


async def _left_out(session: Session) -> str | None:
    """A message that is expunged and still has its number matches nothing (RFC 5530 §3)."""
    await session.refresh()
    return "EXPUNGEISSUED" if session.holds_numbers and session.view.gone else None


async def search(session: Session, command: Search) -> str | None:
    view, account, modseq = session.view, session.account, _prepare(session, command)
    returns = command.returns or ({"ALL"} if session.rev2 and not command.order else set())
    if "UPDATE" in returns and session.tag in view.contexts:
        raise Bad("a search with this tag is already kept up to date")
    key = _key(view, command.steps)
    # `$` inside a search that is kept up to date keeps the meaning it has now, and so do sequence numbers.
    fixed: list[Step] = [_resolve(view, s) if isinstance(s, sets.MessageSet) else s for s in command.steps]
    uids = await (
        run.sort(account, view.id, key, command.order) if command.order else run.search(account, view.id, key)
    )
    if modseq:
        await session.refresh()

    def answer() -> bytes:
        ends = [*uids[: "MIN" in returns], *uids[-1:] * ("MAX" in returns)]
        window = uids[command.partial[0] - 1 : command.partial[1]] if "PARTIAL" in returns else []
        # The messages that the answer speaks of (RFC 4731 §3.2, RFC 5182 §2.4).
        partly = returns & {"MIN", "MAX", "PARTIAL"} and not returns & {"ALL", "COUNT"}
        meant = ends + window if partly else uids
        if "SAVE" in returns:
            view.saved = sorted(set(meant))
        highest = (
            max((view.index.modseqs[at] for at in view.index.positions(meant)), default=0) if modseq else 0
        )
        if not returns:
            return _classic(command, view.numbers(uids, command.by_uid), highest)
        return b"" if returns == {"SAVE"} else _extended(session, command, returns, uids, highest)

    session.send(answer() if len(uids) <= _FEW else await in_thread(answer))
    if "UPDATE" in returns:
        _keep(session, command, Context(fixed, command.by_uid, set(uids)))
    return await _left_out(session)


def refused(session: Session, start: Scanner) -> None:
    """A pipelined command must not take an earlier result for this one (RFC 5182 §2.1)."""
    if saves(start):
        session.view.saved = ()


def _classic(command: Search, numbers: Sequence[int], modseq: int) -> bytes:
    name = b"SORT" if command.order else b"SEARCH"
    tail = b" (MODSEQ %d)" % modseq if modseq else b""
    return b"* %s%s%s\r\n" % (name, b" %d" * len(numbers) % tuple(numbers), tail)


def _esearch(tag: bytes, by_uid: bool, words: list[str]) -> bytes:
    text = "".join(f" {word}" for word in ["UID"] * by_uid + words)
    return b"* ESEARCH (TAG %s)%s\r\n" % (replies.quoted(tag), text.encode())


def _extended(session: Session, command: Search, returns: Set[str], uids: list[int], modseq: int) -> bytes:
    def written(some: list[int]) -> str:
        return sets.write(session.view.numbers(some, command.by_uid))

    parts = {"MIN": uids[:1], "MAX": uids[-1:], "ALL": uids}
    words = [f"{name} {written(some)}" for name, some in parts.items() if name in returns and some]
    if "PARTIAL" in returns:
        first, last = command.partial
        words.append(f"PARTIAL ({first}:{last} {written(uids[first - 1 : last]) or 'NIL'})")
    if "COUNT" in returns:
        words.append(f"COUNT {len(uids)}")
    if modseq:
        words.append(f"MODSEQ {modseq}")
    return _esearch(session.tag, command.by_uid, words)


async def thread(session: Session, command: Thread) -> str | None:
    view = session.view
    _prepare(session, command.search)
    roots = await run.thread(session.account, view.id, _key(view, command.search.steps), command.algorithm)

    def number(uid: int) -> int:
        return view.numbers([uid], command.search.by_uid)[0]

    written = await in_thread(threads.render, roots, number)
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


def _send_update(session: Session, tag: bytes, context: Context, name: str, uids: Set[int]) -> None:
    if uids:
        numbers = sets.write(session.view.numbers(sorted(uids), context.by_uid))
        session.send(_esearch(tag, context.by_uid, [f"{name} (0 {numbers})"]))


def report_leaving(session: Session) -> None:
    """This goes before the expunges, while the messages have their numbers."""
    for tag, context in session.view.contexts.items():
        leaving = context.matches & session.view.gone.keys()
        _send_update(session, tag, context, "REMOVEFROM", leaving)
        context.matches -= leaving


async def report_matches(session: Session) -> None:
    view = session.view
    uids = {uid for uid in view.unsearched if uid not in view.gone and view.index.position(uid) is not None}
    view.unsearched = set()
    among = q.Uids(tuple(sets.runs(sorted(uids))))
    for tag, context in list(view.contexts.items()) if uids else ():
        try:
            found = set(await run.search(session.account, view.id, q.And((among, _key(view, context.steps)))))
        except HashpostError as error:
            del view.contexts[tag]
            _no_update(session, tag, str(error))
            continue
        _send_update(session, tag, context, "REMOVEFROM", (context.matches & uids) - found)
        _send_update(session, tag, context, "ADDTO", found - context.matches)
        context.matches -= uids
        context.matches |= found
