"""Ordinary mail on its way in. It is sealed as it arrives, which takes only the recipient's public key."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import IO

import msgspec

from delivery.wire.addresses import box_of, tag
from delivery.wire.envelope import Kind, Parcel, new_id, seal
from delivery.wire.scratch import scratch_file
from storage.keys import PublicKeys
from storage.threads import in_thread


class Intake(msgspec.Struct, frozen=True):
    folder: Path  # For scratch files.
    find: Callable[[str], Awaitable[PublicKeys]]  # Whom a recipient's address means. Raises `NotFound`.
    deposit: Callable[[str, str, IO[bytes]], Awaitable[None]]  # Given a drop box, an id and an envelope.


class Arrival:
    """One message without a signature. Call `discard` at the end, whatever happened."""

    def __init__(self, intake: Intake, kind: Kind = "mail") -> None:
        self._intake = intake
        self._kind: Kind = kind
        self._parcel = Parcel(intake.folder)
        self._id = new_id()

    async def write(self, data: bytes) -> None:
        await in_thread(self._parcel.write, data)

    async def finish(self) -> None:
        await in_thread(self._parcel.finish)

    async def deliver(self, recipient: PublicKeys) -> None:
        """Returns once the envelope is durable."""
        own_id = tag("message id", self._id, recipient.fingerprint)
        with scratch_file(self._intake.folder) as envelope:
            await in_thread(seal, envelope, self._parcel, recipient, own_id, kind=self._kind)
            await self._intake.deposit(box_of(recipient.fingerprint), tag("envelope id", own_id), envelope)

    def discard(self) -> None:
        self._parcel.close()
