"""Opening every object in the store, and repairing what this device can."""

import msgspec

from storage.errors import Damaged
from storage.replica import places
from storage.sealing import decompress
from storage.sync import packs, slots
from storage.sync.engine import Engine, Progress

audit = Engine.audit


class Report(msgspec.Struct):
    """What `verify` found."""

    objects: int
    messages: int
    damaged: list[str]  # Objects that were missing or altered. Those that this device holds are repaired.
    lost: int  # Messages in folders that neither the store nor this device has.
    strays: int  # Packs that no operation names. They are left alone.

    @property
    def ok(self) -> bool:
        return not self.damaged and not self.lost


def verify(engine: Engine, progress: Progress) -> Report:
    """Open every object in the store."""
    engine.downloader.hopeless.clear()
    engine.receive()
    damaged = [f"log/{key}" for key in engine.findings.lacks] + ["log"] * engine.findings.rolled_back
    engine.send()
    damaged += audit(engine)
    objects, bad_rows = engine.mend_log(thorough=True)
    read, bad_packs = _read_packs(engine, progress)
    damaged += bad_rows + [f"blob/{pack}" for pack in engine.downloader.distrust(bad_packs)]
    engine.downloader.rescue()
    engine.push()
    listing = packs.listed(engine.backend)
    with engine.replica.reading() as reader:
        if not reader.is_sound():
            raise Damaged("the replica is damaged; sync, then delete it and log in to rebuild it")
        lost, known = len(places.lost(reader.db)), places.known_packs(reader.db)
        objects += len(listing) + len(slots.rows(reader))
    strays = {name.partition("/")[2].partition(".")[0] for name in listing}.difference(known)
    report = Report(objects, read, sorted(set(damaged)), lost, len(strays))
    if report.ok:
        engine.problems.clear()
    return report


def _read_packs(engine: Engine, progress: Progress) -> tuple[int, list[str]]:
    """Returns the number of messages in sound packs, and the other packs."""
    expected, read, bad = engine.replica.query(places.used_packs), 0, []
    for done, (pack, size) in enumerate(expected.items()):
        progress(done, len(expected))
        source = packs.PackReader(engine.backend, engine.sealer, pack, size)
        try:
            members = source.members()
            for member in members:
                engine.check()
                frames = source.frames(member.message, member.start, member.length)
                if sum(len(decompress(frame)) for frame in frames) != member.summary.size:
                    raise Damaged(f"a message in blob/{pack} does not have the size its summary gives")
            read += len(members)
        except Damaged:
            bad.append(pack)
    return read, bad
