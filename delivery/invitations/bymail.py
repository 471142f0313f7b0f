"""A channel that runs through two mailboxes. Its messages are records; `ordinary.carriers` moves them.

Whoever invites chooses the salt, and mails it with the offer. So the other can stretch the code only once
the offer has come, and until then the invitation waits with the code in it.
"""

import os

import msgspec
from msgspec.structs import replace
from nacl.signing import SigningKey

from delivery.invitations import codes
from delivery.invitations.channel import Over
from delivery.invitations.codes import Code
from delivery.invitations.pending import INVITATIONS, Invitation
from delivery.state.mailboxes import mailbox_of
from delivery.state.notes import Note
from delivery.state.table import Table
from delivery.transport.tasks import Signal
from delivery.wire.addresses import tag
from delivery.wire.channels import DAY, MAX_MESSAGES, Channel, MailCommand, Posting
from storage.account import Account, Change, Reader, Writer
from storage.errors import Invalid

LIFETIME = 7 * DAY
_SERVER = "mail"  # In a signed command, where a rendezvous server's domain would be.
_MOST_OFFERS = 100
_TRIED_OF_THEIRS, _TRIED_OF_OTHERS = 5, 2  # Each costs a stretching, and anybody can mail one.


class Letter(msgspec.Struct, frozen=True):
    posting: Posting
    message: bytes
    time: float
    theirs: str  # For one that came, what its From: says.
    own: str
    ours: bool = False
    unsent: bool = False
    refusal: str = ""
    used: bool = False  # On an offer: the channel is destroyed.


LETTERS: Table[Letter] = Table("invitation letters", Letter)  # By "channel.number".


def arrived(writer: Writer, posting: Posting, theirs: str, own: str, now: float) -> str:
    """Keep a message that came by mail, unless its place is taken. Returns its key, or raises `Invalid`."""
    command, signer = MailCommand.opened(posting.command)
    channel, number = signer.hex(), command.number
    if (command.action, command.server) != ("append", _SERVER) or not 1 <= number <= MAX_MESSAGES:
        raise Invalid("it is no message of an invitation")
    key = f"{channel}.{number}"
    if not LETTERS.get(writer, key) and (number == 1 or INVITATIONS.get(writer, channel)):
        LETTERS.put(writer, key, Letter(posting, command.message, now, theirs[:254], own))
        prune(writer, now)
    return key


def is_for_us(reader: Reader, key: str) -> bool:
    """Whether this account is, or was, a side of that letter's channel, and not the side that writes it."""
    channel = key.partition(".")[0]
    keys = (f"{channel}.{number}" for number in range(1, MAX_MESSAGES + 1))
    written = [one for one in keys if (letter := LETTERS.get(reader, one)) and letter.ours]
    return key not in written and bool(written or INVITATIONS.get(reader, channel))


def prune(writer: Writer, now: float) -> None:
    letters, live = LETTERS.all(writer), INVITATIONS.all(writer)
    idle = [key for key, letter in letters.items() if key.partition(".")[0] not in live and not letter.unsent]
    idle.sort(key=lambda key: letters[key].time, reverse=True)
    for place, key in enumerate(idle):
        if place >= _MOST_OFFERS or letters[key].time < now - 2 * LIFETIME:
            LETTERS.put(writer, key, None)


def refusal(reader: Reader, theirs: str, since: float) -> str:
    """Why a recent letter to that address will not arrive. Empty if none is known to have failed."""
    recent = (one for one in LETTERS.all(reader).values() if one.theirs == theirs and one.time >= since)
    return next((letter.refusal for letter in recent if letter.refusal), "")


def awaiting(name: str) -> str:
    """Where an invitation is filed that has no channel yet. A code that is typed again replaces the first."""
    return tag("awaited offer", name)


