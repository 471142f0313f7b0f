"""Every post office that an account has had for its home. Mail may come to any of them for good."""

from collections.abc import Iterable

import msgspec
from msgspec.structs import replace

from delivery.state.table import Table
from delivery.wire.notices import MAX_HOMES, Move
from storage.account import Reader, Writer
from storage.errors import Invalid


class Home(msgspec.Struct, frozen=True):
    adopted: int = 0  # The one that was adopted last is the account's present home.
    forgotten: bool = False


HOMES: Table[Home] = Table("homes", Home)
_LAST_USED: Table[str] = Table("device-homes", str)  # A device that has not moved yet must not undo a move.


def collected(reader: Reader) -> set[str]:
    return {domain for domain, home in HOMES.all(reader).items() if not home.forgotten}


def move(reader: Reader) -> Move | None:
    """None if the account has never moved."""
    homes = HOMES.all(reader)
    if len(homes) < 2:
        return None
    present, *earlier = sorted(homes, key=lambda domain: (homes[domain].adopted, domain), reverse=True)
    return Move(present, earlier[:MAX_HOMES], homes[present].adopted)


def last_used(reader: Reader, device: str) -> str | None:
    return _LAST_USED.get(reader, device)


def adopt(writer: Writer, device: str, domain: str, now: float) -> None:
    homes = HOMES.all(writer)
    latest = max(homes, key=lambda each: (homes[each].adopted, each), default=None)
    if latest != domain or not homes[domain].adopted:
        HOMES.put(writer, domain, Home(max(int(now), homes[latest].adopted + 1 if latest else 0)))
    _LAST_USED.put(writer, device, domain)


def remember(writer: Writer, domains: Iterable[str]) -> None:
    for domain in domains:
        if HOMES.get(writer, domain) is None:
            HOMES.put(writer, domain, Home())


def add(writer: Writer, domain: str) -> None:
    HOMES.put(writer, domain, replace(HOMES.get(writer, domain) or Home(), forgotten=False))


def merge(writer: Writer, own: Move) -> None:
    """Take in a forwarding record that the account made after the backup that it was restored from."""
    remember(writer, own.earlier)
    if (known := HOMES.get(writer, own.home)) is None or known.adopted < own.time:
        HOMES.put(writer, own.home, Home(own.time))


def forget(writer: Writer, domain: str) -> None:
    """It stays in the forwarding record, so that senders still go past it."""
    home, moved = HOMES.get(writer, domain), move(writer)
    if home is None or moved is None or domain == moved.home:
        raise Invalid(f"{domain} is not an earlier home of this account; see `hashpost home list`")
    HOMES.put(writer, domain, replace(home, forgotten=True))
