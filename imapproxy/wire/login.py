"""The arguments of the commands that begin a session."""

import re
from base64 import b64decode

from msgspec import Struct

from imapproxy.errors import Bad, Refused
from imapproxy.wire.scanner import Scanner

_ANYTHING = re.compile(rb".*", re.DOTALL)


class Credentials(Struct, frozen=True):
    user: str
    password: str


class Authenticate(Struct, frozen=True):
    mechanism: str
    initial: bytes | None  # RFC 4959


def _credentials(user: bytes, password: bytes) -> Credentials:
    try:
        return Credentials(user.decode(), password.decode())
    except UnicodeDecodeError:
        raise Refused("AUTHENTICATIONFAILED", "the name and password must be in UTF-8") from None


def login(scanner: Scanner) -> Credentials:
    return _credentials(scanner.space().astring(), scanner.space().astring())


def authenticate(scanner: Scanner) -> Authenticate:
    mechanism = scanner.space().atom().upper()
    return Authenticate(mechanism, scanner.atom().encode() if scanner.takes(b" ") else None)


def plain(response: bytes) -> Credentials:
    """RFC 4616."""
    if response == b"*":
        raise Bad("authentication cancelled")
    try:
        fields = b64decode(b"" if response == b"=" else response, validate=True).split(b"\0")
    except ValueError:
        raise Bad("the response is not base64") from None
    if len(fields) != 3:
        raise Refused("AUTHENTICATIONFAILED", "a PLAIN response has three fields")
    if fields[0] not in (b"", fields[1]):
        raise Refused("AUTHORIZATIONFAILED", "one account cannot act as another")
    return _credentials(fields[1], fields[2])


def identity(scanner: Scanner) -> None:
    """RFC 2971. What a client says of itself is not kept, so its form does not matter."""
    scanner.maybe(_ANYTHING)


def enable(scanner: Scanner) -> list[str]:
    return [name.upper() for name in scanner.space().several(scanner.atom)]
