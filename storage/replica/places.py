"""Where message bodies are: in which pack of the store, and whether here too."""

from collections.abc import Collection, Iterable, Sequence

import msgspec

from storage.replica.messages import EXPUNGED, UNUSED
from storage.replica.sql import AMONG, Connection, among, column, scalar, select
from storage.replica.uidindex import KEPT, WAITING

_LEFT = "(SELECT count(*) FROM message WHERE message.pack = pack.id)"
_FILLED = "EXISTS (SELECT 1 FROM message WHERE message.pack = pack.id)"
_SAFE = "EXISTS (SELECT 1 FROM pack WHERE pack.id = message.pack AND NOT damaged)"


class Wanted(msgspec.Struct, array_like=True):
    pack: str | None
    start: int
    length: int
    num: int
    id: str


def _messages(db: Connection, condition: str, *parameters: object) -> list[Wanted]:
    columns = "pack, coalesce(start, 0), coalesce(length, 0), num, id"
    return select(db, Wanted, columns, f"(SELECT * FROM message WHERE {condition})", *parameters)


def _packs(db: Connection, condition: str, *parameters: object) -> dict[str, int]:
    return dict(select(db, tuple[str, int], "id, size", f"pack WHERE {condition}", *parameters))


# Messages


def located(db: Connection, nums: Iterable[int]) -> list[Wanted]:
    return _messages(db, f"num {AMONG}", among(nums))


def uncached(db: Connection, nums: Iterable[int]) -> list[Wanted]:
    return _messages(db, f"cached IS NULL AND num {AMONG}", among(nums))


def newest_uncached(db: Connection, but_in: Iterable[str], longest: int, count: int) -> list[Wanted]:
    wanted = f"cached IS NULL AND described AND pack NOT NULL AND pack NOT {AMONG} AND length <= ?"
    found = _messages(
        db, f"{wanted} AND NOT {UNUSED} ORDER BY num DESC LIMIT ?", among(but_in), longest, count
    )
    return sorted(found, key=lambda one: -one.num)


def undescribed(db: Connection, pack: str) -> list[Wanted]:
    return _messages(db, "pack = ? AND NOT described", pack)


def in_packs(db: Connection, packs: Iterable[str]) -> list[Wanted]:
    return _messages(db, f"pack {AMONG}", among(packs))


def count_in(db: Connection, packs: Iterable[str]) -> int:
    return int(scalar(db, f"SELECT count(*) FROM message WHERE pack {AMONG}", among(packs)))


def endangered(db: Connection) -> list[Wanted]:
    """In a folder, and nowhere but in a pack that is damaged."""
    damaged = "pack IN (SELECT id FROM pack WHERE damaged)"
    return _messages(db, f"cached IS NULL AND {damaged} AND described AND NOT {UNUSED}")


def unsent(db: Connection) -> list[int]:
    """Held here, and not safely in the store."""
    query = (
        "SELECT num FROM message WHERE pack IS NULL AND cached NOT NULL UNION ALL SELECT num FROM pack"
        f" CROSS JOIN message ON message.pack = pack.id WHERE damaged AND cached NOT NULL"
        f" AND (NOT {UNUSED} OR {EXPUNGED})"
    )
    return sorted(column(db, query))


def lost(db: Connection) -> list[int]:
    """In a folder, and neither here nor safely in the store."""
    return column(db, f"SELECT num FROM message WHERE cached IS NULL AND NOT {_SAFE} AND NOT {UNUSED}")


def cached(db: Connection) -> list[int]:
    return column(db, "SELECT num FROM message WHERE cached NOT NULL")


def cached_before(db: Connection, nums: Iterable[int], time: int) -> list[int]:
    return column(db, f"SELECT num FROM message WHERE num {AMONG} AND cached < ?", among(nums), time)


def stored(db: Connection) -> list[int]:
    return column(db, "SELECT num FROM message WHERE pack NOT NULL")


def evictable(db: Connection, count: int) -> list[Wanted]:
    """Those that came first, in that order."""
    columns = "cached, num, pack, start, length, id"
    held = f"SELECT {columns} FROM message WHERE cached NOT NULL AND {_SAFE} ORDER BY cached, num LIMIT ?"
    found = sorted(select(db, tuple[int, int, str, int, int, str], columns, f"({held})", count))
    return [Wanted(pack, start, length, num, message) for _, num, pack, start, length, message in found]


