"""An operation, as the process that has the accounts sees it."""

from __future__ import annotations

import threading
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import msgspec

from hashpost.control import wire
from storage.errors import Invalid, Locked

if TYPE_CHECKING:
    from hashpost.node import Node
    from storage.account import Account
    from storage.accounts import Known
    from storage.errors import Problem

_PROGRESS_INTERVAL = 0.1

# By "module:function". An operation enters itself when its module is imported.
OPERATIONS: dict[str, Callable[[Call, dict[str, msgspec.Raw]], Awaitable[bytes]]] = {}


class Reloaded(msgspec.Struct):
    file: Path
    applied: list[str]  # The top-level settings that have changed.
    needs_restart: list[str]


class Daemon(Protocol):
    """The running daemon's hold on its settings."""

    node: Node

    def reload(self, lock_accounts: bool = False) -> Awaitable[Reloaded]: ...

    async def settled(self) -> None: ...

    def problems(self) -> list[Problem]: ...


class Call:
    """What a running operation has to work with."""

    def __init__(self, node: Node, emit: wire.Emit, daemon: Daemon | None = None) -> None:
        self.node, self.daemon = node, daemon
        self._emit = emit
        self._releases: list[Callable[[], None]] = []
        self._last_progress = ("", 0.0)
        self.account_name = "ACCOUNT"  # For remedies, which a store gives without knowing the name.

    @property
    def in_daemon(self) -> bool:
        return self.node.serving

    async def open(self, name: str, password: str) -> Account:
        """Log in, wait until this device has all of the account, and keep it open for the operation."""
        self.account_name = name
        lease = await self.node.accounts.login(name, password, early=True)
        self._releases.append(lease.release)
        await lease.account.readiness.wait(
            lambda so_far: self.progress(so_far.label, so_far.done, so_far.total)
        )
        return lease.account

    def known(self, name: str) -> Known:
        """An account of this device, by name or address. Needs no password."""
        if known := self.node.accounts.find(name):
            return known
        raise Invalid(
            f"this device knows no account {name}; create it, or find it with: hashpost sync {name}"
        )

    def progress(self, label: str, done: int, total: int | None = None) -> None:
        """Move the bar called `label`. May be called from any thread, and as often as convenient."""
        now = time.monotonic()
        last_label, last_time = self._last_progress
        if label != last_label or done == total or now - last_time >= _PROGRESS_INTERVAL:
            self._last_progress = (label, now)
            self.node.reactor.callFromThread(self._emit, wire.Progress(wire.printable(label), done, total))

    @contextmanager
    def until_abandoned(self, label: str) -> Iterator[Callable[[int, int], None]]:
        """`progress` for work in a thread, which cannot be cancelled: it raises once the block is left."""
        abandoned = threading.Event()

        def progress(done: int, total: int) -> None:
            if abandoned.is_set():
                raise Locked("the command was interrupted")
            self.progress(label, done, total)

        try:
            yield progress
        finally:
            abandoned.set()

    def note(self, text: str) -> None:
        """Show one line on the command's standard error. May be called from any thread."""
        self.node.reactor.callFromThread(self._emit, wire.Note(wire.printable(text)))

    def close(self) -> None:
        while self._releases:
            self._releases.pop()()
