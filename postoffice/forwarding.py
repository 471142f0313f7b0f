"""Carrying our own users' envelopes to other offices.

The first attempt is made while the sender waits, and if it succeeds nothing is stored here. Otherwise the
envelope joins a queue in the store, which every process of the office works on.
"""

import logging
from collections.abc import Collection
from functools import partial
from typing import IO

import msgspec
from twisted.internet import defer
from twisted.internet.task import deferLater

from delivery.transport.dropbox import DropBox, Item, items
from delivery.transport.intake import Arrival, Intake
from delivery.transport.retries import Retries, refusal_for
from delivery.transport.scratch import digest_of, scratch_file, size_of
from delivery.wire import requests
from delivery.wire.envelope import MAX_ENVELOPE
from delivery.wire.errors import OverQuota, Throttled, Unreachable
from delivery.wire.requests import Refusal, Slip
from postoffice.contents import QUEUE, added, removed
from postoffice.office import Office
from postoffice.troubles import cause_of
from postoffice.web import Call
from storage.errors import HashpostError, Invalid, LoginFailed, NotFound
from storage.threads import in_thread
from storage.turns import Turns

log = logging.getLogger(__name__)

TROUBLES = "troubles"  # For the operator: why each envelope waits, by its name.
_FIRST_ATTEMPT = 15
_LONGEST_PAUSE = 900
_RESCAN = 60  # For what another process queued, and did not live to send.


