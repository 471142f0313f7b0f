"""APPEND and REPLACE, with MULTIAPPEND and CATENATE. A message goes to the spool as it arrives."""

from collections.abc import AsyncIterator
from contextlib import ExitStack
from urllib.parse import quote

from imapproxy import limits
from imapproxy.commands import binary
from imapproxy.errors import Refused
from imapproxy.fetching.content import Source
from imapproxy.state.session import Session
from imapproxy.wire import append as wire
from imapproxy.wire import names, sets
from imapproxy.wire.scanner import Literal, Scanner
from storage.account import Draft, Writer
from storage.errors import Invalid, TooLarge
from storage.limits import MAX_MESSAGE
from storage.mime import sections
from storage.replica import listing
from storage.replica.bodies import Piece
from storage.replica.writer import Arrival
from storage.spool import Spool

_Message = tuple[wire.Opening, Draft]


class _Upload(ExitStack):
    """Reads one command. What it has spooled and not filed is dropped on leaving the `with`."""

    def __init__(self, session: Session, scanner: Scanner) -> None:
        super().__init__()
        self._session, self._incoming, self.scanner = session, session.incoming, scanner
        self._parts = self._held = 0
        self._has_nul = False

    async def _next_line(self) -> None:
        self.scanner = Scanner(await self._incoming.line(), self._session.utf8)

    async def _string(self) -> bytes:
        value = await self._incoming.string()
        await self._next_line()
        return value

    async def target(self) -> int:
        name = wire.mailbox(self.scanner)
        if isinstance(name, Literal):
            name = names.decode(await self._string(), self._session.utf8)
        return self._session.target(name).id

    def _spool(self) -> Spool:
        spool = self._session.account.spool()
        self.callback(spool.discard)
        return spool

    async def message(self) -> _Message:
        opening, spool = wire.opening(self.scanner), self._spool()
        self._has_nul = False
        if opening.catenate:
            await self._add(spool, wire.catenated(self.scanner))
            while self.scanner.takes(b" "):
                await self._add(spool, wire.catenated(self.scanner))
            self.scanner.expect(b")")
        else:
            await self._add(spool, wire.text(self.scanner))
        if not spool.size:  # This is also how a client gives up (RFC 3502 §6.3.11).
            raise Refused("CANNOT", "the message is empty")
        draft = await spool.finish()
        if self._has_nul:
            draft = await binary.encoded(draft, self._spool())
        self._held += sum(map(len, draft.frames)) + 2 * len(draft.summary.header)
        if self._held > limits.MAX_APPEND_HELD:
            raise TooLarge("too much mail for one APPEND; send it in several")
        return opening, draft

    async def _add(self, spool: Spool, part: wire.Piece | bytes) -> None:
        self._parts += 1
        if self._parts > limits.MAX_APPEND_PARTS:
            raise TooLarge(f"an APPEND has at most {limits.MAX_APPEND_PARTS} messages and parts")
        if isinstance(part, bytes) or part.kind == "URL":
            size, pieces = await self._follow(part if isinstance(part, bytes) else await self._string())
            _check_size(spool.size + size)
            async for piece in pieces:
                await spool.write(piece)
            await self._session.connection.drain()
            return
        _check_size(spool.size + part.literal.size)
        async for piece in self._incoming.pieces():
            self._has_nul |= part.literal.binary and b"\0" in piece
            await spool.write(piece)
        await self._next_line()
        if part.kind == "UTF8":
            self.scanner.expect(b")")

    async def _follow(self, raw: bytes) -> tuple[int, AsyncIterator[Piece]]:
        session = self._session
        try:
            url = wire.url(raw)
            if url.mailbox is not None:
                mailbox = session.mailbox(url.mailbox).id
            elif session.selected:
                mailbox = session.selected.id
            else:
                raise Invalid("the URL names no mailbox, and none is selected")
            found = session.account.peek(lambda reader: listing.entries(reader, mailbox, [url.uid]))
            if not found or url.validity not in (None, mailbox):
                raise Invalid("the URL names no message")
            await session.account.readiness.describe([found[0].message])
            source = Source(session.account, found[0].message)
            if sections.locate(source.root, url.section.path, url.section.piece) is None:
                raise Invalid("the URL names no part of the message")
        except Invalid as error:
            raise Refused(f"BADURL {quote(raw, safe='/;=%:@&+,$!*()?') or '/'}", str(error)) from None
        return await source.plain(url.section, url.partial)


def _check_size(size: int) -> None:
    if size > MAX_MESSAGE:
        raise Refused("TOOBIG", f"a message has at most {MAX_MESSAGE >> 20} MiB")


def _file(writer: Writer, mailbox: int, messages: list[_Message]) -> list[int]:
    uids = []
    for result in writer.append_all(
        mailbox, (Arrival(one, o.flags, o.received, o.zone) for o, one in messages)
    ):
        if isinstance(result, Invalid):
            raise result
        uids.append(result)
    return uids


def _is_sent(session: Session, mailbox: int) -> bool:
    return (box := session.account.mailboxes.get(mailbox)) is not None and "\\Sent" in box.use


async def append(session: Session, scanner: Scanner) -> str:
    with _Upload(session, scanner) as upload:
        target = await upload.target()
        messages = [await upload.message()]
        while not upload.scanner.done:
            messages.append(await upload.message())
        # In Sent, a message may be compared with another of any size.
        small = len(messages) == 1 and not _is_sent(session, target)
        uids = await session.account.write(lambda writer: _file(writer, target, messages), small=small)
    session.note_filed(target, uids)
    return f"APPENDUID {target} {sets.write(uids)}"


async def replace(session: Session, scanner: Scanner, by_uid: bool) -> str | None:
    """RFC 8508."""
    old = session.view.uids(wire.replaced(scanner, by_uid))
    view, missing = session.writable(), Refused("CANNOT", "the message to replace does not exist")
    if not old or view.is_gone(old[0]):
        raise missing

    def swap(writer: Writer) -> list[int]:
        if not writer.expunge(view.id, old):
            raise missing
        return _file(writer, target, [message])

    with _Upload(session, scanner) as upload:
        target = await upload.target()
        message = await upload.message()
        upload.scanner.end()
        uids = await session.account.write(swap)
    session.note_filed(target, uids)
    session.say(f"APPENDUID {target} {uids[0]}", "Replacement filed")
    return await session.expunged()
