"""Opening an account's key box from the store, or from this device's copy when the store fails to."""

from collections.abc import Collection
from enum import Enum

from storage import keybox
from storage.backends.base import Backend
from storage.errors import Damaged, LoginFailed, Unavailable
from storage.home import Home


class Source(Enum):
    STORE = "store"
    OFFLINE = "offline"  # The copy, since the store is unreachable.
    DISPUTED = "disputed"  # The copy, though the store says no. The log must show which of them is right.


def unlock(home: Home, backend: Backend, kind: keybox.Kind, secret: str) -> tuple[keybox.Opened, Source]:
    """Blocks. Whether an account exists does not change which error is raised."""
    copy = home.copy()
    try:
        backend.sign_in(secret)
    except Unavailable as error:
        return _from_copy(home, kind, secret, error), Source.OFFLINE
    try:
        opened = keybox.open_box(
            lambda keys: backend.get_rows(keybox.PARTITION, keys), home.space, kind, secret
        )
    except Unavailable as error:
        return _from_copy(home, kind, secret, error), Source.OFFLINE
    except (LoginFailed, Damaged) as error:
        return _from_copy(home, kind, secret, error), Source.DISPUTED
    if copy is not None and copy.known.public != opened.keys.public:
        raise Damaged(
            f"the store's account {opened.name} is not the one on this device;"
            f" to use the store's, move {home.directory} away"
        )
    return opened, Source.STORE


def _from_copy(home: Home, kind: keybox.Kind, secret: str, cause: Exception) -> keybox.Opened:
    copy = home.copy()
    rows = copy.rows if copy else {}

    def read(keys: Collection[str]) -> dict[str, bytes]:
        return {key: rows[key] for key in keys if key in rows}

    try:
        return keybox.open_box(read, home.space, kind, secret)
    except LoginFailed:
        if isinstance(cause, Unavailable):
            raise Unavailable(
                f"{cause}; and no key box on this device opens with that name and password"
            ) from None
        raise cause from None
