"""One envelope in the queue: what goes into it, what is kept of it, and how its attempts have gone."""

from typing import IO, Any

import msgspec
from twisted.internet.defer import Deferred

from delivery.transport.retries import Retries
from delivery.transport.scratch import digest_of
from delivery.transport.sealing import Payload, Sender, seal
from delivery.transport.tasks import GIVE_UP, WAKING
from delivery.wire.addresses import Address
from delivery.wire.envelope import About, Kind, envelope_id
from delivery.wire.errors import Unreachable
from delivery.wire.records import KeyRecord
from delivery.wire.requests import Refusal, Slip
from storage.reactor import Reactor

_LONGEST_PAUSE = 120


class Unsealed(msgspec.Struct, frozen=True):
    """All that goes into one envelope. `lock`, if given, holds `key`."""

    sender: Sender
    to: Address
    record: KeyRecord
    message_id: str
    payload: Payload
    key: bytes
    lock: bytes | None = None
    note: bytes = b""  # Mail has one, and a notice none.
    about: About | None = None
    kind: Kind = "mail"
    hybrid_key: bytes | None = None
    went_classical: bool = False  # In an earlier attempt.

    @property
    def id(self) -> str:
        return envelope_id(self.message_id, self.about.attempt if self.about else 0)

    def write(self, out: IO[bytes], now: float) -> bytes:
        """Blocks. Returns the signed slip."""
        seal(
            out,
            self.payload,
            self.record.public,
            self.message_id,
            self.sender,
            kind=self.kind,
            key=self.key,
            lock=self.lock,
            about=self.about,
            hybrid_key=self.hybrid_key,
            went_classical=self.went_classical,
        )
        slip = Slip(self.to.domain, self.to.box, self.id, digest_of(out), int(now) + 2 * GIVE_UP, self.note)
        return slip.signed(self.sender.slips or self.sender.identity)


class QueueRecord(msgspec.Struct, frozen=True):
    owner: str  # The sender's own drop box.
    created: float
    slip: bytes
    via: list[str]  # The sender's offices, besides home.
    finished: bool = False
    refusal: Refusal | None = None
    forwarder: str = ""  # The office of the sender's that took the envelope, for as long as it waits there.
    hybrid: bool = False


class Job:
    def __init__(self, reactor: Reactor, record: QueueRecord) -> None:
        self.record, self.slip = record, Slip.opened(record.slip)[0]
        self.retries = Retries(reactor, record.created, _LONGEST_PAUSE)
        self.task: Deferred[Any] | None = None
        self.expired = False
        self.forwarder = ""  # From the attempt that succeeded.
        self.heard = 0.0, ""  # When the forwarder last said that the envelope waits, and why.
        self.settled = self.warned = False  # What the outbox has done about it in this run.

    @property
    def trouble(self) -> str | None:
        if self.record.forwarder:
            return f"it waits at {self.record.forwarder}" + (self.heard[1] and f": {self.heard[1]}")
        return str(self.retries.error) if self.retries.error and not self.record.finished else None

    @property
    def stuck_for(self) -> float:
        """Its age when it was last known to be stuck. A network that is just coming up does not count."""
        if self.record.finished:
            return self.heard[0] - self.record.created if self.record.forwarder else 0
        brief = isinstance(self.retries.error, Unreachable) and self.retries.failing_for < WAKING
        return 0 if brief else self.retries.failed - self.record.created
