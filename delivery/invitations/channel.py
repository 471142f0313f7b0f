"""One channel at a rendezvous server."""

from nacl.signing import SigningKey

from delivery.transport.client import OfficeClient
from delivery.wire import channels
from delivery.wire.channels import DAY, Channel, Command, Day
from storage.errors import AlreadyExists, Invalid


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


class Line:
    def __init__(self, client: OfficeClient, server: str, day: int, key: SigningKey) -> None:
        self._client, self._server, self._day, self._key = client, server, day, key
        self.name = bytes(key.verify_key).hex()

    async def _send(self, command: Command) -> Channel:
        request = channels.Request(command.signed(self._key))
        return await self._client.ask(
            self._server, channels.COMMAND, request, Channel, seconds=command.wait + 20
        )

    async def read(self, known: int = 0, wait: float = 0) -> Channel:
        """With `wait`, not before the channel holds something other than `known` messages."""
        return await self._send(Command("read", self._server, self._day, known, wait=wait))

    async def append(self, number: int, message: bytes) -> Channel:
        """The channel afterwards, whether this message or another took the place."""
        try:
            channel = await self._send(Command("append", self._server, self._day, number, message))
        except AlreadyExists:
            channel = await self.read()
        if channel.state in ("unknown", "open") and len(channel.messages) < number:
            raise Invalid(f"the rendezvous server {self._server} does not keep what it is given")
        return channel

    async def destroy(self) -> None:
        await self._send(Command("destroy", self._server, self._day))
