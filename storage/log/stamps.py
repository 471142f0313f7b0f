"""Timestamps and marks.

A stamp is 32 hex digits: a hybrid logical clock (48 bits of milliseconds, 16 of counter), then the writer's
id. Stamps sort as text. The empty stamp comes before all others.
"""

import re
from collections.abc import Iterable, Mapping

Marks = dict[str, str]  # For each writer, the stamp of its last batch that is included.

NEVER = "f" * 16  # A time that no stamp has. Level 1 takes a key that starts so for a batch's.

_STAMP = re.compile(rf"(?!{NEVER})[0-9a-f]{{32}}")


def is_stamp(text: str) -> bool:
    return _STAMP.fullmatch(text) is not None


def writer_of(stamp: str) -> str:
    return stamp[16:]


def time_of(stamp: str) -> float:
    return int(stamp[:12] or "0", 16) / 1000


def next_stamp(latest: str, now: float, writer: str) -> str:
    """A stamp later than `latest`, however wrong `now` is."""
    return f"{max(int(latest[:16] or '0', 16) + 1, int(now * 1000) << 16):016x}{writer}"


def includes(marks: Mapping[str, str], stamp: str) -> bool:
    return stamp <= marks.get(writer_of(stamp), "")


def covers(marks: Mapping[str, str], other: Mapping[str, str]) -> bool:
    return all(includes(marks, stamp) for stamp in other.values())


def marks_of(stamps: Iterable[str]) -> Marks:
    return {writer_of(stamp): stamp for stamp in sorted(stamps)}


def join(*several: Mapping[str, str]) -> Marks:
    return marks_of(stamp for marks in several for stamp in marks.values())
