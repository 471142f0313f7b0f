"""Mail in files: whatever mix of Maildirs, mboxes and single messages lies under a path."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from hashpost.transfer import files, maildir, mbox
from hashpost.transfer.foldernames import folder, from_file
from hashpost.transfer.mail import Failure, Mail
from hashpost.transfer.marks import Marks
from storage.errors import Invalid

MAX_DEPTH = 64

Levels = tuple[str, ...]
Reading = Iterator[Mail | Failure | None]


class Tree:
    """Surveys `root` when it is made. All folders go below `into`, if that is given."""

    def __init__(self, root: Path, into: str = "", *, mboxo: bool = False) -> None:
        self.folders: list[str] = []
        self.total = 0
        self.ignored = 0
        self._into = into
        self._mboxo = mboxo
        self._readers: list[tuple[Path, Callable[[], Reading]]] = []
        self._visited: set[tuple[int, int]] = set()
        try:
            if root.is_dir():
                self._directory(root, _maildir_levels(root.name) if _is_subfolder(root) else ())
            elif root.is_file():
                self._file(root, (), named=True)
            else:
                raise Invalid("it is not a file or directory" if root.exists() else "it does not exist")
        except (Invalid, OSError) as error:
            raise Invalid(f"cannot import {_shown(root)}: {_reason(error)}") from error
        if not (self.total or self.folders):
            raise Invalid(f"found no Maildir, mbox or message in {_shown(root)}")

    def read(self) -> Reading:
        for path, reader in self._readers:
            try:
                yield from reader()
            except (Invalid, OSError) as error:
                yield Failure(_shown(path), _reason(error))

    def _expect(self, path: Path, count: int, reader: Callable[[], Reading]) -> None:
        self._readers.append((path, reader))
        self.total += count

    @contextmanager
    def _going_on_after(self, path: Path) -> Iterator[None]:
        try:
            yield
        except (Invalid, OSError) as error:
            self._expect(path, 1, partial(iter, [Failure(_shown(path), _reason(error))]))

    def _folder(self, levels: Levels) -> str:
        return folder([self._into, *levels])

    def _directory(self, path: Path, levels: Levels) -> None:
        status = path.stat()
        if (status.st_dev, status.st_ino) in self._visited:  # Links may lead in a circle.
            return
        self._visited.add((status.st_dev, status.st_ino))
        if len(levels) > MAX_DEPTH:
            raise Invalid(f"folders are nested more than {MAX_DEPTH} deep")
        if (path / "prefs.js").is_file():
            self._profile(path)
            return
        is_maildir = maildir.is_maildir(path)
        if is_maildir:
            self._maildir(path, levels)
        for child in _children(path):
            with self._going_on_after(child):
                if not child.is_dir():
                    if child.is_file() and not child.name.startswith(".") and not is_maildir:
                        self._file(child, levels, named=False)
                elif _is_subfolder(child):
                    self._directory(child, levels + _maildir_levels(child.name))
                elif not (child.name.startswith(".") or (is_maildir and child.name in maildir.PARTS)):
                    # Thunderbird keeps the folders below X in X.sbd; Apple Mail exports X as X.mbox/mbox.
                    name = child.name.removesuffix(".sbd").removesuffix(".mbox")
                    self._directory(child, (*levels, from_file(name, utf7=True)))

    def _profile(self, path: Path) -> None:
        """Thunderbird's local folders go to the top, and each server's below its name."""
        for part in (path / "Mail", path / "ImapMail"):
            for server in _children(part) if part.is_dir() else ():
                if server.is_dir() and server.name != "smart mailboxes":
                    with self._going_on_after(server):
                        self._directory(server, () if server.name == "Local Folders" else (server.name,))

    def _maildir(self, path: Path, levels: Levels) -> None:
        name, meanings = self._folder(levels), maildir.letters(path)
        self.folders.append(name)
        for part in (path / "cur", path / "new"):
            for file in _children(part) if part.is_dir() else ():
                if file.is_file() and not file.name.startswith("."):
                    self._expect(file, 1, partial(_maildir_message, file, name, meanings))

    def _file(self, path: Path, levels: Levels, *, named: bool) -> None:
        match files.kind(path, named=named):
            case "message":
                self._expect(path, 1, partial(_single_message, path, self._folder(levels)))
            case "mbox":
                own = path.stem if path.suffix.lower() in files.MBOX_SUFFIXES else path.name
                unnamed = (named and self._into) or (path.name == "mbox" and (named or path.parent.suffix))
                name = self._folder(levels if unnamed else (*levels, from_file(own)))
                with files.opened(path) as file:
                    spans = list(mbox.spans(file))
                if not spans:  # Else its mail makes the folder, unless labels put all of it elsewhere.
                    self.folders.append(name)
                self._expect(path, len(spans), partial(self._mbox, path, name, spans))
            case None:
                self.ignored += 1

    def _mbox(self, path: Path, name: str, spans: list[tuple[int, int]]) -> Reading:
        shown, modified = _shown(path), files.modified(path)
        with files.opened(path) as file:
            for number, (start, end) in enumerate(spans, 1):
                origin = f"{shown}, message {number} at byte {start}"
                try:
                    entry = mbox.read(file, start, end, mboxo=self._mboxo)
                except Invalid as error:
                    yield Failure(origin, str(error))
                    continue
                if entry is None:
                    yield None
                    continue
                folders = tuple(dict.fromkeys(self._folder((label,)) for label in entry.labels))
                date = entry.date or modified
                yield Mail(origin, folders or (name,), entry.data, entry.flags, date, entry.voucher)


def _maildir_message(path: Path, name: str, meanings: dict[str, str]) -> Reading:
    flags = maildir.flags(path.name, meanings)
    if flags is None and path.suffix == ".eml":  # Thunderbird's kind of Maildir.
        yield from _single_message(path, name)
    else:
        data, voucher = files.read_message(path), maildir.voucher(path.name)
        yield Mail(_shown(path), (name,), data, flags or frozenset(), files.modified(path), voucher)


def _single_message(path: Path, name: str) -> Reading:
    data = files.read_message(path)
    marks, line = Marks(data), mbox.separator(data)
    date = (mbox.separator_date(line) if line else None) or marks.date() or files.modified(path)
    yield Mail(_shown(path), (name,), data, marks.flags(), date)


def _is_subfolder(path: Path) -> bool:
    """As in Maildir++. ~/.maildir is a common name for a whole Maildir."""
    return path.name.startswith(".") and path.name.lower() != ".maildir" and maildir.is_maildir(path)


def _maildir_levels(name: str) -> Levels:
    return tuple(from_file(level, utf7=True) for level in name.split(".") if level)


def _children(path: Path) -> list[Path]:
    """In the order of their names, with 9 before 10."""

    def order(name: str) -> str:
        return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), name)

    return [path / name for name in sorted(os.listdir(path), key=order)]


def _shown(path: Path) -> str:
    return os.fsencode(path).decode(errors="backslashreplace")


def _reason(error: Invalid | OSError) -> str:
    return (error.strerror if isinstance(error, OSError) else None) or str(error)