class MailLine:
    """As `channel.Line`."""

    def __init__(self, account: Account, invitation: Invitation, news: dict[str, Signal]) -> None:
        assert invitation.mail
        self._account, self._mail, self._made = account, invitation.mail, invitation.made
        self._key: SigningKey = codes.channel_key(invitation.stretched)
        self.name = bytes(self._key.verify_key).hex() if invitation.stretched else awaiting(invitation.name)
        self._news = news.setdefault(self.name, Signal(account.reactor))

    async def read(self, known: int = 0, wait: float = 0) -> Channel:
        if wait:
            await self._news.wait(wait)
        keys = [f"{self.name}.{number}" for number in range(1, MAX_MESSAGES + 1)]
        found = self._account.peek(lambda reader: [LETTERS.get(reader, key) for key in keys])
        letters = [letter for letter in found[: [*found, None].index(None)] if letter]
        if letters and letters[0].used:
            return Channel("destroyed")
        if wait:  # Whoever waits looks again, and meets the errors then.
            return Channel("open", [letter.message for letter in letters])
        if refusal := next((letter.refusal for letter in letters if letter.refusal), None):
            raise Over(f"mail to {self._mail.theirs} was not delivered: {refusal}")
        if self._account.reactor.seconds() > self._made + LIFETIME:
            raise Over(f"nothing has come from {self._mail.theirs}, and a code by mail lasts 7 days")
        return Channel("open" if letters else "unknown", [letter.message for letter in letters])

    async def append(self, number: int, message: bytes) -> Channel:
        posting = Posting(
            self._mail.salt, MailCommand("append", _SERVER, 0, number, message).signed(self._key)
        )
        now, key = self._account.reactor.seconds(), f"{self.name}.{number}"
        letter = Letter(posting, message, now, self._mail.theirs, self._mail.own, ours=True, unsent=True)
        await self._account.write(lambda writer: LETTERS.put(writer, key, LETTERS.get(writer, key) or letter))
        return await self.read()

    async def destroy(self) -> None:
        def destroy(writer: Writer) -> None:
            for key, letter in LETTERS.all(writer).items():
                if key.startswith(self.name):
                    LETTERS.put(writer, key, replace(letter, used=True, unsent=False))

        await self._account.write(destroy)


class Offers:
    """Finding the offer that a code belongs to."""

    def __init__(self, account: Account) -> None:
        self._account = account
        self._news: dict[str, Signal] = {}
        self._misfits: set[tuple[bytes, str]] = set()  # An invitation's seed, and an offer's channel.
        account.watch(self._changed)

    def _changed(self, change: Change) -> None:
        if LETTERS.space in change.spaces:
            for news in list(self._news.values()):
                news.set()

    def line(self, invitation: Invitation) -> MailLine:
        return MailLine(self._account, invitation, self._news)

    async def opening(self, invitation: Invitation, code: Code, shared: bool) -> Invitation:
        """With a channel of its own. If the code is `shared`, it is kept: the other may open one too."""
        assert invitation.mail
        mail = replace(invitation.mail, salt=os.urandom(32), code=code.secret if shared else "")
        return replace(invitation, stretched=await codes.salted(code, mail.salt), mail=mail)

    def _candidates(self, theirs: str) -> tuple[list[tuple[str, Letter]], list[tuple[str, Letter]]]:
        """The latest offers from that address, and from others: the inviter may have sent from an alias."""
        letters, since = self._account.peek(LETTERS.all), self._account.reactor.seconds() - LIFETIME
        offers = [
            (key.removesuffix(".1"), letter)
            for key, letter in sorted(letters.items(), key=lambda item: -item[1].time)
            if key.endswith(".1") and not letter.ours and letter.time > since
        ]
        own = [offer for offer in offers if mailbox_of(offer[1].theirs) == mailbox_of(theirs)]
        others = [offer for offer in offers if offer not in own and not offer[1].used]
        return own[:_TRIED_OF_THEIRS], others[:_TRIED_OF_OTHERS]

    async def joined(self, invitation: Invitation) -> Invitation | None:
        """The invitation in the channel of an offer that its code fits, if one has come."""
        mail = invitation.mail
        assert mail
        theirs, others = self._candidates(mail.theirs)
        for channel, offer in [*theirs, *others]:
            # Of two channels that were opened at once, both sides go on in the one with the lower name.
            if (invitation.seed, channel) in self._misfits or (
                invitation.stretched and channel > self.line(invitation).name
            ):
                continue
            stretched = await codes.salted(Code(mail.code), offer.posting.salt)
            if bytes(codes.channel_key(stretched).verify_key).hex() == channel:
                found = replace(mail, own=mail.own or offer.own, salt=offer.posting.salt, code="")
                seed = codes.derive(invitation.seed, "joined")  # The first has made an offer, if any.
                return replace(invitation, stretched=stretched, seed=seed, offer=None, mail=found)
            self._misfits.add((invitation.seed, channel))
        return None

    def misfit(self, invitation: Invitation) -> Note | None:
        """If an offer has come from the right address, and the code does not fit it."""
        mail = invitation.mail
        assert mail
        unused = [channel for channel, offer in self._candidates(mail.theirs)[0] if not offer.used]
        if not any((invitation.seed, channel) in self._misfits for channel in unused):
            return None
        return Note(
            self._account,
            f"misfit {awaiting(invitation.name)} {invitation.made}",
            f"The code does not fit the invitation from {invitation.name}",
            f"An invitation has come from {mail.theirs}, but not for the code that you gave. Ask for the "
            "code again, and run:",
            f"    hashpost accept {self._account.name} {invitation.name} CODE --by-mail {mail.theirs}",
        )
