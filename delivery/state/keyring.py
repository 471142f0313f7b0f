"""The key records that an account has checked, so that known correspondents need no look-up."""

from delivery.wire.addresses import Address, is_alt
from delivery.wire.records import KeyRecord
from storage.account import Reader, Writer

_SPACE = "key records"


def known(reader: Reader, address: Address) -> KeyRecord | None:
    signed = reader.record(_SPACE, str(address))
    return KeyRecord.checked(signed, address.fingerprint) if signed else None


def keep(writer: Writer, address: Address, record: KeyRecord) -> None:
    """An older record never replaces a newer one."""
    present = known(writer, address)
    if present is None or present.serial < record.serial:
        writer.put_record(_SPACE, str(address), record.signed)


def learn(writer: Writer, sender: Address, record: KeyRecord) -> None:
    """From an envelope. A sender's local address may be in another store, where no reply of ours would go."""
    if not is_alt(sender.domain):
        keep(writer, sender, record)


def domains(reader: Reader) -> set[str]:
    """Where the account's correspondents have their post offices."""
    return {address.rpartition("@")[2] for address in reader.records(_SPACE)}
