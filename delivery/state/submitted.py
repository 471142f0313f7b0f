"""What the outbox keeps in the account, and so on every device: each message, and a record for it.

A record moves from `SPACE` to `TRACKED` once it holds an addressee for whom the message has left. A device of
the first release would take them for one who still waits.
"""

import itertools
from collections.abc import Collection, Iterator, Mapping
from typing import Literal

import msgspec
from msgspec.structs import replace

from delivery import headers
from delivery.state.reports import ReturnNote, file_report
from delivery.wire.addresses import tag
from delivery.wire.envelope import envelope_id
from delivery.wire.notices import Unopened
from delivery.wire.requests import Refusal
from delivery.wire.versions import unversioned, versioned
from storage.account import Account, Reader, Writer
from storage.errors import NotFound, Unavailable
from storage.replica import summaries
from storage.threads import in_thread

SPACE, TRACKED = "outbox", "unconfirmed"
VERSION = 1
MOST_ATTEMPTS = 5
_LOST_KEY = Refusal("5.7.5", "it was sealed to a key that they no longer have; send it again")
_BLOCK = 4 << 20


class Addressee(msgspec.Struct, frozen=True, omit_defaults=True):
    typed: str
    address: str = ""  # Empty for ordinary mail.
    attempt: int = 0  # How often it has been sent to them before.
    again: float = 0  # When that attempt was decided on.
    left: float = 0  # When an office took it; 0 while it waits in the outbox.
    overdue: Literal["resend", "report", ""] = ""  # What to do if no receipt comes.
    paired: bool = False  # It went under a contact's key, which they may turn out to have lost.
    hybrid: bool = False  # Every attempt that has left had the hybrid seal.

    @property
    def fingerprint(self) -> str:
        return self.address.partition("@")[0]

    def once_more(self, now: float) -> "Addressee":
        return replace(self, attempt=self.attempt + 1, again=now, left=0)


class Submitted(msgspec.Struct, frozen=True):
    """A message with both kinds of recipient has two."""

    id: str  # Random, and never leaves the account.
    kept: str
    created: float
    device: str  # Where it was submitted.
    run: str  # Which run of that device's daemon took it.
    submission: str  # A hash of the message and its recipients, if it has a Message-ID.
    excerpt: bytes
    waiting: list[Addressee]
    also_clear: bool = False  # Whether sealed mail has ordinary recipients too.
    key: str = ""  # The account's fingerprint at the time. Empty for its first.

    @property
    def relayed(self) -> bool:
        return not self.waiting[0].address

    @property
    def unsent(self) -> list[Addressee]:
        return [one for one in self.waiting if not one.left]

    def message_id(self, addressee: Addressee) -> str:
        """The id under the signature. Each recipient's is their own, and tells nothing about the others'."""
        return tag("message id", self.id, addressee.fingerprint or addressee.typed)

    def envelope_id(self, addressee: Addressee) -> str:
        return envelope_id(self.message_id(addressee), addressee.attempt)

    def note(self, addressee: Addressee) -> ReturnNote:
        return ReturnNote(self.message_id(addressee), addressee.typed, self.created, self.excerpt)


class Released(Unavailable):
    """Another device has finished with the message, and an older copy of its entry has outlived it."""


def _decoded(stored: bytes) -> Submitted:
    return unversioned(VERSION, stored, Submitted, "an outbox entry")


def load_all(reader: Reader) -> list[Submitted]:
    """Oldest first. Entries of a newer release are left to the device that made them."""
    known = (one for one in (reader.records(SPACE) | reader.records(TRACKED)).values() if one[0] <= VERSION)
    return sorted(map(_decoded, known), key=lambda entry: entry.created)


def load(reader: Reader) -> list[Submitted]:
    """Those that have yet to leave for somebody for the first time."""
    return [entry for entry in load_all(reader) if any(not one.attempt for one in entry.unsent)]


def put(writer: Writer, entry: Submitted) -> None:
    home = TRACKED if any(one.left or one.attempt for one in entry.waiting) else SPACE
    for space in (TRACKED, SPACE):
        if entry.waiting and space == home:
            writer.put_record(space, entry.id, versioned(VERSION, entry))
        elif writer.record(space, entry.id):
            writer.put_record(space, entry.id, None)
    if not entry.waiting:
        writer.release(entry.kept)


def amend(writer: Writer, entry_id: str, changes: Mapping[Addressee, Addressee | None]) -> None:
    """Replace or remove addressees. One who has changed since they were read is left as they are."""
    if stored := writer.record(TRACKED, entry_id) or writer.record(SPACE, entry_id):
        entry = _decoded(stored)
        waiting = [after for one in entry.waiting if (after := changes.get(one, one))]
        if waiting != entry.waiting:
            put(writer, replace(entry, waiting=waiting))


def strike(writer: Writer, entry_id: str, settled: Collection[Addressee]) -> None:
    amend(writer, entry_id, dict.fromkeys(settled))


def settle(
    writer: Writer, account: Account, entry: Submitted, outcomes: Mapping[Addressee, Refusal | None]
) -> None:
    for addressee, refusal in outcomes.items():
        if refusal:
            file_report(writer, account, entry.note(addressee), refusal)
    strike(writer, entry.id, outcomes)


def send_again(writer: Writer, account: Account, peer: str, unopened: Unopened) -> None:
    """The peer with that address could not open a message. If it is no longer kept, its writer is told."""
    assert unopened.id
    note = ReturnNote(unopened.id, peer, unopened.written, b"")
    for entry in load_all(writer):
        for one in entry.waiting:
            if entry.message_id(one) != unopened.id:
                continue
            if one.attempt > unopened.attempt:
                return
            if unopened.attempt < MOST_ATTEMPTS:
                again = replace(one, attempt=unopened.attempt, paired=True).once_more(
                    account.reactor.seconds()
                )
                return amend(writer, entry.id, {one: again})
            note = entry.note(one)
    file_report(writer, account, note, _LOST_KEY)


async def message(account: Account, entry: Submitted) -> tuple[bytes, Iterator[bytes]]:
    """The submitted header, and the rest, which is to be read in a thread."""
    try:
        number = account.kept_message(entry.kept)
    except NotFound:
        if account.peek(lambda reader: reader.is_removed(entry.kept)):
            raise Released("another device has sent the message") from None
        raise Unavailable("the message has not reached this device yet") from None
    await account.fetch([number])
    blocks = _blocks(account, number)
    header, rest = headers.split(await in_thread(next, blocks))
    return header, itertools.chain([rest], blocks)


def size(account: Account, entry: Submitted) -> int:
    """After `message`."""
    number = account.kept_message(entry.kept)
    return account.peek(lambda reader: summaries.get(reader.db, number).size)


def _blocks(account: Account, number: int) -> Iterator[bytes]:
    at = 0
    while True:
        block = account.peek(lambda reader: reader.content(number, at, at + _BLOCK))  # noqa: B023
        if block is None:
            raise Unavailable("the message is not on this device")
        yield block
        at += _BLOCK
        if len(block) < _BLOCK:
            return
