"""Who may become a user: anyone, or the holder of a token."""

import base64
import os

import msgspec

from delivery.wire.addresses import tag
from delivery.wire.errors import Forbidden
from postoffice.rates import RateLimit
from postoffice.settings import OfficeSettings
from postoffice.writeonce import decide
from storage.backends.base import Store
from storage.errors import NewerFormat
from storage.reactor import Reactor
from storage.threads import in_thread

VERSION = 1


class _Token(msgspec.Struct, frozen=True):
    version: int
    uses: int


def _hashed(token: str) -> str:
    return tag("registration token", "".join(char for char in token.lower() if char.isalnum()))


def issue_token(store: Store, uses: int) -> str:
    """Blocks. Only the token's hash is kept."""
    text = base64.b32encode(os.urandom(15)).decode().lower()
    store.space("registration").put_rows(
        "tokens", {_hashed(text): msgspec.msgpack.encode(_Token(VERSION, uses))}
    )
    return "-".join(text[at : at + 6] for at in range(0, len(text), 6))


class Registration:
    def __init__(self, reactor: Reactor, store: Store, settings: OfficeSettings) -> None:
        self._backend = store.space("registration")
        self._open = settings.registration == "open"
        self._rate = RateLimit(reactor, settings.limits.registrations_per_hour, 3600, "registrations")

    async def allow(self, client: str, token: str | None, kind: str, holder: str) -> None:
        """Raise unless `holder` may register. Asking again for the same holder uses nothing up.

        Each use of a token covers one holder of each `kind`: a key, and a hosted account.
        """
        self._rate.take(client)
        if self._open:
            return
        if not token:
            raise Forbidden("registration needs a token; ask the post office's operator for one")
        await in_thread(self._redeem, _hashed(token), kind, holder.encode())

    def _redeem(self, token: str, kind: str, holder: bytes) -> None:
        stored = self._backend.get_rows("tokens", [token]).get(token)
        if stored is None:
            raise Forbidden("the registration token is unknown")
        issued = msgspec.msgpack.decode(stored, type=_Token)
        if issued.version > VERSION:
            raise NewerFormat("the registration token", issued.version)
        partition = f"uses.{kind}.{token}"
        taken = self._backend.get_rows(partition, self._backend.list_rows(partition))
        free = (use for use in map(str, range(issued.uses)) if use not in taken)
        if holder not in taken.values() and not any(
            decide(self._backend, partition, use, holder) == holder for use in free
        ):
            raise Forbidden("the registration token has been used")
