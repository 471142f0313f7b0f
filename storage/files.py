"""Owner-only files that are replaced whole."""

import errno
import fcntl
import itertools
import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from storage.errors import DiskFull


def make_directory(path: Path) -> None:
    if not path.is_dir():
        make_directory(path.parent)
        path.mkdir(mode=0o700, exist_ok=True)
        sync_directory(path.parent)


def owner_only(path: str, flags: int) -> int:
    """An opener for `open`."""
    return os.open(path, flags, 0o600)


def sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_data(descriptor: int) -> None:
    """As durable as a commit of the replica. On macOS an fsync ends in the disk's own cache."""
    if sys.platform == "darwin":
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    else:
        os.fdatasync(descriptor)


def replace(path: Path, data: bytes) -> None:
    """After a crash the file holds the old data or the new."""
    try:
        make_directory(path.parent)
        descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
        try:
            with open(descriptor, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(descriptor)
            os.replace(draft, path)
        except BaseException:
            os.unlink(draft)
            raise
        sync_directory(path.parent)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise DiskFull(f"the disk that holds {path.parent} is full") from error
        raise


def unused(path: Path, label: str) -> Path:
    """A free name beside `path`."""
    names = (path.with_name(f"{path.name}.{label}-{number}") for number in itertools.count(1))
    return next(name for name in names if not name.exists())


def remove_database(path: Path) -> None:
    for suffix in ("-wal", "-shm", "-journal", ""):
        Path(f"{path}{suffix}").unlink(missing_ok=True)


def swap_database(path: Path, new: Path, aside: Path) -> None:
    """Put one closed database in the place of another, whose write-ahead log must not be replayed into it."""
    with suppress(FileNotFoundError):
        os.rename(f"{path}-wal", f"{aside}-wal")
    with suppress(FileNotFoundError):
        try:
            os.link(path, aside)  # So that a crash leaves one of the two in place.
        except PermissionError:  # The file system has no links.
            os.rename(path, aside)
    Path(f"{path}-shm").unlink(missing_ok=True)
    os.rename(new, path)
    sync_directory(path.parent)
