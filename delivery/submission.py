"""One message from a mail client, up to the moment when it may be acknowledged."""

import hashlib
import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING

from delivery import entries, headers, keyring
from delivery.entries import Addressee, Entry
from delivery.recipients import Recipient
from delivery.wire.envelope import Parcel, new_id
from storage.account import Draft, Writer
from storage.mime.headers import MAX_HEADER
from storage.threads import in_thread

if TYPE_CHECKING:
    from delivery.courier import Courier

log = logging.getLogger(__name__)


class Submission:
    """Await each `write` before the next, and call `discard` at the end whatever happened."""

    def __init__(self, courier: "Courier", recipients: Sequence[Recipient]) -> None:
        self._courier, self._account = courier, courier.account
        # Two ways to write one key's address make one envelope.
        self._sealed = {one.address.fingerprint: one for one in recipients if one.address}.values()
        self._ordinary = dict.fromkeys(one.typed for one in recipients if not one.address)
        self._typed = sorted({one.typed for one in recipients})
        self._spool = self._account.spool()
        self._parcel = Parcel(courier.folder) if self._sealed else None
        self._start: bytearray | None = bytearray()
        self._excerpt = b""

    async def write(self, data: bytes) -> None:
        await self._spool.write(data)
        if self._start is None:
            await self._pack(data)
        else:
            self._start += data
            if len(self._start) > MAX_HEADER:
                await self._end_header()

    async def _end_header(self) -> None:
        if self._start is not None:
            header, rest = headers.split(bytes(self._start))
            self._start, self._excerpt = None, await in_thread(headers.excerpt, header)
            await self._pack(await self._courier.outgoing(header) + rest)

    async def _pack(self, data: bytes) -> None:
        if self._parcel:
            await in_thread(self._parcel.write, data)

    async def finish(self) -> None:
        """Once this returns, the message is durable, and will arrive or be reported on."""
        await self._end_header()
        if self._parcel:
            await in_thread(self._parcel.finish)
        draft = await self._spool.finish()
        summary = draft.summary
        name = hashlib.sha256(summary.digest + "\0".join(self._typed).encode()).hexdigest()
        if self._courier.was_interrupted(name):
            log.info("a client repeated a message that was taken just before a restart")
            return
        sealed_id = new_id()
        with self._courier.outbox.holding(sealed_id):
            sealed = await self._account.write(
                lambda w: self._record(w, draft, sealed_id, name if summary.message_id else "")
            )
            parcel, self._parcel = self._parcel, None
            await self._courier.send_off(sealed, parcel, bool(self._ordinary))

    def _record(self, writer: Writer, draft: Draft, sealed_id: str, name: str) -> Entry | None:
        def entry(entry_id: str, waiting: list[Addressee]) -> Entry:
            device, run = self._courier.dispatcher.device, self._courier.dispatcher.run
            made = Entry(entry_id, writer.keep(draft), now, device, run, name, self._excerpt, waiting)
            entries.put(writer, made)
            return made

        now = self._account.reactor.seconds()
        writer.file_sent(draft)
        if self._ordinary:
            entry(new_id(), [Addressee(typed) for typed in self._ordinary])
        for one in self._sealed:
            assert one.address and one.record
            keyring.keep(writer, one.address, one.record)
        waiting = [Addressee(one.typed, str(one.address)) for one in self._sealed]
        return entry(sealed_id, waiting) if waiting else None

    def discard(self) -> None:
        self._spool.discard()
        if self._parcel:
            self._parcel.close()
