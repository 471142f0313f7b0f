"""Taking a name from its holder."""

from delivery.wire.names import NameRecord, NameState
from postoffice import keyserver
from postoffice.changelog import NAME, Change, announce
from storage.backends.base import Store
from storage.keys import fingerprint


def _state(store: Store, hash: bytes) -> NameState:
    return next(iter(keyserver.entries(store.space(keyserver.SPACE), hash)), NameState())


def holder(store: Store, hash: bytes) -> str | None:
    """The fingerprint of the key that has the name."""
    record = _state(store, hash).record
    return fingerprint(NameRecord.opened(record)[1]) if record else None


def remove(store: Store, hash: bytes) -> None:
    """Just as its holder would, so their daemon does not take it for a restore and put the name back."""
    if (state := _state(store, hash)).record:
        keyserver.succeed(store.space(keyserver.SPACE), hash, state, NameState(state.serial + 1))
    announce(store, Change(NAME, hash.hex()))
