"""Sending messages at the client's pace: small ones in batches made in a thread, large ones in pieces."""

from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import suppress
from functools import partial

from twisted.internet.defer import Deferred, succeed

from imapproxy import waiting
from imapproxy.fetching import content, flags
from imapproxy.fetching.plan import Batch, Plan, plan_for
from imapproxy.state.session import Session
from imapproxy.wire.fetch import Content, Item
from storage.account import Reader
from storage.errors import Damaged, DiskFull, HashpostError, Unavailable
from storage.replica import listing
from storage.replica.bodies import Piece
from storage.replica.flags import SEEN
from storage.replica.listing import Listed
from storage.replica.sql import slices

_ROWS = 2048
_BATCH = 1 << 20
_STREAMED = 128 << 10  # A larger message goes out from its file, without the copies that a batch makes.
_FEW_ROWS, _FEW_BYTES = 32, 192 << 10

_Written = tuple[bytes, Sequence[int]] | None  # Responses and their positions, unless they must be streamed.
_Announced = tuple[bytes, AsyncIterator[Piece]]


class Sender:
    """A message that cannot be had is left out. The others are sent before `send` raises the reason."""

    def __init__(self, session: Session, items: Sequence[Item], marks_seen: bool) -> None:
        self._session, self._view, self._account = session, session.view, session.account
        self._items, self._plan = items, plan_for(*items)
        self._marks_seen = marks_seen
        self._failure: HashpostError | None = None
        self._begun: list[tuple[Plan, list[Listed], Deferred[_Written]]] = []
        self.missed = False  # Whether a message turned out to be expunged.

    async def send(self, positions: Sequence[int]) -> None:
        session, view = self._session, self._view
        if not self._plan.contents and set(self._plan.names) <= flags.FORMS.keys():
            await flags.send(session, positions, self._plan.names)
            return
        if len(positions) == 1 and self._plan.opens and await self._open(positions[0]):
            return
        try:
            for some in slices(positions, _ROWS):
                read = partial(listing.entries, mailbox=view.id, uids=[view.index.uids[at] for at in some])
                entries = await session.read(read, small=len(some) <= _FEW_ROWS)
                self.missed |= len(entries) < len(some)
                if self._plan.needs_summary:
                    await waiting.for_summaries(session, entries)
                for batch, weight in self._batches(entries):
                    await self._begin(await self._local(batch), weight)
                    # Two threads make a batch each, unless making one changes what the other reads.
                    await self._send_begun(leaving=0 if self._marks_seen else 1)
            await self._send_begun(leaving=0)
        finally:
            for _, _, writing in self._begun:
                writing.addErrback(lambda failure: None)
        if self._failure is not None:
            raise self._failure

    async def _open(self, at: int) -> bool:
        """The short way for one whole message that is on this device. Returns whether it could be taken."""
        session, view, plan = self._session, self._view, self._plan
        if self._marks_seen and view.index.is_unseen(at):
            return False
        uid = view.index.uids[at]
        found = session.ahead.take(view.id, uid, view.index.uids[at + 1] if at + 1 < view.exists else 0)
        if found is None or view.is_gone(uid):
            found = await session.read(lambda reader: listing.opened(reader, view.id, uid), small=True)
        if found is None:
            return False
        entry, begun = found
        start = plan.write_start(view, Batch([entry], [at], {}, {}))
        session.send(
            b"%s%s%s {%d}\r\n" % (start, b" " * bool(plan.names), plan.contents[0].label, entry.size)
        )
        if isinstance(begun, bytes):
            session.send(begun)
        else:
            await self._pour(self._account.pieces(entry.message, 0, entry.size, begun))
        session.send(b")\r\n")
        flags.note_told(session, [at], plan.names)
        return True

    async def _pour(self, pieces: AsyncIterator[Piece]) -> None:
        try:
            async for piece in pieces:
                self._session.send(piece)
                await self._session.connection.drain()
        except BaseException:
            # Whatever was sent now would be taken for the rest of the message.
            self._session.connection.abort()
            raise

    def _batches(self, entries: list[Listed]) -> Iterator[tuple[list[Listed], int]]:
        start = total = 0
        keywords = sum(map(len, self._view.keywords))
        for at, weight in enumerate(map(self._plan.weight, entries)):
            if self._plan.opens and weight > _STREAMED and entries[at].cached:
                weight += _BATCH
            if total + weight > _BATCH and at > start:
                yield entries[start:at], total
                start, total = at, 0
            total += weight + keywords
        if entries:
            yield entries[start:], total

    async def _local(self, entries: list[Listed]) -> list[Listed]:
        """Download the bodies that are needed, and return the entries that can be served."""
        missing = [entry.message for entry in entries if not entry.cached] if self._plan.needs_body else []
        if not missing:
            return entries
        await self._send_begun(leaving=0)
        # Once the store has failed to answer, the client is not kept waiting for each further batch.
        if not isinstance(self._failure, Unavailable):
            try:
                await self._account.fetch(missing)
                return entries
            except (Unavailable, Damaged, DiskFull) as error:
                self._failure = error
        uids = [entry.uid for entry in entries]
        entries = await self._account.read(partial(listing.entries, mailbox=self._view.id, uids=uids))
        return [entry for entry in entries if entry.cached]

    async def _mark_seen(self, entries: list[Listed]) -> Plan:
        """Returns the plan for these messages, which has FLAGS if they changed (RFC 9051 §6.4.5)."""
        index = self._view.index
        positions = index.positions([entry.uid for entry in entries])
        if not (unseen := [index.uids[at] for at in positions if index.is_unseen(at)]):
            return self._plan
        with suppress(DiskFull):  # Mail stays readable.
            await self._account.write(
                lambda writer: writer.set_flags(self._view.id, unseen, add=[SEEN]),
                small=len(unseen) <= _FEW_ROWS,
            )
        await self._session.refresh()
        return plan_for(*self._items, *flags.change_items(self._session, uid=False))

    async def _begin(self, entries: list[Listed], weight: int) -> None:
        session, view = self._session, self._view
        plan = await self._mark_seen(entries) if self._marks_seen else self._plan

        def write(reader: Reader) -> _Written:
            batch = plan.load(reader, view, entries, contents=True)
            return (plan.write(view, batch), batch.positions) if len(batch.entries) == len(entries) else None

        writing: Deferred[_Written] = succeed(None)
        if not plan.decodes and (weight <= _BATCH or len(entries) > 1):
            small = len(entries) <= _FEW_ROWS and weight <= _FEW_BYTES
            writing = Deferred.fromCoroutine(session.read(write, small))
        self._begun.append((plan, entries, writing))

    async def _send_begun(self, leaving: int) -> None:
        while len(self._begun) > leaving:
            plan, entries, writing = self._begun.pop(0)
            if written := await writing:
                self._session.send(written[0])
                flags.note_told(self._session, written[1], plan.names)
                await self._session.connection.drain()
            else:
                for entry in entries:
                    await self._stream(plan, entry)

    async def _stream(self, plan: Plan, entry: Listed) -> None:
        session, view = self._session, self._view
        if plan is self._plan and plan.opens and await self._open(view.index.positions([entry.uid])[0]):
            return
        batch = await session.read(partial(plan.load, view=view, entries=[entry], contents=False), small=True)
        if not batch.entries:
            self.missed = True
            return
        try:
            # All that can be refused is tried before the response begins.
            source = content.Source(self._account, entry.message)
            if plan.needs_body:
                await self._account.content(entry.message, 0, 0)
            decoded = {item: await _announce(source, item) for item in plan.contents if item.decoded}
        except HashpostError as error:
            self._failure = self._failure or error
            return
        session.send(plan.write_start(view, batch))
        await self._pour(_contents(plan, source, decoded))
        session.send(b")\r\n")
        flags.note_told(session, batch.positions, plan.names)
        await session.connection.drain()


async def _contents(
    plan: Plan, source: content.Source, decoded: dict[Content, _Announced]
) -> AsyncIterator[Piece]:
    for count, item in enumerate(plan.contents, len(plan.names)):
        size, pieces = decoded.pop(item) if item.decoded else await _announce(source, item)
        yield b"%s%s %s" % (b" " * bool(count), item.label, size)
        if not item.size_only:
            async for piece in pieces:
                yield piece


async def _announce(source: content.Source, item: Content) -> _Announced:
    """What stands between an item's label and its bytes, and the bytes."""
    if not item.decoded:
        size, pieces = await source.plain(item.section, item.partial)
        return b"{%d}\r\n" % size, pieces
    size, nul, pieces = await source.decoded(item.section, item.partial)
    return b"%d" % size if item.size_only else b"%s{%d}\r\n" % (b"~" * nul, size), pieces
