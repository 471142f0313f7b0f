"""The envelope, and how one is sealed. `delivery.opening` does the reverse.

    "HPE" | version (1) | length (2) | sealed box( signed (1) | length (2) | label | zeros ) | segment ...

The label is signed, names both ends and holds the message's digest. The segments are the compressed message,
padded to a size class, under a key that serves this envelope alone.
"""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Annotated, Literal, Self

import msgspec
import zstandard
from nacl import bindings
from nacl.public import PublicKey, SealedBox
from nacl.signing import SigningKey

from delivery.wire.addresses import Tag
from delivery.wire.records import MAX_RECORD
from delivery.wire.scratch import pieces, scratch_file, write_all
from delivery.wire.statements import Statement
from storage.errors import TooLarge
from storage.keys import PublicKeys
from storage.limits import MAX_MESSAGE
from storage.padding import size_class

MAGIC, VERSION = b"HPE", 1
SEGMENT = 256 << 10
MAC = 16
LABEL_STEP = 2048  # Hides whether a label is signed, and whether it holds a contact's lock.
# What is sent leaves room for the header fields that the recipient adds.
MAX_SENT = MAX_MESSAGE - (64 << 10)
MAX_ENVELOPE = MAX_MESSAGE + (MAX_MESSAGE >> 4)

Kind = Literal["mail", "failure"]


class Label(Statement, frozen=True, kw_only=True, omit_defaults=True):
    WHAT = "envelope"

    id: Tag
    recipient: str  # A fingerprint: one key may have addresses at several offices.
    size: Annotated[int, msgspec.Meta(ge=0, le=MAX_SENT)]
    packed: Annotated[int, msgspec.Meta(ge=0, le=MAX_ENVELOPE)]  # The compressed size, before padding.
    digest: bytes
    kind: Kind = "mail"
    sender: str = ""  # A hash address. Mail that came by LMTP has none, and no signature.
    record: Annotated[bytes, msgspec.Meta(max_length=MAX_RECORD)] = b""  # The sender's, for the reply.
    key: bytes = b""  # The key of the segments, unless `lock` holds it.
    lock: bytes = b""  # That key under the rotating keys of a pair of contacts.


class Sender(msgspec.Struct, frozen=True):
    identity: SigningKey
    address: str
    record: bytes


def new_id() -> str:
    return os.urandom(20).hex()


def new_key() -> bytes:
    return os.urandom(32)


def encrypt_segment(key: bytes, number: int, data: bytes) -> bytes:
    return bindings.crypto_aead_xchacha20poly1305_ietf_encrypt(data, None, number.to_bytes(24), key)


def decrypt_segment(key: bytes, number: int, data: bytes) -> bytes:
    return bindings.crypto_aead_xchacha20poly1305_ietf_decrypt(data, None, number.to_bytes(24), key)


class Parcel:
    """A message, compressed and hashed once for all its recipients. Every method blocks.

    It waits in a scratch file, under a key that only memory and one envelope's label ever hold.
    """

    def __init__(self, folder: Path) -> None:
        self.size = self.packed = 0
        self._file, self._key = scratch_file(folder), new_key()
        self._hash = hashlib.sha256()
        self._compressor = zstandard.ZstdCompressor(level=1).compressobj()
        self._pending = b""
        self._segments = 0
        self._key_given = False

    def write(self, data: bytes | bytearray | memoryview) -> None:
        self.size += len(data)
        if self.size > MAX_SENT:
            raise TooLarge(f"a message has at most {MAX_SENT} bytes")
        self._hash.update(data)
        view = memoryview(data)
        for at in range(0, len(view), SEGMENT):
            self._add(self._compressor.compress(view[at : at + SEGMENT]))

    def finish(self) -> None:
        self._add(self._compressor.flush())
        self._add(bytes(size_class(self.packed) - self.packed), padding=True)
        if self._pending:
            self._store(self._pending)

    def _add(self, data: bytes, padding: bool = False) -> None:
        self.packed += 0 if padding else len(data)
        self._pending += data
        while len(self._pending) >= SEGMENT:
            self._store(self._pending[:SEGMENT])
            self._pending = self._pending[SEGMENT:]

    def _store(self, segment: bytes) -> None:
        write_all(self._file, encrypt_segment(self._key, self._segments, segment))
        self._segments += 1

    @property
    def digest(self) -> bytes:
        return self._hash.digest()

    def envelope_key(self) -> bytes:
        """Each is given out once. The first is the parcel's own, which saves encrypting it again."""
        given, self._key_given = self._key_given, True
        return new_key() if given else self._key

    def segments(self, key: bytes) -> Iterator[bytes]:
        """Encrypted under `key`."""
        for number, stored in enumerate(pieces(self._file, SEGMENT + MAC)):
            own = key is self._key
            yield stored if own else encrypt_segment(key, number, decrypt_segment(self._key, number, stored))

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def seal(
    out: IO[bytes],
    parcel: Parcel,
    recipient: PublicKeys,
    message_id: str,
    sender: Sender | None = None,
    *,
    kind: Kind = "mail",
    key: bytes | None = None,
    lock: bytes | None = None,
) -> None:
    """Blocks. `lock`, if given, must hold `key`."""
    key = key or parcel.envelope_key()
    label = Label(
        id=message_id,
        recipient=recipient.fingerprint,
        size=parcel.size,
        packed=parcel.packed,
        digest=parcel.digest,
        kind=kind,
        sender=sender.address if sender else "",
        record=sender.record if sender else b"",
        key=b"" if lock else key,
        lock=lock or b"",
    )
    text = label.signed(sender.identity) if sender else msgspec.msgpack.encode(label)
    write_all(out, sealed_label(text, sender is not None, recipient))
    for segment in parcel.segments(key):
        write_all(out, segment)


def sealed_label(text: bytes, signed: bool, recipient: PublicKeys) -> bytes:
    inner = bytes([signed]) + len(text).to_bytes(2) + text
    box = SealedBox(PublicKey(recipient.encryption)).encrypt(inner + bytes(-len(inner) % LABEL_STEP))
    return MAGIC + bytes([VERSION]) + len(box).to_bytes(2) + box
