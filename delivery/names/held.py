"""The record of a name that an account holds, and the offices at which its mail may wait."""

from collections.abc import Iterable

import msgspec
from msgspec.structs import replace

from delivery.state.table import Table
from delivery.transport.tasks import GIVE_UP

_STRAGGLERS = 2 * GIVE_UP  # For so long, mail can still reach an office that a name has left.
_CLOSED_AFTER = 30 * 86400  # Then an earlier office that does not answer is taken to have closed.


class Held(msgspec.Struct, frozen=True):
    server: str
    route: str  # Empty once the name is deleted.
    since: float
    token: bytes | None = None  # Opens a drop box wherever the organisation moves.
    serials: tuple[int, int] = (0, 0)  # Of the name and its organisation, when last followed.
    left: dict[str, float] = {}  # Earlier routes, and when the move was noticed; 0 once they are done with.
    lost: str | None = None  # Why the name no longer stands for this account.
    leaving: int = 0  # The serial of a deletion that was asked for on purpose.

    @property
    def offices(self) -> set[str]:
        return {route for route, at in self.left.items() if at} | ({self.route} if self.route else set())

    def moved(self, route: str, now: float, by_way_of: Iterable[str] = ()) -> "Held":
        left = self.left | dict.fromkeys([self.route, *by_way_of], now)
        return replace(
            self, route=route, left={each: at for each, at in left.items() if each not in (route, "")}
        )

    def after_look(self, office: str, emptied: float, unreachable: bool, now: float) -> "Held":
        """The clock alone never ends the collection from an earlier office."""
        at = self.left.get(office)
        if at and (emptied > at + _STRAGGLERS or (unreachable and now > at + _CLOSED_AFTER)):
            return replace(self, left=self.left | {office: 0})
        return self


HELD: Table[Held] = Table("own-names", Held)
