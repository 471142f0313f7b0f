"""The directory that an export fills."""

import itertools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal, Protocol

from hashpost.transfer import maildir, mbox
from hashpost.transfer.foldernames import to_maildir, to_mbox
from hashpost.transfer.mail import INBOX, Date
from hashpost.transfer.vouchers import Issue
from storage.errors import Invalid
from storage.files import make_directory

Format = Literal["maildir", "mbox"]


class FolderWriter(Protocol):
    left_out: list[str]  # Keywords that the format has no room for.

    def add(self, unique: str, data: bytes, flags: frozenset[str], date: Date) -> None: ...


class Target:
    """It must be new or empty, so that nothing is overwritten and no link leads out of it."""

    def __init__(self, root: Path, form: Format, issue: Issue | None = None) -> None:
        if root.exists() and (not root.is_dir() or any(root.iterdir())):
            raise Invalid(f"{root} exists and is not an empty directory")
        make_directory(root)
        self._root = root
        self._form = form
        self._issue = issue

    def folder(self, name: str, keywords: Sequence[str]) -> FolderWriter:
        if self._form == "mbox":
            path = self._root.joinpath(*to_mbox(name))
            make_directory(path.parent)
            path = _unused(path, lambda file: file.touch(0o600, exist_ok=False))
            return _MboxWriter(path, keywords, self._issue)
        if name == INBOX:
            return maildir.Writer(self._root, keywords, self._issue)
        path = _unused(self._root / to_maildir(name), lambda directory: directory.mkdir(0o700))
        (path / "maildirfolder").touch(0o600)
        return maildir.Writer(path, keywords, self._issue)

    def finish(self) -> None:
        os.sync()  # Far quicker than an fsync for each file.


class _MboxWriter:
    def __init__(self, path: Path, keywords: Sequence[str], issue: Issue | None) -> None:
        self.left_out: list[str] = []
        self._path, self._issue = path, issue
        self._undeclared = keywords

    def add(self, unique: str, data: bytes, flags: frozenset[str], date: Date) -> None:
        with open(self._path, "ab") as file:
            mbox.write(file, data, flags, date, self._undeclared, self._issue)
        self._undeclared = ()


def _unused(path: Path, make: Callable[[Path], None]) -> Path:
    """Names that differ here may be one name to the file system, which may ignore case."""
    candidate, numbers = path, itertools.count(2)
    while True:
        try:
            make(candidate)
            return candidate
        except FileExistsError:
            candidate = path.with_name(f"{path.name}~{next(numbers)}")
