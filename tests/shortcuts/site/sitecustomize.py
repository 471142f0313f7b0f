"""Argon2 at its least cost. Python runs this at its start when the folder is on PYTHONPATH.

The cost that was asked for goes into the salt, so two programs agree on a key only if they would really.
"""

import os

from argon2 import low_level

real = getattr(low_level.hash_secret_raw, "real", low_level.hash_secret_raw)


def hash_secret_raw(secret, salt, time_cost, memory_cost, parallelism, *rest, **named):
    if "argon2" not in os.environ.get("HASHPOST_SHORTCUTS", "").split():
        return real(secret, salt, time_cost, memory_cost, parallelism, *rest, **named)
    return real(secret, b"%d %d %d %b" % (time_cost, memory_cost, parallelism, salt), 1, 8, 1, *rest, **named)


hash_secret_raw.real = real
low_level.hash_secret_raw = hash_secret_raw
