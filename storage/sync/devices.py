"""What the devices of an account tell each other, through one record each."""

import msgspec

from storage.errors import Invalid
from storage.log.stamps import Marks
from storage.replica.lineage import RETIRED
from storage.replica.reader import Reader
from storage.replica.transaction import Transaction

SPACE = "devices"


class Device(msgspec.Struct):
    name: str
    active: int  # When it last wrote this record, by its own clock.
    seen: Marks = {}  # It has applied this much, and all it did before that is earlier in its log.
    asks: Marks | None = None  # It waits for every device to have seen this much, to collect expunged mail.
    lacks: list[str] = []  # Rows that it cannot get, and wants a checkpoint for.


class DeviceInfo(msgspec.Struct):
    id: str
    name: str
    active: int
    this: bool


def active(reader: Reader) -> dict[str, Device]:
    retired = reader.records(RETIRED)
    found = reader.records(SPACE).items()
    return {
        writer: msgspec.msgpack.decode(value, type=Device) for writer, value in found if writer not in retired
    }


def publish(tx: Transaction, device: Device) -> None:
    writer = tx.meta("writer")
    device.active = int(tx.now)
    tx.put_record(SPACE, writer, msgspec.msgpack.encode(device))
    if tx.record(RETIRED, writer) is not None:
        tx.put_record(RETIRED, writer, None)


def listed(reader: Reader) -> list[DeviceInfo]:
    this = reader.meta("writer")
    return [
        DeviceInfo(key, device.name, device.active, key == this) for key, device in active(reader).items()
    ]


def forget(tx: Transaction, writer: str) -> None:
    """Stop waiting for a device. If it comes back, it joins again by itself."""
    if writer == tx.meta("writer"):
        raise Invalid("that is this device")
    if writer not in active(tx):
        raise Invalid("the account has no such device; see `hashpost device list`")
    tx.put_record(RETIRED, writer, b"")
