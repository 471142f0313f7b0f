"""Finding the delimiter lines of nested multiparts (RFC 2046 §5.1.1)."""

import msgspec


class Boundary(msgspec.Struct, eq=False):
    marker: bytes  # With the line break and the two hyphens before it.
    clear: int = 0  # No marker begins between the scanner's position and this offset.


class Boundaries:
    """The boundaries of the multiparts that are open, outermost first.

    Each passes over a byte once, and only as far as the next delimiter of an outer one, so a boundary
    that never appears costs no more than the size of its own part.
    """

    def __init__(self, data: bytes | bytearray) -> None:
        self._data = data
        self._hyphen = -1  # The first one from the scanner's position on.
        self.open: list[Boundary] = []

    def next(self, start: int) -> tuple[int, Boundary | None]:
        """The LF before the first delimiter line from `start` on, and its owner. `start` only grows."""
        nearest, owner = len(self._data), None
        # An attachment has no hyphen, and one byte is found many times as fast as several.
        if self.open and start > self._hyphen:
            found = self._data.find(b"-", start)
            self._hyphen = found if found >= 0 else nearest
        start = max(start, self._hyphen)
        for boundary in self.open:
            marker = boundary.marker
            found = self._data.find(marker, max(start - 1, boundary.clear), nearest + len(marker))
            boundary.clear = found if found >= 0 else max(boundary.clear, nearest)
            # One boundary may begin with another. The line belongs to the longest, then to the innermost.
            if found >= 0 and (owner is None or found < nearest or len(marker) >= len(owner.marker)):
                nearest, owner = found, boundary
        return nearest, owner
