"""The carriers of invitations. Accounts may share a mailbox, so each deletes only its own."""

from collections.abc import Callable

import msgspec

from delivery.invitations import bymail
from delivery.invitations.pending import INVITATIONS
from delivery.ordinary.providers.watcher import Fate, Fetched
from delivery.wire.channels import Posting
from storage.account import Account, Change, Reader, Writer

_MOST_WAITING = 200  # Anyone can mail them. The oldest is left at the provider for good.


class _Waiting(msgspec.Struct, frozen=True):
    letter: str
    received: float
    settle: Callable[[Fate], None]


class Postings:
    """An offer names nobody, so it stays at the provider until a code fits it or it expires."""

    def __init__(self, account: Account) -> None:
        self._account = account
        self._waiting: list[_Waiting] = []
        account.watch(self._changed)

    async def take(self, posting: Posting, author: str, fetched: Fetched) -> Fate:
        """Raises `Invalid`."""
        now = self._account.reactor.seconds()

        def keep(writer: Writer) -> str:
            return bymail.arrived(writer, posting, author, fetched.provider.address, now)

        await self._account.receive()  # Another device may have begun the invitation.
        new = _Waiting(await self._account.write(keep), min(fetched.listed.received, now), fetched.settle)
        if self._account.peek(lambda reader: self._is_spent(reader, new)):
            return Fate.DELETE
        self._waiting.append(new)
        if len(self._waiting) > _MOST_WAITING:
            self._waiting.pop(0).settle(Fate.LEAVE)
        return Fate.WAIT

    def _is_spent(self, reader: Reader, one: _Waiting) -> bool:
        expired = one.received < self._account.reactor.seconds() - bymail.LIFETIME
        return expired or bymail.is_for_us(reader, one.letter)

    def _changed(self, change: Change) -> None:
        if INVITATIONS.space in change.spaces or bymail.LETTERS.space in change.spaces:
            self.review()

    def review(self) -> None:
        if self._waiting:
            spent = self._account.peek(
                lambda reader: [one for one in self._waiting if self._is_spent(reader, one)]
            )
            for one in spent:
                self._waiting.remove(one)
                one.settle(Fate.DELETE)
