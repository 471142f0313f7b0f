"""This device's queue of sealed envelopes. It needs no key, so it runs while accounts are locked.

An envelope's file is written first, and then its docket. The docket later takes the outcome, and stays until
the account's outbox has seen it. Neither holds an address: only a domain and the name of a drop box.
"""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import msgspec
from twisted.internet.defer import Deferred
from twisted.internet.task import deferLater

from delivery.boxes import LocalPost
from delivery.wire import requests
from delivery.wire.addresses import LOCAL
from delivery.wire.client import OfficeClient
from delivery.wire.envelope import new_id
from delivery.wire.problems import Unreachable
from delivery.wire.requests import Refusal, Slip
from delivery.wire.retries import Retries
from delivery.wire.scratch import noticing_full_disk
from delivery.wire.tasks import Signal, Tasks
from storage import files
from storage.errors import DiskFull, HashpostError, Invalid, LoginFailed, NewerFormat
from storage.threads import in_thread
from storage.turns import Turns

log = logging.getLogger(__name__)

VERSION = 1
_LONGEST_PAUSE = 120


class Docket(msgspec.Struct, frozen=True):
    owner: str  # The sender's own drop box.
    created: float
    slip: bytes
    via: list[str]  # The sender's offices, besides home.
    finished: bool = False
    refusal: Refusal | None = None


class Job:
    def __init__(self, reactor: Any, docket: Docket) -> None:
        self.docket, self.slip = docket, Slip.opened(docket.slip)[0]
        self.retries = Retries(reactor, docket.created, _LONGEST_PAUSE)
        self.task: Deferred[Any] | None = None
        self.expired = False


class Dispatcher:
    def __init__(
        self, reactor: Any, folder: Path, client: OfficeClient, local: LocalPost, home: str | None
    ) -> None:
        self._reactor, self.folder, self._client, self._local, self._home = (
            reactor,
            folder,
            client,
            local,
            home,
        )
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
                job = Job(self._reactor, _decoded(path.read_bytes()))
            except NewerFormat as error:
                log.warning("%s", error)
                continue
            except Invalid:
                job = None
            if job and (job.docket.finished or path.with_suffix(".sealed").exists()):
                self._jobs[job.slip.id] = job
            else:
                log.warning("dropped a damaged entry from the queue of sealed envelopes")
                path.unlink()
        for path in self.folder.glob("*.sealed"):
            job = self._jobs.get(path.stem)
            if job.docket.finished if job else not path.with_suffix(".docket").exists():
                path.unlink()

    def start(self) -> None:
        for job in sorted(self._jobs.values(), key=lambda job: job.docket.created):
            if not (job.docket.finished or job.task):
                job.task = self._tasks.start(self._carry(job))

    async def stop(self, patience: float) -> None:
        """Gives first attempts a moment to end."""
        deadline = self._reactor.seconds() + patience
        for owner in {job.docket.owner for job in self._jobs.values()}:
            await self.tried(owner, deadline - self._reactor.seconds())
        await self._tasks.stop()

    async def tried(self, owner: str, patience: float) -> None:
        """Wait until each of an account's envelopes has left, or failed to."""
        deadline = self._reactor.seconds() + patience
        while any(not (job.docket.finished or job.retries.error) for job in self.jobs(owner).values()):
            if self._reactor.seconds() >= deadline:
                return
            await deferLater(self._reactor, 0.05)

    def job(self, envelope_id: str) -> Job | None:
        return self._jobs.get(envelope_id)

    def jobs(self, owner: str) -> dict[str, Job]:
        return {name: job for name, job in self._jobs.items() if job.docket.owner == owner}

    def news(self, owner: str) -> Signal:
        """Set when one of an account's jobs has finished."""
        return self._news.setdefault(owner, Signal(self._reactor))

    async def add(self, envelope_id: str, make: Callable[[IO[bytes]], Docket]) -> None:
        """Returns once the envelope is durable. `make` writes it, in a thread."""
        job = Job(self._reactor, await in_thread(self._store, envelope_id, make))
        self._jobs[envelope_id] = job
        job.task = self._tasks.start(self._carry(job))

    def _store(self, envelope_id: str, make: Callable[[IO[bytes]], Docket]) -> Docket:
        path = self.folder / f"{envelope_id}.sealed"
        # A thread that was abandoned when the account locked may still be writing its own draft.
        draft = self.folder / f"{new_id()}.sealed"
        try:
            with noticing_full_disk(), open(draft, "w+b", buffering=0, opener=_owner_only) as envelope:
                docket = make(envelope)
                os.fsync(envelope.fileno())
                draft.replace(path)
            self._write(envelope_id, docket)
        except BaseException:
            draft.unlink(missing_ok=True)
            path.unlink(missing_ok=True)
            raise
        return docket

    def _write(self, envelope_id: str, docket: Docket) -> None:
        files.replace(
            self.folder / f"{envelope_id}.docket", bytes([VERSION]) + msgspec.msgpack.encode(docket)
        )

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
        news = self.news(job.docket.owner)
        refusal = await job.retries.run(lambda: self._attempt(job))
        if job.expired:
            job.task = None
            await self.forget(job.slip.id)
            news.set()
            return
        log.info("an envelope %s", f"was refused ({refusal.status})" if refusal else "was handed over")
        docket = msgspec.structs.replace(job.docket, finished=True, refusal=refusal)
        with suppress(DiskFull):  # Then a restart repeats the envelope, which is harmless.
            await in_thread(self._write, job.slip.id, docket)
            await in_thread(self._unlink, job.slip.id, "sealed")
        job.docket = docket
        news.set()

    async def _attempt(self, job: Job) -> None:
        async with self._turns.take(job.slip.domain):
            # A contact may have erased the key that it is sealed to, so the outbox must seal it again.
            job.expired = job.slip.expires < self._reactor.seconds()
            if job.expired:
                return
            try:
                with open(self.folder / f"{job.slip.id}.sealed", "rb") as envelope:
                    await self.hand_over(job.docket.slip, job.docket.via, envelope)
            except OSError as error:
                raise Unreachable(f"cannot read the sealed envelope: {error.strerror}") from None

    async def hand_over(self, signed_slip: bytes, via: list[str], envelope: IO[bytes]) -> None:
        """One attempt. Only a sender with no office goes to a stranger's, which then sees where they are."""
        slip, offices = Slip.opened(signed_slip)[0], list(dict.fromkeys(filter(None, [self._home, *via])))
        if slip.domain == LOCAL:
            return await self._local.deposit(slip.box, slip.id, envelope)
        if slip.domain in offices or not offices:
            return await self._client.drop(slip.domain, slip.box, slip.id, envelope)
        headers, errors = {requests.SLIP_HEADER: requests.to_header(signed_slip)}, list[HashpostError]()
        for office in offices:
            try:
                await self._client.post(office, requests.FORWARD, envelope, headers=headers, seconds=90)
                return
            except (Unreachable, LoginFailed) as error:
                errors.append(error)
        raise errors[0]


def _decoded(stored: bytes) -> Docket:
    if stored and stored[0] > VERSION:
        raise NewerFormat("a queued envelope", stored[0])
    return requests.decode(stored[1:], Docket)


def _owner_only(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)
