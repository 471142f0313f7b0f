"""A first look at a log: how large it is, and its outline, without reading the bulk of it."""

from collections.abc import Callable, Sequence

from storage.errors import Damaged
from storage.log import tokens
from storage.log.checkpoints import PART_SIZE, Checkpoints
from storage.log.state import Checkpoint

# Is given operations, and whether they are of an outline proper. Returns whether an outline could have all.
Take = Callable[[Sequence[bytes], bool], bool]


def size_of(head: Checkpoint) -> int:
    """Level 1 does not say, and ids in hex compress to about this."""
    return head.size or head.parts * PART_SIZE * 3 // 8


def distinct(heads: dict[str, Checkpoint]) -> list[tuple[list[str], Checkpoint]]:
    """Each checkpoint once, with the stamps of its twins."""
    found: dict[frozenset[str], Checkpoint] = {}
    for stamp, head in heads.items():
        found[frozenset({stamp, head.twin} - {""})] = head
    return [(sorted(stamps), head) for stamps, head in found.items()]


def outline(store: Checkpoints, heads: dict[str, Checkpoint], take: Take) -> None:
    """Raises `Damaged`. Where one checkpoint holds everything, the outline is at its two ends."""
    if any(head.token for head in heads.values()) and not any(
        tokens.is_outline(head.token) for head in heads.values()
    ):
        raise Damaged("the log has no outline")
    for stamps, head in distinct(heads):
        left = list(range(head.parts))
        if tokens.is_outline(head.token):
            for number in left:
                take(store.part_of_either(stamps, number), True)
        elif not head.token:
            for end in (0, -1):
                while left and take(store.part_of_either(stamps, left.pop(end)), False):
                    pass
