"""Registration tokens. Only a token's hash is kept. Everything here blocks."""

import base64
import os
import time

import msgspec
from msgspec.structs import replace

from delivery.wire.addresses import tag
from delivery.wire.errors import Forbidden
from postoffice.writeonce import decide
from storage.backends.base import Store
from storage.errors import NewerFormat

VERSION = 1
SPACE, _TOKENS = "registration", "tokens"
KINDS = ("key", "hosted")  # Each use of a token covers one holder of each.


class Issued(msgspec.Struct, frozen=True):
    version: int
    uses: int  # 0 once it is revoked, which the first release heeds too.
    made: int = 0
    note: str = ""
    revoked_uses: int = 0  # What `uses` was.


def hashed(token: str) -> str:
    return tag("registration token", "".join(char for char in token.lower() if char.isalnum()))


class Tokens:
    """A token is named by its hash."""

    def __init__(self, store: Store) -> None:
        self._backend = store.space(SPACE)

    def issue(self, uses: int, note: str = "") -> str:
        text = base64.b32encode(os.urandom(15)).decode().lower()
        self._put(hashed(text), Issued(VERSION, uses, int(time.time()), note))
        return "-".join(text[at : at + 6] for at in range(0, len(text), 6))

    def _put(self, token: str, issued: Issued) -> None:
        self._backend.put_rows(_TOKENS, {token: msgspec.msgpack.encode(issued)})

    def names(self) -> list[str]:
        return self._backend.list_rows(_TOKENS)

    def get(self, token: str) -> Issued | None:
        stored = self._backend.get_rows(_TOKENS, [token]).get(token)
        issued = None if stored is None else msgspec.msgpack.decode(stored, type=Issued)
        if issued and issued.version > VERSION:
            raise NewerFormat("the registration token", issued.version)
        return issued

    def holders(self, token: str, kind: str) -> dict[str, bytes]:
        """By the number of the use."""
        partition = f"uses.{kind}.{token}"
        return self._backend.get_rows(partition, self._backend.list_rows(partition))

    def redeem(self, token: str, kind: str, holder: bytes) -> None:
        issued = self.get(token)
        if issued is None:
            raise Forbidden("the registration token is unknown")
        if not issued.uses:
            raise Forbidden("the registration token has been revoked")
        taken = self.holders(token, kind)
        free = (use for use in map(str, range(issued.uses)) if use not in taken)
        if holder not in taken.values() and not any(
            decide(self._backend, f"uses.{kind}.{token}", use, holder) == holder for use in free
        ):
            raise Forbidden("the registration token has been used")

    def revoke(self, token: str) -> None:
        """The row stays, so that a restore does not bring the token back."""
        if (issued := self.get(token)) and issued.uses:
            self._put(token, replace(issued, uses=0, revoked_uses=issued.uses))

    def erase(self, token: str) -> None:
        self._backend.delete_rows(_TOKENS, [token])
        for kind in KINDS:
            self._backend.delete_rows(f"uses.{kind}.{token}", self.holders(token, kind))
