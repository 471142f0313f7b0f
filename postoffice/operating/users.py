"""Listing, suspending and removing users, and giving them quotas."""

import math
import re
import time
from collections import Counter
from collections.abc import Callable
from typing import Literal

import msgspec
from msgspec.structs import replace

from delivery.transport.dropbox import DropBox
from delivery.wire.addresses import Address
from delivery.wire.notices import Move
from delivery.wire.records import KeyRecord
from postoffice import nonces
from postoffice.changelog import BOX, HOSTED, USER, Change, announce
from postoffice.contents import COLLECTED, ENVELOPES, QUEUE, space_of
from postoffice.forwarding import sender_of, unqueue
from postoffice.hosting.logins import PARTITIONS, Logins
from postoffice.hosting.objects import Quota
from postoffice.operating.bulk import each, empty
from postoffice.roll import HOSTED_PREFIX, MOVES, SEEN, Roll, Standing, State
from postoffice.settings import OfficeSettings
from storage.backends.base import Store
from storage.errors import Invalid, NotFound

_SWEEPS = "sweeps"  # A partition, and its one row.
_ID = re.compile(rf"(?:{HOSTED_PREFIX}[0-9a-z]{{1,64}}|[0-9a-f]{{8,40}})")

Shown = State | Literal["revoked", "unregistered"]


class User(msgspec.Struct, frozen=True, kw_only=True):
    """Sizes are in bytes, and times in seconds since 1970."""

    id: str
    kind: Literal["box", "hosted"]
    address: str | None = None
    state: Shown
    since: int | None  # When the operator last changed the state.
    size: int
    size_limit: int
    envelopes: int | None = None
    envelopes_limit: int | None = None
    oldest: int | None = None  # When the envelope that has waited longest came.
    queued: int | None = None  # Their envelopes that wait for other offices.
    last_seen: int | None = None
    moved_to: str | None = None
    successor: str | None = None  # The id of the key that has replaced a revoked one.


def is_hosted(user: str) -> bool:
    return user.startswith(HOSTED_PREFIX)


