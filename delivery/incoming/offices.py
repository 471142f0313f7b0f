"""The places where an account has a drop box: its store, its home, and other offices."""

from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import IO

from delivery.incoming.boxes import LocalBox, OfficeBox
from delivery.incoming.collection import Collector
from delivery.settings import DeliverySettings
from delivery.transport.client import OfficeClient
from delivery.transport.dropbox import LocalPost
from delivery.transport.tasks import Tasks
from delivery.wire.addresses import LOCAL
from delivery.wire.records import KeyRecord
from storage.account import Account
from storage.errors import HashpostError


class Offices:
    """`collectors` has one for each place, by domain. Nothing is collected before `start`."""

    def __init__(
        self,
        account: Account,
        settings: DeliverySettings,
        client: OfficeClient,
        local: LocalPost,
        folder: Path,
    ) -> None:
        record, self.home, self._tasks = KeyRecord.of(account.keys), settings.home, Tasks()
        self._box = partial(OfficeBox, client, account.keys.identity, record)
        self._collector = partial(Collector, account, folder)
        self._start: Callable[[Collector], None] = lambda collector: None
        self.collectors = {LOCAL: self._collector(LocalBox(local, record))}
        if self.home:
            self.collectors[self.home] = self._collector(self._box(self.home, settings.home_token))

    def start(self, receive: Callable[[IO[bytes]], Awaitable[None]], looked: Callable[[], None]) -> None:
        self._start = lambda collector: collector.start(receive, looked)
        for collector in self.collectors.values():
            self._start(collector)

    async def stop(self) -> None:
        await self._tasks.stop()
        for collector in self.collectors.values():
            await collector.stop()

    @property
    def others(self) -> list[str]:
        return sorted(set(self.collectors) - {LOCAL, self.home})

    def also_collect(self, domains: set[str]) -> None:
        """Collect from these offices besides home, in place of those named before."""
        if self._tasks.stopped:
            return
        for domain in set(self.others) - domains:
            self._tasks.start(self.collectors.pop(domain).stop())
        for domain in domains - set(self.collectors):
            self.collectors[domain] = self._collector(self._box(domain, None))
            self._start(self.collectors[domain])

    async def publish(self) -> None:
        """In the store, and at home. The collectors keep trying if this fails."""
        for domain in filter(None, (LOCAL, self.home)):
            await self.collectors[domain].publish()

    async def collect_now(self) -> None:
        errors = []
        for collector in list(self.collectors.values()):
            try:
                await collector.collect_now()
            except HashpostError as error:
                errors.append(error)
        if errors:
            raise errors[0]
