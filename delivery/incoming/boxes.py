"""The drop boxes that an account collects from: one in its store, and one at each of its offices."""

from collections.abc import Awaitable, Callable, Sequence
from typing import IO, Protocol, cast

import msgspec
from nacl.signing import SigningKey
from twisted.internet.defer import succeed
from twisted.internet.task import deferLater

from delivery.transport.client import OfficeClient
from delivery.transport.dropbox import DropBox, Item, LocalPost, check_whole, items
from delivery.wire import requests
from delivery.wire.envelope import MAX_ENVELOPE
from delivery.wire.errors import Forbidden
from delivery.wire.records import HybridKey, KeyRecord
from storage.errors import Invalid, LoginFailed, NotFound
from storage.reactor import Reactor
from storage.threads import in_thread

_MOST_PAGES = 100
_ASK_AGAIN = 60


class Box(Protocol):
    place: str

    @property
    def outdated(self) -> bool:
        """Whether there is something new to publish."""

    async def publish(self) -> None:
        """Let senders find the box."""

    async def items(self, wait: float) -> list[Item]:
        """Waits that long at most for a change since the last call."""

    async def fetch(self, item: Item, into: IO[bytes]) -> None: ...

    async def delete(self, gone: Sequence[Item]) -> None: ...


class LocalBox:
    """`hybrid` gives the key to publish beside the record."""

    place = "the store"

    def __init__(self, post: LocalPost, record: KeyRecord, hybrid: Callable[[], HybridKey | None]) -> None:
        self._post, self._record, self._hybrid = post, record, hybrid
        self._sent: HybridKey | None = None
        self._box = DropBox.of(post.store, record.box)
        self._listed = False

    @property
    def outdated(self) -> bool:
        return self._sent != self._hybrid()

    async def publish(self) -> None:
        await self._post.check(self._record.box)
        await in_thread(self._publish, hybrid := self._hybrid())
        self._sent = hybrid

    def _publish(self, hybrid: HybridKey | None) -> None:
        if hybrid:
            self._post.directory.put_hybrid(self._record.fingerprint, hybrid)
        if self._post.directory.get([self._record.box]).get(self._record.box) != self._record.signed:
            self._post.directory.put(self._record)
        self._box.sweep()

    async def items(self, wait: float) -> list[Item]:
        if wait and self._listed:
            await self._post.wait(self._record.box, wait)
        found = await in_thread(self._box.items)
        self._listed = True
        return found

    async def fetch(self, item: Item, into: IO[bytes]) -> None:
        await in_thread(self._box.get, item, into)

    async def delete(self, gone: Sequence[Item]) -> None:
        await in_thread(self._box.delete, gone)


class OfficeBox:
    """`move` gives the forwarding record to leave at an office, and `published` takes the one that it had."""

    def __init__(
        self,
        client: OfficeClient,
        key: SigningKey,
        record: KeyRecord,
        hybrid: Callable[[], HybridKey | None],
        move: Callable[[str], bytes | None],
        published: Callable[[str, bytes | None], Awaitable[None]],
        predecessor: bytes | None,
        domain: str,
        token: str | None,
    ) -> None:
        self._client, self.place, self._key, self._published = client, domain, key, published
        self._registration: Callable[[], requests.Publish] = lambda: requests.Publish(
            record.signed, token, move(domain), hybrid(), predecessor
        )
        self._sent: requests.Publish | None = None
        self._state = b""
        self._revoked: str | None = None

    @property
    def outdated(self) -> bool:
        return self._sent != self._registration()

    async def publish(self) -> None:
        request, reply = self._registration(), cast(type[bytes | None], bytes | None)
        await self._published(
            self.place, await self._client.ask(self.place, requests.PUBLISH, request, reply)
        )
        self._sent = request

    async def items(self, wait: float) -> list[Item]:
        page = await self._page(
            requests.List("", self._state, min(wait, requests.LONGEST_WAIT), self._revoked)
        )
        state, names = page.state, list(page.names)
        for _ in range(_MOST_PAGES):
            if not (page.more and page.names):
                break
            page = await self._page(requests.List(page.names[-1], revoked=self._revoked))
            names += page.names
        self._state = state
        return items(dict.fromkeys(names))

    async def _page(self, request: requests.List) -> requests.Listing:
        return await self._client.ask(
            self.place, requests.LIST, request, requests.Listing, key=self._key, seconds=request.wait + 20
        )

    async def fetch(self, item: Item, into: IO[bytes]) -> None:
        request, limit = (
            msgspec.msgpack.encode(requests.Fetch(item.name, self._revoked)),
            min(item.size, MAX_ENVELOPE),
        )
        await self._client.post(self.place, requests.FETCH, request, key=self._key, limit=limit, into=into)
        check_whole(item, into)

    async def delete(self, gone: Sequence[Item]) -> None:
        for at in range(0, len(gone), requests.MAX_LISTED):
            request = requests.Delete(
                [item.name for item in gone[at : at + requests.MAX_LISTED]], self._revoked
            )
            await self._client.post(
                self.place, requests.DELETE, msgspec.msgpack.encode(request), key=self._key
            )


class RetiredBox(OfficeBox):
    """Of a key that has been replaced. What it publishes is the revocation.

    An office then opens the box to the `successor` alone. One of the first release still wants the old key.
    """

    def __init__(
        self,
        reactor: Reactor,
        client: OfficeClient,
        key: SigningKey,
        successor: SigningKey,
        revocation: KeyRecord,
        predecessor: bytes | None,
        domain: str,
    ) -> None:
        super().__init__(
            client,
            key,
            revocation,
            lambda: None,
            lambda _: None,
            lambda *_: succeed(None),
            predecessor,
            domain,
            None,
        )
        self._reactor, self._own, self._successor, self._box = reactor, key, successor, revocation.box
        self.preempted = False  # Somebody else has revoked the key here.
        self._absent = False

    async def publish(self) -> None:
        self._key, self._revoked, self._absent = self._own, None, False
        try:
            await super().publish()
        except Forbidden:
            self._absent = True  # The key was never a user here. Each look asks again.
        except (Invalid, NotFound):
            self.preempted, self._sent = True, self._registration()

    async def items(self, wait: float) -> list[Item]:
        try:
            if not self._absent:
                return await super().items(wait)
        except LoginFailed:
            if self._revoked:
                raise
            self._key, self._revoked = self._successor, self._box
            return await self.items(wait)
        except Forbidden:
            self._sent = None  # A rival has the box, or the office has lost the revocation.
        await deferLater(self._reactor, min(wait, _ASK_AGAIN))
        return []
