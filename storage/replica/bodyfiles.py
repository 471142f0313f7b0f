"""Large bodies, each in a sealed file beside the database, which would be ten times as slow with them.

    for each chunk: size of the rest (4) | AES-256-GCM( kind (1) | length (4) | content | zeros )

A file has a random name and a key made from that name, and is written once. So a chunk's index serves as its
nonce, together with a mark on the last one. A file is on the disk before a transaction names it, and goes
only once no snapshot names it.
"""

import errno
import hashlib
import os
import re
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, count
from pathlib import Path

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from storage import files
from storage.errors import DiskFull, Locked, ReplicaDamaged, Unavailable
from storage.mime.summary import new_digest
from storage.padding import size_class
from storage.replica import attachments
from storage.sealing import compress, decompress

FOLDER = "bodies"
_NAME = re.compile("[0-9a-f]{40}")  # Unlike an id, so that `remains` cannot take one for the other.
_ZSTD, _PACKED, _PACKED_ZSTD = range(3)
_OVERHEAD = 4 + 5 + 16
_LONGEST_RECORD = 8 << 20


def _nonce(index: int, last: bool) -> bytes:
    return (index << 8 | last).to_bytes(12)


def _encoded(chunk: bytes) -> tuple[int, bytes]:
    if (packed := attachments.pack(chunk)) is None:
        return _ZSTD, compress(chunk)
    # Most attachments are compressed already, which a sample shows in a tenth of the time.
    sample = b"".join([packed[at : at + 2048] for at in range(0, len(packed), 24 << 10)])
    if len(compress(sample)) > len(sample) * 0.99:
        return _PACKED, packed
    frame = compress(packed)
    return (_PACKED_ZSTD, frame) if len(frame) < len(packed) * 0.99 else (_PACKED, packed)


def _decoded(kind: int, content: memoryview) -> bytes | bytearray:
    if kind == _ZSTD:
        return decompress(content)
    return attachments.unpack(content if kind == _PACKED else decompress(content))


def _opened(cipher: AESGCM, index: int, last: bool, sealed: bytes) -> tuple[int, memoryview]:
    plain = memoryview(cipher.decrypt(_nonce(index, last), sealed, None))
    return plain[0], plain[5 : 5 + int.from_bytes(plain[1:5])]


class BodyFile:
    """A finished file. `ends` says where each chunk's record ends. Reading raises `ReplicaDamaged`."""

    def __init__(self, folder: "BodyFolder", name: str, ends: list[int]) -> None:
        self.folder, self.name, self.ends = folder, name, ends

    def chunks(self, first: int = 0, last: int | None = None) -> Iterator[bytes | bytearray]:
        return (_decoded(*record) for record in self._records(first, last))

    def begun(self, first: int = 0) -> Iterator[bytes | bytearray]:
        """The chunks, with the file already open, so that they can outlast the snapshot which names it."""
        chunks = self.chunks(first)
        return chain([next(chunks)], chunks)

    def frames(self, first: int = 0, last: int | None = None) -> Iterator[bytes]:
        """As zstd frames, which is how a store has them."""
        for kind, content in self._records(first, last):
            yield bytes(content) if kind == _ZSTD else compress(_decoded(kind, content))

    def _records(self, first: int, last: int | None) -> Iterator[tuple[int, memoryview]]:
        try:
            yield from self._read(first, last)
        except _Unreadable:
            raise self.folder.note_damage() from None

    def is_sound(self) -> bool:
        with suppress(_Unreadable):
            return all(True for _ in self._read(0, None))
        return False

    def _read(self, first: int, last: int | None) -> Iterator[tuple[int, memoryview]]:
        cipher, ends = self.folder.cipher(self.name), self.ends
        with self.folder.reading(self.name) as descriptor:
            for index in range(len(ends))[first : None if last is None else last + 1]:
                start = 4 + (ends[index - 1] if index else 0)
                sealed = os.pread(descriptor, ends[index] - start, start)
                yield _opened(cipher, index, index == len(ends) - 1, sealed)


class _Unreadable(Exception):
    pass


