"""One message from a mail client, up to the moment when it may be acknowledged."""

import hashlib
import logging
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from twisted.internet.defer import Deferred

from delivery import headers, keywords
from delivery.addressing.copies import Copies
from delivery.addressing.sent import Redaction
from delivery.ordinary.relay import Relay
from delivery.outgoing.confirmation import confirm
from delivery.outgoing.outbox import Outbox
from delivery.outgoing.queue import Queue
from delivery.outgoing.recipients import Recipient
from delivery.settings import DeliverySettings
from delivery.state import keyring, rekeys, reports, submitted
from delivery.state.submitted import Addressee, Submitted
from delivery.transport.parsing import parse
from delivery.transport.sealing import Payload
from delivery.transport.tasks import Tasks
from delivery.wire.envelope import new_id
from storage.account import Account, Draft, Writer
from storage.accounts import Lease
from storage.leases import within
from storage.mime.headers import MAX_HEADER
from storage.threads import in_thread

log = logging.getLogger(__name__)

_SEALING_SECONDS = 20  # The longest that a client waits for its 250 once the message is durable.

# The submissions that an earlier run of the daemon took, each with the ids that a report on it would have.
Interrupted = dict[str, set[str]]


def find_interrupted(account: Account, queue: Queue, found: Interrupted) -> None:
    for entry in account.peek(submitted.load):
        if entry.device == queue.device and entry.run != queue.run:
            found.setdefault(entry.submission, set()).update(map(entry.message_id, entry.waiting))


class Submission:
    """Await each `write` before the next, and call `discard` at the end whatever happened."""

    def __init__(
        self,
        account: Account,
        queue: Queue,
        outbox: Outbox,
        relay: Relay,
        copies: Copies,
        settings: DeliverySettings,
        interrupted: Interrupted,
        tasks: Tasks,
        hold: Callable[[], Lease],
        recipients: Sequence[Recipient],
    ) -> None:
        self._account, self._queue, self._outbox, self._relay = account, queue, outbox, relay
        self._interrupted, self._tasks, self._hold = interrupted, tasks, hold
        self._copies, self._settings = copies, settings
        # Two ways to write one key's address make one envelope.
        self._sealed = {one.address.fingerprint: one for one in recipients if one.address}.values()
        self._ordinary = dict.fromkeys(one.typed for one in recipients if not one.address)
        self._typed = sorted({one.typed for one in recipients})
        self._spool = self._account.spool()
        self._payload = Payload(queue.folder) if self._sealed else None
        self._start: bytearray | None = bytearray()
        self._excerpt, self._redaction = b"", Redaction(b"")

    async def write(self, data: bytes) -> None:
        await self._spool.write(data)
        if self._start is None:
            await self._pack(data)
        else:
            self._start += data
            if len(self._start) > MAX_HEADER:
                await self._pack(await self._end_header())

    async def _end_header(self) -> bytes:
        """Returns what has been held back, as the recipients get it."""
        if self._start is None:
            return b""
        header, rest = headers.split(bytes(self._start))
        self._start, self._excerpt = None, await parse(headers.excerpt, header)
        if self._ordinary:
            await self._relay.way_out(header)
        if not self._payload:
            return b""
        to = [str(one.address) for one in self._sealed]
        header = await self._copies.sealed(header, to, also_clear=bool(self._ordinary))
        self._redaction = await parse(Redaction, header)
        return header + rest

    async def _pack(self, data: bytes, last: bool = False) -> None:
        def pack(payload: Payload) -> None:
            payload.write(self._redaction.feed(data, last))
            if last:
                payload.finish()

        if self._payload:
            await in_thread(pack, self._payload)

    async def finish(self) -> None:
        """Once this returns, the message is durable, and will arrive or be reported on."""
        await self._pack(await self._end_header(), last=True)
        draft = await self._spool.finish()
        summary = draft.summary
        name = hashlib.sha256(summary.digest + "\0".join(self._typed).encode()).hexdigest()
        ids = self._interrupted.pop(name, None)
        # After a report of failure, the same message is the user's second try.
        if ids is not None and not self._account.peek(lambda reader: reports.any_filed(reader, ids)):
            log.info("a client repeated a message that was taken just before a restart")
            return
        await confirm(self._account, self._settings, draft, self._ordinary, bool(self._sealed))
        sealed_id = new_id()
        with self._outbox.holding(sealed_id):
            sealed = await self._account.write(
                lambda w: self._record(w, draft, sealed_id, name if summary.message_id else "")
            )
            if self._ordinary:
                self._while_open(self._relay.review())
            if sealed and self._payload:
                patience = 0 if any(map(self._outbox.undecided, sealed.waiting)) else _SEALING_SECONDS
                sealing, self._payload = self._outbox.seal_new(sealed, self._payload), None
                await within(self._account.reactor, patience, self._while_open(sealing))

    def _while_open(self, work: Coroutine[Any, Any, None]) -> Deferred[None]:
        """The account stays open for what needs its keys, although the client may leave."""

        async def held() -> None:
            lease = self._hold()
            try:
                await work
            finally:
                lease.release()

        return self._tasks.start(held())

    def _record(self, writer: Writer, draft: Draft, sealed_id: str, name: str) -> Submitted | None:
        def entry(entry_id: str, waiting: list[Addressee]) -> Submitted:
            device, run = self._queue.device, self._queue.run
            key = rekeys.owner(self._account)
            kept, clear = writer.keep(draft), bool(self._ordinary)
            made = Submitted(entry_id, kept, now, device, run, name, self._excerpt, waiting, clear, key)
            submitted.put(writer, made)
            return made

        now = self._account.reactor.seconds()
        ways = {keywords.SEALED: self._sealed, keywords.CLEAR: self._ordinary}
        writer.file_sent(draft, [keyword for keyword, recipients in ways.items() if recipients])
        if self._ordinary:
            entry(new_id(), [Addressee(typed) for typed in self._ordinary])
        for one in self._sealed:
            assert one.address and one.record
            keyring.keep(writer, one.address, one.record)
        waiting = [Addressee(one.typed, str(one.address)) for one in self._sealed]
        return entry(sealed_id, waiting) if waiting else None

    def discard(self) -> None:
        self._spool.discard()
        if self._payload:
            self._payload.close()
