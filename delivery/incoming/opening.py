"""Opening an envelope. Anything wrong with it raises `BadEnvelope`. Both functions block."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

import msgspec
import zstandard
from nacl.exceptions import CryptoError
from nacl.public import SealedBox

from delivery.wire import envelope, hybrid
from delivery.wire.addresses import Address
from delivery.wire.envelope import BadEnvelope, Label
from delivery.wire.records import KeyRecord, forebear, hybrid_seed
from delivery.wire.requests import decode
from storage.errors import Invalid, NewerFormat
from storage.keys import Keys
from storage.padding import size_class

BLOCK = 4 << 20
_MAX_WINDOW = 8 << 20


class Proof(msgspec.Struct, frozen=True):
    """Who signed a label."""

    address: Address
    record: KeyRecord
    post_quantum: bool = False  # Every copy was sealed so.
    former: str = ""  # The signer's fingerprint when the message was submitted.


def read_label(file: IO[bytes], keys: Keys, *retired: Keys) -> tuple[Label, Proof | None]:
    """The label of an envelope to `keys`, and its sender if it has one. Leaves `file` at the segments."""
    file.seek(0)
    start = file.read(6)
    if len(start) < 6 or not start.startswith(envelope.MAGIC) or start[3] == 0:
        raise BadEnvelope("it is not an envelope")
    if start[3] > envelope.HYBRID_VERSION:
        raise NewerFormat("an envelope", start[3])
    post_quantum, box = start[3] == envelope.HYBRID_VERSION, file.read(int.from_bytes(start[4:]))
    inner = _unsealed(box, post_quantum, [keys, *reversed(retired)])
    text = inner[3 : 3 + int.from_bytes(inner[1:3])]
    try:
        label, proof = _signed(text, post_quantum) if any(inner[:1]) else (decode(text, Label), None)
    except Invalid as error:
        raise BadEnvelope(f"its label is refused: {error}") from None
    if proof is None and (label.sender or label.record or label.lock):
        raise BadEnvelope("it names a sender, and has no signature")
    if all(label.recipient != each.public.fingerprint for each in (keys, *retired)):
        raise BadEnvelope("it was written for another recipient")
    return label, proof


def _unsealed(box: bytes, post_quantum: bool, candidates: list[Keys]) -> bytes:
    for keys in candidates:
        with suppress(CryptoError, Invalid):
            if post_quantum:
                return hybrid.decrypt(hybrid_seed(keys), envelope.PURPOSE, box)
            return SealedBox(keys.encryption).decrypt(box)
    raise BadEnvelope("it is altered, or sealed to another key")


def _signed(text: bytes, post_quantum: bool) -> tuple[Label, Proof]:
    label, identity = Label.opened(text)
    address, record = Address.parse(label.sender), KeyRecord.checked(label.record)
    if address is None or address.fingerprint != record.fingerprint or record.public.identity != identity:
        raise BadEnvelope("it is not signed by the sender that it names")
    return label, Proof(
        address, record, post_quantum and label.post_quantum, forebear(label.revocations, record)
    )


def contents(file: IO[bytes], label: Label, key: bytes) -> Iterator[bytes]:
    """The message, in blocks of up to `BLOCK` bytes. It is the sender's only if the last one comes."""
    packed = _Packed(file, label, key)
    reader = zstandard.ZstdDecompressor(max_window_size=_MAX_WINDOW).stream_reader(packed)
    digest, left = hashlib.sha256(), label.size
    while True:
        last = left <= BLOCK
        try:
            block = reader.read(left + 1 if last else BLOCK)
        except zstandard.ZstdError:
            raise BadEnvelope("its content is malformed") from None
        if len(block) != min(left, BLOCK):
            raise BadEnvelope("its content is not of the size that its label gives")
        digest.update(block)
        left -= len(block)
        if last:
            break
        yield block
    packed.finish()
    if digest.digest() != label.digest:
        raise BadEnvelope("its content is not what its label was made for")
    yield block


class _Packed:
    """The compressed message, as a file to read."""

    def __init__(self, file: IO[bytes], label: Label, key: bytes) -> None:
        self._file, self._key = file, key
        self._left, self._padded = label.packed, size_class(label.packed)
        self._number = 0

    def read(self, size: int = -1) -> bytes:
        """Gives a segment, whatever `size` is."""
        data = self._segment()[: self._left] if self._left else b""
        self._left -= len(data)
        return data

    def _segment(self) -> bytes:
        size = min(self._padded, envelope.SEGMENT)
        stored = self._file.read(size + envelope.MAC)
        if len(stored) != size + envelope.MAC:
            raise BadEnvelope("it is cut short")
        try:
            segment = envelope.decrypt_segment(self._key, self._number, stored)
        except CryptoError:
            raise BadEnvelope("it is altered") from None
        self._number += 1
        self._padded -= size
        return segment

    def finish(self) -> None:
        while self._padded:
            self._segment()
        if self._file.read(1):
            raise BadEnvelope("it has bytes after its end")
