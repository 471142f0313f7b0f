"""Mailing envelopes, and the messages of invitations, through the account's providers.

A carrier may be sent twice, since its recipient ignores a repetition. So nothing here is careful about that.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import IO, TypeVar

import msgspec
from msgspec.structs import replace
from twisted.internet.defer import Deferred, DeferredLock

from delivery.invitations.bymail import LETTERS, LIFETIME, Letter
from delivery.ordinary import smarthost
from delivery.ordinary.carriers import format, sent
from delivery.ordinary.carriers.format import LARGEST, SMALLEST, Part
from delivery.ordinary.carriers.sent import Sent
from delivery.ordinary.providers.connection import Connection, apart
from delivery.ordinary.providers.records import CREDENTIALS, INBOX, PROVIDERS, Provider
from delivery.ordinary.providers.service import Providers
from delivery.ordinary.servers import Secret
from delivery.ordinary.smarthost import Outcome, Session
from delivery.state.mailboxes import ROUTES
from delivery.state.reports import ReturnNote
from delivery.transport.scratch import size_of
from delivery.transport.tasks import Signal, Tasks, retry_delay, survivable
from delivery.wire.addresses import box_of
from delivery.wire.errors import Forbidden
from delivery.wire.requests import Refusal, Slip
from storage.account import Account, Change, Writer
from storage.errors import (
    HashpostError,
    Invalid,
    Locked,
    LoginFailed,
    NotFound,
    Problem,
    TooLarge,
    Unavailable,
)
from storage.leases import within

T = TypeVar("T")
log = logging.getLogger(__name__)

_LAST_WORD = 10
_AFTER_REFUSAL = 900  # Quicker tries get an account barred.
_SWEEP_AFTER = (3, 120)  # Seconds. A provider files its copy of sent mail in its own time.


class _Split(msgspec.Struct):
    """How far an envelope has got. A provider may take only so many messages at a time."""

    digest: bytes
    limit: int
    done: int = 0


class Sending:
    """`hurry` has what waits tried again."""

    def __init__(self, account: Account, providers: Providers, hurry: Callable[[], None]) -> None:
        self._account, self._providers, self._hurry = account, providers, hurry
        self._now = account.reactor.seconds
        self._splits: dict[str, _Split] = {}
        self._refused: dict[str, tuple[float, LoginFailed, Problem]] = {}
        self._trouble: HashpostError | None = None  # With the letters.
        self._tasks, self._turn = Tasks(), DeferredLock()
        self._letters, self._left = Signal(account.reactor), Signal(account.reactor)

    def start(self) -> None:
        self._account.watch(self._changed)
        self._tasks.start(self._mail_letters())
        self._tasks.start(self._sweep())

    async def stop(self) -> None:
        """A command that has taken an invitation's step without a daemon must not leave it unsent."""
        if not self._trouble and any(letter.unsent for letter in self._account.peek(LETTERS.all).values()):
            await within(self._account.reactor, _LAST_WORD, Deferred.fromCoroutine(self.mail_letters()))
        await self._tasks.stop()

    def _changed(self, change: Change) -> None:
        renewed = CREDENTIALS.space in change.spaces and self._providers.has_new_login()
        if logins := renewed or PROVIDERS.space in change.spaces:
            self._refused.clear()
            self._hurry()
        if logins or LETTERS.space in change.spaces:
            self._letters.set()

    # Envelopes

    async def carry(self, slip: Slip, envelope: IO[bytes]) -> None:
        """One attempt. Once it has begun it needs no key, and goes on although the account locks."""
        try:
            await self._carry(slip, envelope)
        except Locked:
            raise Unavailable("it waits for the next login") from None

    async def _carry(self, slip: Slip, envelope: IO[bytes]) -> None:
        routes = self._account.peek(ROUTES.all).items()
        contact, route = next(((key, one) for key, one in routes if box_of(key) == slip.box), ("", None))
        if route is None:
            raise Unavailable("this device does not know the contact's ordinary address yet")
        name, size = sent.name_for(self._account.keys, slip.id), size_of(envelope)
        split = self._splits.pop(slip.id, None)
        if split is None or split.digest != slip.digest:
            split = _Split(slip.digest, route.limit or LARGEST)
        if slip.note:
            note = ReturnNote.opened(slip.note, self._account.keys)
            record = Sent(self._now(), note, contact, min(size * 78 // 57, split.limit))
            await self._account.write(lambda writer: sent.remember(writer, name, record))

        def pour(session: Session, sender: str) -> Outcome:
            split.limit = min(split.limit, session.limit or LARGEST)
            while split.done < size:
                envelope.seek(split.done)
                part = Part(split.digest, size, split.done, envelope.read(format.room(split.limit)))
                carrier = format.written(part, sender, route.theirs, name, self._now())
                if outcome := session.send([route.theirs], [carrier], size=len(carrier))[route.theirs]:
                    if (
                        isinstance(outcome, Refusal)
                        and outcome.status in format.TOO_LARGE
                        and len(carrier) > SMALLEST
                    ):
                        split.limit = len(carrier) // 2  # The server does not state its true limit.
                        return outcome.reason
                    return outcome
                split.done += len(part.data)
            return None

        try:
            _check(await self._session(route.own, pour))
        except (Unavailable, LoginFailed):
            self._splits[slip.id] = split
            raise

    # Invitations

    async def _mail_letters(self) -> None:
        failing_since = 0.0
        while True:
            try:
                await self.mail_letters()
                failing_since = 0
            except Exception as error:
                log.info("an invitation's mail waits (%s)", type(survivable(error)).__name__)
                failing_since = failing_since or self._now()
            pause = retry_delay(self._now() - failing_since, _AFTER_REFUSAL) if failing_since else LIFETIME
            await self._letters.wait(pause)

    async def mail_letters(self) -> None:
        """Raises if one has to wait. A refusal is noted in the letter."""
        async with self._turn:
            trouble = None
            for key, letter in self._account.peek(LETTERS.all).items():
                try:
                    if letter.unsent:
                        await self._mail(key, letter)
                except (Unavailable, LoginFailed) as error:
                    trouble = error
            self._trouble = trouble
            if trouble:
                raise trouble

    async def _mail(self, key: str, letter: Letter) -> None:
        name, refusal = sent.name_for(self._account.keys, key), ""

        def send(session: Session, sender: str) -> Outcome:
            carrier = format.written(letter.posting, sender, letter.theirs, name, self._now())
            return session.send([letter.theirs], [carrier], size=len(carrier))[letter.theirs]

        def note(writer: Writer) -> None:
            if current := LETTERS.get(writer, key):
                LETTERS.put(writer, key, replace(current, unsent=False, refusal=current.refusal or refusal))

        if self._now() < letter.time + LIFETIME:
            await self._account.write(
                lambda writer: sent.remember(writer, name, Sent(self._now(), letter=key))
            )
            try:
                _check(await self._session(letter.own, send))
            except (Invalid, NotFound) as error:
                refusal = str(error)
        await self._account.write(note)

    # Providers

    async def _session(self, own: str, work: Callable[[Session, str], T]) -> T:
        """With `own`'s provider or, if that is gone, another: nobody goes by a carrier's From:."""
        provider = self._providers.having(own) or next(iter(self._providers.listed()), None)
        if provider is None:
            remedy = f"hashpost provider add {self._account.name} {own}"
            raise Unavailable(f"it goes by mail, and the account has no provider; run `{remedy}`")
        if (refused := self._refused.get(provider.key)) and self._now() < refused[0]:
            raise refused[1]
        sender = own if provider.has(own) else provider.address

        def converse(provider: Provider, secret: Secret) -> T:
            with smarthost.session(provider.smtp, provider.login(sender, secret)) as session:
                return work(session, sender)

        logins = self._providers.logins
        try:
            result = await logins.using(
                provider, lambda secret: apart(self._account.reactor, converse, provider, secret)
            )
        except LoginFailed as error:
            text = f"Sealed mail cannot leave through {provider.address}: {str(error).rstrip('.')}."
            problem = Problem(text, f"To give a new login, {logins.remedy(provider)}.")
            self._refused[provider.key] = self._now() + _AFTER_REFUSAL, error, problem
            raise
        self._refused.pop(provider.key, None)
        self._left.set()
        return result

    async def _sweep(self) -> None:
        """Some providers keep a copy of all that is sent through them. A carrier's serves nobody."""
        keys, retired = self._account.keys, self._account.retired

        def delete(connection: Connection) -> None:
            found = connection.describe(connection.with_subject(format.SUBJECT)).values()
            if own := [
                one.uid
                for one in found
                if any(sent.is_own(keys, name, *retired) for name in format.names_in(one.head))
            ]:
                connection.delete(own)

        pauses = [_SWEEP_AFTER[0]]
        while True:
            if await self._left.wait(pauses[0] if pauses else LIFETIME):
                pauses = list(_SWEEP_AFTER)
                continue
            del pauses[:1]
            with suppress(HashpostError):
                if self._account.peek(
                    lambda reader: reader.records(ROUTES.space) or reader.records(LETTERS.space)
                ):
                    for (_, role), watcher in self._providers.fetching.watchers.items():
                        if role == INBOX:
                            watcher.sweep(delete)

    def problems(self) -> list[Problem]:
        found = [problem for _, _, problem in self._refused.values()]
        if self._trouble and not found:
            text = f"An invitation's mail has not left: {str(self._trouble).rstrip('.')}."
            found.append(Problem(text, "Hashpost keeps trying."))
        return found


def _check(outcome: Outcome) -> None:
    """Raise what the queue knows how to treat."""
    if isinstance(outcome, str):
        raise Unavailable(outcome)
    if outcome:
        kind = NotFound if outcome.status.startswith("5.1.") else Forbidden
        raise (TooLarge if outcome.status in format.TOO_LARGE else kind)(outcome.reason)
