"""An account's directory on this device: the replica, and two small files that hold no secret."""

import threading
from pathlib import Path
from typing import TypeVar

import msgspec

from storage import files, keybox
from storage.errors import Damaged, NewerFormat, Problem
from storage.keys import PublicKeys

T = TypeVar("T")
VERSION = 1
_rewriting = threading.Lock()


class Known(msgspec.Struct, frozen=True):
    """What this device can say of an account without its password."""

    name: str
    public: PublicKeys


class Status(msgspec.Struct):
    open: bool = False
    last_sync: float | None = None
    last_error: str | None = None
    waiting_messages: int = 0
    waiting_operations: int = 0
    cache_bytes: int = 0
    cache_size: int = 0
    uncached_messages: int = 0
    problems: list[Problem] = []
    exact: bool = True  # False if the account was never locked in order, so that these figures are older.


class Copy(msgspec.Struct):
    """The rows of the key box that were last opened here."""

    name: str
    rows: dict[str, bytes]

    @property
    def known(self) -> Known:
        return Known(self.name, keybox.public_keys(self.rows))


class Home:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.space = directory.name

    def _load(self, name: str, kind: type[T]) -> T | None:
        path = self.directory / name
        try:
            version, value = msgspec.msgpack.decode(path.read_bytes(), type=tuple[int, msgspec.Raw])
            if version > VERSION:
                raise NewerFormat(str(path), version)
            return msgspec.msgpack.decode(value, type=kind)
        except FileNotFoundError:
            return None
        except ValueError:
            raise Damaged(f"{path} is damaged; delete it, and the next login makes it again") from None

    def _save(self, name: str, value: object) -> None:
        files.replace(self.directory / name, msgspec.msgpack.encode((VERSION, value)))

    def copy(self) -> Copy | None:
        return self._load("keybox", Copy)

    def keep_rows(self, name: str, rows: dict[str, bytes], without: set[str]) -> None:
        with _rewriting:
            before = self.copy()
            merged = {**(before.rows if before else {}), **rows}
            after = Copy(name, {key: row for key, row in merged.items() if key not in without})
            if after != before and "public" in after.rows:
                self._save("keybox", after)

    def status(self) -> Status:
        return self._load("status", Status) or Status()

    def keep_status(self, status: Status) -> None:
        self._save("status", status)
