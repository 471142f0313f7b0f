"""One channel at a rendezvous server.

A message with a hybrid key is longer than offices of the first release take. It is cut up into a channel of
its own, an *annex*, and a pointer takes its place.
"""

import os

from msgspec.structs import replace
from nacl.signing import SigningKey

from delivery.transport.client import OfficeClient
from delivery.wire import channels
from delivery.wire.channels import DAY, MAX_MESSAGE, Channel, Command, Day
from storage.errors import AlreadyExists, Invalid, NotFound, Unavailable

_POINTER = b"\2"  # In place of a message's version. The annex's day and the seed of its key follow.
_POINTER_SIZE = 1 + 4 + 32


class Over(Invalid):
    """The invitation cannot be completed through its channel."""


async def recent_days(client: OfficeClient, server: str, now: float) -> list[Day]:
    """Today first. A server that could name any date could use one table of guesses for ever."""
    days = (await client.ask(server, channels.DAYS, None, channels.Days)).days
    today = days[0].number
    if abs(today - now // DAY) > 1 or not all(
        0 < today - day.number < channels.REMEMBERED_DAYS for day in days[1:]
    ):
        raise Invalid(f"the rendezvous server {server} and this machine disagree about the date")
    return days


class _Rows:
    """A channel as the server has it."""

    def __init__(self, client: OfficeClient, server: str, day: int, key: SigningKey) -> None:
        self._client, self._server, self._day, self._key = client, server, day, key

    async def _send(self, command: Command) -> Channel:
        request = channels.Request(command.signed(self._key))
        return await self._client.ask(
            self._server, channels.COMMAND, request, Channel, seconds=command.wait + 20
        )

    async def read(self, known: int = 0, wait: float = 0) -> Channel:
        return await self._send(Command("read", self._server, self._day, known, wait=wait))

    async def append(self, number: int, message: bytes) -> Channel:
        try:
            channel = await self._send(Command("append", self._server, self._day, number, message))
        except AlreadyExists:
            channel = await self.read()
        if channel.state in ("unknown", "open") and len(channel.messages) < number:
            raise Invalid(f"the rendezvous server {self._server} does not keep what it is given")
        return channel

    async def destroy(self) -> None:
        await self._send(Command("destroy", self._server, self._day))


class Line:
    """A channel with its long messages in place."""

    def __init__(self, client: OfficeClient, server: str, day: int, key: SigningKey) -> None:
        self._client, self._server = client, server
        self._rows, self.name = _Rows(client, server, day, key), bytes(key.verify_key).hex()
        self._long: dict[bytes, bytes] = {}  # By their pointers.

    def _annex(self, pointer: bytes) -> _Rows:
        return _Rows(self._client, self._server, int.from_bytes(pointer[1:5]), SigningKey(pointer[5:]))

    async def _whole(self, channel: Channel) -> Channel:
        for message in channel.messages:
            if message.startswith(_POINTER) and len(message) == _POINTER_SIZE and message not in self._long:
                annex = await self._annex(message).read()
                if annex.state != "open":
                    return Channel("destroyed" if annex.state == "destroyed" else "expired")
                self._long[message] = b"".join(annex.messages)
        return replace(channel, messages=[self._long.get(one, one) for one in channel.messages])

    async def read(self, known: int = 0, wait: float = 0) -> Channel:
        """With `wait`, not before the channel holds something other than `known` messages."""
        return await self._whole(await self._rows.read(known, wait))

    async def append(self, number: int, message: bytes) -> Channel:
        """The channel afterwards, whether this message or another took the place."""
        if len(message) > MAX_MESSAGE:
            message = await self._set_aside(message)
        return await self._whole(await self._rows.append(number, message))

    async def _set_aside(self, message: bytes) -> bytes:
        today = (await self._client.ask(self._server, channels.DAYS, None, channels.Days)).days[0].number
        pointer = _POINTER + today.to_bytes(4) + os.urandom(32)
        try:
            for number, at in enumerate(range(0, len(message), MAX_MESSAGE), 1):
                await self._annex(pointer).append(number, message[at : at + MAX_MESSAGE])
        except NotFound:
            raise Unavailable(f"the day has changed at the rendezvous server {self._server}") from None
        self._long[pointer] = message
        return pointer

    async def destroy(self) -> None:
        await self._rows.destroy()
        for pointer in self._long:
            await self._annex(pointer).destroy()
