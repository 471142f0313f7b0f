"""Who may use a hosted account. Everything here blocks."""

import time
from collections.abc import Collection

import msgspec

from storage.backends.base import Backend
from storage.backends.hostedwire import Keep
from storage.backends.hostedwire import verifier as _verifier
from storage.backends.remote import checked
from storage.errors import AlreadyExists, Invalid, LoginFailed, NewerFormat, TooLarge, Unavailable

VERSION = 1
MAX_LOGINS = 64

PARTITIONS = _LOGINS, _CLAIMS = "logins", "claims"


class _Login(msgspec.Struct, frozen=True):
    version: int
    slot: str  # The key box's row for the same secret. Empty until the box is written.
    since: float = 0  # When it was granted for that slot. The first release does not say.


def _read(row: bytes) -> _Login:
    login = msgspec.msgpack.decode(row, type=_Login)
    if login.version > VERSION:
        raise NewerFormat("the hosted account", login.version)
    return login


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
        _read(rows.popitem()[1])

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

    def grant(self, slot: str, login: bytes, by: bytes | None = None) -> None:
        """Another process may evict `by` meanwhile. That one then looks again, and so does this."""
        if len({*self._backend.list_rows(_LOGINS), _verifier(login)}) > MAX_LOGINS:
            raise TooLarge(f"a hosted account has at most {MAX_LOGINS} passwords and recovery codes")
        known = self._backend.get_rows(_LOGINS, [_verifier(login)]).values()
        if not any(_read(row).slot == slot for row in known):
            self._put(_verifier(login), slot)
        if by and not self._backend.get_rows(_LOGINS, [_verifier(by)]):
            self._delete([] if known else [_verifier(login)])
            raise LoginFailed

    def revoke(self, slots: list[str]) -> None:
        rows = self._backend.get_rows(_LOGINS, self._backend.list_rows(_LOGINS))
        gone = [verifier for verifier, row in rows.items() if _read(row).slot in slots]
        if len(gone) == len(rows):
            raise Invalid("that is the account's last way in")
        self._delete(gone)

    def evict(self, kept: bytes) -> None:
        self._delete_all_but({_verifier(kept)})

    def _delete_all_but(self, kept: Collection[str]) -> None:
        for _ in range(MAX_LOGINS):
            if not (gone := [one for one in self._backend.list_rows(_LOGINS) if one not in kept]):
                return
            self._delete(gone)
        raise Unavailable("the account's logins keep changing")

    def keep(self, login: bytes, request: Keep) -> list[str]:
        """Any login can grant another under any slot's name, so the name alone proves nothing."""
        for slot in (request.own, *request.verifiers):
            checked(slot)
        rows = self._backend.get_rows(_LOGINS, self._backend.list_rows(_LOGINS))
        present = {verifier: _read(row) for verifier, row in rows.items()}
        kept = {verifier: slot for slot, verifier in request.verifiers.items() if verifier in present}
        for group in request.oldest:
            ages = sorted(
                ((one.since, group.index(one.slot)), verifier)
                for verifier, one in present.items()
                if one.slot in group
            )
            # Of two that are alike in age, one is a thief's, and nothing says which.
            if ages and (len(ages) == 1 or ages[0][0] != ages[1][0]):
                kept[ages[0][1]] = present[ages[0][1]].slot
        kept[_verifier(login)] = request.own
        self._delete_all_but(kept)
        for verifier, slot in kept.items():
            if verifier in present and present[verifier].slot != slot:  # Or deleting the slot would miss it.
                self._put(verifier, slot)
        return sorted(kept.values())

    def _delete(self, gone: list[str]) -> None:
        self._backend.delete_rows(_LOGINS, gone)
        self._backend.delete_rows(_CLAIMS, gone)  # It would let a seized disk guess the old password.

    def _put(self, verifier: str, slot: str) -> None:
        self._backend.put_rows(
            _LOGINS, {verifier: msgspec.msgpack.encode(_Login(VERSION, slot, time.time()))}
        )
