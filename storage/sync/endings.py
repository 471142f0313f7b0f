"""The row that ends a log, once its keys are being replaced.

It is sealed, so the store cannot make one. A device that sees it writes nothing more under those keys, and
remembers that, in case the row is taken away again. The first release takes it for a batch of a later format,
and stops too. A thief can write one as well, so it never says where to go on: only a new password does.
"""

from collections.abc import Iterable
from contextlib import suppress

from storage.backends.base import Backend
from storage.errors import Damaged, NewerFormat
from storage.log.checkpoints import PARTITION
from storage.log.stamps import NEVER
from storage.sealing import Sealer

_VERSION = 255  # Later than any that a release will know.

# In the replica's `meta`.
ENDED = "ended"
ELSEWHERE, HERE = 1, 2  # Its values: where the new keys were made.
ATTEMPT = "rekeying"  # The generation that this device has begun to write.


def key_of(generation: str) -> str:
    return NEVER + generation


def write(backend: Backend, sealer: Sealer, generation: str) -> None:
    key = key_of(generation)
    backend.put_rows(PARTITION, {key: sealer.seal_frame(f"{PARTITION}/{key}", b"", _VERSION)})


def found(backend: Backend, sealer: Sealer, listing: Iterable[str]) -> set[str]:
    """The generations in whose favour the log was ended."""
    keys, named = [key for key in listing if key.startswith(NEVER)], set()
    for key, row in backend.get_rows(PARTITION, keys).items() if keys else ():
        with suppress(Damaged):
            with suppress(NewerFormat):  # It is raised only if the seal holds.
                sealer.open_frame(f"{PARTITION}/{key}", row)
            named.add(key.removeprefix(NEVER))
    return named
