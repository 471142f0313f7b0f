"""Mail that has left, until its receipt comes. An office may lose what it took, and tell nobody.

Without a receipt the message is sent again under the same id, and later its sender is told. Mail under a
contact's key is kept for a while in any case, since the contact may ask for it again.
"""

import logging
from collections.abc import Callable

from msgspec.structs import replace

from delivery.contacts import pairs
from delivery.state import peers, reports, submitted
from delivery.state.notes import FILED
from delivery.state.reports import Kind
from delivery.state.submitted import Addressee, Submitted
from delivery.transport.tasks import Signal, survivable
from delivery.wire.requests import Refusal
from storage.account import Account, Change, Reader, Writer

log = logging.getLogger(__name__)

RESEND_AFTER = 2 * 86400
REPORT_AFTER = 3 * 86400  # From the second sending.
KEEP_FOR = 30 * 86400
_WAITS = {"resend": RESEND_AFTER, "report": REPORT_AFTER, "": KEEP_FOR}
_NO_RECEIPT = Refusal("4.4.7", "it was sent twice, and no receipt has come in five days")


def after_leaving(reader: Reader, one: Addressee, now: float, hybrid: bool = False) -> Addressee | None:
    """What to remember of an addressee once an office has their envelope."""
    if not one.attempt:
        overdue = peers.sends_receipts(reader, one.fingerprint)
        one = replace(
            one, overdue="resend" if overdue else "", paired=one.fingerprint in pairs.open_pairs(reader)
        )
    return (
        replace(one, left=now, hybrid=hybrid and (one.hybrid or not one.attempt))
        if one.overdue or one.paired
        else None
    )


class Receipts:
    """`checked` gives the time up to which the drop boxes have been looked at: a receipt may be waiting."""

    def __init__(self, account: Account, checked: Callable[[], float]) -> None:
        self._account, self._checked = account, checked
        self._news, self._next = Signal(account.reactor), float("inf")
        account.watch(self._changed)

    def _changed(self, change: Change) -> None:
        if change.spaces & {submitted.TRACKED, reports.CONFIRMED, FILED}:
            self._news.set()

    def looked(self) -> None:
        if self._next <= self._checked():
            self._next = float("inf")
            self._news.set()

    async def run(self) -> None:
        while True:
            try:
                await self.review()
                await self._news.wait(86400)
            except Exception as error:
                log.warning("sent mail cannot be followed up: %s", survivable(error))
                await self._news.wait(60)

    async def review(self) -> None:
        checked = self._checked()
        times = [due for _, _, due in await self._account.read(_deadlines)]
        self._next = min((due for due in times if due > checked), default=float("inf"))
        if due := [due for due in times if due <= checked]:
            if any(due):
                await self._account.receive()  # Another device may have collected the receipt.
            await self._account.write(lambda writer: self._follow_up(writer, checked))

    def _follow_up(self, writer: Writer, checked: float) -> None:
        for entry, one, due in _deadlines(writer):
            if due <= checked:
                submitted.amend(writer, entry.id, {one: self._overdue(writer, entry, one) if due else None})

    def _overdue(self, writer: Writer, entry: Submitted, one: Addressee) -> Addressee | None:
        if one.overdue and peers.sends_receipts(
            writer, one.fingerprint
        ):  # They may have turned them off since.
            if one.overdue == "resend":
                return replace(one.once_more(self._account.reactor.seconds()), overdue="report")
            reports.file_report(writer, self._account, entry.note(one), _NO_RECEIPT, Kind.UNCONFIRMED)
        return replace(one, overdue="") if one.overdue and one.paired else None


def _deadlines(reader: Reader) -> list[tuple[Submitted, Addressee, float]]:
    """When each needs attention. 0 if a receipt or a report has settled it."""
    return [
        (entry, one, 0 if settled else one.left + _WAITS[one.overdue])
        for entry in submitted.load_all(reader)
        for one in entry.waiting
        if (one.left or one.attempt)
        and ((settled := reports.is_settled(reader, entry.message_id(one))) or one.left)
    ]
