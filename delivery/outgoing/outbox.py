"""Sealed mail from its acceptance until an office or a drop box has it.

The entry in the account is the authority. Envelopes are made from it, and made again if they are lost or the
device that took the message stays away. Ids come from the entry, so the recipient ignores every repetition.
"""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from msgspec.structs import replace
from twisted.internet.defer import DeferredLock
from twisted.internet.task import deferLater

from delivery.addressing.copies import Copies
from delivery.addressing.sent import redacted
from delivery.book import AddressBook
from delivery.incoming.offices import Offices
from delivery.outgoing.jobs import Job, Unsealed
from delivery.outgoing.notices import Notices
from delivery.outgoing.queue import Queue
from delivery.outgoing.receipts import after_leaving
from delivery.outgoing.recipients import Recipients
from delivery.state import keyring, peers, rekeys, submitted
from delivery.state.reports import DELAY, ReturnNote, file_delay, file_report
from delivery.state.submitted import Addressee, Submitted
from delivery.status import Waiting
from delivery.transport.retries import refusal_for
from delivery.transport.sealing import Payload, Sender
from delivery.transport.tasks import BETWEEN_REVIEWS, WAKING, Tasks, retry_delay, survivable
from delivery.wire.addresses import Address, box_of
from delivery.wire.envelope import MAX_REVOCATIONS
from delivery.wire.requests import Refusal
from storage.account import Account, Change, Writer
from storage.errors import HashpostError
from storage.threads import in_thread

log = logging.getLogger(__name__)

TAKE_OVER = 3600  # Seconds until other devices send what one has left waiting.
_LONGEST_PAUSE = 300
_HEAD_START = 2
_NOT_KEPT = Refusal("4.4.7", "it has no receipt, and is no longer kept for sending again")


