"""This device's queue of sealed envelopes. What is in it needs no key, so it runs while accounts are locked.

An envelope's file is written first, and then its record. The record later takes the outcome, and stays until
the account's outbox has seen it. Neither holds an address: only a domain and the name of a drop box.
"""

import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import msgspec
from msgspec.structs import replace
from twisted.internet.defer import Deferred
from twisted.internet.task import deferLater

from delivery.transport.client import OfficeClient
from delivery.transport.dropbox import LocalPost
from delivery.transport.retries import Retries
from delivery.transport.scratch import digest_of, noticing_full_disk, scratch_file
from delivery.transport.sealing import Payload, Sender, seal
from delivery.transport.tasks import GIVE_UP, Signal, Tasks
from delivery.wire import requests
from delivery.wire.addresses import LOCAL, Address, tag
from delivery.wire.envelope import new_id
from delivery.wire.errors import Unreachable
from delivery.wire.records import KeyRecord
from delivery.wire.requests import Refusal, Slip
from delivery.wire.versions import unversioned, versioned
from storage import files
from storage.errors import DiskFull, HashpostError, Invalid, LoginFailed, NewerFormat
from storage.reactor import Reactor
from storage.threads import in_thread
from storage.turns import Turns

log = logging.getLogger(__name__)

VERSION = 1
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
    note: bytes = b""

    @property
    def id(self) -> str:
        return tag("envelope id", self.message_id)

    def write(self, out: IO[bytes], now: float) -> bytes:
        """Blocks. Returns the signed slip."""
        seal(
            out, self.payload, self.record.public, self.message_id, self.sender, key=self.key, lock=self.lock
        )
        slip = Slip(self.to.domain, self.to.box, self.id, digest_of(out), int(now) + 2 * GIVE_UP, self.note)
        return slip.signed(self.sender.identity)


class QueueRecord(msgspec.Struct, frozen=True):
    owner: str  # The sender's own drop box.
    created: float
    slip: bytes
    via: list[str]  # The sender's offices, besides home.
    finished: bool = False
    refusal: Refusal | None = None


class Job:
    def __init__(self, reactor: Reactor, record: QueueRecord) -> None:
        self.record, self.slip = record, Slip.opened(record.slip)[0]
        self.retries = Retries(reactor, record.created, _LONGEST_PAUSE)
        self.task: Deferred[Any] | None = None
        self.expired = False


