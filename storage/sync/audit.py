"""Checking the store's objects against what the replica knows of them, and repairing what it can."""

from typing import TYPE_CHECKING

import msgspec

from storage import keybox
from storage.errors import Damaged
from storage.replica import messages
from storage.replica.sql import column, scalar, select
from storage.sealing import decompress
from storage.sync import packs, problems, slots

if TYPE_CHECKING:
    from storage.sync.engine import Engine, Progress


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


def audit(engine: "Engine") -> list[str]:
    """The cheap check, from listings and the key box. Returns the objects that were wrong."""
    expected, listing = _packs_in_use(engine), _list_packs(engine)
    short = [
        pack
        for pack, size in expected.items()
        if packs.summary_name(pack) not in listing
        or not packs.segments(pack, size).items() <= listing.items()
    ]
    wrong = [f"blob/{pack}" for pack in engine.downloader.distrust(short)]
    return wrong + _mend_key_box(engine) + _mend_log(engine, thorough=False)[1]


def _packs_in_use(engine: "Engine") -> dict[str, int]:
    used = "pack WHERE EXISTS (SELECT 1 FROM message WHERE message.pack = pack.id)"
    with engine.replica.reading() as reader:
        return dict(select(reader.db, tuple[str, int], "id, size", used))


def _list_packs(engine: "Engine") -> dict[str, int]:
    return engine.backend.list_blobs("blob/") | engine.backend.list_blobs("summary/")


def _mend_key_box(engine: "Engine") -> list[str]:
    backend = engine.backend
    with engine.replica.reading() as reader:
        before = slots.rows(reader)
    stored = backend.get_rows(keybox.PARTITION, backend.list_rows(keybox.PARTITION))
    if stored == before:
        return []
    # A password change is in the log before the old slot goes, so look there before blaming the store.
    engine.push()
    engine.pull()
    with engine.replica.reading() as reader:
        now, revoked = slots.rows(reader), slots.revoked(reader)
    rows = {key: row for key, row in before.items() if now.get(key) == row != stored.get(key)}
    if rows:
        engine.problems.report(problems.KEY_BOX)
        backend.put_rows(keybox.PARTITION, rows)
    for slot, row in stored.items():
        if revoked.get(slot) == slots.revocation(row):  # A change that was cut short left it.
            keybox.remove_slot(backend, slot)
    return [f"{keybox.PARTITION}/{key}" for key in rows]


def _mend_log(engine: "Engine", thorough: bool) -> tuple[int, list[str]]:
    with engine.log_lock:
        objects, bad = engine.log.verify(thorough)
    if bad:
        engine.problems.report(problems.LOG_ALTERED)
        engine.checkpoint()
    return objects, [f"log/{key}" for key in bad]


def verify(engine: "Engine", progress: "Progress") -> Report:
    """Open every object in the store."""
    engine.downloader.hopeless.clear()
    engine.receive()
    damaged = [f"log/{key}" for key in engine.findings.lacks] + ["log"] * engine.findings.rolled_back
    engine.send()
    damaged += audit(engine)
    objects, bad_rows = _mend_log(engine, thorough=True)
    read, bad_packs = _read_packs(engine, progress)
    damaged += bad_rows + [f"blob/{pack}" for pack in engine.downloader.distrust(bad_packs)]
    engine.downloader.rescue()
    engine.push()
    listing = _list_packs(engine)
    with engine.replica.reading() as reader:
        if scalar(reader.db, "PRAGMA quick_check(1)") != "ok":
            raise Damaged("the replica is damaged; sync, then delete it and log in to rebuild it")
        lost = scalar(
            reader.db,
            "SELECT count(*) FROM message LEFT JOIN pack ON pack.id = message.pack"
            f" WHERE cached IS NULL AND coalesce(damaged, 1) AND NOT {messages.UNUSED}",
        )
        known = column(reader.db, "SELECT id FROM pack")
        objects += len(listing) + len(slots.rows(reader))
    strays = {name.partition("/")[2].partition(".")[0] for name in listing}.difference(known)
    report = Report(objects, read, sorted(set(damaged)), lost, len(strays))
    if report.ok:
        engine.problems.clear()
    return report


def _read_packs(engine: "Engine", progress: "Progress") -> tuple[int, list[str]]:
    """Returns the number of messages in sound packs, and the other packs."""
    expected, read, bad = _packs_in_use(engine), 0, []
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
