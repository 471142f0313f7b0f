"""Compressed files, unpacked in memory as they are read."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Generator, Iterator
from typing import Any, BinaryIO, cast
from zipfile import BadZipFile

import zstandard

from storage.errors import Invalid, TooLarge

# Mail shrinks to a tenth at best. The allowance on top lets a small file hold one message of any size.
MAX_RATIO, ALLOWANCE = 100, 256 << 20

Pieces = Generator[bytes, None, None]
Decoder = Callable[[BinaryIO], Iterator[bytes]]

_PIECE = 256 << 10
_BEHIND = 2 << 20
_DOVECOT_LZ4, _LZ4_CHUNK = b"Dovecot-LZ4\x0d\x2a\x9b\xc5", 1 << 20
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zstandard.ZstdError, BadZipFile, RuntimeError)


class Budget:
    """What one file on disk may expand to, with all that is packed inside it."""

    def __init__(self, size: int) -> None:
        self._left = self._whole = ALLOWANCE + MAX_RATIO * size
        self._reached: dict[object, int] = {}

    def reach(self, stream: object, position: int) -> None:
        """Reading a stream a second time costs nothing."""
        self._left -= max(0, position - self._reached.get(stream, 0))
        self._reached[stream] = max(position, self._reached.get(stream, 0))
        if self._left < 0:
            raise TooLarge(f"it expands to over {self._whole >> 20} MiB; unpack it first if you trust it")


def pieces(file: Any) -> Iterator[bytes]:
    while piece := file.read(_PIECE):
        yield piece


def _zstd(file: BinaryIO) -> Iterator[bytes]:
    """The library's own reader takes a file that is cut short for a whole one."""
    frame = None
    while data := file.read(1024):  # Four bytes can stand for 128 KiB.
        while data:
            if frame is None or frame.eof:
                frame = zstandard.ZstdDecompressor().decompressobj()
            yield frame.decompress(data)
            data = frame.unused_data if frame.eof else b""
    if frame is None or not frame.eof:
        raise EOFError


def _lz4(file: BinaryIO) -> Iterator[bytes]:
    import lz4.frame

    return pieces(lz4.frame.open(file))


def _dovecot_lz4(file: BinaryIO) -> Iterator[bytes]:
    """After the magic and the largest size of a chunk, each chunk is its length and an LZ4 block."""
    import lz4.block

    file.read(len(_DOVECOT_LZ4) + 4)
    while prefix := file.read(4):
        size = int.from_bytes(prefix, "big")
        if len(prefix) < 4 or size > _LZ4_CHUNK or len(block := file.read(size)) < size:
            raise EOFError
        try:
            yield lz4.block.decompress(block, uncompressed_size=_LZ4_CHUNK)
        except lz4.block.LZ4BlockError:
            raise EOFError from None


_DECODERS: dict[re.Pattern[bytes], Decoder] = {
    re.compile(rb"\x1f\x8b"): lambda file: pieces(gzip.GzipFile(fileobj=file, mode="rb")),
    re.compile(rb"BZh[1-9](?:1AY|\x17rE)"): lambda file: pieces(bz2.BZ2File(file)),
    re.compile(rb"\xfd7zXZ"): lambda file: pieces(lzma.LZMAFile(file)),  # noqa: SIM115
    re.compile(rb"\x28\xb5\x2f\xfd"): _zstd,
    re.compile(rb"\x04\x22\x4d\x18"): _lz4,
    re.compile(re.escape(_DOVECOT_LZ4)): _dovecot_lz4,
}


def decoder(head: bytes) -> Decoder | None:
    return next((decode for magic, decode in _DECODERS.items() if magic.match(head)), None)


def seekable(start: Callable[[], Pieces], reach: Callable[[int], None] | None) -> BinaryIO:
    """A file of the pieces. Going back more than a little starts them again. It cannot seek from its end."""
    return cast(BinaryIO, io.BufferedReader(_Rewinding(start, reach or (lambda position: None))))


class _Rewinding(io.RawIOBase):
    def __init__(self, start: Callable[[], Pieces], reach: Callable[[int], None]) -> None:
        self._start, self._reach = start, reach
        self._pieces: Pieces | None = None
        self._kept, self._base, self._position = bytearray(), 0, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = {io.SEEK_SET: 0, io.SEEK_CUR: self._position}[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self._pieces is None or self._position < self._base:
            self._stop()
            self._pieces, self._kept, self._base = self._start(), bytearray(), 0
        while self._base + len(self._kept) <= self._position and (piece := self._next()) is not None:
            spent = max(0, len(self._kept) - _BEHIND)
            del self._kept[:spent]
            self._base += spent
            self._kept += piece
        at = self._position - self._base
        data = self._kept[at : at + len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def _next(self) -> bytes | None:
        assert self._pieces is not None
        try:
            piece = next(self._pieces, None)
            self._reach(self._base + len(self._kept) + len(piece or b""))
        except BaseException as error:
            self._stop()  # Or the next read would take the failure for the end.
            if isinstance(error, _DAMAGE) or (isinstance(error, OSError) and error.errno is None):
                raise Invalid("its compressed data is damaged or cut short") from None
            raise
        return piece

    def _stop(self) -> None:
        if self._pieces is not None:
            self._pieces.close()
            self._pieces = None

    def close(self) -> None:
        self._stop()
        self._kept = bytearray()
        super().close()
