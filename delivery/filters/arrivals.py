"""Filing an arriving message where the script says, once, however many devices collect it.

A device that knows no filter, or whose script keeps the message, makes the *plain entry* in INBOX. One that
files it elsewhere removes the plain entry, whether or not it exists yet. Its own entries' ids follow from the
message and from all the folders chosen, so devices that agree make the same entries, and devices that differ
share none. Each notes its outcome, and whoever sees two for one message removes the entries of the lesser.
"""

import logging
from collections.abc import Iterable, Sequence
from functools import partial

import msgspec

from delivery.filters import deciding, scripts
from delivery.filters.deciding import Decision
from delivery.state.origin import Origin
from delivery.state.table import Table
from delivery.transport.tasks import Tasks, survivable
from storage.account import Account, Change, Draft, Reader, Writer
from storage.errors import Invalid, NewerFormat
from storage.replica import bodies
from storage.replica.operations import derived_id

log = logging.getLogger(__name__)

_OUTCOMES = "filed "  # Each message has a space of its own, so that a change names the message.


class _Outcome(msgspec.Struct, frozen=True, array_like=True):
    # In the order of rank. One that removed the plain entry must win, or no copy might be left.
    left_inbox: bool
    script_time: float
    entries: list[str]  # Without the plain one.


class Placing(msgspec.Struct, frozen=True):
    decision: Decision
    script_time: float
    marks: list[str]
    forged: bool
    origin: Origin
    twins: Sequence[bytes]

    def file(self, writer: Writer, draft: Draft, token: bytes) -> None:
        default = inbox = deciding.made(writer, "INBOX")
        if (self.forged or self.origin.junk) and None in self.decision.copies:
            default = deciding.made(writer, deciding.special(writer.mailboxes().values(), "Junk"))
        targets = deciding.targets(writer, self.decision, default)
        digest = draft.summary.digest
        outcome = bytes.fromhex(derived_id(*sorted(writer.entry_id(box, token, digest) for box in targets)))
        origin = self.origin
        for box, added in targets.items():
            wanted = [*self.marks, *added, *sorted(origin.flags)]
            system = [flag for flag in wanted if flag.startswith("\\")]
            flags = writer.fitting(box, wanted) or [*writer.fitting(box, self.marks), *system]
            writer.append(box, draft, flags, origin.received, origin.zone, token if box == inbox else outcome)
        for plain in self.twins if inbox in targets else [digest, *self.twins]:
            writer.release(writer.entry_id(inbox, token, plain))
        if entries := sorted(writer.entry_id(box, outcome, digest) for box in targets if box != inbox):
            noted = _Outcome(inbox not in targets, self.script_time, entries)
            _outcomes(_OUTCOMES + token.hex()).put(writer, derived_id(*entries), noted)
        if self.decision.failure:
            scripts.note_failure(writer, self.decision.failure)


def _outcomes(space: str) -> Table[_Outcome]:
    return Table(space, _Outcome, "a filter's outcome")


async def place(
    account: Account,
    draft: Draft,
    marks: list[str],
    forged: bool,
    own: str,
    origin: Origin,
    twins: Sequence[bytes],
) -> Placing:
    """`own` is the account's address. `twins` are other digests that the plain entry may have."""

    def decide(reader: Reader) -> tuple[Decision, float]:
        try:
            if (saved := scripts.saved(reader)) is None:
                return deciding.unfiltered(), 0
            script = scripts.compiled(account, saved.text)
        except (Invalid, NewerFormat) as error:  # A later release may know more of the language.
            return deciding.unfiltered(str(error)), 0
        message = deciding.message_of(draft.summary, partial(bodies.part, draft.body), own, origin.rcpt)
        try:
            return deciding.decide(script, message, reader.mailboxes(), marks, forged), saved.time
        except Exception as error:  # The same message would fail for ever, and never be filed.
            return deciding.unfiltered(str(survivable(error))), saved.time

    return Placing(*await account.read(decide), marks, forged, origin, twins)


def settle_differences(account: Account, tasks: Tasks) -> None:
    """From now until the account is locked."""

    async def settle(spaces: list[str]) -> None:
        if surplus := await account.read(lambda reader: _surplus(reader, spaces)):
            log.info("devices had filed a message differently; keeping one result")
            await account.write(partial(_remove, surplus))

    def changed(change: Change) -> None:
        if spaces := [space for space in change.spaces if space.startswith(_OUTCOMES)]:
            tasks.start(settle(spaces))

    async def catch_up() -> None:
        """A login reads the log before anything watches it."""
        await settle(await account.read(lambda reader: reader.crowded_spaces(_OUTCOMES)))

    account.watch(changed)
    tasks.start(catch_up())


def _remove(entries: Iterable[str], writer: Writer) -> None:
    for entry in entries:
        writer.release(entry)


def _surplus(reader: Reader, spaces: Iterable[str]) -> list[str]:
    surplus = []
    for space in spaces:
        ranked = sorted(_outcomes(space).all(reader).values(), key=msgspec.structs.astuple)
        left = [[entry for entry in one.entries if not reader.is_removed(entry)] for one in ranked]
        # The user may have seen both, and deleted the greater. The last one that is left always stays.
        surplus += [entry for entries in list(filter(None, left))[:-1] for entry in entries]
    return surplus
