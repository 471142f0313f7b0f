"""What every part of the office is given."""

from collections import Counter
from pathlib import Path

import msgspec

from delivery.transport.client import OfficeClient
from delivery.transport.tasks import Tasks
from delivery.wire import requests
from postoffice.changes import Changes
from postoffice.contents import Waiting
from postoffice.rates import RateLimit
from postoffice.registration import Registration
from postoffice.revocations import Revocations
from postoffice.settings import OfficeSettings
from postoffice.users import Users
from postoffice.web import SMALL_BODY, Call, Handler, Route, Web
from storage.backends.base import Store
from storage.reactor import Reactor


class Office:
    """`folder` takes scratch files. `client` reaches other offices."""

    def __init__(
        self, reactor: Reactor, store: Store, settings: OfficeSettings, folder: Path, client: OfficeClient
    ) -> None:
        assert settings.domain
        self.reactor, self.store, self.settings, self.domain = reactor, store, settings, settings.domain
        self.folder, self.client = folder, client
        self.web = Web(reactor, settings, folder)
        self.changes = Changes(reactor, store)
        self.users, self.waiting = (
            Users(reactor, store, self.domain, self.changes),
            Waiting(self.changes, store),
        )
        self.envelopes = Counter[str]()  # By what became of them.
        self.revocations = Revocations(reactor, store, self.users)
        self.registration = Registration(reactor, store, settings)
        self.tasks = Tasks()
        self.tasks.start(self.changes.run(settings.poll))
        self.web.routes[requests.WELL_KNOWN] = Route(self._describe, limit=0, method="GET")

    def route(
        self,
        path: str,
        handler: Handler,
        *,
        limit: int = SMALL_BODY,
        spooled: bool = False,
        waits: bool = False,
        screen: Handler | None = None,
    ) -> None:
        """Answer POSTs to `path`. `Route` explains the options."""
        self.web.routes[path] = Route(handler, limit, spooled=spooled, waits=waits, screen=screen)

    def rate_limit(self, count: int, seconds: float, what: str) -> RateLimit:
        return RateLimit(self.reactor, count, seconds, what)

    async def _describe(self, call: Call) -> bytes:
        url = self.settings.url or f"https://{self.domain}"
        return msgspec.json.encode(requests.Discovery(requests.VERSION, url))

    async def stop(self) -> None:
        await self.web.shutdown()
        await self.tasks.stop()
        self.client.close()
