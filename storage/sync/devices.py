"""What the devices of an account tell each other, through one record each."""

import msgspec

from storage.errors import Invalid, NewerFormat
from storage.log.stamps import Marks, writer_of
from storage.replica.levels import DEVICES as SPACE
from storage.replica.levels import LEVEL, RETIRED
from storage.replica.reader import Reader
from storage.replica.transaction import Transaction

_WITH_LOSS = b"with loss"


class Device(msgspec.Struct):
    name: str
    active: int  # When it last wrote this record, by its own clock.
    seen: Marks = {}  # It has applied this much, and all it did before that is earlier in its log.
    asks: Marks | None = None  # It waits for every device to have seen this much, to collect expunged mail.
    lacks: list[str] = []  # Rows that it cannot get, and wants a checkpoint for.
    level: int = 1  # The format level that it reads.
    site: str = ""  # A hash of its machine and directory.


class DeviceInfo(msgspec.Struct):
    id: str
    name: str
    active: int
    this: bool
    incomplete: bool  # Some of its changes are missing from the store.
    level: int = 1


def active(reader: Reader) -> dict[str, Device]:
    retired = reader.records(RETIRED)
    found = reader.records(SPACE).items()
    try:
        return {key: msgspec.msgpack.decode(value, type=Device) for key, value in found if key not in retired}
    except msgspec.ValidationError:
        raise NewerFormat("another device's record") from None


def publish(tx: Transaction, device: Device) -> None:
    writer = tx.meta("writer")
    device.active, device.level = int(tx.now), LEVEL
    tx.put_record(SPACE, writer, msgspec.msgpack.encode(device))
    if tx.record(RETIRED, writer) is not None:
        tx.put_record(RETIRED, writer, None)


def retire_others_at(tx: Transaction, site: str) -> None:
    """A new replica in the place of one that was deleted: that one will never answer collection again."""
    for writer, device in active(tx).items():
        if site and device.site == site and writer != tx.meta("writer"):
            tx.put_record(RETIRED, writer, b"")


def _lacked(reader: Reader) -> set[str]:
    """The writers some of whose batches this device cannot get."""
    own = active(reader).get(reader.meta("writer"))
    return {writer_of(key[:32]) for key in own.lacks} if own else set()


def excused(reader: Reader) -> set[str]:
    """The writers whose missing batches the user has given up."""
    return {writer for writer, mark in reader.records(RETIRED).items() if mark == _WITH_LOSS}


def listed(reader: Reader) -> list[DeviceInfo]:
    this, known, lacked = reader.meta("writer"), active(reader), _lacked(reader)
    known |= {writer: Device("(no longer active)", 0) for writer in sorted(lacked - known.keys())}
    return [
        DeviceInfo(key, one.name, one.active, key == this, key in lacked, one.level)
        for key, one in known.items()
    ]


def forget(tx: Transaction, writer: str) -> None:
    """Stop waiting for a device, and for its missing changes. If it comes back, it joins again."""
    if writer == tx.meta("writer"):
        raise Invalid("that is this device")
    lacked = writer in _lacked(tx)
    if not lacked and writer not in active(tx):
        raise Invalid("the account has no such device; see `hashpost device list`")
    tx.put_record(RETIRED, writer, _WITH_LOSS if lacked else b"")
