"""One SMTP conversation with the relay or a provider. It blocks."""

import base64
import ipaddress
import re
import selectors
import smtplib
import ssl
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress

import msgspec

from delivery.ordinary.servers import Secret, Server
from delivery.settings import RelaySettings
from delivery.wire.addresses import checked_domain
from delivery.wire.errors import one_line
from delivery.wire.requests import Refusal
from storage import trust
from storage.backends.remote import is_loopback
from storage.errors import Invalid, Unavailable

TOO_LARGE = "5.3.4"

_SECONDS = 60
_SECONDS_AFTER_DATA = 600  # RFC 5321, 4.5.3.2.6: giving up early here makes duplicates.
_PIECE = 16 << 10
_STATUS = re.compile(rb"5\.[0-9]{1,3}\.[0-9]{1,3}(?= )")
_TOO_MANY = re.compile(rb"5\.5\.3 |too many|maximum.{0,20}recipients|recipients? limit", re.IGNORECASE)
_AUTH_REQUIRED, _OVER_A_LIMIT = 530, 552

# For one recipient: delivered, refused for good, or why not yet.
Outcome = None | Refusal | str


class Login(msgspec.Struct, frozen=True):
    sender: str
    username: str
    password: str | None
    bearer: bool = False  # Whether `password` is an OAuth access token.

    def __repr__(self) -> str:
        return "Login(...)"


def check(settings: RelaySettings | Server, login: Login) -> None:
    """Raises unless the server can be reached, and takes the password."""
    with session(settings, login):
        pass


def send(
    settings: RelaySettings | Server,
    login: Login,
    recipients: Sequence[str],
    message: Iterable[bytes],
    utf8_header: bool,
    size: int = 0,
) -> dict[str, Outcome]:
    """Raises if the message was not taken for a reason that may pass."""
    with session(settings, login) as opened:
        return opened.send(recipients, message, utf8_header, size)


class Session:
    """`limit` is the size of the largest message that the server takes, or 0 if it does not say."""

    def __init__(self, smtp: smtplib.SMTP, host: str, sender: str) -> None:
        self._smtp, self._host, self._sender = smtp, host, sender
        stated = re.fullmatch(r"[0-9]{1,20}", smtp.esmtp_features.get("size", ""))
        self.limit = int(stated[0]) if stated else 0  # RFC 1870

    def send(
        self, recipients: Sequence[str], message: Iterable[bytes], utf8_header: bool = False, size: int = 0
    ) -> dict[str, Outcome]:
        """Another message may follow if this one was taken."""
        smtp, outcomes = self._smtp, dict[str, Outcome]()
        if 0 < self.limit < size:
            reason = f"the message has {size:,} bytes, and {self._host} takes {self.limit:,} at most"
            return dict.fromkeys(recipients, Refusal(TOO_LARGE, reason))
        options = ["BODY=8BITMIME"] if smtp.has_extn("8bitmime") else []
        options += [f"SIZE={size}"] if size and smtp.has_extn("size") else []
        international = [one for one in recipients if not (one + self._sender).isascii()]
        if not smtp.has_extn("smtputf8"):
            refusal = Refusal("5.6.7", f"{self._host} takes only ASCII addresses")
            outcomes = dict.fromkeys(international, refusal)
        elif international or utf8_header:
            options.append("SMTPUTF8")
            smtp.command_encoding = "utf-8"
        if not (wanted := [one for one in recipients if one not in outcomes]):
            return outcomes
        # smtplib's own `mail` and `rcpt` parse the address again, and may send another.
        if failed := self._outcome(*smtp.docmd("MAIL", " ".join([f"FROM:<{self._sender}>", *options]))):
            return outcomes | dict.fromkeys(wanted, failed)
        outcomes |= self._name(wanted)
        if accepted := [one for one in wanted if outcomes[one] is None]:
            outcomes |= dict.fromkeys(accepted, self._data(message))
        return outcomes

    def _name(self, recipients: list[str]) -> dict[str, Outcome]:
        """A server that has had enough recipients may say so with 552 (RFC 5321, 4.5.3.1.10)."""
        outcomes: dict[str, Outcome] = {}
        for at, recipient in enumerate(recipients):
            code, text = self._smtp.docmd("RCPT", f"TO:<{recipient}>")
            too_many = code in (452, _OVER_A_LIMIT) and _TOO_MANY.search(text)
            if too_many and None in outcomes.values():
                return outcomes | dict.fromkeys(recipients[at:], self._said(code, text))
            # If it means something else, the next try shows that, with this recipient in first place.
            unclear = code == _OVER_A_LIMIT and not _STATUS.match(text) and None in outcomes.values()
            outcomes[recipient] = self._said(code, text) if too_many or unclear else self._outcome(code, text)
        return outcomes

    def _data(self, message: Iterable[bytes]) -> Outcome:
        code, text = self._smtp.docmd("DATA")
        if code != 354:
            return self._outcome(code, text) or f"{self._host} did not ask for the message"
        connection = self._smtp.sock
        assert connection is not None
        try:
            whole = self._pour(message)
        except OSError:  # The server may have said why before it hung up.
            whole = False
        connection.settimeout(_SECONDS_AFTER_DATA if whole else 2)
        outcome = self._outcome(*self._smtp.getreply())
        if whole:
            connection.settimeout(_SECONDS)
            return outcome
        self._smtp.close()  # Whatever came next would be read as more of the message.
        return outcome or f"{self._host} answered before it had the whole message"

    def _pour(self, message: Iterable[bytes]) -> bool:
        """False if the server spoke before the end, as one does that has had enough."""
        connection = self._smtp.sock
        assert connection is not None
        with selectors.DefaultSelector() as selector:
            selector.register(connection, selectors.EVENT_READ | selectors.EVENT_WRITE)
            for block in transparent(message):
                for at in range(0, len(block), _PIECE):
                    if [events for _, events in selector.select(_SECONDS)] != [selectors.EVENT_WRITE]:
                        return False
                    connection.sendall(block[at : at + _PIECE])
        return True

    def _said(self, code: int, text: bytes) -> str:
        return f"{self._host} said: {code} {_words(text)}"

    def _outcome(self, code: int, text: bytes) -> Outcome:
        if 200 <= code < 300:
            return None
        if not 500 <= code < 600 or code == _AUTH_REQUIRED:
            return self._said(code, text)
        status = _STATUS.match(text)
        usual = TOO_LARGE if code == _OVER_A_LIMIT else "5.0.0"
        return Refusal(status[0].decode() if status else usual, self._said(code, text))


