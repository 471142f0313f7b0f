"""Stamps that nothing could ever outrank. A thief may have left them on a filter, a flag or a pack."""

from collections.abc import Callable

from msgspec.structs import replace

from storage.log.stamps import is_stamp
from storage.replica.operations import Add, Distrust, Operation, Remove

_HORIZON = "8"  # The year 6429. Up to there, a device's clock simply goes on from what it has seen.


def is_tame(stamp: str) -> bool:
    return not stamp or (is_stamp(stamp) and stamp < _HORIZON)


def tamed(operation: Operation, fresh: Callable[[], str]) -> Operation:
    """`operation` itself, unless it needs a `fresh` stamp."""
    if isinstance(operation, Add | Remove):
        holder = operation if isinstance(operation, Add) else operation.expunged
        if holder is None or is_tame(holder.folder.stamp):
            return operation
        # Without one, it changes nothing about a folder that is known.
        folder = replace(holder.folder, stamp="")
        return (
            replace(operation, folder=folder)
            if isinstance(operation, Add)
            else replace(operation, expunged=replace(holder, folder=folder))
        )
    if isinstance(operation, Distrust) or is_tame(operation.stamp):
        return operation
    return replace(operation, stamp=fresh())
