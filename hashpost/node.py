"""The services of one data directory, wired together."""

from twisted.internet.defer import Deferred, DeferredList

from delivery.service import Delivery
from hashpost.settings import Settings
from storage.accounts import Accounts, has_accounts
from storage.backends.settings import open_store
from storage.reactor import Reactor


class Node:
    """The caller holds the data directory's owner lock."""

    def __init__(self, reactor: Reactor, settings: Settings, *, serving: bool) -> None:
        self.reactor = reactor
        self.settings = settings
        self.serving = serving
        store = open_store(
            settings.store, settings.data_dir, settings.peers, expected=has_accounts(settings.data_dir)
        )
        self.accounts = Accounts(reactor, settings.data_dir, store, settings.account_options())
        self.start_delivery(settings)

    def start_delivery(self, settings: Settings) -> None:
        """Any earlier one has been stopped."""
        self.delivery = Delivery(
            self.reactor, self.accounts, settings.delivery(), settings.data_dir, settings.poll
        )

    async def close(self) -> bool:
        """Lock every account. False if the store did not get all their changes."""
        names = [account.name for account in self.accounts.opened()]
        if not self.serving:
            # Nothing will upload after this command, so it waits for as long as the store answers.
            flushes = [Deferred.fromCoroutine(account.flush()) for account in self.accounts.opened()]
            await DeferredList(flushes, consumeErrors=True)
        await self.delivery.stop()
        await self.accounts.close()
        self.accounts.store.close()
        statuses = [await self.accounts.status(name) for name in names]
        return not any(status.waiting_messages or status.waiting_operations for status in statuses)
