"""The factory for one IMAP port."""

from twisted.internet.defer import Deferred, DeferredList
from twisted.internet.interfaces import IAddress
from twisted.internet.protocol import Factory
from twisted.internet.ssl import CertificateOptions

from imapproxy import dispatch, limits
from imapproxy.connection import Connection
from imapproxy.state.session import Ready, Session
from storage.accounts import Accounts


class ImapFactory(Factory):
    """`tls` is for STARTTLS. For implicit TLS, wrap the factory.

    A login waits for `ready`, so that a client which looks once and leaves finds the mail that was waiting.
    """

    noisy = False

    def __init__(
        self,
        accounts: Accounts,
        tls: CertificateOptions | None,
        require_tls: bool,
        ready: Ready | None = None,
    ) -> None:
        self._ready = ready
        self._accounts, self._tls, self._require_tls = accounts, tls, require_tls
        self._sessions: dict[Connection, Session] = {}

    def buildProtocol(self, addr: IAddress | None) -> Connection:
        return Connection(self._accounts.reactor, self._connected)

    def _connected(self, connection: Connection) -> None:
        session = Session(connection, self._accounts, self._tls, self._require_tls, self._ready)
        if len(self._sessions) >= limits.MAX_CONNECTIONS and not self._make_room():
            session.say("UNAVAILABLE", "Too many connections", kind="BYE")
            connection.close()
            return
        self._sessions[connection] = session
        connection.lost.addCallback(lambda _: self._sessions.pop(connection, None) and None)
        Deferred.fromCoroutine(dispatch.serve(session))

    def _make_room(self) -> bool:
        """Connections that never log in must not keep a user out, so the oldest of them gives way."""
        for connection, session in self._sessions.items():
            if not session.logged_in:
                del self._sessions[connection]
                connection.end("too many connections")
                return True
        return False

    async def shutdown(self) -> None:
        """Say BYE to every client. A write that is under way is answered first."""
        connections = list(self._sessions)
        for connection in connections:
            connection.end("Hashpost is shutting down")
        await DeferredList([connection.lost for connection in connections])
