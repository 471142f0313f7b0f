"""What the store holds about each user. Everything here blocks.

A user's *id* is their drop box, or `hosted-` and the hash of a hosted account's name.
"""

from collections.abc import Collection
from typing import Literal

import msgspec

from delivery.transport.directory import Directory
from delivery.wire.errors import Removed, Suspended
from delivery.wire.records import KeyRecord
from delivery.wire.versions import unversioned, versioned
from storage.backends.base import Store

VERSION = 1
SPACE = "directory"
KEYS, MOVES, STANDINGS, SEEN = "keys", "moves", "standings", "seen"
HOSTED_PREFIX = "hosted-"

State = Literal["active", "suspended", "removed"]


class Standing(msgspec.Struct, frozen=True):
    """What the operator has decided.

    Once written it is never deleted, so a restore cannot undo a decision.
    """

    state: State = "active"
    since: int = 0
    size: int | None = None  # In place of `box_size` or `hosted_size`.
    envelopes: int | None = None
    fingerprint: str = ""  # So that the operator can still tell who was removed.

    def check(self) -> None:
        if self.state == "suspended":
            raise Suspended("the post office's operator has suspended this account")
        self.check_not_removed()

    def check_not_removed(self) -> None:
        if self.state == "removed":
            raise Removed("the post office's operator has removed this account")


class Member(msgspec.Struct, frozen=True):
    record: KeyRecord | None  # None unless they have a drop box.
    move: bytes | None
    standing: Standing


class Roll:
    def __init__(self, store: Store) -> None:
        self.directory, self.backend = Directory(store), store.space(SPACE)

    def member(self, box: str) -> Member:
        signed, standing = self.directory.get([box]).get(box), self.standing(box)
        if signed is None or standing.state == "removed":
            return Member(None, None, standing)
        record = KeyRecord.checked(signed)  # A thief can sign a forwarding record for a revoked key.
        return Member(
            record, None if record.revoked else self.backend.get_rows(MOVES, [box]).get(box), standing
        )

    def boxes(self) -> list[str]:
        return self.backend.list_rows(KEYS)

    def standing(self, user: str) -> Standing:
        return self.standings([user]).get(user, Standing())

    def decided(self) -> list[str]:
        """Those who have a standing."""
        return self.backend.list_rows(STANDINGS)

    def standings(self, users: Collection[str]) -> dict[str, Standing]:
        rows = self.backend.get_rows(STANDINGS, users)
        return {user: unversioned(VERSION, row, Standing, "a user's standing") for user, row in rows.items()}

    def decide(self, user: str, standing: Standing) -> None:
        self.backend.put_rows(STANDINGS, {user: versioned(VERSION, standing)})

    def seen(self, boxes: Collection[str]) -> dict[str, int]:
        """When each last signed a request, to within a day."""
        return {box: int.from_bytes(row) for box, row in self.backend.get_rows(SEEN, boxes).items()}

    def see(self, boxes: Collection[str], now: float) -> None:
        self.backend.put_rows(SEEN, dict.fromkeys(boxes, int(now).to_bytes(8)))