def safe(db: Connection, nums: Iterable[int]) -> list[Wanted]:
    return _messages(db, f"num {AMONG} AND {_SAFE}", among(nums))


def cached_bytes(db: Connection) -> int:
    return int(scalar(db, "SELECT total(length) FROM message WHERE pack NOT NULL AND cached NOT NULL"))


def stored_bytes(db: Connection) -> int:
    return int(scalar(db, "SELECT total(size) FROM pack"))


def count_uncached(db: Connection) -> int:
    """How many messages in folders have no body here."""
    return int(scalar(db, f"SELECT count(*) FROM message WHERE cached IS NULL AND NOT {UNUSED}"))


# Packs, each with its size


def known_packs(db: Connection) -> dict[str, int]:
    return _packs(db, "1")


def used_packs(db: Connection) -> dict[str, int]:
    return _packs(db, _FILLED)


def packs_with_mail(db: Connection) -> dict[str, int]:
    """Those with a message that is in a folder."""
    return _packs(db, f"EXISTS (SELECT 1 FROM message WHERE message.pack = pack.id AND NOT {UNUSED})")


def distrusted_packs(db: Connection) -> dict[str, int]:
    return _packs(db, "damaged")


def thinned_packs(db: Connection) -> dict[str, int]:
    return _packs(db, f"{_LEFT} BETWEEN 1 AND members - 1")


def small_packs(db: Connection, size: int, members: int) -> dict[str, int]:
    return _packs(db, f"size < ? AND NOT damaged AND members < ? AND {_FILLED}", size, members)


def empty_packs(db: Connection) -> dict[str, int]:
    return _packs(db, f"members AND NOT {_FILLED}")


def drop_packs(db: Connection, packs: Collection[str]) -> None:
    db.execute(f"DELETE FROM pack WHERE id {AMONG} AND NOT {_FILLED}", (among(packs),))


def awaited_packs(db: Connection) -> list[str]:
    """Those with summaries that entries wait for, in the order of the entries."""
    return column(
        db,
        "SELECT pack FROM entry CROSS JOIN message ON num = entry.message"
        f" WHERE mailbox = {WAITING} AND NOT described AND pack NOT NULL GROUP BY pack ORDER BY min(uid)",
    )


def undescribed_shown(db: Connection) -> list[int]:
    """Messages that a new replica has put in a mailbox ahead of their summaries."""
    shown = f"SELECT 1 FROM entry WHERE entry.message = message.num AND mailbox > {KEPT}"
    return column(db, f"SELECT num FROM message WHERE NOT described AND EXISTS ({shown})")


def packs_to_describe(db: Connection) -> dict[str, int]:
    """Those with summaries that any entry lacks, oldest first, each with how many."""
    source = f"message WHERE pack NOT NULL AND NOT described AND NOT {UNUSED} GROUP BY pack"
    query = f"(SELECT min(num) AS first, pack, count(*) AS lacking FROM {source})"
    return {pack: n for _, pack, n in sorted(select(db, tuple[int, str, int], "first, pack, lacking", query))}


def packs_describing(db: Connection, nums: Iterable[int]) -> list[str]:
    """Those with the summaries that these messages lack."""
    lacking = f"num {AMONG} AND NOT described AND pack NOT NULL"
    return column(db, f"SELECT DISTINCT pack FROM message WHERE {lacking}", among(nums))


def packs_describing_mailbox(db: Connection, mailbox: int) -> list[str]:
    """Newest first, to meet the background work half way."""
    source = "entry CROSS JOIN message ON num = message WHERE mailbox = ? AND NOT described AND pack NOT NULL"
    return column(db, f"SELECT DISTINCT pack FROM {source}", mailbox)[::-1]


# Messages by their replicated ids, as packs list them


class Standing(msgspec.Struct, array_like=True):
    id: str
    pack: str | None
    is_placed: int  # An operation has said where it is, if only nowhere.
    is_safe: int
    is_cached: int
    is_filed: int


def standings(db: Connection, ids: Sequence[str]) -> list[Standing]:
    """In the order of `ids`, known here or not."""
    columns = f"id, pack, placed != '', {_SAFE}, cached NOT NULL, NOT {UNUSED}"
    found = {one.id: one for one in select(db, Standing, columns, f"message WHERE id {AMONG}", among(ids))}
    return [found.get(message) or Standing(message, None, 0, 0, 0, 0) for message in ids]


def by_id(db: Connection, ids: Iterable[str]) -> list[Wanted]:
    return _messages(db, f"id {AMONG}", among(ids))
