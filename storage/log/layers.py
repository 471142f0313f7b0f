"""What to write when batches are folded, so that the cost follows the batches and not the whole state.

A large state lies in several checkpoints: an *outline*, which every fold writes anew; a *base*, with the rest
as it once was; and *layers*, with the operations since. A new layer takes in the smaller ones, much as a
binary counter carries, so there are few layers and an operation is written again only a few times. When the
carry reaches the base, that is written anew from the state.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import accumulate, chain

import msgspec

from storage.errors import Damaged
from storage.log import tokens
from storage.log.checkpoints import Checkpoints, operations_of, parts_of
from storage.log.stamps import Marks, covers, join, marks_of
from storage.log.state import Checkpoint, Ledger, State

PLAIN_SIZE = 64 << 10  # A state that is smaller than this, compressed, stays in one checkpoint.
RATIO = 2  # A checkpoint stays if it is this many times as large as all the smaller ones together.
_PACKING = 6  # Operations seldom compress better than this, so very many need not be read to be weighed.


class Stored(msgspec.Struct):
    """A checkpoint in the store."""

    stamps: list[str]  # Of its twins.
    head: Checkpoint


class Draft(msgspec.Struct):
    """The content of a fold."""

    applied: Marks  # From before the state was read.
    outline: list[bytes]
    bulk: list[bytes]
    kept: list[Stored] = []  # What `bulk` rests on. With none, it is a base.
    merged: list[Stored] = []

    def checkpoints(self, stamp: str, seen: Marks) -> list[tuple[Checkpoint, list[bytes]]]:
        """In the order to write them. The outline claims no batch, so a crash after it does no harm."""
        if not self.kept and sum(map(len, self.bulk)) < PLAIN_SIZE:
            parts = parts_of(operations_of(self.outline + self.bulk))
            return [(Checkpoint(self.applied, seen, len(parts)), parts)]
        upto = tokens.without(self.applied)
        first = tokens.make(stamp, tokens.OUTLINE)
        outlines = marks_of([*filter(tokens.is_outline, self.applied.values()), first])
        second = tokens.on_free_shelf(stamp, (one.head.token for one in self.kept))
        held = join(upto, *(one.head.marks for one in self.merged)) if self.kept else self.applied
        marks = marks_of([*(mark for mark in held.values() if not tokens.is_outline(mark)), second])
        return [
            (Checkpoint(outlines, seen, len(self.outline), token=first, upto=upto), self.outline),
            (Checkpoint(marks, join(seen, outlines), len(self.bulk), token=second, upto=upto), self.bulk),
        ]


def whole(state: State) -> Draft:
    return Draft(state.ledger().applied, parts_of(state.outline()), parts_of(state.bulk()))


def layer(state: State, store: Checkpoints, ledger: Ledger, batches: Iterable[list[bytes]]) -> Draft | None:
    """None if it is time for a base. `batches` are all that no checkpoint covers. Raises `Damaged`."""
    stack = _stack(store, ledger)
    if not stack or RATIO * ledger.weight > _PACKING * stack[-1].head.size:
        return None
    bulk = parts_of(_sifted(state, batches))
    below = accumulate((one.head.size for one in stack), initial=sum(map(len, bulk)))
    carries = [one.head.size < RATIO * size for one, size in zip(stack, below, strict=False)]
    if carries[-1]:
        return None
    count = max((at + 1 for at, carry in enumerate(carries) if carry), default=0)
    merged = sorted(stack[:count], key=lambda one: one.stamps)
    if merged:
        earlier = (store.part_of_either(one.stamps, at) for one in merged for at in range(one.head.parts))
        bulk = parts_of(_distinct(chain(_sifted(state, earlier), operations_of(bulk))))
    return Draft(ledger.applied, parts_of(state.outline()), bulk, stack[count:], merged)


def _stack(store: Checkpoints, ledger: Ledger) -> list[Stored]:
    """The base and the layers, smallest first; or nothing, if they cannot be built on."""
    if not covers(join(*ledger.checkpoints.values()), ledger.folded):
        return []
    twins: dict[tuple[str, ...], list[str]] = {}
    for stamp, marks in ledger.checkpoints.items():
        if not marks or not all(map(tokens.is_outline, marks.values())):
            twins.setdefault(tuple(sorted(marks.values())), []).append(stamp)
    stack = [Stored(sorted(stamps), _head(store, stamps)) for stamps in twins.values()]
    # One without a token holds secrets, and a layer would hide it from readers.
    return sorted(stack, key=lambda one: one.head.size) if all(one.head.token for one in stack) else []


def _head(store: Checkpoints, stamps: Sequence[str]) -> Checkpoint:
    for stamp in stamps[:-1]:
        with suppress(Damaged):
            return store.head(stamp)
    return store.head(stamps[-1])


def _sifted(state: State, groups: Iterable[list[bytes]]) -> Iterator[bytes]:
    return chain.from_iterable(map(state.sift, groups))


def _distinct(operations: Iterable[bytes]) -> Iterator[bytes]:
    """Two devices that fold at once make two layers of the same operations."""
    met: set[bytes] = set()
    for operation in operations:
        if (digest := hashlib.blake2b(operation, digest_size=16).digest()) not in met:
            met.add(digest)
            yield operation
