"""Exclusive use of a data directory."""

import fcntl
import os
from pathlib import Path
from typing import Self

from storage.errors import Invalid


class Lock:
    """An advisory lock. The kernel drops it with the process, so none is ever stale."""

    def __init__(self, data_dir: Path, name: str) -> None:
        try:
            data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._file = os.open(data_dir / name, os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            cause = "it is not a directory" if isinstance(error, FileExistsError) else error.strerror
            raise Invalid(f"cannot use {data_dir} as data_dir: {cause}") from None

    def acquire(self, *, wait: bool = False) -> bool:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            return False
        return True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        os.close(self._file)
