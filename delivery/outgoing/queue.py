"""This device's queue of sealed envelopes. What is in it needs no key, so it runs while accounts are locked.

An envelope's file is written first, and then its record. The record later takes the outcome, and stays until
the account's outbox has seen it. Neither holds an address: only a domain and the name of a drop box.
"""

import logging
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import msgspec
from msgspec.structs import replace
from twisted.internet.defer import Deferred
from twisted.internet.task import deferLater

from delivery.state.reports import DELAY
from delivery.transport.client import OfficeClient
from delivery.transport.dropbox import LocalPost
from delivery.transport.retries import Retries
from delivery.transport.scratch import digest_of, noticing_full_disk, scratch_file
from delivery.transport.sealing import Payload, Sender, seal
from delivery.transport.tasks import GIVE_UP, WAKING, Signal, Tasks, retry_delay
from delivery.wire import requests
from delivery.wire.addresses import BY_MAIL, LOCAL, Address, box_of
from delivery.wire.envelope import About, Kind, envelope_id, new_id
from delivery.wire.errors import Unreachable, one_line
from delivery.wire.records import KeyRecord
from delivery.wire.requests import Refusal, Slip
from delivery.wire.versions import unversioned, versioned
from storage import files
from storage.errors import DiskFull, HashpostError, Invalid, LoginFailed, NewerFormat, NotFound, Unavailable
from storage.files import owner_only
from storage.keys import fingerprint
from storage.reactor import Reactor
from storage.threads import in_thread
from storage.turns import Turns

log = logging.getLogger(__name__)

VERSION = 1
_LONGEST_PAUSE = 120
_ASK_EVERY = 900
_LOCKED = "it goes by mail, and waits for the next login"

Carry = Callable[[Slip, IO[bytes]], Awaitable[None]]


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
    forwarder: str = ""  # The office of the sender's that took the envelope, for as long as it waits there.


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


