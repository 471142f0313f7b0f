"""Operations: the part of a command that runs where the accounts are."""

from __future__ import annotations

import inspect
import time
from collections.abc import Callable, Coroutine
from functools import cached_property
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, TypeVar, get_type_hints

import msgspec

from hashpost import console
from hashpost.control import client, wire
from storage.errors import Invalid

if TYPE_CHECKING:
    from hashpost.node import Node
    from storage.account import Account
    from storage.accounts import Known

P = ParamSpec("P")
R = TypeVar("R")
_PROGRESS_INTERVAL = 0.1


class Call:
    """What a running operation has to work with."""

    def __init__(self, node: Node, emit: wire.Emit) -> None:
        self.node = node
        self._emit = emit
        self._releases: list[Callable[[], None]] = []
        self._last_progress = ("", 0.0)

    @property
    def in_daemon(self) -> bool:
        return self.node.serving

    async def open(self, name: str, password: str) -> Account:
        """Log in, and keep the account open until the operation ends."""
        lease = await self.node.accounts.login(name, password)
        self._releases.append(lease.release)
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

    def note(self, text: str) -> None:
        """Show one line on the command's standard error. May be called from any thread."""
        self.node.reactor.callFromThread(self._emit, wire.Note(wire.printable(text)))

    def close(self) -> None:
        while self._releases:
            self._releases.pop()()


class Operation(Generic[P, R]):
    """Arguments and result cross the socket as their annotations say: what msgspec encodes, and `Path`."""

    def __init__(self, function: Callable[Concatenate[Call, P], Coroutine[Any, Any, R]]) -> None:
        self.function = function
        self.name = f"{function.__module__}:{function.__name__}"

    @cached_property
    def _types(self) -> dict[str, Any]:
        return get_type_hints(self.function)

    def run(self, *args: P.args, **kwargs: P.kwargs) -> R:
        """From a command: carry the operation out in the daemon, or here if none runs."""
        _, *given = inspect.signature(self.function).bind(None, *args, **kwargs).arguments.items()
        request = wire.Request(self.name, {name: msgspec.Raw(wire.encode(value)) for name, value in given})
        with console.Activity() as activity:
            encoded = client.perform(request, activity)
        result: R = wire.decode(encoded, self._types["return"])
        return result

    async def serve(self, call: Call, arguments: dict[str, msgspec.Raw]) -> bytes:
        function: Callable[..., Coroutine[Any, Any, R]] = self.function
        values = {name: wire.decode(raw, self._types[name]) for name, raw in arguments.items()}
        return wire.encode(await function(call, **values))


def operation(function: Callable[Concatenate[Call, P], Coroutine[Any, Any, R]]) -> Operation[P, R]:
    """Declare an operation, at the top level of a module in `hashpost.commands`."""
    return Operation(function)
