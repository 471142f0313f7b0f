"""The parts that move one open account's mail, wired together."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from twisted.internet.defer import Deferred

from delivery.addressing.copies import Copies
from delivery.book import AddressBook
from delivery.filters import scripts
from delivery.filters.arrivals import settle_differences
from delivery.incoming.filing import file_message
from delivery.incoming.offices import Offices
from delivery.incoming.reception import Reception
from delivery.ordinary.carriers.service import Carriers
from delivery.ordinary.providers.service import Providers
from delivery.ordinary.relay import Relay
from delivery.outgoing.keys import KeyLookup
from delivery.outgoing.notices import Notices
from delivery.outgoing.outbox import Outbox
from delivery.outgoing.queue import Queue
from delivery.outgoing.receipts import Receipts
from delivery.outgoing.recipients import Recipients
from delivery.outgoing.submission import Interrupted, Submission, find_interrupted
from delivery.settings import DeliverySettings
from delivery.state.notes import keep_one_copy
from delivery.status import DeliveryStatus
from delivery.succession import Succession
from delivery.transport.sealing import Sender
from delivery.transport.tasks import Tasks
from delivery.wire.addresses import LOCAL, Address
from delivery.wire.records import KeyRecord
from storage.account import Account
from storage.accounts import Lease
from storage.errors import LoginFailed, Unavailable
from storage.leases import within

_EXCHANGE_SECONDS = 120
_LAST_WORD = 2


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
        offices = self.offices = Offices(
            account, settings, queue.client, queue.local, queue.folder, queue.device
        )
        keys = KeyLookup(account, queue.client, queue.local.directory, offices)
        notices = self.notices = Notices(account, sender, queue, offices, keys, settings.receipts)
        self.book = AddressBook(
            account, queue.client, settings.key_server, offices, notices.notify, keys.key_of, notices.offer
        )
        self.providers = Providers(account)
        copies = Copies(account, self.book, lambda address: self.relay.owns(address))
        self.relay: Relay = Relay(account, settings.relay, queue.device, copies, self.providers)
        recipients = Recipients(account, self.book, keys, self.relay, offices.collectors, settings.peers)
        self.outbox = Outbox(account, sender, queue, offices, self.book, recipients, copies, notices)
        self.receipts = Receipts(account, lambda: min(offices.checked, self.providers.fetching.checked))
        self.owns, self.recipient, self.publish = recipients.owns, recipients.find, offices.publish
        self.recipients = recipients.find_all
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
        receive = Reception(account, self.book, notices).receive
        file, hurry = partial(file_message, account, self.book, None), partial(queue.hurry, self.address.box)
        self.carriers = Carriers(account, self.providers, queue.folder, receive, file, hurry)
        self.carriers.start(self._looked)
        queue.by_mail(self.address.box, self.carriers.carry)
        offices.start(receive, self._looked)
        self.succession = Succession(account, offices, self.book, notices, self.relay.hosts)
        for work in (self.succession.run(), notices.run(), self.receipts.run(), keep_one_copy(account)):
            self._tasks.start(work)

    async def stop(self) -> None:
        if not self._tasks.stopped:
            for part in (self.relay, self.carriers, self._tasks, self.outbox, self.offices, self.book):
                await part.stop()
            await self.send_receipts()
            self._queue.by_mail(self.address.box, None)
            self._stopped()

    async def send_receipts(self) -> None:
        """Those that wait for their batch, into the queue, which needs no key."""
        await within(self.account.reactor, _LAST_WORD, Deferred.fromCoroutine(self.notices.send()))

    def key_record(self) -> bytes:
        return KeyRecord.of(self.account.keys).signed

    @property
    def other_offices(self) -> list[str]:
        return self.offices.others

    def _looked(self) -> None:
        self.receipts.looked()
        collectors = self.offices.collectors
        emptied = [collector.emptied for collector in self.offices.every]
        self.book.pairs.drained(min(*emptied, self.providers.fetching.emptied))
        for domain in self.offices.others:
            self.book.names.looked(domain, collectors[domain].emptied, collectors[domain].unreachable)

    async def first_look(self) -> None:
        await self.offices.first_look(lambda: self.providers.fetching.is_starting)

    async def exchange(self) -> None:
        """Try everything once, now."""
        await self.providers.fetching.look()  # It may bring an invitation's next message.
        await self.book.catch_up()
        if self.account.retired:
            await self.succession.review()
        with suppress(Unavailable, LoginFailed):
            await self.carriers.mail_letters()
        await self._send()
        await self._queue.ask_forwarders()
        await self.relay.review(hurry=True)
        try:
            await self.offices.collect_now()
            self.providers.fetching.check()
        finally:
            with suppress(Unavailable):  # The store may be what is down.
                await self.receipts.review()
            if self.relay.has_providers:  # By mail they leave only while the account is open.
                await self.send_receipts()
            await self._send(hurry=False)

    async def _send(self, hurry: bool = True) -> None:
        await self.outbox.review()
        if hurry:
            self._queue.hurry(self.address.box)
        await self._queue.tried(self.address.box, _EXCHANGE_SECONDS)
        await self.outbox.review()

    async def status(self) -> DeliveryStatus:
        waiting = sorted(await self.outbox.waiting() + await self.relay.waiting(), key=lambda one: one.since)
        parts = self.offices, self.carriers, self.relay, self.book, self.succession
        problems = [problem for part in parts for problem in part.problems()] + scripts.problems(self.account)
        return DeliveryStatus(waiting, problems, self.outbox.forwarded())
