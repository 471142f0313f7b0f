"""Writing an envelope. All of it blocks."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Self

import msgspec
import zstandard
from nacl.signing import SigningKey

from delivery.transport.scratch import pieces, scratch_file, write_all
from delivery.wire import envelope
from delivery.wire.envelope import MAX_SENT, SEGMENT, decrypt_segment, encrypt_segment, new_key
from storage.errors import TooLarge
from storage.keys import PublicKeys
from storage.padding import size_class


class Sender(msgspec.Struct, frozen=True):
    identity: SigningKey
    address: str
    record: bytes
    slips: SigningKey | None = None  # Signs for the office, if `identity` is revoked.
    successor: bytes | None = None  # These two are for the label.
    revocations: tuple[bytes, ...] = ()


class Payload:
    """A message, compressed and hashed once for all its recipients.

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
        """Each is given out once. The first is the payload's own, which saves encrypting it again."""
        given, self._key_given = self._key_given, True
        return new_key() if given else self._key

    def segments(self, key: bytes) -> Iterator[bytes]:
        """Encrypted under `key`."""
        for number, stored in enumerate(pieces(self._file, SEGMENT + envelope.MAC)):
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
    payload: Payload,
    recipient: PublicKeys,
    message_id: str,
    sender: Sender | None = None,
    *,
    kind: envelope.Kind = "mail",
    key: bytes | None = None,
    lock: bytes | None = None,
    about: envelope.About | None = None,
    rcpt: str = "",
    hybrid_key: bytes | None = None,
    went_classical: bool = False,
) -> None:
    """`lock`, if given, must hold `key`."""
    key = key or payload.envelope_key()
    label = envelope.Label(
        id=message_id,
        recipient=recipient.fingerprint,
        size=payload.size,
        packed=payload.packed,
        digest=payload.digest,
        kind=kind,
        sender=sender.address if sender else "",
        record=sender.record if sender else b"",
        key=b"" if lock else key,
        lock=lock or b"",
        about=about,
        post_quantum=bool(hybrid_key) and not went_classical,
        successor=sender.successor if sender else None,
        revocations=sender.revocations if sender else (),
        rcpt=rcpt[: envelope.MAX_RCPT],
    )
    text = label.signed(sender.identity) if sender else msgspec.msgpack.encode(label)
    write_all(out, envelope.sealed_label(text, sender is not None, recipient, hybrid_key))
    for segment in payload.segments(key):
        write_all(out, segment)
