"""Delivery for one data directory: a courier for each open account, and what works without them."""

from functools import partial
from pathlib import Path

from delivery.book import AddressBook
from delivery.courier import Courier
from delivery.incoming import ownkey
from delivery.outgoing.queue import Queue
from delivery.outgoing.submission import Interrupted
from delivery.settings import DeliverySettings
from delivery.status import DeliveryStatus, Waiting
from delivery.transport.client import OfficeClient
from delivery.transport.dropbox import LocalPost
from delivery.transport.intake import Intake
from delivery.wire.addresses import LOCAL, Address, box_of
from storage.account import Account
from storage.accounts import Accounts
from storage.backends.local import LocalStore
from storage.errors import Locked, NotFound, Problem
from storage.keys import PublicKeys
from storage.reactor import Reactor
from storage.threads import in_thread

# The log is polled too, and an idle account should cost its store little more than that.
_POLLS_BETWEEN_LOOKS = 10
_LAST_TRY_SECONDS = 1


class Delivery:
    def __init__(
        self, reactor: Reactor, accounts: Accounts, settings: DeliverySettings, data_dir: Path, poll: float
    ) -> None:
        self.accounts, self.settings = accounts, settings
        self.client = OfficeClient(reactor, settings.peers, settings.ca_file)
        store = accounts.store if settings.shared_store else LocalStore(data_dir / "dropboxes.sqlite")
        self.local = LocalPost(reactor, store, poll * _POLLS_BETWEEN_LOOKS, self._check_owner)
        self.queue = Queue(reactor, data_dir / "outbox", self.client, self.local, settings.home)
        self.intake = Intake(self.queue.folder, self._local_recipient, self.local.deposit, self._hybrid_key)
        self._couriers: dict[Account, Courier] = {}
        self._interrupted: dict[str, Interrupted] = {}
        self._starting = reactor.callLater(0, self.queue.start)
        accounts.attach(self._opened)

    def _opened(self, account: Account) -> Courier:
        ownkey.keep_current(account)
        interrupted = self._interrupted.setdefault(account.public.fingerprint, {})
        hold, stopped = partial(self.accounts.hold, account), partial(self._couriers.pop, account, None)
        self._couriers[account] = Courier(account, self.settings, self.queue, interrupted, hold, stopped)
        return self._couriers[account]

    def courier(self, account: Account) -> Courier:
        if account not in self._couriers:
            raise Locked("the account is locked")
        return self._couriers[account]

    def book(self, account: Account) -> AddressBook:
        return self.courier(account).book

    def address(self, public: PublicKeys) -> Address:
        return Address(public.fingerprint, self.settings.home or LOCAL)

    async def publish(self, account: Account) -> None:
        await self.courier(account).publish()

    async def exchange(self, account: Account) -> None:
        await self.courier(account).exchange()

    async def first_look(self, account: Account) -> None:
        await self.courier(account).first_look()

    async def status(self, account: Account) -> DeliveryStatus:
        return await self.courier(account).status()

    async def status_locked(self, public: PublicKeys) -> DeliveryStatus:
        """Only this device's sealed envelopes show without the keys."""
        jobs = [job for job in self.queue.jobs(box_of(public.fingerprint)).values() if job.slip.note]
        shown = {job: Waiting(job.slip.domain, job.record.created, job.trouble) for job in jobs}
        waiting = [shown[job] for job in jobs if not job.record.finished]
        problems = []
        if refused := sum(job.record.refusal is not None for job in jobs):
            text = f"{refused} message(s) could not be delivered."
            problems.append(Problem(text, "Log in: the report is then filed in INBOX."))
        return DeliveryStatus(waiting, problems, [shown[job] for job in jobs if job.record.forwarder])

    async def _local_recipient(self, address: str) -> PublicKeys:
        """An account's address, or its name at any domain or none."""
        name = address.rpartition("@")[0] or address
        for user in (address, name, name.partition("+")[0]):
            if known := self.accounts.find(user):
                return known.public
        for user in dict.fromkeys((address, name, name.partition("+")[0])):
            await self.accounts.check_present(user)  # A bounce is for good, so be sure first.
        raise NotFound("there is no such account on this device")

    async def _hybrid_key(self, public: PublicKeys) -> bytes | None:
        known = self.accounts.find(f"{public.fingerprint}@{LOCAL}")
        return await in_thread(ownkey.load, self.accounts.directory(known.name), public) if known else None

    async def _check_owner(self, box: str) -> None:
        """Mail left in a store that is not the account's would never be collected."""
        for known in self.accounts.known() if self.settings.shared_store else ():
            if box_of(known.public.fingerprint) == box:
                await self.accounts.check_present(known.name)

    async def stop(self) -> None:
        self.accounts.detach(self._opened)
        if self._starting.active():
            self._starting.cancel()
        for courier in list(self._couriers.values()):
            await courier.send_receipts()
        await self.queue.stop(_LAST_TRY_SECONDS)
        for courier in list(self._couriers.values()):
            await courier.stop()
        self.client.close()
        if not self.settings.shared_store:
            self.local.store.close()
