"""What the outbox keeps in the account, and so on every device: each message, and a record for it."""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping

import msgspec

from delivery import headers
from delivery.state.reports import ReturnNote, file_report
from delivery.wire.addresses import tag
from delivery.wire.requests import Refusal
from delivery.wire.versions import unversioned, versioned
from storage.account import Account, Reader, Writer
from storage.errors import NotFound, Unavailable
from storage.replica import summaries
from storage.replica.sql import scalar
from storage.threads import in_thread

SPACE = "outbox"
VERSION = 1
_BLOCK = 4 << 20


class Addressee(msgspec.Struct, frozen=True):
    typed: str
    address: str = ""  # Empty for ordinary mail.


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

    @property
    def relayed(self) -> bool:
        return not self.waiting[0].address

    def message_id(self, addressee: Addressee) -> str:
        """The id under the signature. Each recipient's is their own, and tells nothing about the others'."""
        return tag("message id", self.id, addressee.address.partition("@")[0] or addressee.typed)

    def envelope_id(self, addressee: Addressee) -> str:
        return tag("envelope id", self.message_id(addressee))

    def note(self, addressee: Addressee) -> ReturnNote:
        return ReturnNote(self.message_id(addressee), addressee.typed, self.created, self.excerpt)


class Released(Unavailable):
    """Another device has finished with the message, and an older copy of its entry has outlived it."""


def _decoded(stored: bytes) -> Submitted:
    return unversioned(VERSION, stored, Submitted, "an outbox entry")


def load(reader: Reader) -> list[Submitted]:
    """Oldest first. Entries of a newer release are left to the device that made them."""
    known = (stored for stored in reader.records(SPACE).values() if stored[0] <= VERSION)
    return sorted(map(_decoded, known), key=lambda entry: entry.created)


def put(writer: Writer, entry: Submitted) -> None:
    if entry.waiting:
        writer.put_record(SPACE, entry.id, versioned(VERSION, entry))
    else:
        writer.put_record(SPACE, entry.id, None)
        writer.release(entry.kept)


def amend(writer: Writer, entry_id: str, change: Callable[[list[Addressee]], list[Addressee]]) -> None:
    if stored := writer.record(SPACE, entry_id):
        entry = _decoded(stored)
        put(writer, msgspec.structs.replace(entry, waiting=change(entry.waiting)))


def strike(writer: Writer, entry_id: str, settled: Collection[Addressee]) -> None:
    amend(writer, entry_id, lambda waiting: [one for one in waiting if one not in settled])


def settle(
    writer: Writer, account: Account, entry: Submitted, outcomes: Mapping[Addressee, Refusal | None]
) -> None:
    for addressee, refusal in outcomes.items():
        if refusal:
            file_report(writer, account, entry.note(addressee), refusal)
    strike(writer, entry.id, outcomes)


async def message(account: Account, entry: Submitted) -> tuple[bytes, Iterator[bytes]]:
    """The submitted header, and the rest, which is to be read in a thread."""
    try:
        number = account.kept_message(entry.kept)
    except NotFound:
        if account.peek(lambda reader: scalar(reader.db, "SELECT 1 FROM gone WHERE id = ?", entry.kept)):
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
