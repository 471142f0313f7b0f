"""The factories for the daemon's listeners."""

from twisted.internet.ssl import CertificateOptions

from delivery.service import Delivery
from delivery.transport.stream import Stream, StreamServer
from smtpsubmit.lmtp import LmtpFactory
from smtpsubmit.session import BUSY, MAX_CONNECTIONS
from smtpsubmit.submission import SubmissionSession
from storage.accounts import Accounts

__all__ = ["LmtpFactory", "SubmissionFactory"]


class SubmissionFactory(StreamServer):
    def __init__(
        self, accounts: Accounts, delivery: Delivery, tls: CertificateOptions | None, require_tls: bool
    ) -> None:
        super().__init__(accounts.reactor, MAX_CONNECTIONS, BUSY)
        self._accounts, self._delivery, self._tls, self._require_tls = accounts, delivery, tls, require_tls

    async def serve(self, stream: Stream) -> None:
        await SubmissionSession(stream, self._accounts, self._delivery, self._tls, self._require_tls).run()
