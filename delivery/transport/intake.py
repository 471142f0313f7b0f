"""Ordinary mail on its way in. It is sealed as it arrives, which takes only the recipient's public key."""

from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import IO

import msgspec
from twisted.internet.defer import succeed

from delivery.transport.scratch import scratch_file
from delivery.transport.sealing import Payload, seal
from delivery.wire.addresses import box_of, tag
from delivery.wire.envelope import Kind, envelope_id, new_id
from storage.keys import PublicKeys
from storage.threads import in_thread


class Intake(msgspec.Struct, frozen=True):
    folder: Path  # For scratch files.
    find: Callable[[str], Awaitable[PublicKeys]]  # Whom a recipient's address means. Raises `NotFound`.
    deposit: Callable[[str, str, IO[bytes]], Awaitable[None]]  # Given a drop box, an id and an envelope.
    hybrid_key: Callable[[PublicKeys], Awaitable[bytes | None]] = lambda recipient: succeed(None)


class Arrival:
    """One message without a signature. Call `discard` at the end, whatever happened."""

    def __init__(self, intake: Intake, kind: Kind = "mail") -> None:
        self._intake = intake
        self._kind: Kind = kind
        self._payload = Payload(intake.folder)
        self._id = new_id()

    async def write(self, data: bytes) -> None:
        await in_thread(self._payload.write, data)

    async def finish(self) -> None:
        await in_thread(self._payload.finish)

    async def deliver(self, recipient: PublicKeys, rcpt: str = "") -> None:
        """Returns once the envelope is durable. `rcpt` is the address that the message came for."""
        own_id = tag("message id", self._id, recipient.fingerprint)
        write = partial(seal, kind=self._kind, rcpt=rcpt, hybrid_key=await self._intake.hybrid_key(recipient))
        with scratch_file(self._intake.folder) as envelope:
            await in_thread(write, envelope, self._payload, recipient, own_id)
            await self._intake.deposit(box_of(recipient.fingerprint), envelope_id(own_id), envelope)

    def discard(self) -> None:
        self._payload.close()
