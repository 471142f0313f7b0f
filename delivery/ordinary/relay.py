"""Ordinary mail from its acceptance until a provider or the relay has it. From: says which.

Neither can tell a repetition, so only the device that took a message sends it. That needs the message and
the password in clear, and so an open account.
"""

import logging
from collections.abc import Iterator
from contextlib import suppress

import msgspec
from twisted.internet.defer import DeferredLock
from twisted.internet.task import deferLater

from delivery.addressing.copies import Copies
from delivery.addressing.sent import redacted
from delivery.ordinary import smarthost
from delivery.ordinary.providers.records import CREDENTIALS, PROVIDERS, Provider
from delivery.ordinary.providers.service import Providers
from delivery.ordinary.servers import Server
from delivery.ordinary.smarthost import Login, Outcome
from delivery.settings import RelaySettings, is_plain_address
from delivery.state import submitted
from delivery.state.mailboxes import mailbox_of
from delivery.state.reports import DELAY, file_delay
from delivery.state.submitted import Submitted
from delivery.status import Waiting
from delivery.transport.retries import refusal_for
from delivery.transport.tasks import (
    BETWEEN_REVIEWS,
    GIVE_UP,
    PERSEVERE,
    WAKING,
    Signal,
    Tasks,
    retry_delay,
    survivable,
)
from delivery.wire.addresses import checked_domain
from delivery.wire.errors import Forbidden
from delivery.wire.requests import Refusal
from delivery.wire.versions import unversioned, versioned
from storage.account import Account, Change, Writer
from storage.errors import DiskFull, HashpostError, Invalid, Locked, LoginFailed, Problem, Unavailable
from storage.leases import within
from storage.threads import in_thread

log = logging.getLogger(__name__)

VERSION = 1
_SPACE = "relay"
_LONGEST_PAUSE = 900  # Also the pause after a refused password: quicker tries get an account barred.
_LAST_WORD, _LAST_REPLY = 3, 120


