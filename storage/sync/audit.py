"""`verify`: opening every object in the store and the replica, and repairing what this device can."""

import msgspec

from storage.errors import ReplicaDamaged
from storage.replica import listing, merge, messages, numbering, places, recovered
from storage.replica.numbering import SLICE
from storage.replica.operations import Remove
from storage.replica.reader import Reader
from storage.replica.replica import FILE
from storage.replica.sql import slices
from storage.sync import packs, slots
from storage.sync.engine import Engine, Progress

audit = Engine.audit


class Report(msgspec.Struct):
    """What `verify` found."""

    objects: int
    messages: int
    damaged: list[str]  # Objects that were missing or altered. Those that this device holds are repaired.
    lost: int  # Messages in folders that neither the store nor this device has.
    strays: int  # Packs that no operation names, and that hold nothing which is needed. They are left alone.
    recovered: int = 0  # Messages that no folder was known to hold, and that are now in `Recovered`.
    unheard: list[str] = []  # The devices some of whose changes cannot be had.

    @property
    def ok(self) -> bool:
        return not self.damaged and not self.lost


def verify(engine: Engine, progress: Progress, recover: bool = True) -> Report:
    replica, damaged = engine.replica, []
    try:
        replica.check()
    except ReplicaDamaged:
        engine.mend()
        damaged.append(FILE)
    engine.downloader.hopeless.clear()
    engine.receive()
    damaged += [f"log/{key}" for key in engine.findings.lacks] + ["log"] * engine.findings.rolled_back
    engine.send()
    # Listed now, so that a pack which another device has just written is named by the time it is looked at.
    blobs = packs.listed(engine.backend)
    damaged += audit(engine)
    objects, bad_rows = engine.repair.mend_log(thorough=True)
    read, bad_packs = _read_packs(engine, progress)
    damaged += bad_rows + [f"blob/{pack}" for pack in engine.downloader.distrust(bad_packs)]
    engine.repair.rescue()
    filed = recover_mail(engine, blobs) if recover else 0
    engine.repair.rescue()
    engine.adoption.match_by_digest(blobs)
    engine.push()
    blobs = packs.listed(engine.backend)
    with replica.reading() as reader:
        lost, strays = places.lost(reader.db), packs.named(blobs) - places.known_packs(reader.db).keys()
        objects += len(blobs) + len(slots.rows(reader))
    unheard = sorted({key[16:32] for key in engine.findings.lacks})
    report = Report(objects, read, sorted(set(damaged)), len(lost), len(strays), filed, unheard)
    if report.ok:
        engine.problems.clear()
    return report


def _read_packs(engine: Engine, progress: Progress) -> tuple[int, list[str]]:
    """Returns the number of messages in sound packs, and the other packs."""
    expected, counts = engine.replica.query(places.used_packs), {}
    for done, pack in enumerate(expected):
        progress(done, len(expected))
        engine.check()
        counts[pack] = engine.repair.read_pack(pack)
    return sum(filter(None, counts.values())), [pack for pack, count in counts.items() if count is None]


def recover_mail(engine: Engine, blobs: dict[str, int]) -> int:
    """File in `Recovered` what the packs hold and the log says nothing of. Returns how much that was."""
    replica = engine.replica
    engine.pull()
    filed = engine.adoption.adopt(blobs, unknown_too=True)
    # Where part of the log is lost, a message in no folder may be one whose arrival was in that part.
    if engine.findings.lacks:
        unfiled = replica.query(messages.unfiled, replica.query(places.stored))
        for pack in sorted({one.pack for one in replica.query(places.located, unfiled) if one.pack}):
            engine.downloader.describe_pack(pack)
        with replica.writing() as tx:
            filed += recovered.file(
                tx, [num for num in messages.unfiled(tx.db, unfiled) if tx.is_described(num)]
            )
    engine.downloader.describe(engine.check)
    return filed


def lost_headers(reader: Reader, most: int) -> list[tuple[str, bytes]]:
    """The folder and, if it is known, the header of entries whose messages are lost."""
    entries = listing.entries_of(reader, sorted(places.lost(reader.db))[:most])
    headers = listing.summary_column(reader, "header", [one.message for one in entries])
    return [(one.folder or "the outbox", headers.get(one.message, b"")) for one in entries]


def give_up_lost(engine: Engine) -> int:
    """Take out of their folders the messages of which there is no copy. Returns how many entries went."""
    with engine.replica.writing() as tx:
        entries = [one.id for one in listing.entries_of(tx, places.lost(tx.db))]
        for some in slices(entries, SLICE):
            merge.perform(tx, Remove(list(some)))
        numbering.settle(tx)
    return len(entries)
