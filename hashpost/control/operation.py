"""Operations: the part of a command that runs where the accounts are."""

import inspect
from collections.abc import Callable, Coroutine
from functools import cached_property
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar, get_type_hints

import msgspec

from hashpost import console
from hashpost.control import client, wire
from hashpost.control.call import OPERATIONS, Call

__all__ = ["Call", "Operation", "operation"]

P = ParamSpec("P")
R = TypeVar("R")


class Operation(Generic[P, R]):
    """Arguments and result cross the socket as their annotations say: what msgspec encodes, and `Path`."""

    def __init__(self, function: Callable[Concatenate[Call, P], Coroutine[Any, Any, R]]) -> None:
        self.function = function
        self.name = f"{function.__module__}:{function.__name__}"
        OPERATIONS[self.name] = self.serve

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


operation = Operation  # Declares one, at the top level of a module in `hashpost.commands`.
