"""Bringing back mail and folders that a user deleted, while the store still has them."""

from contextlib import suppress

import msgspec

from storage.errors import Unavailable
from storage.log.stamps import time_of
from storage.replica import expunged, folders, listing, messages, numbering, places, recovered
from storage.replica.expunged import Removed
from storage.replica.operations import Entry, Folder
from storage.replica.reader import Reader
from storage.search.reading import batches
from storage.sync.engine import Engine, Progress

_BATCH_BYTES = 16 << 20
_SKEW = 86400  # Stamps never go back, so one wrong clock can leave them in the future for good.


class Deleted(msgspec.Struct):
    folder: str
    time: int
    flags: str
    header: bytes
    back: bool = False


class Undeletion(msgspec.Struct):
    messages: list[Deleted]
    folders: list[str]  # Those that were deleted themselves.


def _within(name: str, top: str | None) -> bool:
    return top is None or f"{name}/".startswith(f"{folders.canonical(top).rstrip('/')}/")


def _find(
    reader: Reader, since: float, now: float, top: str | None
) -> tuple[list[tuple[Removed, Folder]], list[Folder]]:
    known = {one.id: one for one in folders.known(reader.db).values() if _within(one.name, top)}
    removed = [one for one in expunged.since(reader.db, since) if one.folder in known]
    back = reader.known_entries([recovered.successor(one.id) for one in removed])
    there = {
        (one.message, one.folder) for one in listing.entries_of(reader, {one.message for one in removed})
    }
    removed = [
        one
        for one in removed
        if recovered.successor(one.id) not in back and (one.message, known[one.folder].name) not in there
    ]
    shown, emptied = {box.name for box in reader.mailboxes().values()}, {one.folder for one in removed}
    deleted = [
        one
        for one in known.values()
        if not one.live
        and one.name not in shown
        and (one.id in emptied or since <= time_of(one.stamp) < now + _SKEW)
    ]
    return [(one, known[one.folder]) for one in removed], deleted


def undelete(
    engine: Engine, seconds: float, top: str | None, only_list: bool, progress: Progress
) -> Undeletion:
    """What was deleted in the last `seconds`, in the folder `top` and below it or anywhere."""
    replica, now = engine.replica, engine.replica.now()
    with replica.reading() as reader:
        removed, deleted = _find(reader, now - seconds, now, top)
        nums = [one.message for one, _ in removed]
        unread = {one.pack for one in places.located(reader.db, nums) if not reader.is_described(one.num)}
    for pack in sorted(filter(None, unread)):
        engine.downloader.describe_pack(pack)
    with replica.reading() as reader:
        headers = listing.summary_column(reader, "header", nums)
    found = [
        Deleted(folder.name, one.time, one.flags, headers.get(one.message, b"")) for one, folder in removed
    ]
    result = Undeletion(found, sorted({folder.name for folder in deleted}))
    if only_list:
        return result
    with replica.writing() as tx:
        for folder in deleted:
            folders.revive(tx, folder)
        numbering.settle(tx)
    for batch in batches([(at, one.size) for at, (one, _) in enumerate(removed)], _BATCH_BYTES):
        bodies = engine.downloader.obtain([nums[at] for at in batch])
        drafts = {one.num: messages.from_frames(one.id, frames) for one, frames in bodies}
        with replica.writing() as tx:
            for at in batch:
                one, folder = removed[at]
                if one.message in drafts and not tx.known_entries([recovered.successor(one.id)]):
                    was = Entry(one.id, "", one.size, one.received, one.zone, 0, one.flags)
                    recovered.bring_back(tx, folder, was, drafts[one.message])
                found[at].back = one.message in drafts
            numbering.settle(tx)
        progress(batch[-1] + 1, len(removed))
        with suppress(Unavailable):  # It is safe here, and goes with the next sync.
            engine.make_room()
    return result
