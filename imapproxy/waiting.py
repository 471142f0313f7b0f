"""Long waits: for bulk work, and on a new device, which serves clients while it still learns the account."""

from collections.abc import Awaitable, Callable, Coroutine, Iterable
from contextlib import suppress
from typing import Any, TypeVar

from twisted.internet.defer import Deferred
from twisted.internet.task import LoopingCall
from twisted.python.failure import Failure

from imapproxy.state.session import Session
from imapproxy.wire.search import Step
from storage.errors import HashpostError
from storage.leases import within
from storage.readiness import Stage
from storage.replica import stages
from storage.replica.listing import Listed
from storage.search import query as q
from storage.search.conditions import leaves

T = TypeVar("T")
Run = Callable[[Session, T], Awaitable[str | None]]

_SIGN_OF_LIFE = 10.0  # Seconds. mbsync gives up after 20 of silence.


def in_bulk(run: Run[T]) -> Run[T]:
    """For a command whose time grows with a mailbox. It must send only whole responses."""

    async def showing_life(session: Session, command: T) -> str | None:
        def show() -> None:
            session.say("", "Still working")
            session.connection.flush()

        (showing := LoopingCall(show)).start(_SIGN_OF_LIFE, now=False)
        try:
            return await run(session, command)
        finally:
            showing.stop()

    return showing_life


async def _patiently(session: Session, work: Coroutine[Any, Any, None]) -> None:
    outcome: list[Failure | None] = []
    task = Deferred.fromCoroutine(work).addBoth(outcome.append)
    while not outcome:
        await within(session.account.reactor, _SIGN_OF_LIFE, task)
        if not outcome:
            session.say(
                "", f"Still learning the account: {session.account.readiness.progress or 'nearly done'}"
            )
            await session.connection.drain()
    if outcome[0] is not None:
        outcome[0].raiseException()


async def for_stage(session: Session, stage: Stage) -> None:
    if session.account.readiness.stage < stage:
        await _patiently(session, session.account.readiness.reach(stage))


async def for_lost_folders(session: Session) -> None:
    """A replica that was rebuilt may lack some. Without the store, the mail that is left stays in reach."""
    if await session.read(lambda reader: reader.meta(stages.PARTIAL), small=True):
        with suppress(HashpostError):
            await _patiently(session, session.account.receive())


async def for_summaries(session: Session, entries: Iterable[Listed]) -> None:
    readiness = session.account.readiness
    if not readiness.is_whole:
        await _patiently(session, readiness.describe([entry.message for entry in entries]))


async def for_search(session: Session, steps: Iterable[Step], sorts: Iterable[q.SortField] = ()) -> None:
    """The summaries of the selected mailbox, unless flags, dates and sizes decide."""
    readiness = session.account.readiness
    if not readiness.is_whole and (set(sorts) - {"ARRIVAL", "SIZE"} or any(map(_needs_summary, steps))):
        await _patiently(session, readiness.describe_mailbox(session.view.id))


def _needs_summary(step: Step) -> bool:
    return isinstance(step, q.Key) and any(
        isinstance(key, q.Header | q.Body | q.Text) or (isinstance(key, q.Day) and key.of == "sent")
        for key in leaves(step)
    )