class Register:
    """Users go by their ids, which `find` gives."""

    def __init__(self, store: Store, settings: OfficeSettings) -> None:
        assert settings.domain
        self._store, self._domain, self._limits = store, settings.domain, settings.limits
        self._roll, self._queue = Roll(store), DropBox(store.space(QUEUE))

    def ids(self) -> list[str]:
        return sorted({*self._roll.boxes(), *self._hosted(HOSTED_PREFIX), *self._roll.decided()})

    def _hosted(self, prefix: str) -> list[str]:
        spaces = self._store.space_names(prefix)
        return [
            space
            for space, there in zip(spaces, each(self._store, self._exists, spaces), strict=True)
            if there
        ]

    def _exists(self, user: str) -> bool:
        return (
            Logins(self._store.space(user)).any()
            if is_hosted(user)
            else bool(self._roll.directory.get([user]))
        )

    def find(self, text: str) -> str:
        """From an address, a fingerprint, or an id or its beginning."""
        text = text.strip().lower()
        if address := Address.parse(text if "@" in text else f"{text}@{self._domain}"):
            if address.domain != self._domain:
                raise NotFound(f"this post office serves {self._domain}, not {address.domain}")
            known = self._exists(address.box) or self._roll.standings([address.box])
            found = {address.box} if known else set()
        elif _ID.fullmatch(text):
            present = self._hosted(text) if is_hosted(text) else self._roll.boxes()
            found = {user for user in (*present, *self._roll.decided()) if user.startswith(text)}
        else:
            raise Invalid(
                "name a user by their whole hash address, a name that is registered here, hosted:ACCOUNT,"
                " or 8 or more characters of an id"
            )
        if len(found) > 1 and text not in found:
            raise Invalid(f"{len(found)} users' ids start with {text}; give more of it")
        if not found:
            raise NotFound(f"this post office has no user {text}")
        return min(found)

    def describe(self, users: list[str]) -> list[User]:
        boxes = [user for user in users if not is_hosted(user)]
        standings = self._roll.standings(set(self._roll.decided()).intersection(users))
        records, seen = self._roll.directory.get(boxes), self._roll.seen(boxes)
        moves = self._roll.backend.get_rows(
            MOVES, set(self._roll.backend.list_rows(MOVES)).intersection(boxes)
        )
        queued = Counter(map(sender_of, self._queue.items()))

        def one(user: str) -> User:
            standing = standings.get(user, Standing())
            if is_hosted(user):
                usage = Quota(standing.size or self._limits.hosted_size).usage(self._store.space(user))
                return User(
                    id=user,
                    kind="hosted",
                    state=_state(standing, self._exists(user)),
                    since=standing.since or None,
                    size=usage.used,
                    size_limit=usage.limit,
                )
            waiting = DropBox.of(self._store, user).items()
            record = KeyRecord.checked(records[user]) if user in records else None
            key, revoked = (record.fingerprint, record.revoked) if record else (standing.fingerprint, False)
            move = Move.opened(moves[user])[0] if user in moves else None
            return User(
                id=user,
                kind="box",
                address=f"{key}@{self._domain}" if key else None,
                state=_state(standing, bool(record), revoked),
                successor=(record.successor or None) if record and revoked else None,
                since=standing.since or None,
                size=sum(item.size for item in waiting),
                size_limit=standing.size or self._limits.box_size,
                envelopes=len(waiting),
                envelopes_limit=standing.envelopes or self._limits.box_envelopes,
                oldest=int(waiting[0].arrived) if waiting else None,
                queued=queued[user],
                last_seen=seen.get(user),
                moved_to=move.home if move and self._domain in move.earlier else None,
            )

        return each(self._store, one, users)

    def _decide(self, user: str, change: Callable[[Standing], Standing]) -> None:
        before = self._roll.standing(user)
        after = change(before)
        if after.state != before.state:
            after = replace(after, since=int(time.time()))
        if signed := self._roll.directory.get([user]).get(user):
            after = replace(after, fingerprint=KeyRecord.checked(signed).fingerprint)
        self._roll.decide(user, after)
        announce(self._store, Change(USER, user))

    def suspend(self, user: str) -> None:
        self._decide(user, lambda standing: replace(_unless_removed(standing), state="suspended"))

    def resume(self, user: str) -> None:
        """One who was removed may register again."""
        if not is_hosted(user) and self._roll.standing(user).state == "suspended":
            self._roll.see([user], time.time())  # They could not come, so they have not abandoned their box.
        self._decide(user, lambda standing: replace(standing, state="active"))

    def set_quota(self, user: str, size: int | None, envelopes: int | None, *, reset: bool = False) -> None:
        """None leaves a limit as it is, or with `reset` gives the usual one."""
        if envelopes and is_hosted(user):
            raise Invalid("a hosted account has no envelopes; its drop box goes by its owner's address")

        def change(standing: Standing) -> Standing:
            kept = Standing() if reset else standing
            return replace(
                _unless_removed(standing), size=size or kept.size, envelopes=envelopes or kept.envelopes
            )

        self._decide(user, change)

    def remove(self, user: str) -> None:
        """The standing goes first, so that nothing more comes in."""
        self._decide(
            user, lambda standing: Standing("removed", standing.since, fingerprint=standing.fingerprint)
        )
        if is_hosted(user):
            empty(self._store.space(user), *PARTITIONS)
            announce(
                self._store, Change(HOSTED, f"{user.removeprefix(HOSTED_PREFIX)}/log")
            )  # What devices wait on.
            return
        self.erase(user)
        unqueue(self._queue, [item for item in self._queue.items() if sender_of(item) == user])
        announce(self._store, Change(BOX, QUEUE))

    def erase(self, box: str) -> None:
        """Delete a drop box and its key, which is then free to register again."""
        self._roll.directory.delete(box)
        announce(self._store, Change(USER, box))
        empty(self._store.space(space_of(box)), ENVELOPES, COLLECTED)
        spent = self._store.space(nonces.SPACE)
        spent.delete_rows(box, spent.list_rows(box))
        for partition in (MOVES, SEEN):
            self._roll.backend.delete_rows(partition, [box])
        announce(self._store, Change(BOX, space_of(box)))

    def expire(self, absence: float, now: float, longest_gap: float = math.inf) -> int:
        """Delete the boxes of those who have stayed away that long, and say how many. They may come back."""
        if self._running_since(now, longest_gap) + absence >= now:
            return 0
        boxes = self._roll.boxes()
        seen = self._roll.seen(boxes)
        if unseen := [box for box in boxes if box not in seen]:  # From the first release, or from a backup.
            self._roll.see(unseen, now)
        expired = 0
        for box in [box for box, at in seen.items() if at + absence < now]:
            member = self._roll.member(box)
            # Without its revocation, whoever stole a key could register it again.
            kept = member.standing.state != "active" or (member.record and member.record.revoked)
            if not kept and self._roll.seen([box]).get(box) == seen[box]:
                self.erase(box)
                expired += 1
        return expired

    def _running_since(self, now: float, longest_gap: float) -> int:
        """When the last long gap between sweeps ended. While the office is down, nobody can come."""
        row = self._roll.backend.get_rows(_SWEEPS, [_SWEEPS]).get(_SWEEPS)
        last, since = msgspec.msgpack.decode(row, type=tuple[int, int]) if row else (now, 0)
        since = int(now) if now - last > longest_gap else since
        self._roll.backend.put_rows(_SWEEPS, {_SWEEPS: msgspec.msgpack.encode((int(now), since))})
        return since


def _state(standing: Standing, exists: bool, revoked: bool = False) -> Shown:
    if standing.state != "active":
        return standing.state
    return "revoked" if revoked else "active" if exists else "unregistered"


def _unless_removed(standing: Standing) -> Standing:
    if standing.state == "removed":
        raise Invalid(
            "that user has been removed; `hashpost post-office user resume` lets them register again"
        )
    return standing
