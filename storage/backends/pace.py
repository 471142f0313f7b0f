"""How often to ask a store that cannot push changes, and bills for each look."""

import time
from threading import Event

SHARE = 0.1  # News is late by at most this share of the silence before it.


class Pace:
    """The pause between looks grows with the time since anything happened, up to `longest` seconds.

    Without `longest` it never grows.
    """

    def __init__(self, longest: float | None = None) -> None:
        self._longest = longest or 0.0
        self._stirred = time.monotonic()

    def stir(self) -> None:
        self._stirred = time.monotonic()

    def pause(self, poll: float) -> float:
        return max(poll, min((time.monotonic() - self._stirred) * SHARE, self._longest))

    def wait(self, poll: float, wake: Event) -> bool:
        """Wait until the next look is due, or return True as soon as `wake` is set."""
        began, left = time.monotonic(), poll
        # In steps, since another account may stir meanwhile.
        while not wake.wait(min(left, poll)):
            if (left := began + self.pause(poll) - time.monotonic()) <= 0:
                return False
        self.stir()
        return True
