"""Rendezvous channels (Petmail): short lists of opaque messages, named by the key that signs for them.

A channel is a partition. Its rows are the messages, each written once, and `end` once it is over. It is kept,
empty, for as long as its day is, so that a used or expired code can be told from a wrong one.
"""

import logging
import os

import msgspec

from delivery.transport.tasks import Signal
from delivery.wire import channels
from delivery.wire.channels import DAY, Channel, Command, Day
from postoffice.changelog import CHANNEL
from postoffice.mirror import Mirror
from postoffice.office import Office
from postoffice.troubles import cause_of
from postoffice.web import Call
from postoffice.writeonce import decide
from storage.errors import AlreadyExists, HashpostError, Invalid, NewerFormat, NotFound
from storage.threads import in_thread

log = logging.getLogger(__name__)

VERSION = 1
SPACE = "rendezvous"
CHANNELS_PER_HOUR = 120  # From one IP address.
_SWEEP_EVERY = 3600
_DAYS, _INDEX, _END = "days", "channels", "end"
_NUMBERS = [str(number) for number in range(1, channels.MAX_MESSAGES + 1)]


class _Message(msgspec.Struct, frozen=True):
    version: int
    time: float
    message: bytes


class Rendezvous:
    def __init__(self, office: Office) -> None:
        self._reactor, self._domain = office.reactor, office.domain
        self._backend = office.store.space(SPACE)
        self._channels = Mirror(office.changes, CHANNEL, self._rows, 2 * office.settings.limits.connections)
        self._openings = office.rate_limit(CHANNELS_PER_HOUR, 3600, "invitations")
        office.route(channels.DAYS, self._days, limit=channels.MAX_REQUEST)
        office.route(channels.COMMAND, self._command, limit=channels.MAX_REQUEST, waits=True)
        office.tasks.start(self._keep_swept())

    async def _days(self, call: Call) -> channels.Days:
        return await in_thread(self._recent_days)

    async def _command(self, call: Call) -> Channel:
        command, key = Command.opened(call.decode(channels.Request).command)
        if command.server != self._domain:
            raise Invalid("the command is meant for another rendezvous server")
        name = f"{command.day:06d}.{key.hex()}"
        if command.action == "read":

            def is_news(found: list[dict[str, bytes]]) -> bool:
                channel = self._channel(found[0])
                return channel.state != "open" or len(channel.messages) != command.number

            return self._channel((await self._channels.until([name], is_news, command.wait))[0])
        if command.action == "append" and command.number == 1:
            self._openings.take(call.client)
        await in_thread(self._append if command.action == "append" else self._destroy, name, command)
        await self._channels.changed(name)
        return await in_thread(self._read, name)

    async def _keep_swept(self) -> None:
        while True:
            try:
                await in_thread(self.sweep)
            except HashpostError as error:
                log.warning("old rendezvous channels were not removed: %s", cause_of(error))
            await Signal(self._reactor).wait(_SWEEP_EVERY)

    # All that follows blocks.

    def _today(self) -> int:
        return int(self._reactor.seconds() // DAY)

    def _recent_days(self) -> channels.Days:
        numbers = [self._today() - back for back in range(channels.REMEMBERED_DAYS)]
        keys = [f"{number:06d}" for number in numbers]
        values = self._backend.get_rows(_DAYS, keys)
        if keys[0] not in values:
            values[keys[0]] = decide(self._backend, _DAYS, keys[0], os.urandom(32))
        return channels.Days([Day(int(key), values[key]) for key in keys if key in values])

    def _rows(self, name: str) -> dict[str, bytes]:
        return self._backend.get_rows(name, [*_NUMBERS, _END])

    def _read(self, name: str) -> Channel:
        return self._channel(self._rows(name))

    def _channel(self, rows: dict[str, bytes]) -> Channel:
        if _END in rows:
            return Channel("expired" if rows[_END] == b"expired" else "destroyed")
        held = []
        for number in _NUMBERS:
            if number not in rows:
                break
            held.append(msgspec.msgpack.decode(rows[number], type=_Message))
            if held[-1].version > VERSION:
                raise NewerFormat("the channel", held[-1].version)
        if not held:
            return Channel("unknown")
        if held[0].time + channels.LIFETIME <= self._reactor.seconds():
            return Channel("expired")
        return Channel("open", [each.message for each in held])

    def _append(self, name: str, command: Command) -> None:
        channel = self._read(name)
        if channel.state in ("destroyed", "expired"):
            raise AlreadyExists(f"the channel has been {channel.state}")
        if not 1 <= command.number <= channels.MAX_MESSAGES:
            raise Invalid(f"a channel holds at most {channels.MAX_MESSAGES} messages")
        if command.number != len(channel.messages) + 1:
            raise AlreadyExists(
                f"the channel holds {len(channel.messages)} messages, not {command.number - 1}"
            )
        if command.number == 1:
            # Whoever starts after midnight thus finds every channel that yesterday will ever have.
            if command.day != self._today():
                raise NotFound("that day is over")
            self._backend.put_rows(_INDEX, {name: b""})
        stored = msgspec.msgpack.encode(_Message(VERSION, self._reactor.seconds(), command.message))
        if decide(self._backend, name, str(command.number), stored) != stored:
            raise AlreadyExists(f"another message {command.number} came first")

    def _destroy(self, name: str, command: Command) -> None:
        if self._read(name).state == "open":
            self._end(name, b"destroyed")

    def _end(self, name: str, cause: bytes) -> None:
        self._backend.put_rows(name, {_END: cause})
        self._backend.delete_rows(name, _NUMBERS)

    def sweep(self) -> None:
        oldest = f"{self._today() - channels.REMEMBERED_DAYS + 1:06d}"
        for name in self._backend.list_rows(_INDEX):
            if name < oldest:
                self._backend.delete_rows(name, [*_NUMBERS, _END])
                self._backend.delete_rows(_INDEX, [name])
            elif name < f"{self._today():06d}" and self._read(name).state == "expired":
                self._end(name, b"expired")
        self._backend.delete_rows(_DAYS, [day for day in self._backend.list_rows(_DAYS) if day < oldest])
