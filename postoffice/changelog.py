"""How the processes on one store tell each other what they have changed. Everything here blocks.

Each writer has a *ring* of numbered entries, which nobody else writes. A reader lists the rings, and asks
each for the entry after the last that it has read. So a look costs the same however large the office is, and
no two clocks need agree. A reader that may have missed an entry says that everything has changed.
"""

import os
import time
from bisect import bisect_left
from collections.abc import Callable, Sequence

import msgspec
from msgspec.structs import replace

from delivery.wire.versions import unversioned, versioned
from storage.backends.base import Store
from storage.errors import Invalid, NewerFormat

VERSION = 1
SPACE, _RINGS = "changes", "rings"
SLOTS = 4096
# In seconds: a writer leaves a ring that it has not used for `_LEASE`, and readers remove it once it has been
# silent for `_SILENCE`. One who has not looked for `OUT_OF_TOUCH` may have missed a whole ring.
_LEASE, OUT_OF_TOUCH, _SILENCE = 60, 120, 240
_AT_ONCE = 32
_LARGEST = 256 << 10

USER, BOX, NAME, HOSTED, CHANNEL = "user", "box", "name", "hosted", "channel"


class Change(msgspec.Struct, frozen=True, array_like=True):
    """With neither `added` nor `removed`, the thing has to be read again."""

    topic: str
    key: str
    added: tuple[str, ...] = ()
    removed: tuple[str, ...] = ()


EVERYTHING = Change("", "")


class _Entry(msgspec.Struct, frozen=True, array_like=True):
    number: int
    changes: Sequence[Change]
    last: bool = False


def _slot(number: int) -> str:
    return f"{number % SLOTS:04d}"


class LogWriter:
    """For one thread at a time."""

    def __init__(self, store: Store, clock: Callable[[], float] = time.monotonic) -> None:
        self._store, self._backend, self._clock = store, store.space(SPACE), clock
        self.id = os.urandom(8).hex()
        self._ring, self._next, self._used = "", 0, 0.0

    @property
    def ring(self) -> str:
        """The one in use, if any."""
        return self._ring if 0 <= self._clock() - self._used < _LEASE else ""

    def leave(self) -> None:
        self._ring = ""

    def write(self, work: Callable[[], Sequence[Change]], *, last: bool = False) -> Sequence[Change]:
        """Do `work` and log the changes that it returns: in one transaction, if the store has them."""
        try:
            with self._store.together():
                if not (changes := work()):
                    return changes
                ring, number, now = self.ring, self._next, self._clock()
                if not ring:
                    ring, number = f"{self.id}.{os.urandom(4).hex()}", 0
                    self._backend.put_rows(_RINGS, {ring: b""})
                entry = versioned(VERSION, _Entry(number, changes, last))
                if len(entry) > _LARGEST:
                    brief = [Change(change.topic, change.key) for change in changes]
                    entry = versioned(VERSION, _Entry(number, brief, last))
                self._backend.put_rows(ring, {_slot(number): entry})
        except BaseException:
            self.leave()  # The entry may be there all the same, and its number must not serve another.
            raise
        self._used, self._next, self._ring = now, number + 1, ring
        return changes


def announce(store: Store, *changes: Change) -> None:
    """For a command. Every request that an office takes afterwards heeds the changes."""
    LogWriter(store).write(lambda: changes, last=True)
    store.settle()


class _Place(msgspec.Struct, frozen=True):
    heard: float
    next: int = 0
    ended: bool = False


class LogReader:
    """`read` is for one thread at a time. It leaves out what `own` wrote."""

    def __init__(self, store: Store, own: LogWriter, clock: Callable[[], float]) -> None:
        self._backend, self._own, self._clock = store.space(SPACE), own, clock
        self._places: dict[str, _Place] = {}
        self._read_at = float("-inf")

    def read(self) -> list[Change]:
        """What has been logged since the last call that returned."""
        now, own = self._clock(), self._own.ring
        rings = self._backend.list_rows(_RINGS)
        lost = not 0 <= now - self._read_at <= OUT_OF_TOUCH
        if own and own not in rings:  # The store has been replaced.
            self._own.leave()
            lost = True
        places, changes = {}, [EVERYTHING] if lost else []
        for ring in rings:
            place = self._places.get(ring, _Place(now))
            if ring == own:
                place = _Place(now)
            elif not (place.ended or ring.startswith(self._own.id)):
                place = self._skip(ring, now) if lost else self._follow(ring, place, now, changes)
            places[ring] = place
        self._places, self._read_at = places, now
        return changes

    def _follow(self, ring: str, place: _Place, now: float, changes: list[Change]) -> _Place:
        first = place.next
        while not place.ended:
            count = min(max(place.next - first, 1), _AT_ONCE)
            for entry in self._entries(ring, range(place.next, place.next + count)):
                if entry.number < place.next:
                    return place
                if entry.number > place.next:  # The writer has gone round.
                    changes.append(EVERYTHING)
                    return self._skip(ring, now)
                changes += entry.changes
                place = _Place(now, entry.number + 1, entry.last)
        return place

    def _skip(self, ring: str, now: float) -> _Place:
        """To the ring's end."""
        (first,) = self._entries(ring, [0])
        place = _Place(now, first.number + 1, first.last)
        if first.number < 0 or first.last:
            return place
        later = range(place.next, place.next + SLOTS)
        written = bisect_left(
            later, True, key=lambda number: self._entries(ring, [number])[0].number < number
        )
        return replace(place, next=place.next + written)

    def _entries(self, ring: str, numbers: Sequence[int]) -> list[_Entry]:
        """What their slots hold."""
        rows = self._backend.get_rows(ring, [_slot(number) for number in numbers])
        return [_decoded(rows.get(_slot(number)), number) for number in numbers]

    def tidy(self) -> None:
        """Remove the rings of writers who have gone."""
        now = self._read_at
        for ring in [ring for ring, place in self._places.items() if now - place.heard > _SILENCE]:
            self._backend.delete_rows(ring, self._backend.list_rows(ring))
            self._backend.delete_rows(_RINGS, [ring])


def _decoded(row: bytes | None, number: int) -> _Entry:
    if row is None:
        return _Entry(-1, [])
    try:
        return unversioned(VERSION, row, _Entry, "the log of changes")
    except (Invalid, NewerFormat):
        return _Entry(number, [EVERYTHING], last=True)
