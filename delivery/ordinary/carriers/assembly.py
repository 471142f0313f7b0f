"""Putting envelopes together. Their parts stay at the provider until the whole is dealt with."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import IO

from twisted.internet.defer import DeferredLock

from delivery.ordinary.carriers.format import Part
from delivery.ordinary.providers.watcher import Fate, Fetched
from delivery.state.origin import RECEIVED
from delivery.transport.scratch import digest_of, scratch_file, write_all
from delivery.wire.addresses import tag
from delivery.wire.envelope import BadEnvelope
from storage.account import Account
from storage.errors import Problem
from storage.threads import in_thread

GIVE_UP = 14 * 86400  # By then its sender has sent it again, and has been told if that failed too.
_WORRY_AFTER = 3600
_MOST_AT_ONCE = 100


class _Partial:
    def __init__(self, folder: Path, now: float) -> None:
        self.file, self.last = scratch_file(folder), now
        self.spans: set[tuple[int, int]] = set()
        self.carriers: set[Callable[[Fate], None]] = set()

    def put(self, part: Part) -> None:
        """Blocks."""
        self.file.rollover()  # type: ignore[attr-defined]  # In memory, a gap would take room.
        self.file.seek(part.start)
        write_all(self.file, part.data)
        self.spans.add((part.start, part.start + len(part.data)))

    def reaches(self, size: int) -> bool:
        end = 0
        for start, stop in sorted(self.spans):
            end = max(end, stop) if start <= end else end
        return end >= size


class Assembly:
    """`receive` deals with an envelope, or raises `BadEnvelope`."""

    def __init__(
        self, account: Account, folder: Path, receive: Callable[[IO[bytes]], Awaitable[None]]
    ) -> None:
        self._account, self._folder, self._receive = account, folder, receive
        self._partial: dict[str, _Partial] = {}
        self._turn = DeferredLock()
        self._unopened, self._cause = 0, ""
        self._crowded_out = 0

    def close(self) -> None:
        for partial in self._partial.values():
            partial.file.close()

    async def take(self, part: Part, fetched: Fetched) -> Fate:
        async with self._turn:
            if len(part.data) == part.size:
                with scratch_file(self._folder) as envelope:
                    write_all(envelope, part.data)
                    return await self._open(envelope)
            # A part that comes twice may come after the others have gone.
            token = tag("carried", part.digest.hex(), str(part.size))
            if self._is_done(token):
                return self._end(token, Fate.DELETE)
            if token not in self._partial:
                if len(self._partial) >= _MOST_AT_ONCE:  # Anyone can mail parts that lead to nothing.
                    self._end(min(self._partial, key=lambda one: self._partial[one].last), Fate.LEAVE)
                    self._crowded_out += 1
                self._partial[token] = _Partial(self._folder, 0)
            partial = self._partial[token]
            partial.last = max(partial.last, min(fetched.listed.received, self._account.reactor.seconds()))
            await in_thread(partial.put, part)
            if not (partial.reaches(part.size) and await in_thread(digest_of, partial.file) == part.digest):
                partial.carriers.add(fetched.settle)
                return Fate.WAIT
            if (fate := await self._open(partial.file)) is Fate.DELETE:
                await self._account.write(lambda writer: writer.put_record(RECEIVED, token, b""))
            return self._end(token, fate)

    def _is_done(self, token: str) -> bool:
        return self._account.peek(lambda reader: reader.record(RECEIVED, token)) is not None

    async def _open(self, envelope: IO[bytes]) -> Fate:
        try:
            await self._receive(envelope)
        except BadEnvelope as error:  # It may be for another account that has the same mailbox.
            self._unopened, self._cause = self._unopened + 1, str(error)
            return Fate.LEAVE
        return Fate.DELETE

    def _end(self, token: str, fate: Fate) -> Fate:
        if partial := self._partial.pop(token, None):
            partial.file.close()
            for settle in partial.carriers:
                settle(fate)
        return fate

    def review(self, since: float) -> None:
        """Every folder has been read to its end since that time, and since this account was opened."""
        if not self._turn.locked:
            for token, partial in list(self._partial.items()):
                if self._is_done(token) or partial.last < since - GIVE_UP:
                    self._end(token, Fate.DELETE)

    def problems(self) -> list[Problem]:
        found, now = [], self._account.reactor.seconds()
        if stalled := sum(partial.last < now - _WORRY_AFTER for partial in self._partial.values()):
            remedy = "Their senders send them again after two days. The parts are dropped after 14 days."
            found.append(Problem(f"{stalled} sealed message(s) have come by mail only in part.", remedy))
        if self._crowded_out:
            text = f"{self._crowded_out} incomplete sealed message(s) were given up, to make room for others."
            found.append(Problem(text, "Their parts stay at the provider. Their senders send them again."))
        if self._unopened:
            text = f"{self._unopened} envelope(s) in carriers do not open; the last because {self._cause}."
            found.append(Problem(text, "They stay at the provider. They may be for another account."))
        return found
