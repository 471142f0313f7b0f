"""What a user can tune about open accounts."""

import msgspec


class Options(msgspec.Struct, frozen=True):
    lock_after: float = 300.0  # Seconds from the last use until the keys are dropped.
    cache_size: int = 2 << 30  # Bytes of bodies kept here that the store holds too.
    poll: float = 3.0  # Seconds between looks at a store that cannot push changes.
    grace: float = 7 * 86400.0  # Seconds that expunged mail stays in the store.
    scrub: int = 128 << 20  # Bytes of the store that are read each day, to find rot.
