"""Logging in to somebody else's IMAP server, for `import` and for providers. It blocks."""

import imaplib
import logging
import ssl
from contextlib import suppress
from typing import Any

from imapclient import IMAPClient

from delivery.ordinary.servers import Secret, Server
from storage.backends.remote import is_loopback
from storage.errors import Invalid, Unavailable
from storage.limits import MAX_MESSAGE

TIMEOUT_SECONDS = 120
_PASSING = ("[UNAVAILABLE]", "[INUSE]", "[LIMIT]", "[SERVERBUG]")  # RFC 5530

# The library logs the whole conversation, mail included.
logging.getLogger("imapclient").setLevel(logging.CRITICAL)


def connect(server: Server, secret: Secret) -> Any:
    """An `IMAPClient` that is logged in. Raises `LoginFailed` with the server's words, or what it raises."""
    context = server.context() if server.tls else None
    client = IMAPClient(
        server.host, server.port, ssl=server.tls, ssl_context=context, timeout=TIMEOUT_SECONDS
    )
    try:
        client.normalise_times = client.folder_encode = False
        _bound(client._imap)
        _secure(client, server)
        _authenticate(client, server, secret)
    except BaseException:
        with suppress(OSError):
            client.shutdown()
        raise
    return client


def _bound(connection: Any) -> None:
    """imaplib would format all that passes for its log, and read a literal of any size."""
    connection.debug, read = 0, connection.read

    def bounded_read(size: int) -> Any:
        if size > MAX_MESSAGE:
            raise imaplib.IMAP4.abort("it sent more than it had announced")
        return read(size)

    connection.read = bounded_read


def _secure(client: Any, server: Server) -> None:
    if server.tls:
        return
    offered = client.has_capability("STARTTLS")
    if is_loopback(server.host):
        if not (offered and (server.authorities or client.has_capability("LOGINDISABLED"))):
            return
    elif not offered:
        raise Invalid(f"{server.host} offers no STARTTLS, so the password was not sent; try imaps://")
    client.starttls(server.context())


def _authenticate(client: Any, server: Server, secret: Secret) -> None:
    offered = client.capabilities()
    mechanism = next((one for one in secret.mechanisms if f"AUTH={one}".encode() in offered), None)
    if mechanism is None and secret.bearer:
        raise Invalid(f"{server.host} offers neither OAUTHBEARER nor XOAUTH2, so it takes no OAuth token")
    if mechanism is None and not ((server.user + secret.text).isascii() and server.user.isprintable()):
        raise Invalid(f"{server.host} offers no AUTH=PLAIN, which this name or password needs")
    try:
        if mechanism:
            responses = iter(secret.responses(mechanism, server))
            client._imap.authenticate(mechanism, lambda challenge: next(responses, None))
        else:
            client._imap.login(client._imap._quote(server.user), secret.text)
    except imaplib.IMAP4.abort:
        raise
    except imaplib.IMAP4.error as error:
        said = error.args[0] if error.args else ""
        words = secret.kept_out_of(said.decode(errors="replace") if isinstance(said, bytes) else str(said))
        if words.upper().startswith(_PASSING) or "too many simultaneous" in words.lower():
            raise Unavailable(f"{server.host} cannot check the login now: {words}") from None
        raise secret.refused(server.host, words) from None


def untrusted(host: str, error: ssl.SSLCertVerificationError) -> Unavailable:
    advice = "give its certificate with --ca-file if you trust it"
    return Unavailable(f"cannot verify {host} ({error.verify_message}); {advice}")