class Queue:
    def __init__(
        self, reactor: Reactor, folder: Path, client: OfficeClient, local: LocalPost, home: str | None
    ) -> None:
        self._reactor, self.folder, self._home = reactor, folder, home
        self.client, self.local = client, local
        self._jobs: dict[str, Job] = {}
        self._news: dict[str, Signal] = {}
        self._tasks, self._turns = Tasks(), Turns()
        files.make_directory(folder)
        self.device, self.run = self._device(), new_id()
        self._load()

    def _device(self) -> str:
        path = self.folder / "device"
        if path.exists():
            return path.read_text(errors="replace")
        name = new_id()
        with suppress(DiskFull):
            files.replace(path, name.encode())
        return name

    def _load(self) -> None:
        """The outbox seals again whatever is dropped here."""
        for path in self.folder.glob("*.docket"):
            try:
                job = Job(
                    self._reactor, unversioned(VERSION, path.read_bytes(), QueueRecord, "a queued envelope")
                )
            except NewerFormat as error:
                log.warning("%s", error)
                continue
            except Invalid:
                job = None
            if job and (job.record.finished or path.with_suffix(".sealed").exists()):
                self._jobs[job.slip.id] = job
            else:
                log.warning("dropped a damaged entry from the queue of sealed envelopes")
                path.unlink()
        for path in self.folder.glob("*.sealed"):
            job = self._jobs.get(path.stem)
            if job.record.finished if job else not path.with_suffix(".docket").exists():
                path.unlink()

    def start(self) -> None:
        for job in sorted(self._jobs.values(), key=lambda job: job.record.created):
            if not (job.record.finished or job.task):
                job.task = self._tasks.start(self._carry(job))

    async def stop(self, patience: float) -> None:
        """Gives first attempts a moment to end."""
        deadline = self._reactor.seconds() + patience
        for owner in {job.record.owner for job in self._jobs.values()}:
            await self.tried(owner, deadline - self._reactor.seconds())
        await self._tasks.stop()

    async def tried(self, owner: str, patience: float) -> None:
        """Wait until each of an account's envelopes has left, or failed to."""
        deadline = self._reactor.seconds() + patience
        while any(not (job.record.finished or job.retries.error) for job in self.jobs(owner).values()):
            if self._reactor.seconds() >= deadline:
                return
            await deferLater(self._reactor, 0.05)

    def hurry(self, owner: str) -> None:
        for job in self.jobs(owner).values():
            job.retries.error = None
            job.retries.hurry.set()

    def job(self, envelope_id: str) -> Job | None:
        return self._jobs.get(envelope_id)

    def jobs(self, owner: str) -> dict[str, Job]:
        return {name: job for name, job in self._jobs.items() if job.record.owner == owner}

    def news(self, owner: str) -> Signal:
        """Set when one of an account's jobs has finished."""
        return self._news.setdefault(owner, Signal(self._reactor))

    async def add(self, unsealed: Unsealed, owner: str, created: float, via: list[str]) -> None:
        """Returns once the envelope is durable."""
        record = await in_thread(self._store, unsealed, QueueRecord(owner, created, b"", via))
        job = self._jobs[unsealed.id] = Job(self._reactor, record)
        job.task = self._tasks.start(self._carry(job))

    async def try_once(self, unsealed: Unsealed, via: list[str]) -> None:
        """For an envelope that is made again if it is still needed."""
        with scratch_file(self.folder) as file:
            await self._hand_over(await in_thread(unsealed.write, file, self._reactor.seconds()), via, file)

    def _store(self, unsealed: Unsealed, record: QueueRecord) -> QueueRecord:
        path = self.folder / f"{unsealed.id}.sealed"
        # A thread that was abandoned when the account locked may still be writing its own draft.
        draft = self.folder / f"{new_id()}.sealed"
        try:
            with noticing_full_disk(), open(draft, "w+b", buffering=0, opener=_owner_only) as envelope:
                record = replace(record, slip=unsealed.write(envelope, self._reactor.seconds()))
                os.fsync(envelope.fileno())
                draft.replace(path)
            self._write(unsealed.id, record)
        except BaseException:
            draft.unlink(missing_ok=True)
            path.unlink(missing_ok=True)
            raise
        return record

    def _write(self, envelope_id: str, record: QueueRecord) -> None:
        files.replace(self.folder / f"{envelope_id}.docket", versioned(VERSION, record))

    async def forget(self, envelope_id: str) -> None:
        """Drop a finished job, or withdraw one that waits."""
        if job := self._jobs.pop(envelope_id, None):
            if job.task:
                job.task.cancel()
            await in_thread(self._unlink, envelope_id, "docket", "sealed")

    def _unlink(self, envelope_id: str, *kinds: str) -> None:
        for kind in kinds:
            (self.folder / f"{envelope_id}.{kind}").unlink(missing_ok=True)

    async def _carry(self, job: Job) -> None:
        news = self.news(job.record.owner)
        refusal = await job.retries.run(lambda: self._attempt(job))
        if job.expired:
            job.task = None
            await self.forget(job.slip.id)
            news.set()
            return
        log.info("an envelope %s", f"was refused ({refusal.status})" if refusal else "was handed over")
        record = replace(job.record, finished=True, refusal=refusal)
        with suppress(DiskFull):  # Then a restart repeats the envelope, which is harmless.
            await in_thread(self._write, job.slip.id, record)
            await in_thread(self._unlink, job.slip.id, "sealed")
        job.record = record
        news.set()

    async def _attempt(self, job: Job) -> None:
        async with self._turns.take(job.slip.domain):
            # A contact may have erased the key that it is sealed to, so the outbox must seal it again.
            job.expired = job.slip.expires < self._reactor.seconds()
            if job.expired:
                return
            try:
                with open(self.folder / f"{job.slip.id}.sealed", "rb") as envelope:
                    await self._hand_over(job.record.slip, job.record.via, envelope)
            except OSError as error:
                raise Unreachable(f"cannot read the sealed envelope: {error.strerror}") from None

    async def _hand_over(self, signed_slip: bytes, via: list[str], envelope: IO[bytes]) -> None:
        """One attempt. Only a sender with no office goes to a stranger's, which then sees where they are."""
        slip, offices = Slip.opened(signed_slip)[0], list(dict.fromkeys(filter(None, [self._home, *via])))
        if slip.domain == LOCAL:
            return await self.local.deposit(slip.box, slip.id, envelope)
        if slip.domain in offices or not offices:
            return await self.client.drop(slip.domain, slip.box, slip.id, envelope)
        headers, errors = {requests.SLIP_HEADER: requests.to_header(signed_slip)}, list[HashpostError]()
        for office in offices:
            try:
                await self.client.post(office, requests.FORWARD, envelope, headers=headers, seconds=90)
                return
            except (Unreachable, LoginFailed) as error:
                errors.append(error)
        raise errors[0]


def _owner_only(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)
