"""Format levels, by which the devices of an account can be upgraded one at a time.

Each device says in its record which level it reads. Nothing is written that the lowest of them would misread.
"""

from collections.abc import Iterable

import msgspec

LEVEL = 3
REKEYS = 3  # The level from which a device can follow a rekey.
DEVICES, RETIRED = "devices", "retired"


class _Reads(msgspec.Struct):
    level: int = 1


def lowest(records: Iterable[bytes]) -> int:
    return min([LEVEL, *(msgspec.msgpack.decode(record, type=_Reads).level for record in records)])
