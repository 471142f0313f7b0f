"""A row that is written once, although several processes share the store and no write is conditional.

Writers go through rounds of adopt-commit (Gafni): announce a value, look for rivals, say whether there were
any, and look again. A value is decided when everyone seen in a round backed it unopposed; whoever comes later
is bound to see that, and takes the value over. Nothing depends on clocks, and a writer that dies holds up
nobody. It needs only what every store promises: a write that returned is seen by later listings.
"""

import hashlib
import random
import time

from storage.backends.base import Backend
from storage.errors import Unavailable

_ROUNDS = 64


def decide(backend: Backend, partition: str, key: str, value: bytes) -> bytes:
    """Propose `value` for a row and return what the row holds from now on. Blocks."""
    scratch = f"ballot.{hashlib.blake2b(f'{partition}/{key}'.encode(), digest_size=16).hexdigest()}"

    def decided() -> bytes | None:
        return backend.get_rows(partition, [key]).get(key)

    winner = decided()
    for number in range(_ROUNDS):
        if winner is not None:
            break
        value, unanimous = _round(backend, scratch, number, value)
        # Votes are cleared only after the row is written, so a round that missed some ends here.
        winner = decided()
        if winner is None and unanimous:
            backend.put_rows(partition, {key: value})
            winner = value
        elif winner is None:
            time.sleep(random.uniform(0, 0.005 * min(number + 1, 10)))
    if winner is None:
        raise Unavailable("too many writers want the same record; try again")
    backend.delete_rows(scratch, backend.list_rows(scratch))
    return winner


def _round(backend: Backend, scratch: str, number: int, value: bytes) -> tuple[bytes, bool]:
    """The value to go on with, and whether it is decided."""
    mine = hashlib.blake2b(value, digest_size=16).hexdigest()

    def vote(kind: str) -> list[str]:
        backend.put_rows(scratch, {f"{number}.{kind}.{mine}": value})
        return backend.list_rows(scratch)

    def others(rows: list[str], kind: str) -> list[str]:
        return [row for row in rows if row.startswith(f"{number}.{kind}.") and not row.endswith(mine)]

    rows = vote("opposed" if others(vote("proposed"), "proposed") else "alone")
    if alone := others(rows, "alone"):
        return backend.get_rows(scratch, alone).get(alone[0], value), False
    return value, not any(row.startswith(f"{number}.opposed.") for row in rows)
