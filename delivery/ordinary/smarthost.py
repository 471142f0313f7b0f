"""One SMTP conversation with the relay. It blocks."""

import base64
import re
import smtplib
import ssl
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress

import msgspec

from delivery.settings import RelaySettings
from delivery.wire.errors import one_line
from delivery.wire.requests import Refusal
from storage import trust
from storage.errors import LoginFailed, Unavailable

_SECONDS = 60
_SECONDS_AFTER_DATA = 600  # RFC 5321, 4.5.3.2.6: giving up early here makes duplicates.
_STATUS = re.compile(rb"5\.[0-9]{1,3}\.[0-9]{1,3}(?= )")
_AUTH_REQUIRED = 530

# For one recipient: delivered, refused for good, or why not yet.
Outcome = None | Refusal | str


class Login(msgspec.Struct, frozen=True):
    sender: str
    username: str
    password: str | None

    def __repr__(self) -> str:
        return "Login(...)"


def check(settings: RelaySettings, login: Login) -> None:
    """Raises unless the relay can be reached, and takes the password."""
    with _session(settings, login):
        pass


def send(
    settings: RelaySettings,
    login: Login,
    recipients: Sequence[str],
    message: Iterable[bytes],
    utf8_header: bool,
) -> dict[str, Outcome]:
    """Raises if the message was not taken for a reason that may pass."""
    with _session(settings, login) as smtp:
        outcomes: dict[str, Outcome] = {}
        options = ["BODY=8BITMIME"] if smtp.has_extn("8bitmime") else []
        international = [one for one in recipients if not (one + login.sender).isascii()]
        if not smtp.has_extn("smtputf8"):
            outcomes = dict.fromkeys(international, Refusal("5.6.7", "the relay takes only ASCII addresses"))
        elif international or utf8_header:
            options.append("SMTPUTF8")
            smtp.command_encoding = "utf-8"
        if not (wanted := [one for one in recipients if one not in outcomes]):
            return outcomes
        # smtplib's own `mail` and `rcpt` parse the address again, and may send another.
        if failed := _outcome(*smtp.docmd("MAIL", " ".join([f"FROM:<{login.sender}>", *options]))):
            return outcomes | dict.fromkeys(wanted, failed)
        outcomes |= {one: _outcome(*smtp.docmd("RCPT", f"TO:<{one}>")) for one in wanted}
        if accepted := [one for one in wanted if outcomes[one] is None]:
            outcomes |= dict.fromkeys(accepted, _data(smtp, message))
        return outcomes


def _data(smtp: smtplib.SMTP, message: Iterable[bytes]) -> Outcome:
    code, text = smtp.docmd("DATA")
    if code != 354:
        return _outcome(code, text) or "the relay did not ask for the message"
    for piece in transparent(message):
        smtp.send(piece)
    assert smtp.sock is not None
    smtp.sock.settimeout(_SECONDS_AFTER_DATA)
    return _outcome(*smtp.getreply())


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


def _outcome(code: int, text: bytes) -> Outcome:
    if 200 <= code < 300:
        return None
    reason = f"the relay said: {code} {one_line(text.decode(errors='replace'))}"
    if not 500 <= code < 600 or code == _AUTH_REQUIRED:
        return reason
    status = _STATUS.match(text)
    return Refusal(status[0].decode() if status else "5.0.0", reason)


@contextmanager
def _session(settings: RelaySettings, login: Login) -> Iterator[smtplib.SMTP]:
    try:
        with closing(_connect(settings)) as smtp:
            _secure(smtp, settings)
            if login.password is not None:
                _authenticate(smtp, login.username, login.password)
            yield smtp
            with suppress(OSError):
                if smtp.sock:
                    smtp.sock.settimeout(2)
                smtp.quit()
    except ssl.SSLCertVerificationError as error:
        raise Unavailable(
            f"the certificate of {settings.host} is not trusted: {error.verify_message}"
        ) from None
    except smtplib.SMTPResponseException as error:
        raise Unavailable(f"the relay {settings.host} turned us away with code {error.smtp_code}") from None
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or "the connection failed"
        raise Unavailable(f"cannot talk to the relay {settings.host}: {cause}") from None


def _mode(settings: RelaySettings) -> str:
    return settings.tls or ("implicit" if settings.port == 465 else "starttls")


def _connect(settings: RelaySettings) -> smtplib.SMTP:
    # The name that we greet with ends up in a Received field, so it is not this machine's.
    if _mode(settings) != "implicit":
        return smtplib.SMTP(settings.host, settings.port, "[127.0.0.1]", _SECONDS)
    context = trust.context(settings.ca_file)
    return smtplib.SMTP_SSL(settings.host, settings.port, "[127.0.0.1]", timeout=_SECONDS, context=context)


def _secure(smtp: smtplib.SMTP, settings: RelaySettings) -> None:
    smtp.ehlo_or_helo_if_needed()
    if _mode(settings) == "starttls":
        if not smtp.has_extn("starttls"):
            raise Unavailable(f"the relay {settings.host} does not offer STARTTLS, so nothing is sent to it")
        smtp.starttls(context=trust.context(settings.ca_file))
        smtp.ehlo_or_helo_if_needed()


def _authenticate(smtp: smtplib.SMTP, username: str, password: str) -> None:
    """smtplib's own `login` takes only ASCII."""
    offered = smtp.esmtp_features.get("auth", "").upper().split()
    if "PLAIN" in offered:
        lines = ["AUTH PLAIN " + _base64(f"\0{username}\0{password}")]
    elif "LOGIN" in offered:
        lines = ["AUTH LOGIN", _base64(username), _base64(password)]
    else:
        raise Unavailable("the relay offers neither AUTH PLAIN nor AUTH LOGIN")
    for line in lines:
        code, _ = smtp.docmd(line)
        if code != 334:
            break
    if code >= 500:
        raise LoginFailed("the relay refused the user name or password; run `hashpost relay login`")
    if code != 235:
        raise Unavailable(f"the relay cannot check the password now (code {code})")


def _base64(text: str) -> str:
    return base64.b64encode(text.encode()).decode()
