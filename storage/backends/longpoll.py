"""`wait_rows` for a store that pushes changes.

A blocking request cannot be interrupted, so it runs in a thread of its own. One that a waiter has left
stays open, and serves the next waiter.
"""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent import futures

WAKE_SECONDS = 0.05
DOUBT_SECONDS = 0.5

Keys = frozenset[str]


class LongPoll:
    """`poll(keys)` blocks until the partition is no longer `keys` or its time is up, and gives the keys.

    Given None it answers at once. `listing()` gives the keys as they are now.
    """

    def __init__(self, poll: Callable[[Keys | None], Keys], listing: Callable[[], list[str]]) -> None:
        self._poll = poll
        self._listing = listing
        self._lock = threading.Lock()
        self._keys: Keys | None = None
        self._open: futures.Future[Keys] | None = None

    def wait(self, known: Sequence[str], pause: float, wake: threading.Event) -> list[str] | None:
        expected = frozenset(known)
        started = time.monotonic()
        while not wake.is_set():
            request, before, ours = self._request()
            # If the caller knows other keys than the request does, one of the two is behind.
            doubt = None if before in (None, expected) else time.monotonic() + DOUBT_SECONDS
            while not futures.wait([request], WAKE_SECONDS).done:
                if wake.is_set():
                    return None
                if doubt is not None and time.monotonic() > doubt:
                    if (listed := self._listing()) != list(known):
                        return listed
                    doubt = None
            keys = self._finish(request)
            if keys != expected:
                # A key that is missing looks like a rollback, so it is never reported from an old answer.
                return sorted(keys) if ours and keys > expected else self._listing()
            if keys == before:
                # A server that never waits is asked no more often than one that cannot.
                return None if wake.wait(max(0, started + pause - time.monotonic())) else sorted(keys)
        return None

    def _request(self) -> tuple[futures.Future[Keys], Keys | None, bool]:
        """The open request, the keys it was made with, and whether it was made just now."""
        with self._lock:
            if self._open is not None and not (self._open.done() and self._open.exception()):
                return self._open, self._keys, False
            self._open = futures.Future()
            threading.Thread(
                target=self._run, args=(self._open, self._keys), name="poll", daemon=True
            ).start()
            return self._open, self._keys, True

    def _run(self, request: futures.Future[Keys], keys: Keys | None) -> None:
        try:
            request.set_result(self._poll(keys))
        except Exception as error:
            request.set_exception(error)

    def _finish(self, request: futures.Future[Keys]) -> Keys:
        with self._lock:
            if self._open is request:
                self._open = None
                self._keys = None if request.exception() else request.result()
        return request.result()
