"""Work on whole spaces."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from storage.backends.base import Backend, Store
from storage.backends.remote import PARALLEL, batches

T = TypeVar("T")
R = TypeVar("R")


def each(store: Store, work: Callable[[T], R], things: Iterable[T]) -> list[R]:
    """Several at a time, if the store is across a network."""
    if store.has_transactions:
        return [work(thing) for thing in things]
    with ThreadPoolExecutor(PARALLEL) as pool:
        return list(pool.map(work, things))


def empty(space: Backend, *partitions: str) -> None:
    """Those partitions in order, and then all blobs. In steps, so that other writers get their turns."""
    for partition in partitions:
        for keys in batches(space.list_rows(partition), 1000):
            space.delete_rows(partition, keys)
    for names in batches(space.list_blobs(""), 100):
        space.delete_blobs(names)
