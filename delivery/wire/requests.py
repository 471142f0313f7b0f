"""What is said to a post office about keys and envelopes, and what it answers."""

import base64
from typing import Annotated, TypeVar

import msgspec

from delivery.wire.addresses import Domain, Tag, tag
from delivery.wire.records import MAX_RECORD, HybridKey
from delivery.wire.statements import Statement
from storage.errors import Invalid

T = TypeVar("T")

VERSION = 1
CONTENT_TYPE = "application/vnd.hashpost"
WELL_KNOWN = "/.well-known/hashpost"

PUBLISH, LOOK_UP, FORWARD_LOOK_UP = "/v1/keys/publish", "/v1/keys/look-up", "/v1/keys/forward"
DROP, FORWARD = "/v1/envelopes/drop", "/v1/envelopes/forward"
QUEUED = "/v1/envelopes/queued"
LIST, FETCH, DELETE = "/v1/box/list", "/v1/box/fetch", "/v1/box/delete"

SIGNATURE_HEADER, SLIP_HEADER = "hashpost-signature", "hashpost-slip"
BOX_HEADER, ID_HEADER = "hashpost-box", "hashpost-id"
PASSED_ON_HEADER = "hashpost-passed-on"

CLOCK_SKEW = 300
LONGEST_WAIT = 50  # Proxies commonly give up after 60 s.
MAX_LOOK_UP = 500
MAX_LISTED = 1000
MAX_NOTE = 4096
MAX_MOVE = 16 << 10


def decode(data: bytes, kind: type[T]) -> T:
    try:
        return msgspec.msgpack.decode(data, type=kind)
    except (ValueError, RecursionError):
        raise Invalid("the request is malformed") from None


def to_header(data: bytes) -> str:
    return base64.b64encode(data).decode()


def from_header(text: str | None) -> bytes:
    try:
        return base64.b64decode(text or "", validate=True)
    except ValueError:
        raise Invalid("a header field is not base64") from None


class Discovery(msgspec.Struct, frozen=True):
    """The JSON at `WELL_KNOWN`."""

    version: int
    url: str


class Signature(Statement, frozen=True):
    """Makes one request its signer's, once."""

    WHAT = "request"

    office: str
    path: str
    digest: bytes  # SHA-256 of the body.
    time: int
    nonce: Tag


class Slip(Statement, frozen=True):
    """Asks the sender's office to forward one envelope.

    It is signed ahead, so the envelope can leave while the account is locked. Showing it twice only repeats
    an id, which is ignored.
    """

    WHAT = "forwarding slip"

    domain: Domain
    box: Tag
    id: Tag
    digest: bytes  # SHA-256 of the envelope.
    expires: int
    note: Annotated[bytes, msgspec.Meta(max_length=MAX_NOTE)]  # Opaque, and handed back in a `Failure`.

    @property
    def name(self) -> str:
        """In the queue of the office that forwards it."""
        return tag("queued", self.domain, self.box, self.id)


class Refusal(msgspec.Struct, frozen=True):
    """Why a message will never arrive."""

    status: Annotated[str, msgspec.Meta(pattern=r"\A[45]\.[0-9]{1,3}\.[0-9]{1,3}\Z")]  # RFC 3463
    reason: str


class Failure(msgspec.Struct, frozen=True):
    """The content of an envelope of the kind `failure`."""

    note: bytes
    refusal: Refusal


class Publish(msgspec.Struct, frozen=True):
    """Answered with the forwarding record that the office had before, or with nil."""

    record: Annotated[bytes, msgspec.Meta(max_length=MAX_RECORD)]
    token: str | None = None
    move: Annotated[bytes, msgspec.Meta(max_length=MAX_MOVE)] | None = None
    hybrid: HybridKey | None = None
    # The revocation that names this key. If that was a user's, this key needs no token.
    predecessor: Annotated[bytes, msgspec.Meta(max_length=MAX_RECORD)] | None = None


class Wanted(msgspec.Struct, frozen=True):
    domain: Domain
    box: Tag


class LookUp(msgspec.Struct, frozen=True):
    wanted: Annotated[list[Wanted], msgspec.Meta(max_length=MAX_LOOK_UP)]


class Found(msgspec.Struct, frozen=True, omit_defaults=True):
    """With neither field, the office has no such key."""

    record: bytes | None = None
    trouble: str | None = None  # Why it cannot be known now.
    move: bytes | None = None  # The forwarding record, if the key's holder has left that office.


class Records(msgspec.Struct, frozen=True):
    found: list[Found]  # In the order asked.


class List(msgspec.Struct, frozen=True):
    after: str = ""  # List only names beyond this one.
    known: bytes = b""  # The `state` of an earlier answer. While it holds, the office waits.
    wait: Annotated[float, msgspec.Meta(ge=0)] = 0
    revoked: Tag | None = None  # In place of the signer's box: one whose revocation names the signer.


class Listing(msgspec.Struct, frozen=True):
    names: Annotated[list[str], msgspec.Meta(max_length=MAX_LISTED)]
    state: bytes
    more: bool = False


class Fetch(msgspec.Struct, frozen=True):
    name: str
    revoked: Tag | None = None


class Delete(msgspec.Struct, frozen=True):
    names: Annotated[list[str], msgspec.Meta(max_length=MAX_LISTED)]
    revoked: Tag | None = None
