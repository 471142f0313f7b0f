"""Reading a client's next message while it takes in the last, if it goes through a folder in order."""

from collections.abc import Iterator
from contextlib import suppress

from storage.account import Account
from storage.errors import HashpostError
from storage.replica import listing
from storage.replica.bodies import Piece
from storage.replica.listing import Listed

Opened = tuple[Listed, bytes | Iterator[Piece]]


class ReadAhead:
    """For one session. What a UID names never changes, so what it holds can only have been expunged."""

    def __init__(self) -> None:
        self._expected = self._due = self._held = (0, 0)  # Each is a mailbox and a UID.
        self._found: Opened | None = None

    def take(self, mailbox: int, uid: int, following: int) -> Opened | None:
        """`following` is the next UID in the mailbox, or 0."""
        found, self._found = self._found if self._held == (mailbox, uid) else None, None
        in_order, self._expected = self._expected == (mailbox, uid), (mailbox, following)
        self._due = (mailbox, following if in_order else 0)
        return found

    @property
    def is_due(self) -> bool:
        return bool(self._due[1])

    def read(self, account: Account) -> None:
        self._held, self._due = self._due, (0, 0)
        with suppress(HashpostError):  # The command that wants it will hear of that.
            self._found = account.peek(lambda reader: listing.opened(reader, *self._held))