def transparent(message: Iterable[bytes]) -> Iterator[bytes]:
    """A message as DATA carries it, with the final dot (RFC 5321, 4.5.2).

    A lone CR or LF becomes CRLF, since a server that reads either as a line break could otherwise be made to
    see the end of the message, and commands after it.
    """
    after_cr, line_start = False, True
    for block in filter(None, message):
        text = block.removeprefix(b"\n") if after_cr else block
        after_cr = block.endswith(b"\r")
        if text := text.replace(b"\r\n", b"\n").replace(b"\r", b"\n"):
            dot = b"." if line_start and text.startswith(b".") else b""
            line_start = text.endswith(b"\n")
            yield dot + text.replace(b"\n.", b"\n..").replace(b"\n", b"\r\n")
    yield b".\r\n" if line_start else b"\r\n.\r\n"


def _words(text: bytes | str) -> str:
    return one_line(text.decode(errors="replace") if isinstance(text, bytes) else text)


@contextmanager
def session(settings: RelaySettings | Server, login: Login) -> Iterator[Session]:
    """Raises `LoginFailed` with the server's words and no remedy, or `Unavailable`."""
    host = settings.host
    try:
        with closing(_connect(settings, _greeting(login.sender))) as smtp:
            _secure(smtp, settings)
            local = isinstance(settings, Server) and is_loopback(host)
            if login.password is not None and (smtp.has_extn("auth") or not local):
                server = Server(host, settings.port, True, login.username)
                _authenticate(smtp, server, Secret(login.password, login.bearer))
            yield Session(smtp, host, login.sender)
            with suppress(OSError):
                if smtp.sock:
                    smtp.sock.settimeout(2)
                smtp.quit()
    except ssl.SSLCertVerificationError as error:
        raise Unavailable(f"the certificate of {host} is not trusted: {error.verify_message}") from None
    except smtplib.SMTPResponseException as error:
        raise Unavailable(f"{host} turned us away: {error.smtp_code} {_words(error.smtp_error)}") from None
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or "the connection failed"
        raise Unavailable(f"cannot talk to {host}: {cause}") from None


def _greeting(sender: str) -> str:
    """The sender's domain. The name ends up in a Received field, so it is not this machine's."""
    with suppress(Invalid):
        domain = checked_domain(sender.rpartition("@")[2])
        with suppress(ValueError):
            return f"[{ipaddress.IPv4Address(domain)}]"
        return domain
    return "mail.invalid"


def _is_implicit(settings: RelaySettings | Server) -> bool:
    if isinstance(settings, Server):
        return settings.tls
    return settings.tls == "implicit" or (settings.tls is None and settings.port == 465)


def _context(settings: RelaySettings | Server) -> ssl.SSLContext:
    return settings.context() if isinstance(settings, Server) else trust.context(settings.ca_file)


def _connect(settings: RelaySettings | Server, name: str) -> smtplib.SMTP:
    if _is_implicit(settings):
        return smtplib.SMTP_SSL(
            settings.host, settings.port, name, timeout=_SECONDS, context=_context(settings)
        )
    return smtplib.SMTP(settings.host, settings.port, name, _SECONDS)


def _secure(smtp: smtplib.SMTP, settings: RelaySettings | Server) -> None:
    smtp.ehlo_or_helo_if_needed()
    if _is_implicit(settings) or settings.tls == "none":
        return
    offered = smtp.has_extn("starttls")
    if isinstance(settings, Server) and is_loopback(settings.host):
        if not (offered and (settings.authorities or not smtp.has_extn("auth"))):
            return
    elif not offered:
        raise Unavailable(f"{settings.host} does not offer STARTTLS, so nothing is sent to it")
    smtp.starttls(context=_context(settings))
    smtp.ehlo_or_helo_if_needed()


def _authenticate(smtp: smtplib.SMTP, server: Server, secret: Secret) -> None:
    """smtplib's own `login` takes only ASCII."""
    offered = smtp.esmtp_features.get("auth", "").upper().split()
    mechanism = next((one for one in secret.mechanisms if one in offered), None)
    if mechanism is None:
        wanted = " nor AUTH ".join(secret.mechanisms)
        others = f", only {one_line(' '.join(offered))}" if offered else ""
        raise Unavailable(f"{server.host} offers neither AUTH {wanted}{others}")
    lines = [base64.b64encode(text.encode()).decode() for text in secret.responses(mechanism, server)]
    command = f"AUTH {mechanism}"
    if mechanism != "LOGIN" and len(lines[0]) < 480:  # RFC 4954, 4: a long token does not fit the command.
        command += f" {lines.pop(0)}"
    for line in (command, *lines):
        code, text = smtp.docmd(line)
        if code != 334:
            break
    words = f"{code} {secret.kept_out_of(text.decode(errors='replace'))}"
    if code >= 500:
        raise secret.refused(server.host, words)
    if code != 235:
        raise Unavailable(f"{server.host} cannot check the login now: {words}")
