"""Everything that moves one open account's mail."""

import logging
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import IO, TYPE_CHECKING, Any

from twisted.internet.defer import Deferred

from delivery import entries, headers, keyring, recipients, reports
from delivery.boxes import Box, LocalBox, OfficeBox
from delivery.collection import Collector
from delivery.contacts.book import AddressBook
from delivery.entries import Entry
from delivery.outbox import Outbox
from delivery.receipt import receive
from delivery.recipients import Kind, Recipient
from delivery.relay import Relay
from delivery.status import DeliveryStatus
from delivery.wire import envelope, requests
from delivery.wire.addresses import LOCAL, Address, tag
from delivery.wire.envelope import Parcel
from delivery.wire.problems import one_line
from delivery.wire.records import KeyRecord, WrongKey
from delivery.wire.scratch import digest_of, scratch_file
from delivery.wire.tasks import GIVE_UP, Tasks
from storage.account import Account
from storage.errors import HashpostError, Invalid, LoginFailed, NotFound, Unavailable
from storage.tenancy import within
from storage.threads import in_thread

if TYPE_CHECKING:
    from delivery.service import Delivery

log = logging.getLogger(__name__)

_SEALING_SECONDS = 20  # The longest that a client waits for its 250 once the message is durable.
_EXCHANGE_SECONDS = 120