class Outbox:
    def __init__(
        self,
        account: Account,
        sender: Sender,
        queue: Queue,
        offices: Offices,
        book: AddressBook,
        recipients: Recipients,
        copies: Copies,
        notices: Notices,
    ) -> None:
        self._account, self._sender, self._queue, self._offices = account, sender, queue, offices
        self._book, self._recipients, self._copies = book, recipients, copies
        self._reactor, self._owner = account.reactor, box_of(account.public.fingerprint)
        self._news, self._notices = queue.news(self._owner), notices
        self._tasks, self._turn = Tasks(), DeferredLock()
        self._in_hand: Counter[str] = Counter()  # Entries that a submission is sealing.
        self._errors: dict[str, tuple[float, str]] = {}  # Since when an envelope cannot be made, and why.
        self._asked: dict[str, float] = {}  # When each waiting name was last resolved.

    def start(self) -> None:
        self._account.watch(self._changed)
        self._tasks.start(self._run())

    async def stop(self) -> None:
        await self._tasks.stop()

    def _changed(self, change: Change) -> None:
        if change.spaces & {submitted.SPACE, submitted.TRACKED, peers.MOVES.space, keyring.REVOKED.space}:
            self._news.set()

    async def _run(self) -> None:
        while True:
            try:
                pause = await self.review()
            except Exception as error:
                log.warning("the outbox cannot be updated: %s", survivable(error))
                pause = 5
            await deferLater(self._reactor, BETWEEN_REVIEWS)
            await self._news.wait(pause - BETWEEN_REVIEWS)

    async def review(self) -> float:
        """Settle what has finished, and seal what has no envelope. Returns when to look again."""
        async with self._turn:
            await self._settle()
            waiting, now = await self._entries(), self._reactor.seconds()
            for entry in waiting:
                mine = entry.device == self._queue.device or now - entry.created > TAKE_OVER
                if (mine or entry.unsent[0].attempt) and not self._in_hand[entry.id]:
                    await self._attend(entry)
            await self._warn()
            names = {entry.envelope_id(one) for entry in waiting for one in entry.unsent}
            self._errors = {name: error for name, error in self._errors.items() if name in names}
            self._asked = {name: at for name, at in self._asked.items() if self._queue.job(name)}
        return retry_delay(now - waiting[-1].created, _LONGEST_PAUSE) if waiting else _LONGEST_PAUSE

    async def _entries(self) -> list[Submitted]:
        return [
            entry
            for entry in await self._account.read(submitted.load_all)
            if entry.unsent and not entry.relayed
        ]

    def _note(self, job: Job) -> ReturnNote:
        return ReturnNote.opened(job.slip.note, self._account.keys, *self._account.retired)

    async def _settle(self) -> None:
        jobs = self._queue.jobs(self._owner)
        for former in rekeys.retired(self._account):
            for name, job in self._queue.jobs(box_of(former)).items():
                if job.record.finished and not job.settled:
                    jobs[name] = job
                else:  # Nobody would believe its signature now, so it is sealed again.
                    await self._queue.forget(name)
        finished = {name: job.record for name, job in jobs.items() if job.record.finished and not job.settled}
        mail, now = (
            {name: record for name, record in finished.items() if jobs[name].slip.note},
            self._reactor.seconds(),
        )

        def settle(writer: Writer) -> None:
            for name, record in mail.items():
                if record.refusal:
                    file_report(writer, self._account, self._note(jobs[name]), record.refusal)
            for entry in submitted.load_all(writer):
                changes = {
                    one: after_leaving(writer, one, now, done.hybrid)
                    if self._notices.able(writer, one.fingerprint) and not done.refusal
                    else None
                    for one in entry.unsent
                    if (done := mail.get(entry.envelope_id(one)))
                }
                submitted.amend(writer, entry.id, changes)

        if mail:
            await self._account.write(settle)
        for name in finished:
            jobs[name].settled = True
            if not jobs[name].record.forwarder:
                await self._queue.forget(name)

    async def _warn(self) -> None:
        for job in self._queue.jobs(self._owner).values():
            if job.slip.note and not job.warned and job.stuck_for >= DELAY and (reason := job.trouble):
                await self._account.write(
                    partial(file_delay, account=self._account, note=self._note(job), reason=reason)
                )
                job.warned = True

    async def _attend(self, entry: Submitted) -> None:
        for addressee in entry.unsent:
            job = self._queue.job(entry.envelope_id(addressee))
            if job and job.retries.error and await self._follow(entry, addressee, job):
                return  # The changed entry brings another review.
        if unsealed := [one for one in entry.unsent if not self._queue.job(entry.envelope_id(one))]:
            try:
                with await self._payload(entry) as payload:
                    failed = await self._seal(entry, unsealed, payload)
            except Exception as error:
                failed = dict.fromkeys(unsealed, survivable(error))
            await self._cannot_seal(entry, failed)

    async def _cannot_seal(self, entry: Submitted, failed: dict[Addressee, HashpostError]) -> None:
        now, outcomes = self._reactor.seconds(), dict[Addressee, Refusal | None]()
        for addressee, error in failed.items():
            name = entry.envelope_id(addressee)
            since = self._errors.get(name, (now,))[0]
            self._errors[name] = since, str(error)
            age = now - (addressee.again or entry.created)
            if isinstance(error, submitted.Released):
                outcomes[addressee] = _NOT_KEPT if addressee.attempt else None
            elif refusal := refusal_for(error, age, now - since):
                outcomes[addressee] = refusal
            elif age >= DELAY and now - since >= WAKING:
                await self._account.write(
                    partial(file_delay, account=self._account, note=entry.note(addressee), reason=str(error))
                )
        if outcomes:
            await self._account.write(lambda writer: submitted.settle(writer, self._account, entry, outcomes))

    async def _follow(self, entry: Submitted, addressee: Addressee, job: Job) -> bool:
        """Somebody whose office does not answer may have moved to another. True if they have."""
        now, before = self._reactor.seconds(), Address.parse(addressee.address)
        if job.record.finished or before is None:
            return False
        revoked = self._account.peek(lambda reader: keyring.is_revoked(reader, before.fingerprint))
        if revoked or self._present(before).domain != job.slip.domain:
            await self._queue.forget(job.slip.id)
            self._news.set()
            return True
        if Address.parse(addressee.typed):
            return False
        if now - self._asked.get(job.slip.id, 0) < retry_delay(now - entry.created, _LONGEST_PAUSE):
            return False
        self._asked[job.slip.id] = now
        try:
            found = await self._recipients.find(addressee.typed)
        except HashpostError:
            return False
        address, record = found.address, found.record
        if not (address and record) or address == before or address.fingerprint != before.fingerprint:
            return False
        moved = replace(addressee, address=str(address))

        def move(writer: Writer) -> None:
            keyring.keep(writer, address, record)
            submitted.amend(writer, entry.id, {addressee: moved})

        await self._queue.forget(job.slip.id)
        await self._account.write(move)
        return True

    def _present(self, address: Address) -> Address:
        return self._account.peek(lambda reader: peers.present(reader, address))

    async def _payload(self, entry: Submitted) -> Payload:
        header, blocks = await submitted.message(self._account, entry)
        header = await self._copies.sealed(header, [one.address for one in entry.waiting], entry.also_clear)
        payload = Payload(self._queue.folder)
        try:
            await in_thread(_pack, payload, header, blocks)
        except BaseException:
            payload.close()
            raise
        return payload

    @contextmanager
    def holding(self, entry_id: str) -> Iterator[None]:
        """Keep `review` off an entry whose submission has the payload at hand."""
        self._in_hand[entry_id] += 1
        try:
            yield
        finally:
            self._in_hand -= Counter([entry_id])
            self._news.set()

    def undecided(self, addressee: Addressee) -> bool:
        """Whether their envelope waits for a slow office to say which key it is to have."""
        address = Address.parse(addressee.address)
        return address is not None and self._recipients.undecided(address)

    async def seal_new(self, entry: Submitted, payload: Payload) -> None:
        self._tasks.start(self._give_way_to(entry))
        with self.holding(entry.id), payload:
            for error in (await self._seal(entry, entry.unsent, payload)).values():
                log.warning("a message is in the outbox, and cannot be sealed yet: %s", error)

    async def _give_way_to(self, entry: Submitted) -> None:
        """The envelopes get the uplink before the copy in Sent does."""
        with self._account.urgently():
            while self._in_hand[entry.id]:
                await deferLater(self._reactor, 0.05)
            await self._queue.tried(self._owner, _HEAD_START)

    async def _seal(
        self, entry: Submitted, addressees: Sequence[Addressee], payload: Payload
    ) -> dict[Addressee, HashpostError]:
        """Returns those for whom it failed. They hold up nobody else."""
        failed = {}
        for addressee in sorted(addressees, key=self.undecided):
            try:
                await self._seal_for(entry, addressee, payload)
                self._errors.pop(entry.envelope_id(addressee), None)
            except Exception as error:
                failed[addressee] = survivable(error)
        return failed

    async def _seal_for(self, entry: Submitted, addressee: Addressee, payload: Payload) -> None:
        address = Address.parse(addressee.address)
        assert address is not None
        record = await self._recipients.key_of(address)
        hybrid_key = await self._recipients.hybrid_key(address, catch_up=True)
        note, key = entry.note(addressee).sealed(self._account.keys), payload.envelope_key()
        # An empty message under a lock would be taken for a key notice.
        lock = await self._book.lock(address.fingerprint, key) if payload.size else None
        about = replace(await self._notices.about(address.fingerprint, mail=True), attempt=addressee.attempt)
        to, message_id = self._present(address), entry.message_id(addressee)
        unsealed = Unsealed(
            self._sender_of(entry),
            to,
            record,
            message_id,
            payload,
            key,
            lock,
            note,
            about,
            hybrid_key=hybrid_key,
            went_classical=bool(addressee.attempt) and not addressee.hybrid,
        )
        await self._queue.add(unsealed, self._owner, addressee.again or entry.created, self._offices.others)

    def _sender_of(self, entry: Submitted) -> Sender:
        """The recipient may have the message already, under the key that it was submitted with."""
        if entry.key == rekeys.owner(self._account):
            return self._sender
        chain = self._offices.retired.revocations
        first = next((at for at, one in enumerate(chain) if one.fingerprint == entry.key), 0)
        return replace(
            self._sender, revocations=tuple(one.signed for one in chain[first:])[-MAX_REVOCATIONS:]
        )

    async def waiting(self) -> list[Waiting]:
        found = []
        for entry in await self._entries():
            for addressee in entry.unsent:
                job = self._queue.job(name := entry.envelope_id(addressee))
                error = self._errors[name][1] if name in self._errors else None
                error = (job and job.trouble) or error
                if job is None and error is None and entry.device != self._queue.device:
                    error = "it waits on another device"
                found.append(Waiting(addressee.typed, entry.created, error))
        return found

    def forwarded(self) -> list[Waiting]:
        """What this device has handed to an office that still holds it."""
        jobs = [job for job in self._queue.jobs(self._owner).values() if job.record.forwarder]
        return [Waiting(self._note(job).recipient, self._note(job).sent, job.trouble) for job in jobs]


def _pack(payload: Payload, start: bytes, blocks: Iterator[bytes]) -> None:
    for block in redacted(start, blocks):
        payload.write(block)
    payload.finish()
