"""Sealed objects: compressed, padded to a size class, and bound to their own name.

    version (1) | nonce (24) | XChaCha20-Poly1305( length (4) | zstd frame | zeros )

The version and the name are the associated data. Later formats keep this outer layer, so that a newer
object can be told from a damaged one.
"""

import os
import threading
from typing import TypeVar

import msgspec
import zstandard
from nacl import bindings
from nacl.exceptions import CryptoError

from storage.errors import Damaged, NewerFormat
from storage.keys import Keys
from storage.padding import SMALLEST, size_class

T = TypeVar("T")

VERSION = 1
MAX_OPENED = 256 << 20
_NONCE = 24


class _Codecs(threading.local):
    """A zstd context serves one thread at a time, and is too costly to make for each message."""

    def __init__(self) -> None:
        self.compressor = zstandard.ZstdCompressor(level=3)
        self.decompressor = zstandard.ZstdDecompressor()


_codecs = _Codecs()


def compress(data: bytes | bytearray | memoryview) -> bytes:
    return _codecs.compressor.compress(data)


def decompress(frame: bytes | memoryview, limit: int = MAX_OPENED) -> bytes:
    try:
        if not 0 <= zstandard.frame_content_size(frame) <= limit:
            raise Damaged(f"compressed data claims more than {limit} bytes")
        return _codecs.decompressor.decompress(frame)
    except zstandard.ZstdError:
        raise Damaged("compressed data is malformed") from None


class Sealer:
    def __init__(self, key: bytes) -> None:
        self._key = key

    def seal_frame(self, name: str, frame: bytes, claimed: int = 0) -> bytes:
        padded = (len(frame).to_bytes(4) + frame).ljust(size_class(len(frame) + 4), b"\0")
        version, nonce = bytes([claimed or VERSION]), os.urandom(_NONCE)
        box = bindings.crypto_aead_xchacha20poly1305_ietf_encrypt(
            padded, version + name.encode(), nonce, self._key
        )
        return version + nonce + box

    def open_frame(self, name: str, sealed: bytes) -> bytes:
        version, nonce, box = sealed[:1], sealed[1 : 1 + _NONCE], sealed[1 + _NONCE :]
        if len(box) < SMALLEST:
            raise Damaged(f"{name} is cut short")
        try:
            padded = bindings.crypto_aead_xchacha20poly1305_ietf_decrypt(
                box, version + name.encode(), nonce, self._key
            )
        except CryptoError:
            raise Damaged(f"{name} is altered, or is another object") from None
        if version[0] > VERSION:
            raise NewerFormat(name, version[0])
        return padded[4 : 4 + int.from_bytes(padded[:4])]

    def seal(self, name: str, record: object) -> bytes:
        return self.seal_frame(name, compress(msgspec.msgpack.encode(record)))

    def open(self, name: str, sealed: bytes, kind: type[T]) -> T:
        try:
            return msgspec.msgpack.decode(decompress(self.open_frame(name, sealed)), type=kind)
        except msgspec.DecodeError:
            raise NewerFormat(name) from None  # Its seal holds, so one of our own devices wrote it so.


def store_sealer(keys: Keys) -> Sealer:
    return Sealer(keys.subkey("store objects"))
