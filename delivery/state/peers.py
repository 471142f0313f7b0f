"""What each correspondent has said of themselves, and what this account has said to them. By fingerprint."""

from contextlib import suppress

import msgspec
from msgspec.structs import replace

from delivery.state.mailboxes import ROUTES
from delivery.state.table import Table
from delivery.wire.addresses import BY_MAIL, LOCAL, Address
from delivery.wire.envelope import About
from delivery.wire.notices import Move
from delivery.wire.records import KeyRecord
from storage.account import Reader, Writer
from storage.errors import Invalid, NewerFormat


class Heard(msgspec.Struct, frozen=True):
    domain: str
    key_record: bytes
    notices: bool
    receipts: bool
    written: int


class Told(msgspec.Struct, frozen=True):
    mail: bool = False  # Whether this account has written to them.
    receipts: bool = False  # Whether they expect receipts.
    move: int = 0  # The time of the last forwarding record that they were sent.


HEARD: Table[Heard] = Table("peers-heard", Heard)
TOLD: Table[Told] = Table("peers-told", Told)
MOVES: Table[Move] = Table("peers-moves", Move)


def heard(reader: Reader, sender: Address, record: KeyRecord, about: About | None) -> Heard | None:
    """What to keep after an envelope; None if it brings no news. One without `about` withdraws all."""
    before = HEARD.get(reader, sender.fingerprint)
    if about is None:
        return replace(before, notices=False, receipts=False) if before and before.notices else None
    after = Heard(
        sender.domain, record.signed, about.notices, about.notices and about.receipts, about.written
    )
    if before is None:
        return after if about.notices else None
    return (
        after if about.written >= before.written and replace(before, written=about.written) != after else None
    )


def sends_receipts(reader: Reader, fingerprint: str) -> bool:
    peer = HEARD.get(reader, fingerprint)
    return peer is not None and peer.receipts


def moved(writer: Writer, fingerprint: str, signed: bytes) -> None:
    """A forwarding record that is not theirs is ignored, whoever supplied it."""
    with suppress(Invalid, NewerFormat):
        move, before = Move.checked(signed, fingerprint), MOVES.get(writer, fingerprint)
        if before is None or move.time >= before.time:
            MOVES.put(writer, fingerprint, move)


def present(reader: Reader, address: Address) -> Address:
    """Where mail to `address` goes now."""
    move = MOVES.get(reader, address.fingerprint)
    address = move.follow(address) if move else address
    by_mail = address.domain == LOCAL and ROUTES.get(reader, address.fingerprint)
    return Address(address.fingerprint, BY_MAIL) if by_mail else address
