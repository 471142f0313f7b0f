"""This device's queue of sealed envelopes. It needs no key, so it runs while accounts are locked."""

import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from msgspec.structs import replace
from twisted.internet.task import deferLater

from delivery.outgoing import dockets
from delivery.outgoing.jobs import Job, QueueRecord, Unsealed
from delivery.state.reports import DELAY
from delivery.transport.client import OfficeClient
from delivery.transport.dropbox import LocalPost
from delivery.transport.scratch import scratch_file
from delivery.transport.tasks import GIVE_UP, Signal, Tasks, retry_delay
from delivery.wire import requests
from delivery.wire.addresses import BY_MAIL, LOCAL, box_of
from delivery.wire.envelope import new_id
from delivery.wire.errors import Unreachable, one_line
from delivery.wire.requests import Slip
from storage import files
from storage.errors import DiskFull, HashpostError, Invalid, LoginFailed, NotFound, Unavailable
from storage.keys import fingerprint
from storage.reactor import Reactor
from storage.threads import in_thread
from storage.turns import Turns

log = logging.getLogger(__name__)

_ASK_EVERY = 900
_LOCKED = "it goes by mail, and waits for the next login"

Carry = Callable[[Slip, IO[bytes]], Awaitable[None]]


class Queue:
    def __init__(
        self, reactor: Reactor, folder: Path, client: OfficeClient, local: LocalPost, home: str | None
    ) -> None:
        self._reactor, self.folder, self._home = reactor, folder, home
        self.client, self.local = client, local
        self._news: dict[str, Signal] = {}
        self._by_mail: dict[str, Carry] = {}
        self._tasks, self._turns, self._forwarded = Tasks(), Turns(), Signal(reactor)
        files.make_directory(folder)
        self.device, self.run = dockets.device(folder), new_id()
        self._jobs = {name: Job(reactor, record) for name, record in dockets.load(folder).items()}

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
        record = QueueRecord(owner, created, b"", via, hybrid=bool(unsealed.hybrid_key))
        record = await in_thread(dockets.store, self.folder, unsealed, record, self._reactor.seconds())
        job = self._jobs[unsealed.id] = Job(self._reactor, record)
        job.task = self._tasks.start(self._carry(job))

    async def try_once(self, unsealed: Unsealed, via: list[str]) -> None:
        """For an envelope that is made again if it is still needed."""
        with scratch_file(self.folder) as file:
            signed = await in_thread(unsealed.write, file, self._reactor.seconds())
            await self._hand_over(Slip.opened(signed)[0], signed, via, file)

    async def forget(self, envelope_id: str) -> None:
        """Drop a finished job, or withdraw one that waits."""
        if job := self._jobs.pop(envelope_id, None):
            if job.task:
                job.task.cancel()
            await in_thread(dockets.unlink, self.folder, envelope_id, "docket", "sealed")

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
            await in_thread(dockets.write, self.folder, job.slip.id, record)
            await in_thread(dockets.unlink, self.folder, job.slip.id, "sealed")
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
