"""The outline of an account: its folders, and its records but for those that pile up with its mail.

It is what a new device needs before it can answer a login. It also holds every secret, so that one which has
been replaced leaves the store without the rest being written again.
"""

from collections.abc import Iterator, Sequence
from itertools import compress

import msgspec

from storage.replica import folders, operations, verbatim
from storage.replica.levels import RETIRED
from storage.replica.operations import Add, Folder, Operation, Put, encode
from storage.replica.reader import SUBSCRIPTIONS
from storage.replica.sql import Connection

# How the names of spaces start that gain a value for each message, and that must never hold a secret.
PILING = ("filed ", "import sizes", "line ends")
_ALWAYS = (RETIRED, SUBSCRIPTIONS)  # Here an empty or deleted value matters from the start.


def has(operation: Operation) -> bool:
    """Whether it belongs to the outline alone. Folders are in the bulk too."""
    return isinstance(operation, Put) and (
        operation.space in _ALWAYS or (bool(operation.value) and not operation.space.startswith(PILING))
    )


def dump(db: Connection) -> Iterator[bytes]:
    yield from (encode([folder]) for folder in folders.known(db).values())
    # An addition of nothing says that a folder which was deleted still has mail.
    yield from (encode([Add(one, [])]) for one in folders.known(db, "NOT live AND mailbox NOT NULL").values())
    query = "SELECT stamp, space, key, value FROM record WHERE length(value) OR space IN (?, ?)"
    yield from (encode([put]) for row in db.execute(query, _ALWAYS) if has(put := Put(*row)))
    yield from (group for group in verbatim.dump(db) if has(operations.decode(group)[0]))


def sift(db: Connection, groups: Sequence[bytes]) -> Iterator[bytes]:
    """The operations that still have an effect outside the outline, as they came."""
    for group in groups:
        wanted = [not has(one) and verbatim.stands(db, one) for one in operations.decode(group)]
        if all(wanted):
            yield group
        elif any(wanted):
            yield encode(list(compress(msgspec.msgpack.decode(group, type=list[msgspec.Raw]), wanted)))


class Glimpse:
    """The outline among operations that a new device reads ahead of their turn."""

    def __init__(self) -> None:
        self.folders: dict[str, Folder] = {}
        self.records: dict[tuple[str, str], Put] = {}
        self._stirred: set[str] = set()  # Folders that may have mail, whether or not they are deleted.

    def take(self, groups: Sequence[bytes], of_outline: bool) -> bool:
        """Returns whether there was nothing but folders and records."""
        only = True
        for group in groups:
            for one in operations.decode(group):
                only &= isinstance(one, Folder | Put)
                if isinstance(one, Put):
                    self._record(one)
                elif isinstance(one, Add):
                    self._folder(one.folder, stirs=True)
                elif isinstance(one, Folder):
                    self._folder(one, stirs=not of_outline)
        return only

    def _record(self, put: Put) -> None:
        known = self.records.get((put.space, put.key))
        if put.stamp > known.stamp if known else has(put) or put.value is None:
            self.records[put.space, put.key] = put

    def _folder(self, folder: Folder, stirs: bool) -> None:
        if folder.stamp >= self.folders.get(folder.id, folder).stamp:
            self.folders[folder.id] = folder
        if stirs:
            self._stirred.add(folder.id)

    @property
    def is_certain(self) -> bool:
        """Whether the live folders are all that show. A deleted one shows while it has mail."""
        return all(self.folders[folder].live for folder in self._stirred)