class Courier:
    def __init__(self, delivery: "Delivery", account: Account) -> None:
        self._delivery, self.account, self._settings = delivery, account, delivery.settings
        self.client, self.dispatcher, self.folder = (
            delivery.client,
            delivery.dispatcher,
            delivery.dispatcher.folder,
        )
        self.home, self.key_server = self._settings.home, self._settings.key_server
        self.address = delivery.address(account.public)
        self._record = KeyRecord.of(account.keys)
        self._tasks = Tasks()
        for entry in account.peek(entries.load):
            if entry.device == self.dispatcher.device and entry.run != self.dispatcher.run:
                ids = delivery.interrupted.setdefault(
                    tag("submission", self._record.box, entry.submission), set()
                )
                ids.update(map(entry.message_id, entry.waiting))
        self.outbox = Outbox(self, self.dispatcher)
        self.relay = Relay(self, self._settings.relay, self.dispatcher.device)
        self._collectors = {LOCAL: self._collector(LocalBox(delivery.local, self._record))}
        if self.home:
            self._collectors[self.home] = self._office_collector(self.home, self._settings.home_token)
        self._started = False
        self.book = AddressBook(account, self)
        self._started = True
        self.outbox.start()
        self.relay.start()
        for collector in self._collectors.values():
            collector.start()

    async def stop(self) -> None:
        if not self._tasks.stopped:
            await self.relay.stop()
            await self._tasks.stop()
            await self.outbox.stop()
            for collector in list(self._collectors.values()):
                await collector.stop()
            await self.book.stop()
            self._delivery.forget(self)

    # Being found, and collecting

    def key_record(self) -> bytes:
        return self._record.signed

    @property
    def other_offices(self) -> list[str]:
        return sorted(set(self._collectors) - {LOCAL, self.home})

    def _office_collector(self, domain: str, token: str | None = None) -> Collector:
        return self._collector(
            OfficeBox(self.client, domain, self.account.keys.identity, self._record, token)
        )

    def _collector(self, box: Box) -> Collector:
        return Collector(self.account, box, self.folder, self._receive, self._looked)

    async def _receive(self, file: IO[bytes]) -> None:
        await receive(self.account, self.book, file)

    def _looked(self) -> None:
        self.book.pairs.drained(min(collector.emptied for collector in self._collectors.values()))
        for domain in self.other_offices:
            collector = self._collectors[domain]
            self.book.names.looked(domain, collector.emptied, collector.unreachable)

    def also_collect(self, domains: set[str]) -> None:
        """Collect from these offices besides home, in place of those named before."""
        if self._tasks.stopped:
            return
        for domain in set(self.other_offices) - domains:
            self._tasks.start(self._collectors.pop(domain).stop())
        for domain in domains - set(self._collectors):
            self._collectors[domain] = self._office_collector(domain)
            if self._started:
                self._collectors[domain].start()

    async def publish(self) -> None:
        """In the store, and at home. The collectors keep trying if this fails."""
        for domain in filter(None, (LOCAL, self.home)):
            await self._collectors[domain].publish()

    async def exchange(self) -> None:
        """Try everything once, now."""
        await self.book.catch_up()
        await self.outbox.review()
        for job in self.dispatcher.jobs(self._record.box).values():
            job.retries.error = None
            job.retries.hurry.set()
        await self.dispatcher.tried(self._record.box, _EXCHANGE_SECONDS)
        await self.outbox.review()
        await self.relay.review(hurry=True)
        errors = []
        for collector in list(self._collectors.values()):
            try:
                await collector.collect_now()
            except HashpostError as error:
                errors.append(error)
        if errors:
            raise errors[0]

    async def status(self) -> DeliveryStatus:
        waiting = await self.outbox.waiting() + await self.relay.waiting()
        problems = [problem for collector in self._collectors.values() for problem in collector.problems()]
        return DeliveryStatus(sorted(waiting, key=lambda one: one.since), problems + self.book.problems())

    # Addresses

    def owns(self, text: str) -> bool:
        try:
            plain = recipients.canonical(text)
            relayed = self.relay.sender and recipients.canonical(self.relay.sender)
        except Invalid:
            return False
        if address := Address.parse(plain):
            return address.fingerprint == self._record.fingerprint and address.domain in self._collectors
        return plain == relayed or self.book.owns(plain)

    async def recipient(self, typed: str) -> Recipient:
        """Raises `Unavailable` if there may be an answer later, and otherwise why mail cannot go there."""
        plain, offices = recipients.canonical(typed), {*self._collectors, *self._settings.peers}
        meaning = recipients.classify(plain, offices)
        if meaning is Kind.ORDINARY:
            recipients.classify(plain, await self.account.read(keyring.domains))
            self.relay.login()
            return Recipient(typed)
        if isinstance(meaning, Address):
            return Recipient(typed, meaning, await self.key_of(meaning))
        resolved = await self.book.resolve(plain)
        address = Address.parse(resolved.address)
        if address is None:
            raise Invalid("the name leads to no hash address")
        if resolved.record:
            return Recipient(typed, address, KeyRecord.checked(resolved.record, address.fingerprint))
        return Recipient(typed, address, await self.key_of(address))

    async def key_of(self, address: Address) -> KeyRecord:
        if known := self.account.peek(lambda reader: keyring.known(reader, address)):
            return known
        place = "this store" if address.domain == LOCAL else address.domain
        found = await self._look_up(address)
        if found.record is None and found.trouble is not None:
            raise Unavailable(f"the key cannot be fetched now: {one_line(found.trouble)}")
        if found.record is None:
            raise NotFound(f"there is no such address at {place}")
        try:
            return KeyRecord.checked(found.record, address.fingerprint)
        except Invalid as error:
            raise WrongKey(
                f"wrong key: the record supplied for {place} does not match the address"
            ) from error

    async def _look_up(self, address: Address) -> requests.Found:
        if address.domain == LOCAL:
            records = await in_thread(self._delivery.local.directory.get, [address.box])
            return requests.Found(records.get(address.box))
        wanted, offices = [requests.Wanted(address.domain, address.box)], [self.home, *self.other_offices]
        direct = address.domain in offices or not any(offices)
        troubles = []
        for office in [address.domain] if direct else filter(None, offices):
            try:
                return (await (self.client.look_up(office, wanted) if direct else self._ask(office, wanted)))[
                    0
                ]
            except HashpostError as error:
                troubles.append(str(error))
        return requests.Found(trouble=troubles[0])

    async def _ask(self, office: str, wanted: list[requests.Wanted]) -> list[requests.Found]:
        with suppress(LoginFailed):
            return await self.client.look_up(office, wanted, self.account.keys.identity)
        await self._collectors[office].publish()
        return await self.client.look_up(office, wanted, self.account.keys.identity)

    # Sending

    async def outgoing(self, header: bytes) -> bytes:
        """A header as its recipients get it."""
        return self.book.publishable(await in_thread(headers.without_bcc, header))

    def was_interrupted(self, submission: str) -> bool:
        """Whether an earlier run took this very message, and may have ended before it could say so."""
        ids = self._delivery.interrupted.pop(tag("submission", self._record.box, submission), None)
        # After a report of failure, the same message is the user's second try.
        return ids is not None and not self.account.peek(lambda reader: reports.any_filed(reader, ids))

    async def send_off(self, sealed: Entry | None, parcel: Parcel | None, relayed: bool) -> None:
        """Start on a message that is in the outbox. The account stays open for what needs its keys."""
        if relayed:
            self._while_open(self.relay.review())
        if sealed and parcel:
            await within(
                self.account.reactor, _SEALING_SECONDS, self._while_open(self.outbox.seal_new(sealed, parcel))
            )

    def _while_open(self, work: Coroutine[Any, Any, None]) -> Deferred[None]:
        async def held() -> None:
            lease = self._delivery.accounts.hold(self.account)
            try:
                await work
            finally:
                lease.release()

        return self._tasks.start(held())

    def packer(
        self,
        address: Address,
        record: KeyRecord,
        message_id: str,
        parcel: Parcel,
        key: bytes,
        lock: bytes | None,
        note: bytes,
    ) -> Callable[[IO[bytes]], bytes]:
        """A function for a thread, which writes an envelope and returns its slip."""
        identity = self.account.keys.identity
        sender = envelope.Sender(identity, str(self.address), self._record.signed)
        outer, expires = tag("envelope id", message_id), int(self.account.reactor.seconds()) + 2 * GIVE_UP

        def pack(out: IO[bytes]) -> bytes:
            envelope.seal(out, parcel, record.public, message_id, sender, key=key, lock=lock)
            return requests.Slip(address.domain, address.box, outer, digest_of(out), expires, note).signed(
                identity
            )

        return pack

    async def notify(self, address: str, record: bytes, lock: Callable[[bytes], bytes]) -> None:
        """Send a contact our next key, in an envelope with no message. It is tried once."""
        to, key = Address.parse(address), envelope.new_key()
        if to is None:
            raise Invalid("the contact has no hash address")
        checked = KeyRecord.checked(record, to.fingerprint)
        with Parcel(self.folder) as parcel, scratch_file(self.folder) as file:
            parcel.finish()
            pack = self.packer(to, checked, envelope.new_id(), parcel, key, lock(key), b"")
            await self.dispatcher.hand_over(await in_thread(pack, file), self.other_offices, file)
