"""What an account with new keys tells its contacts. It comes in an envelope that the old key has signed."""

import msgspec

from delivery.wire.addresses import Domain
from delivery.wire.names import Hash
from delivery.wire.records import HybridKey, KeyRecord
from delivery.wire.statements import Statement
from storage.errors import Invalid


class PairOffer(msgspec.Struct, frozen=True):
    """The sender's half of a new pair. The contact keeps their pair key, which no thief of ours has seen."""

    id: str
    yours: Hash
    key: Hash
    rotating: Hash


class Successor(Statement, frozen=True):
    """Signed by the new identity key."""

    WHAT = "successor"

    former: str  # Fingerprints.
    contact: str
    domain: Domain
    record: bytes
    hybrid: HybridKey | None
    pair: PairOffer | None

    @classmethod
    def checked(cls, signed: bytes, former: str) -> tuple["Successor", KeyRecord]:
        successor, signer = cls.opened(signed)
        record = KeyRecord.checked(successor.record)
        if record.public.identity != signer or successor.former != former or record.fingerprint == former:
            raise Invalid("the successor is not signed by the key that it names")
        return successor, record
