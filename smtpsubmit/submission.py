"""A mail client's session (RFC 6409), with STARTTLS (RFC 3207) and AUTH (RFC 4954)."""

import base64
import logging

from twisted.internet.interfaces import ISSLTransport
from twisted.internet.ssl import CertificateOptions

from delivery.courier import Courier
from delivery.outgoing.recipients import Recipient
from delivery.service import Delivery
from delivery.transport.stream import Stream
from smtpsubmit import syntax
from smtpsubmit.replies import Refused, reply
from smtpsubmit.session import Session
from storage.accounts import Accounts, Lease
from storage.errors import HashpostError, LoginFailed

log = logging.getLogger(__name__)

MAX_FAILED_LOGINS = 5


class SubmissionSession(Session[Recipient]):
    protocol = "ESMTP"

    def __init__(
        self,
        stream: Stream,
        accounts: Accounts,
        delivery: Delivery,
        tls: CertificateOptions | None,
        require_tls: bool,
    ) -> None:
        super().__init__(stream)
        self._accounts, self._delivery, self._tls, self._require_tls = accounts, delivery, tls, require_tls
        self._lease: Lease | None = None
        self._failed_logins = 0
        self._found: dict[str, Recipient | Exception] = {}  # For RCPT commands that have yet to be read.
        self.commands |= {
            "EHLO": self._ehlo,
            "HELO": self._helo,
            "STARTTLS": self._starttls,
            "AUTH": self._auth,
        }

    async def run(self) -> None:
        try:
            await super().run()
        finally:
            self._log_out()

    def _log_out(self) -> None:
        if self._lease:
            self._lease.release()
        self._lease = None

    @property
    def _secure(self) -> bool:
        return bool(ISSLTransport.providedBy(self.stream.transport))

    @property
    def _courier(self) -> Courier:
        if self._lease is None:
            raise Refused("530 5.7.0", "authentication required")
        if learning := self._lease.account.readiness.progress:
            raise Refused("451 4.3.2", f"this device is still learning the account ({learning}); try later")
        return self._delivery.courier(self._lease.account)

    async def _ehlo(self, name: str) -> bytes:
        upgrade = ("STARTTLS",) if self._tls and not self._secure else ()
        login = ("AUTH PLAIN LOGIN",) if self._secure or not self._require_tls else ()
        return self.hello(name, upgrade + login)

    async def _helo(self, name: str) -> bytes:
        self.hello(name)
        return reply("250", "localhost")

    async def _starttls(self, argument: str) -> bytes:
        if argument:
            raise Refused("501 5.5.4", "STARTTLS takes no argument")
        if self._secure:
            raise Refused("503 5.5.1", "TLS is already in use")
        if self._tls is None:
            raise Refused("502 5.5.1", "TLS is not available")
        # RFC 3207, 4.2: nothing that was said in clear counts from here on.
        self.input, self.greeted = syntax.Input(), False
        self.reset()
        self._log_out()
        self.stream.start_tls(self._tls, reply("220 2.0.0", "ready for TLS"))
        return b""

    async def _auth(self, argument: str) -> bytes:
        if self._require_tls and not self._secure:
            raise Refused("530 5.7.0", "use STARTTLS before a password")
        if self._lease or not self.greeted:
            raise Refused("503 5.5.1", "already authenticated" if self._lease else "greet first")
        user, password = await self._credentials(argument)
        try:
            self._lease = await self._accounts.login(user, password, early=True)
        except LoginFailed as error:
            self._failed_logins += 1
            log.info("a login from %s failed", self.stream.host)
            raise Refused("535 5.7.8", str(error), self._failed_logins >= MAX_FAILED_LOGINS) from None
        except HashpostError as error:
            raise Refused("454 4.7.0", str(error)) from None
        return reply("235 2.7.0", "authenticated")

    async def _credentials(self, argument: str) -> tuple[str, str]:
        mechanism, _, initial = argument.partition(" ")
        if mechanism.upper() not in ("PLAIN", "LOGIN"):
            raise Refused("504 5.5.4", "the mechanisms are PLAIN and LOGIN")
        plain = mechanism.upper() == "PLAIN"
        first = syntax.sasl(initial.encode()) if initial else await self._ask(b"" if plain else b"Username:")
        return syntax.plain(first) if plain else (first, await self._ask(b"Password:"))

    async def _ask(self, challenge: bytes) -> str:
        await self.send(b"334 " + base64.b64encode(challenge) + b"\r\n")
        return syntax.sasl(await self.read_line())

    def check_sender(self, address: str) -> None:
        courier = self._courier
        # Clients send read receipts with the null path, which RFC 6409, 3.2 has us accept.
        if address and not courier.owns(address):
            usual = next((one.address for one in courier.providers.listed()), courier.address)
            raise Refused("550 5.7.1", f"the sender must be one of your own addresses, such as {usual}")

    def require_sender(self) -> None:
        if self._lease is None:
            raise Refused("530 5.7.0", "authentication required")
        super().require_sender()

    async def find(self, address: str) -> Recipient:
        """Pipelined recipients are found together, so that their keys take one request."""
        if address not in self._found:
            self._found = await self._courier.recipients([address, *self.pipelined_recipients()])
        if isinstance(found := self._found.pop(address), Exception):
            raise found
        return found

    async def take_message(self) -> bytes:
        submission = self._courier.submission(self.recipients)
        try:
            await self.read_message(submission.write)
            await submission.finish()
        finally:
            submission.discard()
        log.info("accepted a message for %d recipient(s)", len(self.recipients))
        return reply("250 2.0.0", "queued")
