"""What the outbox keeps in the account, and so on every device: each message, and a record for it."""

from collections.abc import Callable, Collection, Iterator, Mapping

import msgspec

from delivery.reports import Note, file_report
from delivery.wire.addresses import tag
from delivery.wire.requests import Refusal, decode
from storage.account import Account, Reader, Writer
from storage.errors import NewerFormat, NotFound, Unavailable
from storage.replica.sql import scalar

SPACE = "outbox"
VERSION = 1
_BLOCK = 4 << 20


class Addressee(msgspec.Struct, frozen=True):
    typed: str
    address: str = ""  # Empty for ordinary mail.


class Entry(msgspec.Struct, frozen=True):
    """A message with both kinds of recipient has two."""

    id: str  # Random, and never leaves the account.
    kept: str
    created: float
    device: str  # Where it was submitted.
    run: str  # Which run of that device's daemon took it.
    submission: str  # A hash of the message and its recipients, if it has a Message-ID.
    excerpt: bytes
    waiting: list[Addressee]

    @property
    def relayed(self) -> bool:
        return not self.waiting[0].address

    def message_id(self, addressee: Addressee) -> str:
        """The id under the signature. Each recipient's is their own, and tells nothing about the others'."""
        return tag("message id", self.id, addressee.address.partition("@")[0] or addressee.typed)

    def envelope_id(self, addressee: Addressee) -> str:
        return tag("envelope id", self.message_id(addressee))

    def note(self, addressee: Addressee) -> Note:
        return Note(self.message_id(addressee), addressee.typed, self.created, self.excerpt)


class Released(Unavailable):
    """Another device has finished with the message, and an older copy of its entry has outlived it."""


def _decoded(stored: bytes) -> Entry:
    if stored[0] > VERSION:
        raise NewerFormat("an outbox entry", stored[0])
    return decode(stored[1:], Entry)


def load(reader: Reader) -> list[Entry]:
    """Oldest first. Entries of a newer release are left to the device that made them."""
    known = (stored for stored in reader.records(SPACE).values() if stored[0] <= VERSION)
    return sorted(map(_decoded, known), key=lambda entry: entry.created)


def get(reader: Reader, entry_id: str) -> Entry | None:
    stored = reader.record(SPACE, entry_id)
    return _decoded(stored) if stored else None


def put(writer: Writer, entry: Entry) -> None:
    if entry.waiting:
        writer.put_record(SPACE, entry.id, bytes([VERSION]) + msgspec.msgpack.encode(entry))
    else:
        writer.put_record(SPACE, entry.id, None)
        writer.release(entry.kept)


def amend(writer: Writer, entry_id: str, change: Callable[[list[Addressee]], list[Addressee]]) -> None:
    if entry := get(writer, entry_id):
        put(writer, msgspec.structs.replace(entry, waiting=change(entry.waiting)))


def strike(writer: Writer, entry_id: str, settled: Collection[Addressee]) -> None:
    amend(writer, entry_id, lambda waiting: [one for one in waiting if one not in settled])


def settle(
    writer: Writer, account: Account, entry: Entry, outcomes: Mapping[Addressee, Refusal | None]
) -> None:
    for addressee, refusal in outcomes.items():
        if refusal:
            file_report(writer, account, entry.note(addressee), refusal)
    strike(writer, entry.id, outcomes)


async def message(account: Account, entry: Entry) -> Iterator[bytes]:
    """The submitted bytes, to be read in a thread. The first block holds the whole header."""
    try:
        number = account.kept_message(entry.kept)
    except NotFound:
        if account.peek(lambda reader: scalar(reader.db, "SELECT 1 FROM gone WHERE id = ?", entry.kept)):
            raise Released("another device has sent the message") from None
        raise Unavailable("the message has not reached this device yet") from None
    await account.fetch([number])
    return _blocks(account, number)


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
