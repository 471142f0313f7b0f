"""The requests between a hosted store and its post office.

Each is a POST of msgpack to `path(kind)`, with `LOGIN_HEADER: <space> <login hash in hex>`.
"""

import hashlib
from collections.abc import Iterable
from typing import Annotated

import msgspec

CONTENT_TYPE = "application/vnd.hashpost"
WELL_KNOWN = "/.well-known/hashpost"
LOGIN_HEADER = "Hashpost-Login"

MAX_BLOB = 60 << 20
MAX_NAMES = 1000  # In one request.
ROW_BYTES = 4 << 20  # A request or answer stops taking rows at this size.

Count = Annotated[int, msgspec.Meta(ge=0, lt=1 << 62)]
Names = Annotated[list[str], msgspec.Meta(max_length=MAX_NAMES)]


class Request(msgspec.Struct, frozen=True):
    pass


class Enrol(Request, frozen=True):
    token: str | None


class SignIn(Request, frozen=True):
    pass


class Grant(Request, frozen=True):
    slot: str
    login: Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]


class Revoke(Request, frozen=True):
    slot: str


class Evict(Request, frozen=True):
    """Ends every login but the one that this request carries."""


class Keep(Request, frozen=True):
    """Ends every login but these and the one that it carries. Answered with the slots that still have one."""

    own: str  # The slot of the login that it carries.
    verifiers: Annotated[dict[str, str], msgspec.Meta(max_length=MAX_NAMES)]  # By slot.
    oldest: Annotated[list[Names], msgspec.Meta(max_length=MAX_NAMES)]  # One login for each group of slots.


class Measure(Request, frozen=True):
    """Answered with a `Usage`."""


class PutBlob(Request, frozen=True):
    name: str
    data: bytes


class GetBlob(Request, frozen=True):
    """Answered with the bytes, or nil if there is no such blob."""

    name: str
    start: Count
    length: Count | None


class ListBlobs(Request, frozen=True):
    prefix: str


class DeleteBlobs(Request, frozen=True):
    names: Names


class PutRows(Request, frozen=True):
    partition: str
    rows: Annotated[dict[str, bytes], msgspec.Meta(max_length=MAX_NAMES)]


class GetRows(Request, frozen=True):
    """Answered with a value or nil for each of the first keys, as many as fit and at least one."""

    partition: str
    keys: Names


class ListRows(Request, frozen=True):
    """With `unless`, the answer waits until the keys have another `digest`, and is nil if they never do."""

    partition: str
    unless: bytes | None = None


class DeleteRows(Request, frozen=True):
    partition: str
    keys: Names


def path(kind: type[Request]) -> str:
    """Such as /v1/hosted/put-blob."""
    words = "".join(f"-{letter.lower()}" if letter.isupper() else letter for letter in kind.__name__)
    return f"/v1/hosted/{words[1:]}"


def verifier(login: bytes) -> str:
    """What the office keeps. After Argon2, a fast hash is enough to keep a stolen disk from signing in."""
    return hashlib.blake2b(login, digest_size=32, person=b"hashpost check 1").hexdigest()


def digest(keys: Iterable[str]) -> bytes:
    return hashlib.blake2b("\n".join(sorted(keys)).encode(), digest_size=16).digest()
