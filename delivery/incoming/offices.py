"""The places where an account has a drop box: its store, each home it has had, and its names' offices."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO

from twisted.internet.task import deferLater

from delivery.contacts import pairs
from delivery.incoming.boxes import LocalBox, OfficeBox
from delivery.incoming.collection import Collector
from delivery.incoming.retired import RetiredBoxes
from delivery.names.held import HELD
from delivery.settings import DeliverySettings
from delivery.state import homes, keyring
from delivery.transport.client import OfficeClient
from delivery.transport.dropbox import LocalPost
from delivery.transport.tasks import Tasks
from delivery.wire.addresses import LOCAL, checked_domain, is_alt
from delivery.wire.errors import Forbidden, Removed
from delivery.wire.notices import Move
from delivery.wire.records import HybridKey, KeyRecord
from storage.account import Account, Change, Reader, Writer
from storage.errors import HashpostError, Invalid, LoginFailed, NewerFormat, Problem, Unavailable

_MOMENT, _LONGEST_MOMENT = 3, 15


class Offices:
    """`collectors` has one for each place, by domain. Nothing is collected before `start`."""

    def __init__(
        self,
        account: Account,
        settings: DeliverySettings,
        client: OfficeClient,
        local: LocalPost,
        folder: Path,
        device: str,
    ) -> None:
        self._account, self._device, self._tasks = account, device, Tasks()
        record, self.home = KeyRecord.of(account.keys), settings.home
        self.retired = RetiredBoxes(account, client, local, folder, self._tasks)
        self.hybrid, predecessor = self._offered(), self.retired.predecessor
        self._box = partial(
            OfficeBox,
            client,
            account.keys.identity,
            record,
            lambda: self.hybrid,
            self._move_for,
            self._published,
            predecessor,
        )
        self._collector = partial(Collector, account, folder)
        self._start: Callable[[Collector], None] = lambda collector: None
        self._opened = account.reactor.seconds()
        self._told = account.peek(_told_to_contacts)  # Before they are told of a move.
        self._named: set[str] = set()
        self._homes: set[str] = set()
        self.move: bytes | None = None  # The forwarding record.
        self.collectors = {LOCAL: self._collector(LocalBox(local, record, lambda: self.hybrid))}
        if self.home:
            self.collectors[self.home] = self._collector(self._box(self.home, settings.home_token))
        self._read_homes()
        account.watch(self._changed)

    def start(self, receive: Callable[[IO[bytes]], Awaitable[None]], looked: Callable[[], None]) -> None:
        self._start = lambda collector: collector.start(receive, looked)
        for collector in self.every:
            self._start(collector)

    async def stop(self) -> None:
        await self._tasks.stop()
        for collector in self.every:
            await collector.stop()

    # Which places

    @property
    def every(self) -> list[Collector]:
        """Those of the account's earlier keys too."""
        return [*self.collectors.values(), *self.retired.collectors.values()]

    @property
    def others(self) -> list[str]:
        """Those of the account's names. Unlike earlier homes, they carry its mail when home does not."""
        return sorted(self._named - {self.home})

    @property
    def earlier(self) -> list[str]:
        return sorted(self._account.peek(homes.collected) - {self.home})

    def also_collect(self, domains: set[str]) -> None:
        """Collect from these offices besides the homes, in place of those named before."""
        if self._tasks.stopped:
            return
        self._named, wanted = domains, domains | self._homes
        for domain in set(self.collectors) - wanted - {LOCAL, self.home}:
            self._tasks.start(self.collectors.pop(domain).stop())
        for domain in sorted(wanted - set(self.collectors)):
            collector = self.collectors[domain] = self._collector(self._box(domain, None))
            self._start(collector)
        for collector in self.retired.follow(set(self.collectors)):
            self._start(collector)

    def _changed(self, change: Change) -> None:
        if homes.HOMES.space in change.spaces:
            self._read_homes()
        elif not change.spaces & keyring.OFFER_SPACES:
            return
        self.hybrid = self._offered()
        for collector in list(self.collectors.values()):
            collector.republish()

    def _offered(self) -> HybridKey | None:
        return self._account.peek(lambda reader: keyring.offered(reader, self._account.keys))

    def _read_homes(self) -> None:
        self._homes, move = self._account.peek(homes.collected), self._account.peek(homes.move)
        self.move = move.signed(self._account.keys.identity) if move else None
        self.also_collect(self._named)

    def _move_for(self, domain: str) -> bytes | None:
        return self.move if domain in self._homes else None

    async def _published(self, domain: str, held: bytes | None) -> None:
        """A home counts only once it has taken the account, so a mistyped one is never announced."""
        own = None
        with suppress(Invalid, NewerFormat):
            if held and held != self.move:
                own = Move.checked(held, self._account.public.fingerprint)
        adopting = domain == self.home != self._account.peek(partial(homes.last_used, device=self._device))

        def record(writer: Writer) -> None:
            if own:
                homes.merge(writer, own)
            if adopting:
                homes.remember(writer, self._told)
                homes.adopt(writer, self._device, domain, self._account.reactor.seconds())

        if own or adopting:
            await self._account.write(record)

    async def publish(self) -> None:
        """In the store, and at home. The collectors keep trying if this fails."""
        for domain in filter(None, (LOCAL, self.home)):
            await self.collectors[domain].publish()

    async def remember(self, domain: str) -> None:
        """A home from before the account kept a list of them."""
        if is_alt(domain := checked_domain(domain)):
            raise Invalid("no post office has a domain under .alt")
        await self.publish()
        await self._account.write(lambda writer: homes.add(writer, domain))

    async def forget(self, domain: str) -> None:
        """Take what waits at an earlier home, if it answers, and then leave it for good."""
        if (domain := checked_domain(domain)) == self.home:
            raise Invalid(f"{domain} is this device's `home`; change that setting first")
        if self.home and self.home != self._account.peek(partial(homes.last_used, device=self._device)):
            await self.collectors[self.home].publish()  # Until the new home has the account, none is earlier.
        for collector in [one for one in self.every if one.box.place == domain]:
            with suppress(Unavailable, Forbidden, LoginFailed):
                await collector.collect_now()
        await self._account.write(lambda writer: homes.forget(writer, domain))

    # Collecting

    async def collect_now(self) -> None:
        errors, done = [], set[Collector]()
        while left := [one for one in self.every if one not in done]:  # One may tell of more.
            done.add(left[0])
            try:
                await left[0].collect_now()
            except HashpostError as error:
                if left[0].box.place == self.home or not isinstance(error, Removed):  # Nothing waits there.
                    errors.append(error)
        if errors:
            raise errors[0]

    @property
    def checked(self) -> float:
        """Whatever reached a drop box that answers, before this time, has been looked at."""
        return min(collector.checked for collector in self.every)

    async def first_look(self, busy_elsewhere: Callable[[], bool]) -> None:
        """Wait a moment for the mail that came while the account was locked; longer while it is coming in."""
        reactor = self._account.reactor
        while (busy := [one for one in self.every if not one.has_looked]) or busy_elsewhere():
            patience = _LONGEST_MOMENT if any(one.has_mail for one in busy) else _MOMENT
            if reactor.seconds() >= self._opened + patience:
                return
            await deferLater(reactor, 0.01)

    def problems(self) -> list[Problem]:
        name, found = self._account.name, self.retired.problems()
        for domain, collector in self.collectors.items():
            if collector.is_removed:
                text = f"The operator of {domain} has removed this account, and mail to it there is refused."
                found += [Problem(text, remedy)] if (remedy := self._after_removal(domain)) else []
                continue
            earlier = domain in self._homes and domain != self.home and domain not in self._named
            remedy = f"If that earlier home has closed for good, run `hashpost home forget {name} {domain}`."
            found += collector.problems(remedy if earlier else None)
        move, used = self._account.peek(
            lambda reader: (homes.move(reader), homes.last_used(reader, self._device))
        )
        if move and used == self.home and self.home in move.earlier:
            text = f"This device has `home: {self.home}`, but the account has moved to {move.home}."
            found.append(Problem(text, f"Set `home: {move.home}` here, and run `hashpost reload`."))
        return found

    def _after_removal(self, domain: str) -> str:
        """Empty once nothing leads there any more."""
        account = self._account.name
        steps = [f"`hashpost home forget {account} {domain}`"] if domain in {self.home, *self._homes} else []
        for name, held in self._account.peek(HELD.all).items():
            if held.route == domain:  # Only an organisation can move its member's name.
                steps.append(f"`hashpost name {'delete' if held.token else 'register'} {account} {name}`")
        back = f"No token helps. Ask them to let you back, and then run `hashpost sync {account}`."
        move = "set `home` to another post office, run `hashpost reload`, and then " * (domain == self.home)
        return f"{back} To leave, {move}run {' and '.join(steps)}." if steps else ""


def _told_to_contacts(reader: Reader) -> set[str]:
    """The first release kept no list of homes. These are the ones that it has left a trace of."""
    if homes.HOMES.all(reader):
        return set()
    rings = filter(None, (pairs.load(reader, pair) for pair in pairs.PAIRS.all(reader)))
    routes = {office for held in HELD.all(reader).values() for office in (held.route, *held.left)}
    return {key.mailbox for ring in rings for key in ring.own} - routes - {"", LOCAL}
