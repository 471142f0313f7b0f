"""Who may use a hosted account. Everything here blocks."""

import hashlib

import msgspec

from storage.backends.base import Backend
from storage.errors import AlreadyExists, Invalid, LoginFailed, NewerFormat, TooLarge

VERSION = 1
MAX_LOGINS = 64

PARTITIONS = _LOGINS, _CLAIMS = "logins", "claims"


class _Login(msgspec.Struct, frozen=True):
    version: int
    slot: str  # The key box's row for the same secret. Empty until the box is written.


def _verifier(login: bytes) -> str:
    """A login hash has been through Argon2 already, so a fast hash keeps a stolen disk from signing in."""
    return hashlib.blake2b(login, digest_size=32, person=b"hashpost check 1").hexdigest()


def _slot(row: bytes) -> str:
    login = msgspec.msgpack.decode(row, type=_Login)
    if login.version > VERSION:
        raise NewerFormat("the hosted account", login.version)
    return login.slot


class Logins:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def any(self) -> bool:
        """Whether the account exists."""
        return bool(self._backend.list_rows(_LOGINS))

    def check(self, login: bytes) -> None:
        """An unknown account and a wrong password are the same one look-up."""
        rows = self._backend.get_rows(_LOGINS, [_verifier(login)])
        if not rows:
            raise LoginFailed
        _slot(rows.popitem()[1])

    def enrol(self, login: bytes) -> None:
        """May be repeated by whoever did it first."""
        ours = _verifier(login)
        if not (present := self._backend.list_rows(_LOGINS)):
            # With no conditional write, each claims and then looks: of two at once, one at most is alone.
            self._backend.put_rows(_CLAIMS, {ours: b""})
            if self._backend.list_rows(_CLAIMS) == [ours]:
                self._put(ours, "")
                return
            self._backend.delete_rows(_CLAIMS, [ours])
        if ours not in present:
            raise AlreadyExists("that account name is taken")

    def grant(self, slot: str, login: bytes) -> None:
        if len({*self._backend.list_rows(_LOGINS), _verifier(login)}) > MAX_LOGINS:
            raise TooLarge(f"a hosted account has at most {MAX_LOGINS} passwords and recovery codes")
        self._put(_verifier(login), slot)

    def revoke(self, slots: list[str]) -> None:
        rows = self._backend.get_rows(_LOGINS, self._backend.list_rows(_LOGINS))
        gone = [verifier for verifier, row in rows.items() if _slot(row) in slots]
        if len(gone) == len(rows):
            raise Invalid("that is the account's last way in")
        self._delete(gone)

    def evict(self, kept: bytes) -> None:
        ours = _verifier(kept)
        self._delete([verifier for verifier in self._backend.list_rows(_LOGINS) if verifier != ours])

    def _delete(self, gone: list[str]) -> None:
        self._backend.delete_rows(_LOGINS, gone)
        self._backend.delete_rows(_CLAIMS, gone)  # It would let a seized disk guess the old password.

    def _put(self, verifier: str, slot: str) -> None:
        self._backend.put_rows(_LOGINS, {verifier: msgspec.msgpack.encode(_Login(VERSION, slot))})
