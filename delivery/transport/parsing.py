"""Where a header is parsed: a usual one takes less time than the trip to a thread, and a huge one seconds."""

from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

from storage.threads import in_thread

P = ParamSpec("P")
T = TypeVar("T")

SHORT = 2048  # Bytes. Even one that is all addresses then holds the reactor for milliseconds only.


async def parse(
    work: Callable[Concatenate[bytes, P], T], header: bytes, *args: P.args, **kwargs: P.kwargs
) -> T:
    """For pure `work` whose time goes by the length of `header`."""
    if len(header) <= SHORT:
        return work(header, *args, **kwargs)
    return await in_thread(work, header, *args, **kwargs)
