"""Room for ciphertext that may be too large for memory."""

import errno
import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from storage.errors import DiskFull

_IN_MEMORY = 256 << 10


class _Scratch(tempfile.SpooledTemporaryFile[bytes]):
    def rollover(self) -> None:
        """The standard one makes one write, and does not look at how much of it fitted."""
        at, size = self.tell(), self.seek(0, os.SEEK_END)
        super().rollover()
        if self.seek(0, os.SEEK_END) != size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        self.seek(at)


def scratch_file(folder: Path) -> IO[bytes]:
    """Has no name, so a crash leaves nothing behind. Never give it plaintext."""
    return _Scratch(_IN_MEMORY, "w+b", buffering=0, dir=str(folder))


def write_all(file: IO[bytes], data: bytes) -> None:
    """An unbuffered file takes what fits, and reports a full disk only on the next write."""
    with noticing_full_disk():
        view = memoryview(data)
        while view:
            view = view[file.write(view) :]


@contextmanager
def noticing_full_disk() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise DiskFull("the disk is full") from error
        raise


def size_of(file: IO[bytes]) -> int:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    return size


def pieces(file: IO[bytes], size: int) -> Iterator[bytes]:
    file.seek(0)
    while piece := file.read(size):
        yield piece


def digest_of(file: IO[bytes]) -> bytes:
    digest = hashlib.sha256()
    for piece in pieces(file, 1 << 20):
        digest.update(piece)
    return digest.digest()