class Forwarding:
    def __init__(self, office: Office, intake: Intake) -> None:
        self._office, self._intake, self._limits = office, intake, office.settings.limits
        self._rate = office.rate_limit(self._limits.forwards_per_hour, 3600, "envelopes for other offices")
        self._queue = DropBox(office.store.space(QUEUE))
        self._carrying: dict[Item, Retries] = {}
        self._domains, self._users = Turns(), Turns()
        office.route(requests.FORWARD, self._forward, limit=MAX_ENVELOPE, spooled=True, screen=self._screen)
        office.route(requests.QUEUED, self._queued)
        office.tasks.start(self._scan())

    @property
    def carrying(self) -> Collection[Item]:
        return self._carrying.keys()

    async def _slip(self, call: Call) -> tuple[Slip, str]:
        """And the drop box of the user who signed it."""
        try:
            slip, identity = Slip.opened(requests.from_header(call.header(requests.SLIP_HEADER)))
        except Invalid:
            raise LoginFailed("the envelope has no valid forwarding slip") from None
        if slip.expires < self._office.reactor.seconds():
            raise Invalid("the forwarding slip has expired")
        call.user = await self._office.users.box_of_user(identity)
        return slip, call.user

    async def _screen(self, call: Call) -> None:
        self._rate.take((await self._slip(call))[1])

    async def _forward(self, call: Call) -> str | None:
        """Answers with nil, or with why the envelope waits here."""
        slip, user = await self._slip(call)
        if await in_thread(digest_of, call.file) != slip.digest:
            raise Invalid("the forwarding slip was made for another envelope")
        if slip.domain == self._office.domain:
            await self._office.revocations.check_open(slip.box, call.file)
            await self._intake.deposit(slip.box, slip.id, call.file)
            return None
        dropping = defer.Deferred.fromCoroutine(
            self._office.client.drop(slip.domain, slip.box, slip.id, call.file)
        )
        try:
            await dropping.addTimeout(_FIRST_ATTEMPT, self._office.reactor)
            self._office.envelopes["forwarded"] += 1
            return None
        except defer.TimeoutError:
            trouble = f"{slip.domain} is slow"
        except HashpostError as error:
            if refusal_for(error):
                raise
            trouble = _told(error) or f"{slip.domain} cannot take it now"
        log.info("an envelope is queued: %s", trouble)
        signed = requests.from_header(call.header(requests.SLIP_HEADER))
        async with self._users.take(user):
            self._start(await self._enqueue(user, slip, signed, call.file))
        return trouble

    async def _queued(self, call: Call) -> dict[str, str]:
        """Why each of a user's envelopes waits, by its slip's name. Any slip of theirs may ask."""
        user = (await self._slip(call))[1]
        own = await self._own(user)
        errors = {item: self._carrying[item].error for item in own if item in self._carrying}
        return {item.id.partition("-")[2]: _told(errors.get(item)) for item in own}

    async def _own(self, user: str) -> list[Item]:
        ids = (await self._office.waiting.get(QUEUE)).ids
        return items(name for each, name in ids.items() if each.startswith(user))

    async def _enqueue(self, user: str, slip: Slip, signed: bytes, envelope: IO[bytes]) -> Item:
        name = f"{user}-{slip.name}"
        await self._office.changes.catch_up()
        own = await self._own(user)
        if any(item.id == name for item in own):  # Memory alone is never the reason to throw mail away.
            await self._office.waiting.get(QUEUE, 0)
            own = await self._own(user)
        if present := next((item for item in own if item.id == name), None):
            return present
        size = size_of(envelope) + sum(item.size for item in own)
        if len(own) >= self._limits.forward_envelopes or size > self._limits.forward_size:
            raise OverQuota("too much of your mail waits here for other offices")
        put = partial(self._queue.put, name, envelope, signed)
        item: Item = await self._office.changes.write(put, partial(added, QUEUE), small=False)
        self._office.envelopes["queued"] += 1
        return item

    async def _scan(self) -> None:
        while True:
            try:
                for item in items((await self._office.waiting.get(QUEUE, 0)).names):
                    self._start(item)
                await in_thread(self._queue.sweep)
            except HashpostError as error:
                log.warning("cannot read the forwarding queue: %s", cause_of(error))
            await deferLater(self._office.reactor, _RESCAN)

    def _start(self, item: Item) -> None:
        if item not in self._carrying:
            self._carrying[item] = Retries(self._office.reactor, item.arrived, _LONGEST_PAUSE)
            self._office.tasks.start(self._carry(item))

    async def _carry(self, item: Item) -> None:
        try:
            slip = Slip.opened(await in_thread(self._queue.route, item))[0]
            if refusal := await self._carrying[item].run(lambda: self._attempt(item, slip)):
                await self._report(sender_of(item), slip, refusal)
            delete = partial(unqueue, self._queue, [item])
            await self._office.changes.write(delete, lambda _: removed(QUEUE, [item]), small=False)
            self._office.envelopes["given_up"] += bool(refusal)
            log.info("a queued envelope %s", f"failed ({refusal.status})" if refusal else "was forwarded")
        except NotFound:
            log.debug("another process has dealt with a queued envelope")
        except HashpostError as error:
            log.warning("an envelope stays in the forwarding queue: %s", cause_of(error))
        finally:
            del self._carrying[item]

    async def _attempt(self, item: Item, slip: Slip) -> None:
        async with self._domains.take(slip.domain):
            with scratch_file(self._office.folder) as envelope:
                try:
                    await in_thread(self._queue.get, item, envelope)
                except NotFound:
                    return  # Another process was quicker.
                try:
                    (await self._office.users.member(sender_of(item))).standing.check()
                    await self._office.client.drop(slip.domain, slip.box, slip.id, envelope)
                except HashpostError as error:
                    if str(error) != str(self._carrying[item].error):
                        await in_thread(
                            self._queue.backend.put_rows, TROUBLES, {item.name: str(error).encode()}
                        )
                    raise
                self._office.envelopes["forwarded"] += 1

    async def _report(self, user: str, slip: Slip, refusal: Refusal) -> None:
        if not slip.note:
            return
        notice = Arrival(self._intake, "failure")
        try:
            await notice.write(msgspec.msgpack.encode(requests.Failure(slip.note, refusal)))
            await notice.finish()
            await notice.deliver((await self._office.users.record(user)).public)
        except NotFound:
            log.info("a failure cannot be reported, since its sender has no drop box any more")
        finally:
            notice.discard()


def sender_of(item: Item) -> str:
    """The drop box of the user who queued it."""
    return item.id.partition("-")[0]


def unqueue(queue: DropBox, gone: list[Item]) -> None:
    """Blocks."""
    queue.backend.delete_rows(TROUBLES, [item.name for item in gone])
    queue.delete(gone)


def _told(error: HashpostError | None) -> str:
    """The text of any other error describes this office's own disks and stores."""
    return str(error) if isinstance(error, Unreachable | OverQuota | Throttled) else ""