class Queue:
    def __init__(
        self, reactor: Reactor, folder: Path, client: OfficeClient, local: LocalPost, home: str | None
    ) -> None:
        self._reactor, self.folder, self._home = reactor, folder, home
        self.client, self.local = client, local
        self._jobs: dict[str, Job] = {}
        self._news: dict[str, Signal] = {}
        self._by_mail: dict[str, Carry] = {}
        self._tasks, self._turns, self._forwarded = Tasks(), Turns(), Signal(reactor)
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
        self._tasks.start(self._follow_forwarded())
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

    def by_mail(self, owner: str, carry: Carry | None) -> None:
        """Envelopes that go by mail need the provider's login, and leave only while the account is open."""
        if carry is None:
            self._by_mail.pop(owner, None)
            return
        self._by_mail[owner] = carry
        for job in self.jobs(owner).values():
            if job.slip.domain == BY_MAIL:
                job.retries.error = None
                job.retries.hurry.set()

    def job(self, envelope_id: str) -> Job | None:
        return self._jobs.get(envelope_id)

    def jobs(self, owner: str) -> dict[str, Job]:
        return {name: job for name, job in self._jobs.items() if job.record.owner == owner}

    def news(self, owner: str) -> Signal:
        """Set when one of an account's jobs has finished, is late, or its forwarder has been asked."""
        return self._news.setdefault(owner, Signal(self._reactor))

    async def add(self, unsealed: Unsealed, owner: str, created: float, via: list[str]) -> None:
        """Returns once the envelope is durable."""
        record = await in_thread(self._store, unsealed, QueueRecord(owner, created, b"", via))
        job = self._jobs[unsealed.id] = Job(self._reactor, record)
        job.task = self._tasks.start(self._carry(job))

    async def try_once(self, unsealed: Unsealed, via: list[str]) -> None:
        """For an envelope that is made again if it is still needed."""
        with scratch_file(self.folder) as file:
            signed = await in_thread(unsealed.write, file, self._reactor.seconds())
            await self._hand_over(Slip.opened(signed)[0], signed, via, file)

    def _store(self, unsealed: Unsealed, record: QueueRecord) -> QueueRecord:
        path = self.folder / f"{unsealed.id}.sealed"
        # A thread that was abandoned when the account locked may still be writing its own draft.
        draft = self.folder / f"{new_id()}.sealed"
        try:
            with noticing_full_disk(), open(draft, "w+b", buffering=0, opener=owner_only) as envelope:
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
        await self._finish(job, replace(job.record, finished=True, refusal=refusal, forwarder=job.forwarder))
        if job.forwarder:
            self._forwarded.set()

    async def _finish(self, job: Job, record: QueueRecord) -> None:
        with suppress(DiskFull):  # Then a restart repeats the envelope, which is harmless.
            await in_thread(self._write, job.slip.id, record)
            await in_thread(self._unlink, job.slip.id, "sealed")
        job.record, job.settled = record, False
        self.news(record.owner).set()

    async def _follow_forwarded(self) -> None:
        while True:
            await self.ask_forwarders()
            made = max((job.record.created for job in self._jobs.values() if job.record.forwarder), default=0)
            while await self._forwarded.wait(retry_delay(self._reactor.seconds() - made, _ASK_EVERY)):
                made = self._reactor.seconds()

    async def ask_forwarders(self) -> None:
        """Learn which envelopes still wait at their senders' offices. A slip does for a signature."""
        groups: dict[tuple[str, str], list[Job]] = {}
        for job in self._jobs.values():
            if job.record.forwarder:
                groups.setdefault((job.record.forwarder, job.record.owner), []).append(job)
        for (office, owner), jobs in groups.items():
            newest = max(jobs, key=lambda job: job.slip.expires)
            try:
                waiting = await self._post(office, requests.QUEUED, b"", newest.record.slip, dict[str, str])
            except (Invalid, NotFound):
                waiting = {}  # The office gave up days before the slip expired.
            except HashpostError:
                if newest.slip.expires > self._reactor.seconds():
                    continue
                waiting = {}
            for job in jobs:
                if job.slip.name in waiting:
                    job.heard = self._reactor.seconds(), one_line(waiting[job.slip.name]) or job.heard[1]
                elif job.record.forwarder:
                    await self._finish(job, replace(job.record, forwarder=""))
            self.news(owner).set()

    async def _post(self, office: str, path: str, body: bytes | IO[bytes], slip: bytes, reply: Any) -> Any:
        headers = {requests.SLIP_HEADER: requests.to_header(slip)}
        answer = await self.client.post(office, path, body, headers=headers, seconds=90, limit=4 << 20)
        try:
            return requests.decode(answer, reply)
        except Invalid:
            raise Unreachable(f"{office} gave a malformed answer") from None

    async def _attempt(self, job: Job) -> None:
        # Waiting is no attempt, so it cannot end in giving up on mail that was never tried.
        while job.slip.domain == BY_MAIL and job.record.owner not in self._by_mail:
            job.retries.error = Unavailable(_LOCKED)
            await job.retries.hurry.wait(GIVE_UP)
        async with self._turns.take(job.slip.domain):
            # A contact may have erased the key that it is sealed to, so the outbox must seal it again.
            job.expired = job.slip.expires < self._reactor.seconds()
            if job.expired:
                return
            try:
                with open(self.folder / f"{job.slip.id}.sealed", "rb") as envelope:
                    job.forwarder, trouble = await self._hand_over(
                        job.slip, job.record.slip, job.record.via, envelope
                    )
            except OSError as error:
                raise Unreachable(f"cannot read the sealed envelope: {error.strerror}") from None
            finally:
                if not job.warned and self._reactor.seconds() >= job.record.created + DELAY:
                    self.news(job.record.owner).set()
            job.heard = self._reactor.seconds(), trouble
            if not job.slip.note:
                job.forwarder = ""  # Nobody is told what becomes of a notice.

    async def _hand_over(
        self, slip: Slip, signed: bytes, via: list[str], envelope: IO[bytes]
    ) -> tuple[str, str]:
        """One attempt. Returns the sender's office at which it now waits, and why; or two empty strings.

        Only a sender with no office goes to a stranger's, which then sees where they are.
        """
        offices, errors = list(dict.fromkeys(filter(None, [self._home, *via]))), list[HashpostError]()
        if slip.domain == BY_MAIL:
            if (carry := self._by_mail.get(box_of(fingerprint(Slip.opened(signed)[1])))) is None:
                raise Unavailable(_LOCKED)
            await carry(slip, envelope)
            return "", ""
        if slip.domain == LOCAL:
            await self.local.deposit(slip.box, slip.id, envelope)
            return "", ""
        if slip.domain in offices or not offices:
            await self.client.drop(slip.domain, slip.box, slip.id, envelope)
            return "", ""
        for office in offices:
            try:
                trouble = await self._post(office, requests.FORWARD, envelope, signed, str | None)
                return (office, one_line(trouble)) if trouble else ("", "")
            except (Unreachable, LoginFailed) as error:
                errors.append(error)
        raise errors[0]
