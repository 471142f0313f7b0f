"""What the log says of an account's rekeys."""

from collections.abc import Sequence
from contextlib import suppress

import msgspec

from storage import keybox
from storage.errors import Damaged, NewerFormat
from storage.keys import Keys
from storage.log.stamps import Marks
from storage.replica import levels
from storage.replica.operations import Operation, Put
from storage.replica.reader import Reader
from storage.sync import slots

SPACE = "rekeys"  # A record for each set of retired keys, under its fingerprint.
OPEN = "rekey under way"  # A space whose one record stands until the old passwords are out of the store.


class Rekey(msgspec.Struct):
    time: int
    marks: Marks  # How much of the old log the new generation starts from.
    salt: bytes  # The old key box's row,
    slots: list[str]  # and every slot that it is known to have had.


def is_of_one_generation(operation: Operation) -> bool:
    """Records about one set of keys are never taken into another generation."""
    own = (slots.SPACE, slots.LOGINS, OPEN, SPACE, levels.DEVICES)
    return isinstance(operation, Put) and operation.space in own


def of(reader: Reader, retired: Keys) -> Rekey | None:
    with suppress(ValueError):  # A thief of later keys may have written it, and must not stop their rekey.
        return msgspec.msgpack.decode(reader.record(SPACE, retired.public.fingerprint) or b"", type=Rekey)
    return None


def all_of(reader: Reader, retired: Sequence[Keys]) -> dict[str, Rekey]:
    return {keys.public.fingerprint: rekey for keys in retired if (rekey := of(reader, keys))}


def had_password(rekey: Rekey, password: str) -> bool:
    with suppress(Damaged, NewerFormat):
        return keybox.slot_of(rekey.salt, "password", password) in rekey.slots
    return False
