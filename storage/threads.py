"""The way off the reactor thread."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

from twisted.internet.threads import deferToThread

P = ParamSpec("P")
T = TypeVar("T")


async def in_thread(work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    result: T = await deferToThread(work, *args, **kwargs)
    return result
