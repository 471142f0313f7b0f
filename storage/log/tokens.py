"""Tokens: marks that stand for a checkpoint, where the state is spread over several.

A reader skips a checkpoint whose marks it covers, so marks alone would let the newest layer hide those below
it. Each therefore has a token in its marks: a stamp of a made-up writer, which a reader gains only from that
checkpoint or from one that has replaced it. Later layers name the token in `seen`, so one that is missing is
a gap like any other. A reader of level 1 knows nothing of this, and reads layers rightly by its own rules.

A device has one made-up writer for each *shelf*, and never keeps two checkpoints on one shelf, since a later
token of a shelf stands for the earlier ones too.
"""

from collections.abc import Iterable, Mapping

from storage.log.stamps import Marks, writer_of

OUTLINE = 0  # The shelf of outlines.
_SIGN = "c4ec4ed"


def make(stamp: str, shelf: int) -> str:
    return f"{stamp[:16]}{_SIGN}{writer_of(stamp)[:7]}{shelf:02x}"


def is_token(stamp: str) -> bool:
    return writer_of(stamp).startswith(_SIGN)


def is_outline(stamp: str) -> bool:
    return is_token(stamp) and int(stamp[-2:], 16) == OUTLINE


def on_free_shelf(stamp: str, standing: Iterable[str]) -> str:
    """A token for a layer that leaves the checkpoints of these tokens in the store."""
    taken = set(map(writer_of, standing))
    return next(
        token for shelf in range(OUTLINE + 1, 256) if writer_of(token := make(stamp, shelf)) not in taken
    )


def without(marks: Mapping[str, str]) -> Marks:
    """The marks of real writers."""
    return {writer: stamp for writer, stamp in marks.items() if not is_token(stamp)}


def attributed(stamp: str, writers: Iterable[str]) -> str:
    """A token as a stamp of the device that made it, which is what a user can be told of."""
    makers = (writer for writer in writers if is_token(stamp) and writer[:7] == stamp[23:30])
    return stamp[:16] + next(makers, writer_of(stamp))
