"""What the log says of an account's rekeys."""

from contextlib import suppress

import msgspec

from storage import keybox
from storage.errors import Damaged
from storage.keys import Keys
from storage.log.stamps import Marks
from storage.replica import levels
from storage.replica.reader import Reader
from storage.sync import slots

SPACE = "rekeys"  # A record for each set of retired keys, under its fingerprint.
OPEN = "rekey under way"  # A space whose one record stands until the old passwords are out of the store.
# Records about one set of keys. They are never taken from one generation into another.
OWN_SPACES = (slots.SPACE, slots.LOGINS, OPEN, SPACE, levels.DEVICES)


class Rekey(msgspec.Struct):
    time: int
    marks: Marks  # How much of the old log the new generation starts from.
    salt: bytes  # The old key box's row,
    slots: list[str]  # and every slot that it is known to have had.


def all_of(reader: Reader) -> dict[str, Rekey]:
    found = {}
    for fingerprint, value in reader.records(SPACE).items():
        with suppress(
            ValueError
        ):  # A thief of later keys may have written it, and must not stop their rekey.
            found[fingerprint] = msgspec.msgpack.decode(value, type=Rekey)
    return found


def of(reader: Reader, retired: Keys) -> Rekey | None:
    return all_of(reader).get(retired.public.fingerprint)


def had_password(rekey: Rekey, password: str) -> bool:
    with suppress(Damaged):
        return keybox.slot_of(rekey.salt, password) in rekey.slots
    return False
