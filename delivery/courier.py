"""The parts that move one open account's mail, wired together."""

from collections.abc import Callable
from functools import partial

from delivery.addressing.copies import Copies
from delivery.book import AddressBook
from delivery.filters import scripts
from delivery.filters.arrivals import settle_differences
from delivery.incoming.filing import file_message
from delivery.incoming.offices import Offices
from delivery.incoming.reception import receive
from delivery.ordinary.providers import arrivals
from delivery.ordinary.providers.service import Providers
from delivery.ordinary.relay import Relay
from delivery.outgoing.keys import KeyLookup
from delivery.outgoing.notices import notify
from delivery.outgoing.outbox import Outbox
from delivery.outgoing.queue import Queue
from delivery.outgoing.recipients import Recipients
from delivery.outgoing.submission import Interrupted, Submission, find_interrupted
from delivery.settings import DeliverySettings
from delivery.status import DeliveryStatus
from delivery.transport.sealing import Sender
from delivery.transport.tasks import Tasks
from delivery.wire.addresses import LOCAL, Address
from delivery.wire.records import KeyRecord
from storage.account import Account
from storage.accounts import Lease

_EXCHANGE_SECONDS = 120


class Courier:
    """`hold` keeps the account open, and `stopped` is called last."""

    def __init__(
        self,
        account: Account,
        settings: DeliverySettings,
        queue: Queue,
        interrupted: Interrupted,
        hold: Callable[[], Lease],
        stopped: Callable[[], object],
    ) -> None:
        self._queue, self._stopped, self._tasks = queue, stopped, Tasks()
        self.account, self.client = account, queue.client
        self.address = Address(account.public.fingerprint, settings.home or LOCAL)
        sender = Sender(account.keys.identity, str(self.address), self.key_record())
        offices = self.offices = Offices(account, settings, queue.client, queue.local, queue.folder)
        keys = KeyLookup(account, queue.client, queue.local.directory, offices)
        notices = partial(notify, sender, queue, offices)
        self.book = AddressBook(account, queue.client, settings.key_server, offices, notices, keys.key_of)
        self.providers = Providers(account)
        copies = Copies(account, self.book, lambda address: self.relay.owns(address))
        self.relay: Relay = Relay(account, settings.relay, queue.device, copies, self.providers)
        recipients = Recipients(account, self.book, keys, self.relay, offices.collectors, settings.peers)
        self.outbox = Outbox(account, sender, queue, offices, self.book, recipients, copies)
        self.owns, self.recipient, self.publish = recipients.owns, recipients.find, offices.publish
        self.submission = partial(
            Submission,
            account,
            queue,
            self.outbox,
            self.relay,
            copies,
            settings,
            interrupted,
            self._tasks,
            hold,
        )
        find_interrupted(account, queue, interrupted)
        settle_differences(account, self._tasks)
        self.outbox.start()
        self.relay.start()
        offices.start(partial(receive, account, self.book), self._looked)
        file = partial(file_message, account, self.book, None)
        self.providers.fetching.start(partial(arrivals.take, account, file), self._looked)

    async def stop(self) -> None:
        if not self._tasks.stopped:
            for part in (
                self.relay,
                self.providers.fetching,
                self._tasks,
                self.outbox,
                self.offices,
                self.book,
            ):
                await part.stop()
            self._stopped()

    def key_record(self) -> bytes:
        return KeyRecord.of(self.account.keys).signed

    @property
    def other_offices(self) -> list[str]:
        return self.offices.others

    def _looked(self) -> None:
        collectors = self.offices.collectors
        self.book.pairs.drained(min(collector.emptied for collector in collectors.values()))
        for domain in self.offices.others:
            self.book.names.looked(domain, collectors[domain].emptied, collectors[domain].unreachable)

    async def exchange(self) -> None:
        """Try everything once, now."""
        await self.book.catch_up()
        await self.outbox.review()
        self._queue.hurry(self.address.box)
        await self._queue.tried(self.address.box, _EXCHANGE_SECONDS)
        await self.outbox.review()
        await self.relay.review(hurry=True)
        try:
            await self.providers.fetching.collect_now()
        finally:
            await self.offices.collect_now()

    async def status(self) -> DeliveryStatus:
        waiting = await self.outbox.waiting() + await self.relay.waiting()
        problems = [one for collector in self.offices.collectors.values() for one in collector.problems()]
        problems += self.providers.fetching.problems() + self.relay.problems()
        problems += scripts.problems(self.account)
        return DeliveryStatus(sorted(waiting, key=lambda one: one.since), problems + self.book.problems())
