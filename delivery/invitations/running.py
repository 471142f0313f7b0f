"""Seeing invitations through, step by step, while the account is open."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from msgspec.structs import replace
from twisted.internet.defer import Deferred

from delivery.invitations import codes, exchange
from delivery.invitations.bymail import MailLine, Offers
from delivery.invitations.channel import Line, Over
from delivery.invitations.exchange import Met, Post, Side, Spoiled, Taken
from delivery.invitations.pending import INVITATIONS, Invitation, establish
from delivery.state import rekeys
from delivery.state.notes import Note
from delivery.transport.client import OfficeClient
from delivery.transport.tasks import Signal, Tasks, retry_delay
from delivery.wire.addresses import LOCAL
from delivery.wire.channels import DAY, MAX_WAIT, REMEMBERED_DAYS
from delivery.wire.envelope import About
from delivery.wire.records import KeyRecord
from storage.account import Account, Change, Reader, Writer
from storage.errors import HashpostError, Invalid, Locked, NotFound

USED = "the code has been used already, or was withdrawn"
EXPIRED = "the code has expired; a code lasts 24 hours"


class Exchanges:
    def __init__(
        self,
        account: Account,
        client: OfficeClient,
        mailbox: Callable[[], str | None],
        offer: Callable[[Reader, bool], About],
        tasks: Tasks,
    ) -> None:
        self._account, self._client = account, client
        self._mailbox, self._offer, self._tasks = mailbox, offer, tasks
        self._watched: dict[str, Deferred[Any]] = {}
        self._starting: set[str] = set()  # Their failures go to the command, and not into a note.
        self.progress, self.offers = Signal(account.reactor), Offers(account)
        account.watch(self._changed)
        self._watch_all()

    def pending(self) -> dict[str, Invitation]:
        owner, found = rekeys.owner(self._account), self._account.peek(INVITATIONS.all).items()
        return {name: each for name, each in found if each.owner == owner and not each.lapsed}

    def _get(self, channel: str) -> Invitation | None:
        return self._account.peek(lambda reader: INVITATIONS.get(reader, channel))

    async def amend(
        self, channel: str, change: Callable[[Invitation], Invitation | None], note: Note | None = None
    ) -> None:
        def amend(writer: Writer) -> None:
            if invitation := INVITATIONS.get(writer, channel):
                INVITATIONS.put(writer, channel, change(invitation))
                if note and not (invitation.lapsed or invitation.met):
                    note.file(writer)

        await self._account.write(amend)

    def line(self, invitation: Invitation) -> Line | MailLine:
        if invitation.mail:
            return self.offers.line(invitation)
        return Line(self._client, invitation.server, invitation.day, codes.channel_key(invitation.stretched))

    def required_mailbox(self) -> str:
        if mailbox := self._mailbox():
            return mailbox
        raise Invalid("a contact needs a post office to write to you at; set `home`, or use --by-mail")

    def side(self, invitation: Invitation) -> Side:
        mailbox = (self._mailbox() or LOCAL) if invitation.mail else self.required_mailbox()
        about = self._account.peek(lambda reader: self._offer(reader, invitation.mail is not None))
        identity, record = self._account.keys.identity, KeyRecord.of(self._account.keys).signed
        return Side(invitation.stretched, invitation.seed, identity, record, mailbox, invitation.made, about)

    async def start(self, new: Invitation, may_open: bool) -> str:
        channel = self.line(new).name
        await self._account.receive()
        known = self._get(channel)
        if known and known.lapsed:
            raise Over(USED)
        if known and known.offer and not may_open and exchange.offered(self.side(known), known.offer):
            raise Invalid("that is this account's own code; the other person has to accept it")
        self._starting.add(channel)
        try:
            invitation = replace(known, name=new.name) if known else new
            await self._account.write(lambda writer: INVITATIONS.put(writer, channel, invitation))
            await self._advance(channel)
        except (Over, Spoiled, NotFound):
            await self.amend(channel, self.lapsed)
            raise
        finally:
            self._starting.discard(channel)
            self._watch_all()
        return channel

    def lapsed(self, invitation: Invitation) -> Invitation | None:
        answered = invitation.offer and not exchange.offered(self.side(invitation), invitation.offer)
        return replace(invitation, lapsed=True) if answered and not invitation.met else None

    async def catch_up(self, patience: float) -> None:
        """Take every step that needs no waiting, giving the servers `patience` seconds."""

        async def attend(channel: str) -> None:
            with suppress(HashpostError):
                await self._attend(channel)
                for joined in self.pending().keys() - known:
                    await self._attend(joined)

        steps, known = Tasks(), self.pending().keys()
        for channel in known:
            steps.start(attend(channel))
        try:
            await steps.finish(self._account.reactor, patience)
        finally:
            await steps.stop()

    async def late(self, confirm: bytes) -> None:
        """Finish as B with the third message, which A repeats in mail until it hears back."""
        for channel, invitation in self._account.peek(INVITATIONS.all).items():
            if invitation.offer:
                side = self.side(invitation)
                with suppress(Spoiled):
                    peer = exchange.confirmed(side, invitation.offer, confirm)
                    await establish(self._account, channel, side, peer, None)

    def _changed(self, change: Change) -> None:
        if INVITATIONS.space in change.spaces:
            self._watch_all()
            self.progress.set()

    def _watch_all(self) -> None:
        pending = self.pending().keys() - self._starting
        for channel in self._watched.keys() - pending:
            self._watched.pop(channel).cancel()
        for channel in pending - self._watched.keys():
            self._watched[channel] = self._tasks.start(self._watch(channel))

    async def _watch(self, channel: str) -> None:
        clock, pause = self._account.reactor.seconds, Signal(self._account.reactor)
        last_success = clock()
        while invitation := self._get(channel):
            began = clock()
            try:
                known = await self._attend(channel)
                if known is None:
                    return
                news = await self.line(invitation).read(known, MAX_WAIT)
                last_success = clock()
                if len(news.messages) <= known:  # A server that answers at once must not keep us spinning.
                    await pause.wait(began + 1 - clock())
            except Locked:
                return
            except HashpostError:
                await pause.wait(retry_delay(clock() - last_success, 300))

    async def _attend(self, channel: str) -> int | None:
        """Like `_advance`, but a final failure becomes a note."""
        try:
            return await self._advance(channel)
        except (Over, Spoiled) as error:
            cause = str(error)
        except HashpostError:
            invitation = self._get(channel)
            now = self._account.reactor.seconds()
            if invitation and (invitation.mail or now < invitation.made + REMEMBERED_DAYS * DAY):
                raise
            cause = EXPIRED
        await self._account.receive()  # The channel may be gone because another device finished.
        if invitation := self._get(channel):
            note = Note(
                self._account,
                f"failed {channel}",
                f"The invitation with {invitation.name} did not complete",
                f"{invitation.name} has not become a contact: {cause}.",
                "If they were told that it is complete, their first mail to you completes it here too. "
                "Otherwise, start again with a new code:",
                f"    hashpost invite {self._account.name} {invitation.name}"
                + (f" --by-mail {invitation.server}" if invitation.mail else ""),
            )
            await self.amend(channel, self.lapsed, note)
        return None

    async def _advance(self, channel: str) -> int | None:
        """Take this side's steps. Returns the number of messages to wait beyond, or None when it is over."""
        invitation = self._get(channel)
        if invitation is None or invitation.lapsed:
            return None
        line, side, offer = self.line(invitation), self.side(invitation), invitation.offer
        held = await line.read()
        if invitation.mail and invitation.mail.code and len(held.messages) < 2:
            if await self._join(channel, invitation):
                return None
            if not invitation.stretched:
                return 0
        while True:
            if held.state in ("destroyed", "expired") or (offer and not held.messages):
                raise Over(USED if held.state == "destroyed" else EXPIRED)
            if offer and held.messages[0] != offer:
                raise Spoiled("the rendezvous server has replaced a message")
            step = exchange.step(side, held.messages)
            if isinstance(step, Taken):
                await self.amend(channel, partial(replace, offer=None))
                raise Over(USED)
            if held.messages and not offer:
                offer = await self._first_offer(channel, held.messages[0])
                continue
            if isinstance(step, Met):
                await self._finish(channel, line, side, step, len(held.messages))
                return None
            if not isinstance(step, Post):
                return len(held.messages)
            await self._account.flush()  # Any device must be able to go on from what this one posts.
            held = await line.append(step.number, step.message)

    async def _join(self, channel: str, invitation: Invitation) -> bool:
        """Go on in the channel of the other's offer, if that has come by mail."""
        joined = await self.offers.joined(invitation)
        if joined is None:
            if not invitation.stretched and (note := self.offers.misfit(invitation)):
                await self.amend(channel, lambda each: each, note)
            return False
        name = self.line(joined).name

        def move(writer: Writer) -> None:
            if (current := INVITATIONS.get(writer, channel)) and current.seed == invitation.seed:
                INVITATIONS.put(writer, name, INVITATIONS.get(writer, name) or joined)
                INVITATIONS.put(writer, channel, None)

        await self._account.write(move)
        return True

    async def _first_offer(self, channel: str, seen: bytes) -> bytes:
        """Only one offer is answered, and another device may have done so while this one was waiting."""
        await self._account.receive()
        await self.amend(channel, lambda each: replace(each, offer=each.offer or seen))
        invitation = self._get(channel)
        if invitation is None or invitation.offer is None:
            raise Over(USED)
        return invitation.offer

    async def _finish(self, channel: str, line: Line | MailLine, side: Side, met: Met, posted: int) -> None:
        await self._account.receive()
        await establish(self._account, channel, side, met.peer, met.confirm)
        await self._account.flush()
        if (invitation := self._get(channel)) is None or not invitation.met:
            return  # Withdrawn meanwhile, or finished by another device.
        if met.confirm is None:
            await line.destroy()
        elif posted == 2:
            await line.append(3, met.confirm)
        await self.amend(channel, lambda _: None)
