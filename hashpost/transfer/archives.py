"""Zip and tar archives as directories. Their members' names never reach the file system."""

import calendar
import re
import stat
import tarfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import BinaryIO

from hashpost.transfer import streams
from hashpost.transfer.maildir import KEYWORDS_FILE
from hashpost.transfer.nodes import Node, Within, shown
from storage.errors import Invalid, TooLarge

MAX_MEMBERS = 2_000_000
MAX_PATH = 4096

_ZIP = re.compile(rb"PK(?:\x03\x04|\x05\x06|\x07\x08)")
_TAR = re.compile(rb".{257}ustar", re.DOTALL)
_DAMAGED = "the archive is damaged or cut short"
_ENCRYPTED, _UTF8 = 0x1, 0x800
_PIECE = 256 << 10


def is_zip(head: bytes) -> bool:
    return _ZIP.match(head) is not None


def is_archive(head: bytes) -> bool:
    return is_zip(head) or (_TAR.match(head) is not None and b"\0" in head[:257])


class _Directory(Node):
    packed = True

    def __init__(self, name: str, where: str, parent: Node | None) -> None:
        self.name, self.shown, self.parent = name, where, parent
        self._listed: list[Node] = []  # An archive can hold two files of one name.
        self._named: dict[str, Node] = {}

    def is_dir(self) -> bool:
        return True

    def child(self, name: str) -> Node | None:
        return self._named.get(name)

    def _children(self) -> list[Node]:
        return self._listed

    def add(self, path: str, file: "_Member | None") -> None:
        if len(path) > MAX_PATH:
            raise TooLarge(f"a name in the archive is longer than {MAX_PATH} characters")
        names = [name for name in path.split("/") if name not in ("", ".", "..")]
        at = self
        for name in names[:-1] if file else names:
            if not isinstance(below := at._named.get(name), _Directory):
                at._listed.append(below := _Directory(name, f"{at.shown}/{shown(name)}", at))
                at._named[name] = below
            at = below
        if file:
            file.name = names[-1] if names else "_"
            file.shown, file.parent = f"{at.shown}/{shown(file.name)}", at
            at._listed.append(file)
            at._named.setdefault(file.name, file)


class _Member(Within):
    def __init__(
        self, archive: Node, start: Callable[[], streams.Pieces], modified: int, offset: int
    ) -> None:
        super().__init__(archive, "", start)
        self.packed, self.offset, self._modified = True, offset, modified

    def modified(self) -> int:
        return self._modified


class _Link(_Member):
    """What a symbolic link names is in the archive under its own name, or not at all."""

    def is_file(self) -> bool:
        return False


def directory(node: Node, head: bytes, keep_open: ExitStack) -> Node:
    """Raises if any of it is missing, since nobody could say what that held."""
    top, file = _Directory(node.name, node.shown, node.parent), keep_open.enter_context(node.open())
    if is_zip(head):
        if isinstance(node, Within):
            raise Invalid("it is a zip archive that was compressed again; unpack it first")
        _list_zip(node, file, top)
    else:
        _list_tar(node, file, top)
    return top


def _refusing(reason: str) -> streams.Pieces:
    raise Invalid(reason)
    yield


def _count(members: int) -> None:
    if members > MAX_MEMBERS:
        raise TooLarge(f"it holds over {MAX_MEMBERS:,} files; unpack it first")


def _list_zip(node: Node, file: BinaryIO, top: _Directory) -> None:
    try:
        archive = zipfile.ZipFile(file)
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise Invalid(_DAMAGED) from None

    def read(member: zipfile.ZipInfo) -> streams.Pieces:
        if member.flag_bits & _ENCRYPTED:
            raise Invalid("it is encrypted; unpack the archive first")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # zipfile bounds no other.
            raise Invalid("it is packed by an unusual method; unpack the archive first")
        try:
            with archive.open(member) as content:
                yield from streams.pieces(content)
        except ValueError:
            raise Invalid(_DAMAGED) from None

    _count(len(archive.infolist()))
    for member in archive.infolist():
        year, month, *rest = member.date_time
        modified = calendar.timegm((year, min(max(month, 1), 12), *rest))
        kind = _Link if stat.S_ISLNK(member.external_attr >> 16) else _Member
        path = member.filename.replace("\\", "/") if member.create_system == 0 else member.filename
        if not member.flag_bits & _UTF8:  # macOS and Linux write UTF-8 without saying so.
            with suppress(UnicodeError):
                path = path.encode("cp437").decode()
        top.add(path, None if path.endswith("/") else kind(node, partial(read, member), modified, 0))


def _list_tar(node: Node, file: BinaryIO, top: _Directory) -> None:
    def read(start: int, size: int) -> streams.Pieces:
        for at in range(start, start + size, _PIECE):
            file.seek(at)
            if len(piece := file.read(wanted := min(_PIECE, start + size - at))) < wanted:
                raise Invalid(_DAMAGED)
            yield piece

    def recall(data: bytes) -> streams.Pieces:
        yield data

    contents: dict[str, tuple[Callable[[], streams.Pieces], int]] = {}
    try:
        with tarfile.open(fileobj=file, mode="r:") as archive:
            for count, member in enumerate(archive, 1):
                _count(count)
                at = member.offset_data
                start: Callable[[], streams.Pieces] = partial(read, at, member.size)
                if member.islnk() and member.linkname in contents:  # Dovecot copies mail by hard links.
                    start, at = contents[member.linkname]
                elif member.issparse() or not member.isreg():
                    start = partial(
                        _refusing, "the archive does not hold it as a plain file; unpack it first"
                    )
                elif member.name.endswith(KEYWORDS_FILE) and member.size <= 4096:  # It is read out of turn.
                    start = partial(recall, b"".join(start()))
                contents[member.name] = start, at
                kind = _Member if member.isreg() or member.islnk() else _Link
                content = kind(node, start, int(member.mtime), at)
                content.expands = member.islnk()
                top.add(member.name, None if member.isdir() else content)
            file.seek(archive.offset)
    except (tarfile.TarError, ValueError, OverflowError, RecursionError):
        raise Invalid(_DAMAGED) from None
    # tarfile takes a bad header for the end. Reading on also checks the sum of a compressed archive.
    if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE) or any(
        piece.strip(b"\0") for piece in streams.pieces(file)
    ):
        raise Invalid(_DAMAGED)
