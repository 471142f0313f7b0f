"""An account's directory on this device: the replica, and two small files that hold no secret."""

import hashlib
import os
import socket
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal, TypeVar

import msgspec

from storage import files, keybox, names
from storage.errors import Damaged, DiskFull, NewerFormat, Problem, is_later
from storage.keys import PublicKeys

T = TypeVar("T")
VERSION = 1
_rewriting = threading.Lock()


class Known(msgspec.Struct, frozen=True):
    """What this device can say of an account without its password."""

    name: str
    public: PublicKeys


class Learning(msgspec.Struct, frozen=True):
    """How far a new device has come with one step of learning the account."""

    step: Literal["log", "messages", "summaries"]
    done: int = 0
    total: int = 0

    @property
    def label(self) -> str:
        return {"log": "Reading the log", "messages": "Listing messages", "summaries": "Fetching headers"}[
            self.step
        ]

    def __str__(self) -> str:
        return f"{self.label.lower()}, {100 * self.done // max(self.total, 1)}%"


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
    last_backup: float | None = None
    explained: bool = False  # `problems` has `last_error`, with a remedy of its own.
    learning: Learning | None = None  # Until this device has all of the account.
    to_reseal: int = 0  # Messages that the store still has under keys which a rekey has replaced.


class Copy(msgspec.Struct):
    """The rows of the key box that were last opened here."""

    name: str
    rows: dict[str, bytes]
    check: bytes = b""  # Mail is sealed to `public` without a password, so it had better be right.
    host: str | None = None  # The `domain` of the store that last gave these rows. Level 1 does not say.
    earlier: list[str] = []  # The fingerprints that the account had before its rekeys.

    @property
    def digest(self) -> bytes:
        return hashlib.blake2b(msgspec.msgpack.encode(self.rows, order="sorted"), digest_size=16).digest()

    @property
    def known(self) -> Known:
        return Known(self.name, keybox.public_keys(self.rows))


class Home:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.space = directory.name

    def _load(self, name: str, kind: type[T]) -> T | None:
        """A file that is damaged counts as absent: the next login makes it again."""
        path = self.directory / name
        try:
            version, value = msgspec.msgpack.decode(path.read_bytes(), type=tuple[int, msgspec.Raw])
            if is_later(version, VERSION):
                raise NewerFormat(str(path), version)
            return msgspec.msgpack.decode(value, type=kind)
        except (FileNotFoundError, ValueError):
            return None

    def _save(self, name: str, value: object) -> None:
        files.replace(self.directory / name, msgspec.msgpack.encode((VERSION, value)))

    def copy(self) -> Copy | None:
        copy = self._load("keybox", Copy)
        try:
            if copy and copy.check in (b"", copy.digest) and names.space_of(copy.known.name) == self.space:
                return copy
        except Damaged:
            pass
        return None

    def keep_rows(
        self,
        name: str,
        rows: dict[str, bytes],
        without: set[str],
        host: str | None = None,
        earlier: Sequence[str] = (),
    ) -> None:
        with _rewriting:
            before = self.copy() or Copy(name, {})
            after = Copy(name, {key: row for key, row in (before.rows | rows).items() if key not in without})
            after.check, after.host = after.digest, before.host if host is None else host
            after.earlier = list(earlier) or before.earlier
            if after != before and "public" in after.rows:
                self._save("keybox", after)

    def begin_anew(self, opened: keybox.Opened, host: str) -> None:
        """Forget the rows of earlier keys. From here on, this device no longer goes back to those."""
        rows = {key: row for key, row in opened.rows.items() if not key.startswith("recovery:")}
        copy = Copy(opened.name, rows, host=host, earlier=opened.earlier)
        copy.check = copy.digest
        with _rewriting:
            self._save("keybox", copy)

    def site(self) -> str:
        """A hash of this machine and directory. Host names repeat, so one without an id is given one."""
        own = self.directory.parent.with_name("machine-id")  # It must outlast the deletion of `accounts/`.
        for path in (Path("/etc/machine-id"), own):
            with suppress(OSError):
                if machine := path.read_bytes().strip():
                    break
        else:
            machine = os.urandom(16).hex().encode()
            with suppress(DiskFull):
                files.replace(own, machine)
        place = os.fsencode(f"{socket.gethostname()} {self.directory.resolve()}")
        return hashlib.blake2b(machine + place, digest_size=8).hexdigest()

    def status(self) -> Status:
        return self._load("status", Status) or Status(exact=not (self.directory / "status").exists())

    def keep_status(self, status: Status) -> None:
        self._save("status", status)