class Relay:
    def __init__(
        self,
        account: Account,
        settings: RelaySettings | None,
        device: str,
        copies: Copies,
        providers: Providers,
    ) -> None:
        self._account, self._settings, self._device, self._copies = account, settings, device, copies
        self._providers, self._reactor = providers, account.reactor
        self._tasks, self._turn, self._news = Tasks(), DeferredLock(), Signal(self._reactor)
        self._failing: dict[str, tuple[float, float, str]] = {}  # Since when, until when, and why.
        self._refused: dict[str, Problem] = {}  # For those that fail because a login does.
        self._unrecorded: dict[str, dict[str, Outcome]] = {}
        self._stopping = self._handed_over = False

    def start(self) -> None:
        self._account.watch(self._changed)
        self._tasks.start(self._run())

    async def stop(self) -> None:
        """A conversation that is cut off unrecorded would be repeated, so it ends before its dot or after."""
        await within(self._reactor, _LAST_WORD, self._turn.run(lambda: None))
        self._stopping = True
        if self._handed_over:
            await within(self._reactor, _LAST_REPLY, self._turn.run(lambda: None))
        await self._tasks.stop()

    def _changed(self, change: Change) -> None:
        # A token that the last try renewed is no reason for another.
        renewed = CREDENTIALS.space in change.spaces and self._providers.has_new_login()
        if logins := renewed or change.spaces & {_SPACE, PROVIDERS.space}:
            self._failing.clear()
        if logins or submitted.SPACE in change.spaces:
            self._news.set()

    # The ways out

    def owns(self, address: str) -> bool:
        """Whether ordinary mail can leave under this address."""
        relayed = self._at_relay()
        return bool(
            self._providers.having(address) or (relayed and mailbox_of(relayed) == mailbox_of(address))
        )

    @property
    def sender(self) -> str | None:
        """The address that stands in for the account's Hashpost addresses."""
        provider = self._usual()
        return provider.address if provider else self._at_relay()

    def _usual(self) -> Provider | None:
        """None stands for the relay."""
        with suppress(HashpostError):
            self.login()
            return None
        return next(iter(self._providers.listed()), None)

    @property
    def has_providers(self) -> bool:
        return bool(self._providers.listed())

    def check(self) -> None:
        """Raises `Forbidden` if there is no way out."""
        if not self.has_providers:
            self.login()

    async def way_out(self, header: bytes) -> tuple[Provider | None, str]:
        """The provider, or None for the relay, and the envelope's sender. Raises `Forbidden`."""
        listed = self._providers.listed()
        # The relay alone takes any From:, as it did before there were providers.
        authors = await self._copies.authors(header) if listed else []
        if unknown := [author for author in authors if not self.owns(author)]:
            remedy = f"hashpost provider set {self._account.name} {listed[0].address} --alias {unknown[0]}"
            raise Forbidden(f"the address in From: is not one of yours; if it is an alias, run `{remedy}`")
        provider = self._providers.having(authors[0]) if authors else self._usual()
        if provider is None:
            return None, self.login().sender
        return provider, authors[0] if authors and is_plain_address(authors[0]) else provider.address

    # Who we are at the relay

    def _configured(self) -> RelaySettings:
        if self._settings is None:
            raise Forbidden(
                "this is not a Hashpost address, and no relay is set for ordinary mail; "
                f"run `hashpost provider add {self._account.name} YOUR-ADDRESS`, "
                "or set `relay` and run `hashpost reload`"
            )
        return self._settings

    def login(self) -> Login:
        """Raises `Forbidden`, with what is missing."""
        settings = self._configured()
        # Filed by host, so that a changed setting never sends one relay's password to another.
        if stored := self._account.peek(lambda reader: reader.record(_SPACE, settings.host.lower())):
            return self._completed(unversioned(VERSION, stored, _Kept, "the relay login"))
        if settings.username or not settings.sender:
            raise Forbidden(f"ordinary mail needs a login: run `hashpost relay login {self._account.name}`")
        return Login(settings.sender, settings.sender, None)

    def _completed(self, kept: "_Kept") -> Login:
        settings = self._configured()
        candidates = (kept.sender, kept.username, settings.sender, settings.username)
        sender = next((one for one in candidates if one and is_plain_address(one)), None)
        if sender is None or kept.sender not in (None, sender):
            raise Forbidden("your address at the relay is unknown: set relay.sender, or give --sender")
        return Login(sender, kept.username or settings.username or sender, kept.password)

    def _at_relay(self) -> str | None:
        try:
            return self.login().sender
        except HashpostError:
            return self._settings.sender if self._settings else None

    async def log_in(self, password: str, username: str | None, sender: str | None, check: bool) -> Login:
        if self._settings is None:
            raise Invalid("no relay is set; add `relay: {host: ...}` to the settings")
        kept, host = _Kept(password, username, sender), self._settings.host.lower()
        login = self._completed(kept)
        if check:
            await in_thread(smarthost.check, self._settings, login)
        await self._account.write(lambda writer: writer.put_record(_SPACE, host, versioned(VERSION, kept)))
        return login

    def hosts(self) -> list[str]:
        """The relays whose passwords the account holds."""
        return sorted(self._account.peek(lambda reader: reader.records(_SPACE)))

    async def log_out(self) -> int:
        """Forget every relay's password. Returns how many there were."""

        def forget(writer: Writer) -> int:
            hosts = writer.records(_SPACE)
            for host in hosts:
                writer.put_record(_SPACE, host, None)
            return len(hosts)

        return await self._account.write(forget)

    # Sending

    async def _run(self) -> None:
        while True:
            await self.review()
            await deferLater(self._reactor, BETWEEN_REVIEWS)
            now = self._reactor.seconds()
            await self._news.wait(min((until - now for _, until, _ in self._failing.values()), default=3600))

    async def review(self, hurry: bool = False) -> None:
        async with self._turn:
            waiting = await self._entries()
            self._refused = {
                entry.id: self._refused[entry.id] for entry in waiting if entry.id in self._refused
            }
            self._failing = {
                entry.id: self._failing[entry.id] for entry in waiting if entry.id in self._failing
            }
            for entry in waiting:
                if self._stopping:
                    return
                if hurry or self._failing.get(entry.id, (0, 0))[1] <= self._reactor.seconds():
                    await self._attend(entry)
                    self._handed_over = False

    async def _entries(self) -> list[Submitted]:
        return [entry for entry in await self._account.read(submitted.load) if entry.relayed]

    async def _attend(self, entry: Submitted) -> None:
        now, everyone, pause = self._reactor.seconds(), [one.typed for one in entry.waiting], 0
        age, failing_for = now - entry.created, now - self._failing.get(entry.id, (now,))[0]
        outcomes: dict[str, Outcome]
        if entry.device != self._device:
            if age < 2 * GIVE_UP:
                return
            lost = Refusal("4.4.7", "the device that took this message has not reported sending it")
            outcomes = dict.fromkeys(everyone, lost)
        else:
            self._refused.pop(entry.id, None)
            try:
                outcomes = self._unrecorded.pop(entry.id, {}) or await self._send(entry)
            except Exception as raised:
                error = survivable(raised)
                pause = _LONGEST_PAUSE if isinstance(error, LoginFailed) else 0
                outcomes = dict.fromkeys(
                    everyone, None if isinstance(error, submitted.Released) else str(error)
                )
        for name, outcome in outcomes.items():
            if isinstance(outcome, str):
                outcomes[name] = refusal_for(Unavailable(outcome), age, failing_for) or outcome
        await self._record(entry, outcomes, pause)
        if age >= DELAY and failing_for >= WAKING:
            with suppress(DiskFull):
                await self._account.write(lambda writer: self._warn(writer, entry, outcomes))

    def _warn(self, writer: Writer, entry: Submitted, outcomes: dict[str, Outcome]) -> None:
        for one in entry.waiting:
            if isinstance(reason := outcomes.get(one.typed), str):
                file_delay(writer, self._account, entry.note(one), reason)

    async def _record(self, entry: Submitted, outcomes: dict[str, Outcome], pause: float) -> None:
        trouble = next((outcome for outcome in outcomes.values() if isinstance(outcome, str)), None)
        final = {
            one: result for one in entry.waiting if not isinstance(result := outcomes.get(one.typed, ""), str)
        }
        try:
            if final:
                await self._account.write(
                    lambda writer: submitted.settle(writer, self._account, entry, final)
                )
        except HashpostError as error:
            self._unrecorded[entry.id], trouble = outcomes, str(error)
        log.info("ordinary mail: %d recipient(s) settled, %d waiting", len(final), len(outcomes) - len(final))
        now = self._reactor.seconds()
        since = self._failing.pop(entry.id, (now,))[0]
        since = (
            now if None in final.values() else since
        )  # A server may take only so many recipients at a time.
        if trouble:
            until = now + (pause or retry_delay(now - since, _LONGEST_PAUSE))
            self._failing[entry.id] = since, until, trouble

    async def _send(self, entry: Submitted) -> dict[str, Outcome]:
        original, blocks = await submitted.message(self._account, entry)
        provider, sender = await self.way_out(original)
        header = await self._copies.clear(original, sender)
        size = submitted.size(self._account, entry) - len(original) + len(header)
        spelled = {one.typed: _ascii_domain(one.typed) for one in entry.waiting}
        message = self._unless_stopping(redacted(header, blocks))
        recipients = list(dict.fromkeys(spelled.values()))

        async def send(server: RelaySettings | Server, login: Login) -> dict[str, Outcome]:
            return await in_thread(
                smarthost.send, server, login, recipients, message, not header.isascii(), size
            )

        logins = self._providers.logins
        try:
            if provider:
                outcomes = await logins.using(
                    provider, lambda secret: send(provider.smtp, provider.login(sender, secret))
                )
            else:
                outcomes = await send(self._configured(), self.login())
        except LoginFailed as error:
            remedy = (
                logins.remedy(provider) if provider else f"run `hashpost relay login {self._account.name}`"
            )
            text = f"Ordinary mail from {sender} cannot be sent: {str(error).rstrip('.')}."
            self._refused[entry.id] = Problem(text, f"To give a new login, {remedy}.")
            raise
        return {typed: outcomes[address] for typed, address in spelled.items()}

    def _unless_stopping(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        """Runs in a thread. It and `stop` each set their flag before they read the other's."""
        yield from blocks
        self._handed_over = True
        if self._stopping:
            raise Locked("the account is locked")

    def problems(self) -> list[Problem]:
        found, now = [], self._reactor.seconds()
        for entry, (since, _, trouble) in self._failing.items():
            if entry in self._refused:
                found.append(self._refused[entry])
            elif now - since >= PERSEVERE:
                remedy = "Hashpost keeps trying for five days, and then files a report."
                found.append(Problem(f"Ordinary mail cannot be sent: {trouble.rstrip('.')}.", remedy))
        return list(dict.fromkeys(found))

    async def waiting(self) -> list[Waiting]:
        # Before the entries, or an attempt that ends meanwhile would blame those whom it has settled.
        found, failing = list[Waiting](), dict(self._failing)
        for entry in await self._entries():
            error = failing[entry.id][2] if entry.id in failing else None
            error = error if entry.device == self._device else "it waits on another device"
            found += [Waiting(one.typed, entry.created, error) for one in entry.waiting]
        return found


class _Kept(msgspec.Struct, frozen=True):
    """What is absent comes from the settings."""

    password: str
    username: str | None
    sender: str | None


def _ascii_domain(address: str) -> str:
    local, _, domain = address.rpartition("@")
    return address if domain.isascii() else f"{local}@{checked_domain(domain)}"
