"""What a user does with invitations: making, accepting, awaiting and withdrawing them."""

import os
from collections.abc import Callable
from contextlib import suppress

from msgspec.structs import replace

from delivery.contacts import cards
from delivery.invitations import bymail, codes, exchange
from delivery.invitations.channel import Over, recent_days
from delivery.invitations.codes import Code
from delivery.invitations.exchange import Post
from delivery.invitations.pending import INVITATIONS, ByMail, Invitation
from delivery.invitations.running import EXPIRED, USED, Exchanges
from delivery.names.own import Home
from delivery.state import rekeys
from delivery.state.mailboxes import mailbox_of
from delivery.transport.client import OfficeClient
from delivery.transport.tasks import Tasks
from delivery.wire.channels import Channel, Day
from delivery.wire.envelope import About
from storage.account import Account, Reader
from storage.errors import AlreadyExists, Invalid, NotFound, Unavailable

__all__ = ["MAX_PENDING", "Invitations", "Over"]

_MOMENT = 10  # Seconds.
MAX_PENDING = 50  # Each holds a connection open.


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
        self._exchanges = Exchanges(account, client, mailbox, offer, tasks)
        self._offers, self._progress = self._exchanges.offers, self._exchanges.progress
        self._opened = account.reactor.seconds()

    def pending(self) -> dict[str, Invitation]:
        return self._exchanges.pending()

    async def catch_up(self, patience: float) -> None:
        await self._exchanges.catch_up(patience)

    async def late(self, confirm: bytes) -> None:
        await self._exchanges.late(confirm)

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
        new = Invitation(
            name, mail.theirs, 0, b"", os.urandom(32), now, mail=mail, owner=rekeys.owner(self._account)
        )
        if joined := may_join and await self._offers.joined(new):
            new = joined
        elif may_open:
            new = await self._offers.opening(new, code, shared=may_join)
            # Before any other device knows of the invitation, and could make an offer of its own.
            offer = exchange.step(self._exchanges.side(new), [])
            assert isinstance(offer, Post)
            await self._exchanges.line(new).append(offer.number, offer.message)
        elif self._offers.misfit(new):
            raise Over(
                f"the code is wrong: it does not fit the invitation that has come from {mail.theirs}. "
                "If they have made another since, try again in a few minutes"
            )
        if new.stretched:
            await self._exchanges.amend(bymail.awaiting(name), lambda _: None)
            await self._exchanges.start(new, may_open)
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
            channel = await self._exchanges.line(invitation).read()
            if channel.state == "open":
                return await self._exchanges.start(invitation, may_open)
            tried.append((invitation, channel))
            if channel.state == "destroyed" or (channel.state == "expired" and not may_open):
                raise Over(USED if channel.state == "destroyed" else EXPIRED)
        if not may_open:
            raise Over(
                f"the code is wrong, or expired days ago: {server} has no such invitation. "
                "With a phrase, one of you must run `hashpost invite --phrase` first"
            )
        channel_name = self._exchanges.line(tried[0][0]).name
        try:
            return await self._exchanges.start(tried[0][0], may_open)
        except Unavailable:
            if not may_join:  # Nobody will ever be shown this code.
                await self._exchanges.amend(channel_name, lambda _: None)
            raise

    async def _check_ready(self, name: str, by_mail: bool = False) -> None:
        if len(self.pending()) >= MAX_PENDING:
            raise Invalid(f"at most {MAX_PENDING} invitations can be open at once")
        listed = await self._account.read(cards.listed)
        if any(card.name == name and card.paired and not card.unconfirmed for card in listed):
            raise AlreadyExists(
                f"{name} is a contact already; choose another name, or remove that contact first"
            )
        if by_mail and self._account.peek(lambda reader: reader.level()) < 2:
            raise Invalid(
                "another device of this account has an earlier Hashpost, and would write to the contact in "
                f"clear; upgrade it and log in there, or see `hashpost device list {self._account.name}`"
            )
        if not by_mail and self._exchanges.required_mailbox() == self._offices.home:
            with suppress(Unavailable):  # An office that refuses this account is better found out now.
                await self._offices.publish()

    async def _stretch(self, name: str, code: Code, server: str, day: Day) -> Invitation:
        stretched = await codes.stretched(code, server, day)
        now, owner = int(self._account.reactor.seconds()), rekeys.owner(self._account)
        return Invitation(name, server, day.number, stretched, os.urandom(32), now, owner=owner)

    async def cancel(self, name: str) -> bool:
        """Withdraw the invitations under a pet name. False if there is none."""
        found = {
            channel: each for channel, each in self.pending().items() if each.name == name and not each.met
        }
        for channel, invitation in found.items():
            await self._exchanges.amend(
                channel, lambda each: self._exchanges.lapsed(replace(each, cancelled=True))
            )
            with suppress(Unavailable):
                await self._exchanges.line(invitation).destroy()
        return bool(found)

    async def completion(self, name: str) -> str:
        """Wait for the invitations under a pet name, and return the contact's check phrase."""
        while any(each.name == name for each in self.pending().values()):
            await self._progress.wait(1)
        found = [card.check for card in await self._account.read(cards.listed) if card.name == name]
        if not found or not found[0]:
            raise Invalid(f"the invitation has ended without a contact called {name}; see the note in INBOX")
        return found[0]
