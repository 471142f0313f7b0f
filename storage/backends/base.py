"""The contract of a store.

Every call blocks, and may come from any thread. A write that returned is durable, and is seen by every
later read and listing. No write is conditional. A store that cannot answer raises `Unavailable`.

Names are ASCII: letters, digits and `-_.:`, with `/` allowed in blob names.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from threading import Event

import msgspec

from storage.errors import Unavailable


class Usage(msgspec.Struct, frozen=True):
    """In bytes, as the store counts them."""

    used: int
    limit: int


class Backend(ABC):
    """One space of a store: an account, a drop box or a directory."""

    @abstractmethod
    def put_blob(self, name: str, data: bytes) -> None: ...

    @abstractmethod
    def get_blob(self, name: str, start: int = 0, length: int | None = None) -> bytes:
        """The blob or a range of it, cut short at the blob's end. Raises `NotFound`."""

    @abstractmethod
    def list_blobs(self, prefix: str) -> dict[str, int]:
        """The full name and size of each blob whose name starts with `prefix`."""

    @abstractmethod
    def delete_blobs(self, names: Collection[str]) -> None:
        """A name that is absent is no error."""

    @abstractmethod
    def put_rows(self, partition: str, rows: Mapping[str, bytes]) -> None:
        """Write rows of at most `MAX_ROW` bytes each, replacing earlier values. Not atomic across rows."""

    @abstractmethod
    def get_rows(self, partition: str, keys: Collection[str]) -> dict[str, bytes]:
        """The values of those keys that exist."""

    @abstractmethod
    def list_rows(self, partition: str) -> list[str]:
        """All keys, sorted."""

    @abstractmethod
    def delete_rows(self, partition: str, keys: Collection[str]) -> None:
        """A key that is absent is no error."""

    def partitions(self) -> list[str]:
        """Sorted. It may name some that have been emptied."""
        raise Unavailable("this kind of store cannot list its partitions")

    def purge_rows(self, partition: str, keys: Collection[str]) -> None:  # noqa: B027
        """Drop the old versions that a store keeps of these rows, if they are deleted.

        Raises `Unavailable`, with the reason, if any may remain.
        """

    def wait_rows(self, partition: str, known: Sequence[str], poll: float, wake: Event) -> list[str] | None:
        """Wait until the keys may differ from `known`, and return them; or None as soon as `wake` is set.

        This default lists once after `poll` seconds. A store that can push changes may wait for longer.
        """
        return None if wake.wait(poll) else self.list_rows(partition)

    def usage(self) -> Usage | None:
        """None if the store sets no limit, or does not tell it."""
        return None

    # A store that checks passwords itself overrides the rest. The key box calls them.

    def enrol(self, secret: str) -> None:  # noqa: B027
        """Make the space of a new account, and sign in to it."""

    def sign_in(self, secret: str) -> None:  # noqa: B027
        """Use a password or recovery code for later calls. Raises `LoginFailed`, and then changes nothing."""

    def grant(self, slot: str, secret: str) -> None:  # noqa: B027
        """Let `secret` sign in, for as long as the key box has `slot`."""

    def revoke(self, slot: str) -> None:  # noqa: B027
        """Undo `grant`."""

    def evict(self, secret: str) -> None:  # noqa: B027
        """Let nothing but `secret` sign in, whoever granted it."""

    def granted(self, slot: str) -> bytes | None:
        """What tells the login that `grant` has made here from any other that claims the slot."""
        return None

    def keep_logins(
        self, own: str, slots: Mapping[str, bytes | None], spare: Sequence[str]
    ) -> list[str] | None:
        """End every login but the one in use, which is of the slot `own`, and one for each of `slots`.

        That is the one that `granted` gave, or else the slot's oldest. Recovery slots without such a value,
        and those that are `spare`, keep one login between them. Returns the slots that are left with none, or
        None if the store is too old to do this.
        """
        return []


class Store(ABC):
    """A set of spaces that do not see each other's objects."""

    domain = ""  # Of the post office, for a store that answers only to those who know a password.
    has_transactions = False  # Whether `together` does anything.

    @abstractmethod
    def space(self, name: str) -> Backend:
        """Makes no request. A space exists once something is written to it."""

    def space_names(self, prefix: str = "") -> list[str]:
        """Those that start with `prefix`, sorted. It may name some that have been emptied."""
        raise Unavailable("this kind of store cannot list its spaces")

    @property
    def requests(self) -> int:
        """How many this process has made of the store."""
        return 0

    def together(self) -> AbstractContextManager[object]:
        """A block whose writes, in this thread, need be durable only at its end.

        If it fails, any may be lost.

        Whoever uses it calls `settle` now and then.
        """
        return nullcontext()

    def settle(self) -> None:  # noqa: B027
        """Do the tidying that `together` put off, such as wiping what was deleted."""

    def remember(self, fingerprint: str, space: str) -> None:
        """Note which space an address belongs to, so that a new device can log in by address."""
        self.space("addresses").put_rows("space", {fingerprint: space.encode()})

    def recall(self, fingerprint: str) -> str | None:
        row = self.space("addresses").get_rows("space", [fingerprint]).get(fingerprint, b"")
        return row.decode() if len(row) == 32 and row.isalnum() else None

    def pause(self, poll: float) -> float:
        """The seconds to leave between two looks at the store just now, where `poll` is the usual."""
        return poll

    def make(self) -> None:  # noqa: B027
        """Make the file that holds the objects, if there should be one and there is none."""

    def mend(self) -> Path | None:
        """Repair the file that holds the objects, if there is one. Returns where the damaged one now is."""
        return None

    def close(self) -> None:  # noqa: B027
        """Release connections."""


MAX_ROW = 1 << 20
KEY_BOX = "keys"  # The partition whose deleted rows an old password could still open.


def is_key_box(partition: str) -> bool:
    """The box of an account that was rekeyed has a suffix."""
    return partition.partition(".")[0] == KEY_BOX
