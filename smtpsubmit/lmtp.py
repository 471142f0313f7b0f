"""Ordinary mail from fetchmail or an MTA (RFC 2033). There is no AUTH, so it listens on loopback only."""

import logging

from twisted.internet.defer import CancelledError

from delivery.transport.intake import Arrival, Intake
from delivery.transport.stream import Closed, Stream, StreamServer
from smtpsubmit import syntax
from smtpsubmit.replies import Refused, reply, reply_to
from smtpsubmit.session import BUSY, MAX_CONNECTIONS, Session
from storage.keys import PublicKeys
from storage.reactor import Reactor

log = logging.getLogger(__name__)


class LmtpFactory(StreamServer):
    def __init__(self, reactor: Reactor, intake: Intake) -> None:
        super().__init__(reactor, MAX_CONNECTIONS, BUSY)
        self._intake = intake

    async def serve(self, stream: Stream) -> None:
        await LmtpSession(stream, self._intake).run()


class LmtpSession(Session[tuple[PublicKeys, str]]):
    protocol = "LMTP"

    def __init__(self, stream: Stream, intake: Intake) -> None:
        super().__init__(stream)
        self._intake = intake
        self.commands["LHLO"] = self._lhlo

    async def _lhlo(self, name: str) -> bytes:
        return self.hello(name)

    async def read_line(self) -> bytes:
        return syntax.with_sound_path(await super().read_line())

    def refusal(self, error: Exception) -> bytes:
        # A browser can be made to open with HTTP of any method, or TLS, and go on with a page's own bytes.
        if not self.greeted and isinstance(error, Refused) and error.code.startswith("500"):
            error = Refused(error.code, "this is LMTP, which starts with LHLO", fatal=True)
        return super().refusal(error)

    def check_sender(self, address: str) -> None:
        """Anyone may write, and is believed in nothing."""

    async def find(self, address: str) -> tuple[PublicKeys, str]:
        return await self._intake.find(address), address

    async def take_message(self) -> bytes:
        """RFC 2033, 4.2: one reply for each recipient."""
        arrival = Arrival(self._intake)
        try:
            await arrival.write(f"Return-Path: <{self.sender}>\r\n".encode())  # RFC 5321, 4.4
            try:
                await self.read_message(arrival.write)
                await arrival.finish()
            except (Closed, CancelledError):
                raise
            except Exception as error:
                return self.refusal(error) * len(self.recipients)
            for recipient in self.recipients:
                await self.send(await _delivered(arrival, *recipient))
            return b""
        finally:
            arrival.discard()


async def _delivered(arrival: Arrival, recipient: PublicKeys, address: str) -> bytes:
    try:
        await arrival.deliver(recipient, address)
    except CancelledError:
        raise
    except Exception as error:
        return reply_to(error)
    log.info("sealed a message that came by LMTP")
    return reply("250 2.0.0", "sealed and stored")
