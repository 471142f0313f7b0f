"""The key records that an account has checked, and the hybrid keys that they commit to.

The last writer of a record wins, and may be a device that had not caught up. So what must never be undone is
kept in tables to which nothing weaker is ever written. Those go by fingerprint, whatever the office.
"""

from contextlib import suppress

from delivery.state.table import Table
from delivery.wire.addresses import Address, is_alt
from delivery.wire.records import HybridKey, KeyRecord
from storage.account import Reader, Writer
from storage.errors import Invalid, NewerFormat
from storage.keys import Keys
from storage.replica import levels

_SPACE = "key records"
HYBRID_RECORDS: Table[bytes] = Table("hybrid records", bytes)
_HYBRID_KEYS: Table[bytes] = Table("hybrid keys", bytes)  # By their hashes.
REVOKED: Table[bytes] = Table("revoked keys", bytes)
OFFER_SPACES = frozenset([levels.DEVICES, levels.RETIRED])


def offered(reader: Reader, keys: Keys) -> HybridKey | None:
    """The account's own, once each of its devices can open what is sealed to it."""
    return HybridKey.of(keys) if reader.level() > 1 else None


def known(reader: Reader, address: Address) -> KeyRecord | None:
    signed = reader.record(_SPACE, str(address))
    return KeyRecord.checked(signed, address.fingerprint) if signed else None


def keep(writer: Writer, address: Address, record: KeyRecord) -> None:
    """An older record never replaces a newer one."""
    present = known(writer, address)
    if present is None or present.serial < record.serial:
        writer.put_record(_SPACE, str(address), record.signed)
    note(writer, record)


def learn(writer: Writer, sender: Address, record: KeyRecord) -> None:
    """From an envelope. A sender's local address may be in another store, where no reply of ours would go."""
    if not is_alt(sender.domain):
        keep(writer, sender, record)


def domains(reader: Reader) -> set[str]:
    """Where the account's correspondents have their post offices."""
    return {address.rpartition("@")[2] for address in reader.records(_SPACE)}


def hybrid_record(reader: Reader, fingerprint: str) -> KeyRecord | None:
    """If there is one, nothing is sealed to that fingerprint but with the key that it commits to."""
    signed = HYBRID_RECORDS.get(reader, fingerprint)
    return KeyRecord.checked(signed, fingerprint) if signed else None


def hybrid_key(reader: Reader, record: KeyRecord) -> bytes | None:
    return _HYBRID_KEYS.get(reader, record.hybrid.hex()) if record.hybrid else None


def is_revoked(reader: Reader, fingerprint: str) -> bool:
    return REVOKED.get(reader, fingerprint) is not None


def is_news(reader: Reader, record: KeyRecord) -> bool:
    if record.revoked:
        return not is_revoked(reader, record.fingerprint)
    if not record.hybrid:
        return False
    present = hybrid_record(reader, record.fingerprint)
    return present is None or present.serial < record.serial


def note(writer: Writer, record: KeyRecord) -> None:
    """Keep what a record says for good."""
    if is_news(writer, record):
        (REVOKED if record.revoked else HYBRID_RECORDS).put(writer, record.fingerprint, record.signed)


def lacks(reader: Reader, fingerprint: str, found: HybridKey | None) -> KeyRecord | None:
    """Its record, if it is that fingerprint's and the account does not have it yet."""
    with suppress(Invalid, NewerFormat):
        if found and (record := found.checked(fingerprint)):
            return record if is_news(reader, record) or not hybrid_key(reader, record) else None
    return None


def keep_hybrid(writer: Writer, fingerprint: str, found: HybridKey | None) -> None:
    """One that is not that fingerprint's is ignored, whoever supplied it."""
    if found and (record := lacks(writer, fingerprint, found)) and record.hybrid:
        _HYBRID_KEYS.put(writer, record.hybrid.hex(), found.key)
        note(writer, record)
