"""All that listing, sorting and threading need of a message, computed once when it arrives."""

from hashlib import blake2b

import msgspec

from storage.errors import NewerFormat
from storage.mime import envelope
from storage.mime.headers import unfold
from storage.mime.keys import SearchKeys, SortKeys, keys
from storage.mime.parts import encode_parts
from storage.mime.preview import preview
from storage.mime.scanner import Scanner

VERSION = 1
_MAX_MESSAGE_ID = 1000


class Summary(msgspec.Struct, array_like=True):
    """Stored as a msgpack array. A later format keeps `version` first, and may only add fields at the end."""

    version: int
    size: int
    digest: bytes  # BLAKE2b-128 of the message.
    header: bytes  # With its blank line.
    envelope: bytes  # This and the next two are IMAP syntax, and may hold literals.
    body: bytes
    bodystructure: bytes
    parts: bytes  # For `storage.mime.parts.decode_parts`.
    preview: str
    message_id: str  # As written, or empty.
    search: SearchKeys
    sort: SortKeys

    def __post_init__(self) -> None:
        if self.version > VERSION:
            raise NewerFormat("a message's summary", self.version)


def new_digest(data: bytes | bytearray = b"") -> blake2b:
    return blake2b(data, digest_size=16)


def summarise(data: bytes | bytearray, digest: bytes | None = None) -> Summary:
    """`digest` saves the hashing, for whoever did it as the message came."""
    scan = Scanner(data)
    lists = envelope.address_lists(scan.fields)
    message_id = unfold(scan.fields.get(b"message-id", [b""])[0]).replace(b"\0", b"").strip()
    return Summary(
        VERSION,
        len(data),
        digest or new_digest(data).digest(),
        scan.header,
        envelope.envelope(scan.fields, lists),
        scan.body,
        scan.bodystructure,
        encode_parts(scan.root),
        preview(data, scan.root),
        message_id.decode("latin-1") if len(message_id) <= _MAX_MESSAGE_ID else "",
        *keys(scan.fields, lists),
    )
