"""Files and directories, alike whether they lie on a disk, in an archive or inside a compressed file."""

import os
import re
import stat
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from hashpost.transfer import streams
from storage.errors import Invalid

_COMPRESSED = re.compile(r"(?<=.)\.(?:gz|bz2|xz|zst|zstd|lz4)$", re.IGNORECASE)


class Node:
    name: str
    shown: str  # Where the user finds it.
    parent: "Node | None" = None
    packed = False  # In an archive.
    offset = 0  # Where its archive has it, if that is quick to read only from front to back.

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix.lower()

    @property
    def stem(self) -> str:
        return self.name[: len(self.name) - len(self.suffix)]

    def is_dir(self) -> bool:
        return False

    def is_file(self) -> bool:
        return not self.is_dir()

    def identity(self) -> object:
        """The same for two links to one directory."""
        return self

    def child(self, name: str) -> "Node | None":
        return None

    def has_dir(self, name: str) -> bool:
        return (child := self.child(name)) is not None and child.is_dir()

    def sibling(self, name: str) -> "Node | None":
        return self.parent.child(name) if self.parent else None

    def children(self) -> list["Node"]:
        """In the order of their names, with 9 before 10."""
        return sorted(
            self._children(), key=lambda node: re.sub("[0-9]+", lambda run: run[0].zfill(20), node.name)
        )

    def _children(self) -> list["Node"]:
        return []

    def open(self) -> BinaryIO:
        raise NotImplementedError

    def modified(self) -> int:
        raise NotImplementedError

    def budget(self) -> streams.Budget:
        raise NotImplementedError


def shown(name: str | Path) -> str:
    return os.fsencode(name).decode(errors="backslashreplace")


class OnDisk(Node):
    def __init__(self, path: Path, parent: Node | None = None) -> None:
        self._path, self.name, self.shown, self.parent = path, path.name, shown(path), parent

    @classmethod
    def named(cls, path: Path) -> "OnDisk":
        """What the user named, which may be spelled "." or ".."."""
        whole = Path(os.path.abspath(path))
        node = cls(path, cls(whole.parent, cls(whole.parent.parent)))
        node.name = whole.name
        return node

    @cached_property
    def _status(self) -> tuple[int, int]:
        """Its mode and time. Each call of the system would make this thread wait for the GIL."""
        status = self._path.stat()
        return status.st_mode, int(status.st_mtime)

    def _mode(self) -> int:
        try:
            return self._status[0]
        except FileNotFoundError:
            return 0

    def is_dir(self) -> bool:
        return stat.S_ISDIR(self._mode())

    def is_file(self) -> bool:
        return stat.S_ISREG(self._mode())

    def identity(self) -> object:
        status = self._path.stat()
        return status.st_dev, status.st_ino

    def child(self, name: str) -> Node | None:
        return OnDisk(self._path / name, self) if os.path.exists(self._path / name) else None

    def _children(self) -> list[Node]:
        return [OnDisk(self._path / name, self) for name in os.listdir(self._path)]

    def open(self) -> BinaryIO:
        if self._mode() and not self.is_file():  # A pipe would never answer.
            raise Invalid("it is not a file or directory")
        return open(self._path, "rb")

    def modified(self) -> int:
        return self._status[1]

    def budget(self) -> streams.Budget:
        return self._budget

    @cached_property
    def _budget(self) -> streams.Budget:
        return streams.Budget(self._path.stat().st_size)


class Within(Node):
    """A file that is unpacked from `outer` whenever it is read."""

    expands = True  # Whether its bytes come on top of those of `outer`.

    def __init__(self, outer: Node, name: str, start: Callable[[], streams.Pieces]) -> None:
        self._outer, self._start = outer, start
        self.name, self.shown, self.parent = name, outer.shown, outer.parent
        self.packed, self.offset = outer.packed, outer.offset

    def open(self) -> BinaryIO:
        return streams.seekable(self._start, partial(self.budget().reach, self) if self.expands else None)

    def modified(self) -> int:
        return self._outer.modified()

    def budget(self) -> streams.Budget:
        return self._outer.budget()


def decompressed(node: Node, decode: streams.Decoder) -> Node:
    def start() -> streams.Pieces:
        with node.open() as file:
            yield from decode(file)

    return Within(node, _COMPRESSED.sub("", node.name), start)