class NewFile:
    """One thread at a time writes it. It is removed if it is dropped before `finish`."""

    def __init__(self, folder: "BodyFolder") -> None:
        self._folder, self._file = folder, BodyFile(folder, os.urandom(20).hex(), [])
        self._cipher, self._path = folder.cipher(self._file.name), folder.path / self._file.name
        folder.hold(self._file)
        with _writing():
            files.make_directory(folder.path)
            self._output = open(self._path, "xb", opener=files.owner_only)  # noqa: SIM115
        self._removal = weakref.finalize(self, _abandon, self._output.close, self._path)

    def add(self, chunk: bytes, last: bool) -> None:
        self._write(*_encoded(chunk), last)

    def _write(self, kind: int, content: bytes, last: bool) -> None:
        ends = self._file.ends
        total = (ends[-1] if ends else 0) + _OVERHEAD + len(content)
        padding = bytes(size_class(total) - total if last else 0)
        plain = b"".join([bytes([kind]), len(content).to_bytes(4), content, padding])
        sealed = self._cipher.encrypt(_nonce(len(ends), last), plain, None)
        ends.append((ends[-1] if ends else 0) + 4 + len(sealed))
        with _writing():
            self._output.write(len(sealed).to_bytes(4))
            self._output.write(sealed)

    def finish(self) -> BodyFile:
        with _writing():
            self._output.flush()
            os.fsync(self._output.fileno())
            self._output.close()
            files.sync_directory(self._folder.path)
        self._removal.detach()
        return self._file


def _abandon(close: Callable[[], None], path: Path) -> None:
    for step in (close, path.unlink):
        with suppress(OSError):
            step()


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO):
            cause = "is full or failing" if error.errno == errno.EIO else "is full"
            raise DiskFull(f"the disk that holds the replica {cause}") from error
        raise Unavailable(f"a message cannot be written to this disk: {error.strerror}") from error


class BodyFolder:
    """Any thread may use it."""

    def __init__(self, path: Path, key: bytes) -> None:
        self.path, self._key = path, key
        self.damaged = False
        self.on_damage: Callable[[], None] = lambda: None
        self.suspects: deque[str] = deque()  # Files that no row may name any longer.
        self._held: weakref.WeakValueDictionary[str, BodyFile] = weakref.WeakValueDictionary()

    def close(self) -> None:
        self._key = b""

    def cipher(self, name: str) -> AESGCM:
        if not (key := self._key):
            raise Locked("the account is locked")
        return AESGCM(
            hashlib.blake2b(name.encode(), key=key, digest_size=32, person=b"hashpost body 1").digest()
        )

    def note_damage(self) -> ReplicaDamaged:
        self.damaged = True
        self.on_damage()
        return ReplicaDamaged()

    @contextmanager
    def reading(self, name: str) -> Iterator[int]:
        try:
            descriptor = os.open(f"{self.path}/{name}", os.O_RDONLY)
            try:
                yield descriptor
            finally:
                os.close(descriptor)
        except InvalidTag:
            raise _Unreadable from None
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.EIO, errno.EBADMSG):
                raise _Unreadable from None
            raise Unavailable(f"a message cannot be read from this disk: {error.strerror}") from error

    def hold(self, file: BodyFile) -> None:
        """While anything refers to a new file, a transaction may yet name it."""
        self._held[file.name] = file
        weakref.finalize(file, self.suspects.append, file.name).atexit = False

    def is_held(self, name: str) -> bool:
        return name in self._held

    def names(self) -> list[str]:
        with suppress(FileNotFoundError):
            return list(filter(_NAME.fullmatch, os.listdir(self.path)))
        return []

    def identify(self, name: str) -> tuple[BodyFile, bytes] | None:
        """A file with its message's digest, if it is whole. This needs nothing but the key."""
        cipher, digest, ends, at = self.cipher(name), new_digest(), [], 0
        with suppress(_Unreadable), self.reading(name) as descriptor:
            total = os.fstat(descriptor).st_size
            for index in count():
                size = min(int.from_bytes(os.pread(descriptor, 4, at)), _LONGEST_RECORD)
                sealed, at = os.pread(descriptor, size, at + 4), at + 4 + size
                digest.update(_decoded(*_opened(cipher, index, at >= total, sealed)))
                ends.append(at)
                if at >= total:
                    return BodyFile(self, name, ends), digest.digest()
        return None

    def remove(self, name: str) -> None:
        (self.path / name).unlink(missing_ok=True)

    def set_aside(self, name: str) -> bool:
        """Returns whether it was there."""
        with suppress(FileNotFoundError):
            os.rename(self.path / name, files.unused(self.path / name, "damaged"))
            return True
        return False
