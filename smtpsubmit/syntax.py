"""The grammar of RFC 5321, 4.1, with no I/O. A fault raises `Refused`."""

import base64
import re
from collections.abc import Iterator
from contextlib import suppress

import msgspec

from smtpsubmit.replies import Refused

MAX_LINE = 12288  # RFC 4954, 4
MAX_ADDRESS = 254  # RFC 5321, 4.5.3.1.3

_END = b"\r\n.\r\n"
_ATOMS = r"[A-Za-z0-9!#$%&'*+/=?^_`{|}~.\u00a1-\U0010ffff-]++"
_QUOTED = r'"(?:[ !#-\[\]-~\u00a1-\U0010ffff]|\\[ -~])*+"'
_DOMAIN = r"(?:[A-Za-z0-9._\u00a1-\U0010ffff-]++|\[[!-Z^-~]++\])"
_MAILBOX = rf"(?:{_ATOMS}|{_QUOTED})(?:@{_DOMAIN})?"
# A source route is ignored (appendix C). Clients that leave out the brackets are common enough to serve.
_PATH = re.compile(rf" *+(?:<(?:@{_DOMAIN}(?:,@{_DOMAIN})*+:)?({_MAILBOX})?>|({_MAILBOX}))(?: ++(.*))?")
_PARAMETER = re.compile(r"([A-Za-z0-9][A-Za-z0-9-]*+)(?:=([^\0- ]++))?")
_MAIL_FROM = re.compile(rb"MAIL FROM:", re.IGNORECASE)
_TRAILING = re.compile(rb"SMTPUTF8|[A-Z0-9-]++=(?:<>|[^<>@]*+)", re.IGNORECASE)


class Input:
    """What a client has sent, read as command lines or as the text of DATA."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._scanned = 0
        self._unsent = 0

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def line(self) -> bytes | None:
        """None until one is whole."""
        end = self._buffer.find(b"\n", self._scanned, MAX_LINE)
        if end < 0:
            self._scanned = len(self._buffer)
            if self._scanned >= MAX_LINE:
                raise Refused("500 5.5.6", f"a command has at most {MAX_LINE} bytes", fatal=True)
            return None
        line = bytes(self._buffer[:end])
        del self._buffer[: end + 1]
        self._scanned = 0
        return line.removesuffix(b"\r")

    def ahead(self) -> Iterator[bytes]:
        """The whole lines that have come, without taking them."""
        start = 0
        while (end := self._buffer.find(b"\n", start, start + MAX_LINE)) >= 0:
            yield bytes(self._buffer[start:end]).removesuffix(b"\r")
            start = end + 1

    def start_text(self) -> None:
        # The line break that ended DATA is the one that a dot on the first line follows.
        self._buffer[:0] = b"\r\n"
        self._unsent = 2

    def text(self) -> tuple[bytes, bool]:
        """More of the message, and whether that is all. Only CRLF.CRLF ends it (4.1.1.4)."""
        end = self._buffer.find(_END)
        if end >= 0:
            taken, used = end + 2, end + len(_END)
        else:
            held = next(size for size in range(len(_END) - 1, -1, -1) if self._buffer.endswith(_END[:size]))
            taken = used = len(self._buffer) - held
        text = bytes(self._buffer[:taken]).replace(b"\r\n.", b"\r\n")
        del self._buffer[:used]
        if text:
            text, self._unsent = text[self._unsent :], 0
        return text, end >= 0


class Path(msgspec.Struct, frozen=True):
    address: str  # Empty for the null path.
    parameters: dict[str, str]


def command(line: bytes) -> tuple[str, str]:
    """The verb in upper case, and the rest."""
    try:
        text = line.decode()
    except UnicodeDecodeError:
        text = "\0"
    if re.search(r"[\0-\x08\x0a-\x1f\x7f]", text):
        raise Refused("500 5.5.2", "a command is UTF-8 text with no control characters")
    verb, _, rest = text.partition(" ")
    return verb.upper() if verb.isascii() else "", rest.strip(" \t")


def path(keyword: str, text: str) -> Path:
    """The argument of MAIL or RCPT, whose keyword is FROM or TO."""
    found = (
        _PATH.fullmatch(text, len(keyword) + 1) if text[: len(keyword) + 1].upper() == f"{keyword}:" else None
    )
    code = "501 5.1.7" if keyword == "FROM" else "501 5.1.3"
    if found is None:
        raise Refused(code, f"expected {keyword}:<name@domain>")
    address, parameters = found[1] or found[2] or "", {}
    if len(address.encode()) > MAX_ADDRESS or not address.isprintable():
        raise Refused(code, f"an address has at most {MAX_ADDRESS} bytes, of printable characters")
    for word in filter(None, (found[3] or "").split(" ")):
        parameter = _PARAMETER.fullmatch(word)
        if parameter is None or parameter[1].upper() in parameters:
            raise Refused("501 5.5.4", "a parameter is malformed or repeated")
        parameters[parameter[1].upper()] = parameter[2] or ""
    return Path(address, parameters)


def with_sound_path(line: bytes) -> bytes:
    """A MAIL command that `path` takes, whatever its return path was. Any other line is left as it is.

    A server that has accepted a message hands it on with the path that it came with.
    """
    if not (start := _MAIL_FROM.match(line)):
        return line
    with suppress(Refused):
        declared_size(path("FROM", command(line)[1]).parameters)
        return line
    words = line[start.end() :].strip().split(b" ")
    parameters: list[bytes] = []
    while len(words) > 1 and (not words[-1] or _TRAILING.fullmatch(words[-1])):
        parameters.insert(0, words.pop())
    text = b" ".join(words).removeprefix(b"<").removesuffix(b">").decode("latin-1")
    local, at, domain = re.sub(r'[^ -~]|["\\<>]', "?", text)[-200:].rpartition("@")
    if not (at and re.fullmatch(_DOMAIN, domain)):
        local, at, domain = local + at + domain, "", ""
    quoted = local if re.fullmatch(_ATOMS, local) or not (local or at) else f'"{local}"'
    return b" ".join([f"MAIL FROM:<{quoted}{at}{domain}>".encode(), *parameters])


def declared_size(parameters: dict[str, str]) -> int:
    """Check the parameters of MAIL, and give SIZE (RFC 1870) or 0."""
    if unknown := parameters.keys() - {"SIZE", "BODY", "SMTPUTF8", "AUTH"}:
        raise Refused("555 5.5.4", f"the parameter {min(unknown)} is not supported")
    if parameters.get("BODY", "7BIT").upper() not in ("7BIT", "8BITMIME") or parameters.get("SMTPUTF8"):
        raise Refused("501 5.5.4", "BODY is 7BIT or 8BITMIME, and SMTPUTF8 has no value")
    if not re.fullmatch(r"[0-9]{1,20}", size := parameters.get("SIZE", "0")):
        raise Refused("501 5.5.4", "SIZE is a number")
    return int(size)


def sasl(response: bytes) -> str:
    """A client's response (RFC 4954, 4)."""
    if response == b"*":
        raise Refused("501 5.7.0", "authentication cancelled")
    try:
        return "" if response == b"=" else base64.b64decode(response, validate=True).decode()
    except ValueError:
        raise Refused("501 5.5.2", "a response is UTF-8 text in base64") from None


def plain(response: str) -> tuple[str, str]:
    """The user and the password (RFC 4616)."""
    parts = response.split("\0")
    if len(parts) != 3:
        raise Refused("501 5.5.2", "a PLAIN response has three parts")
    if parts[0] not in ("", parts[1]):
        raise Refused("535 5.7.8", "nobody may act for another user")
    return parts[1], parts[2]
