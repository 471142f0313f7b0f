"""Starting invitations, and seeing them through while the account is open."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from msgspec.structs import replace
from twisted.internet.defer import Deferred

from delivery.contacts import cards
from delivery.invitations import bymail, codes, exchange
from delivery.invitations.bymail import MailLine, Offers
from delivery.invitations.channel import Line, Over, recent_days
from delivery.invitations.codes import Code
from delivery.invitations.exchange import Met, Post, Side, Spoiled, Taken
from delivery.invitations.pending import INVITATIONS, ByMail, Invitation, establish
from delivery.names.own import Home
from delivery.state.mailboxes import mailbox_of
from delivery.state.notes import Note
from delivery.transport.client import OfficeClient
from delivery.transport.tasks import Signal, Tasks, retry_delay
from delivery.wire.addresses import LOCAL
from delivery.wire.channels import DAY, MAX_WAIT, REMEMBERED_DAYS, Channel, Day
from delivery.wire.envelope import About
from delivery.wire.records import KeyRecord
from storage.account import Account, Change, Reader, Writer
from storage.errors import AlreadyExists, HashpostError, Invalid, Locked, NotFound, Unavailable

__all__ = ["MAX_PENDING", "Invitations", "Over"]

_MOMENT = 10  # Seconds.
MAX_PENDING = 50  # Each holds a connection open.

_USED = "the code has been used already, or was withdrawn"
_EXPIRED = "the code has expired; a code lasts 24 hours"


class Invitations:
    def __init__(
        self,
        account: Account,
        client: OfficeClient,
        offices: Home,
        mailbox: Callable[[], str | None],
        offer: Callable[[Reader, bool], About],
        tasks: Tasks,
    ) -> None:
        self._account, self._client, self._offices = account, client, offices
        self._mailbox, self._offer, self._tasks = mailbox, offer, tasks
        self._watched: dict[str, Deferred[Any]] = {}
        self._starting: set[str] = set()  # Their failures go to the command, and not into a note.
        self._progress, self._offers = Signal(account.reactor), Offers(account)
        self._opened = account.reactor.seconds()
        account.watch(self._changed)
        self._watch_all()

    def pending(self) -> dict[str, Invitation]:
        return {name: each for name, each in self._account.peek(INVITATIONS.all).items() if not each.lapsed}

    def _get(self, channel: str) -> Invitation | None:
        return self._account.peek(lambda reader: INVITATIONS.get(reader, channel))

    async def _amend(
        self, channel: str, change: Callable[[Invitation], Invitation | None], note: Note | None = None
    ) -> None:
        def amend(writer: Writer) -> None:
            if invitation := INVITATIONS.get(writer, channel):
                INVITATIONS.put(writer, channel, change(invitation))
                if note and not (invitation.lapsed or invitation.met):
                    note.file(writer)

        await self._account.write(amend)

    def _line(self, invitation: Invitation) -> Line | MailLine:
        if invitation.mail:
            return self._offers.line(invitation)
        return Line(self._client, invitation.server, invitation.day, codes.channel_key(invitation.stretched))

    def _required_mailbox(self) -> str:
        if mailbox := self._mailbox():
            return mailbox
        raise Invalid("a contact needs a post office to write to you at; set `home`, or use --by-mail")

    def _side(self, invitation: Invitation) -> Side:
        mailbox = (self._mailbox() or LOCAL) if invitation.mail else self._required_mailbox()
        about = self._account.peek(lambda reader: self._offer(reader, invitation.mail is not None))
        identity, record = self._account.keys.identity, KeyRecord.of(self._account.keys).signed
        return Side(invitation.stretched, invitation.seed, identity, record, mailbox, invitation.made, about)

    # Commands

    async def invite(self, name: str, code: Code, server: str, shared: bool) -> str:
        """Open a channel, and return its name. If the code is `shared`, the other may have done so first."""
        try:
            return await self._begin(name, code, server, may_open=True, may_join=shared)
        except NotFound:  # Midnight came between the salt and the offer.
            return await self._begin(name, code, server, may_open=True, may_join=shared)

    async def accept(self, name: str, code: Code, server: str) -> str:
        return await self._begin(name, code, server, may_open=False, may_join=True)

    async def by_mail(self, name: str, code: Code, mail: ByMail, may_open: bool, may_join: bool) -> bool:
        """Invite or accept through two mailboxes. False if it waits for the other's offer to come."""
        await self._check_ready(name, by_mail=True)
        now, mail = int(self._account.reactor.seconds()), replace(mail, code=code.secret)
        new = Invitation(name, mail.theirs, 0, b"", os.urandom(32), now, mail=mail)
        if joined := may_join and await self._offers.joined(new):
            new = joined
        elif may_open:
            new = await self._offers.opening(new, code, shared=may_join)
            # Before any other device knows of the invitation, and could make an offer of its own.
            offer = exchange.step(self._side(new), [])
            assert isinstance(offer, Post)
            await self._line(new).append(offer.number, offer.message)
        elif self._offers.misfit(new):
            raise Over(
                f"the code is wrong: it does not fit the invitation that has come from {mail.theirs}. "
                "If they have made another since, try again in a few minutes"
            )
        if new.stretched:
            await self._amend(bymail.awaiting(name), lambda _: None)
            await self._start(new, may_open)
        else:
            await self._account.write(lambda writer: INVITATIONS.put(writer, bymail.awaiting(name), new))
        return bool(new.stretched)

    async def under_way(self, address: str) -> str | None:
        """The pet name in an invitation by mail to that address. Its answer may be coming in right now."""
        clock = self._account.reactor.seconds
        deadline = max(clock() + 1, self._opened + _MOMENT)
        while True:
            waiting = (each for each in self.pending().values() if each.mail and not each.met)
            found = next(
                (each.name for each in waiting if mailbox_of(each.server) == mailbox_of(address)), None
            )
            if found is None or clock() >= deadline:
                return found
            await self._progress.wait(deadline - clock())

    async def _begin(self, name: str, code: Code, server: str, may_open: bool, may_join: bool) -> str:
        await self._check_ready(name)
        days = await recent_days(self._client, server, self._account.reactor.seconds())
        if may_open:  # Only today's and yesterday's channels can be live.
            days = [day for day in days if days[0].number - day.number <= int(may_join)]
        tried: list[tuple[Invitation, Channel]] = []
        for day in days:
            invitation = await self._stretch(name, code, server, day)
            channel = await self._line(invitation).read()
            if channel.state == "open":
                return await self._start(invitation, may_open)
            tried.append((invitation, channel))
            if channel.state == "destroyed" or (channel.state == "expired" and not may_open):
                raise Over(_USED if channel.state == "destroyed" else _EXPIRED)
        if not may_open:
            raise Over(
                f"the code is wrong, or expired days ago: {server} has no such invitation. "
                "With a phrase, one of you must run `hashpost invite --phrase` first"
            )
        channel_name = self._line(tried[0][0]).name
        try:
            return await self._start(tried[0][0], may_open)
        except Unavailable:
            if not may_join:  # Nobody will ever be shown this code.
                await self._amend(channel_name, lambda _: None)
            raise

    async def _check_ready(self, name: str, by_mail: bool = False) -> None:
        if len(self.pending()) >= MAX_PENDING:
            raise Invalid(f"at most {MAX_PENDING} invitations can be open at once")
        if any(card.name == name and card.paired for card in await self._account.read(cards.listed)):
            raise AlreadyExists(
                f"{name} is a contact already; choose another name, or remove that contact first"
            )
        if by_mail and self._account.peek(lambda reader: reader.level()) < 2:
            raise Invalid(
                "another device of this account has an earlier Hashpost, and would write to the contact in "
                f"clear; upgrade it and log in there, or see `hashpost device list {self._account.name}`"
            )
        if not by_mail and self._required_mailbox() == self._offices.home:
            with suppress(Unavailable):  # An office that refuses this account is better found out now.
                await self._offices.publish()

    async def _stretch(self, name: str, code: Code, server: str, day: Day) -> Invitation:
        stretched = await codes.stretched(code, server, day)
        return Invitation(
            name, server, day.number, stretched, os.urandom(32), int(self._account.reactor.seconds())
        )

    async def _start(self, new: Invitation, may_open: bool) -> str:
        channel = self._line(new).name
        await self._account.receive()
        known = self._get(channel)
        if known and known.lapsed:
            raise Over(_USED)
        if known and known.offer and not may_open and exchange.offered(self._side(known), known.offer):
            raise Invalid("that is this account's own code; the other person has to accept it")
        self._starting.add(channel)
        try:
            invitation = replace(known, name=new.name) if known else new
            await self._account.write(lambda writer: INVITATIONS.put(writer, channel, invitation))
            await self._advance(channel)
        except (Over, Spoiled, NotFound):
            await self._amend(channel, self._lapsed)
            raise
        finally:
            self._starting.discard(channel)
            self._watch_all()
        return channel

    async def cancel(self, name: str) -> bool:
        """Withdraw the invitations under a pet name. False if there is none."""
        found = {
            channel: each for channel, each in self.pending().items() if each.name == name and not each.met
        }
        for channel, invitation in found.items():
            await self._amend(channel, lambda each: self._lapsed(replace(each, cancelled=True)))
            with suppress(Unavailable):
                await self._line(invitation).destroy()
        return bool(found)

    def _lapsed(self, invitation: Invitation) -> Invitation | None:
        answered = invitation.offer and not exchange.offered(self._side(invitation), invitation.offer)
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

    async def completion(self, name: str) -> str:
        """Wait for the invitations under a pet name, and return the contact's check phrase."""
        while any(each.name == name for each in self.pending().values()):
            await self._progress.wait(1)
        found = [card.check for card in await self._account.read(cards.listed) if card.name == name]
        if not found or not found[0]:
            raise Invalid(f"the invitation has ended without a contact called {name}; see the note in INBOX")
        return found[0]

    async def late(self, confirm: bytes) -> None:
        """Finish as B with the third message, which A repeats in mail until it hears back."""
        for channel, invitation in self._account.peek(INVITATIONS.all).items():
            if invitation.offer:
                side = self._side(invitation)
                with suppress(Spoiled):
                    peer = exchange.confirmed(side, invitation.offer, confirm)
                    await establish(self._account, channel, side, peer, None)

    # The exchange

    def _changed(self, change: Change) -> None:
        if INVITATIONS.space in change.spaces:
            self._watch_all()
            self._progress.set()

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
                news = await self._line(invitation).read(known, MAX_WAIT)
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
            cause = _EXPIRED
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
            await self._amend(channel, self._lapsed, note)
        return None

    async def _advance(self, channel: str) -> int | None:
        """Take this side's steps. Returns the number of messages to wait beyond, or None when it is over."""
        invitation = self._get(channel)
        if invitation is None or invitation.lapsed:
            return None
        line, side, offer = self._line(invitation), self._side(invitation), invitation.offer
        held = await line.read()
        if invitation.mail and invitation.mail.code and len(held.messages) < 2:
            if await self._join(channel, invitation):
                return None
            if not invitation.stretched:
                return 0
        while True:
            if held.state in ("destroyed", "expired") or (offer and not held.messages):
                raise Over(_USED if held.state == "destroyed" else _EXPIRED)
            if offer and held.messages[0] != offer:
                raise Spoiled("the rendezvous server has replaced a message")
            step = exchange.step(side, held.messages)
            if isinstance(step, Taken):
                await self._amend(channel, partial(replace, offer=None))
                raise Over(_USED)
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
        joined = await self._offers.joined(invitation)
        if joined is None:
            if not invitation.stretched and (note := self._offers.misfit(invitation)):
                await self._amend(channel, lambda each: each, note)
            return False
        name = self._line(joined).name

        def move(writer: Writer) -> None:
            if (current := INVITATIONS.get(writer, channel)) and current.seed == invitation.seed:
                INVITATIONS.put(writer, name, INVITATIONS.get(writer, name) or joined)
                INVITATIONS.put(writer, channel, None)

        await self._account.write(move)
        return True

    async def _first_offer(self, channel: str, seen: bytes) -> bytes:
        """Only one offer is answered, and another device may have done so while this one was waiting."""
        await self._account.receive()
        await self._amend(channel, lambda each: replace(each, offer=each.offer or seen))
        invitation = self._get(channel)
        if invitation is None or invitation.offer is None:
            raise Over(_USED)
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
        await self._amend(channel, lambda _: None)
