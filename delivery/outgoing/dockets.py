"""The queue's files. All of it blocks.

An envelope's file is written first, and then its record. The record later takes the outcome, and stays until
the account's outbox has seen it. Neither holds an address: only a domain and the name of a drop box.
"""

import logging
import os
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from delivery.outgoing.jobs import QueueRecord, Unsealed
from delivery.transport.scratch import noticing_full_disk
from delivery.wire.envelope import new_id
from delivery.wire.requests import Slip
from delivery.wire.versions import unversioned, versioned
from storage import files
from storage.errors import DiskFull, Invalid, NewerFormat
from storage.files import owner_only

log = logging.getLogger(__name__)

VERSION = 1


def device(folder: Path) -> str:
    path = folder / "device"
    if path.exists():
        return path.read_text(errors="replace")
    name = new_id()
    with suppress(DiskFull):
        files.replace(path, name.encode())
    return name


def load(folder: Path) -> dict[str, QueueRecord]:
    """By envelope id. The outbox seals again whatever is dropped here."""
    found = {}
    for path in folder.glob("*.docket"):
        try:
            record = unversioned(VERSION, path.read_bytes(), QueueRecord, "a queued envelope")
            slip = Slip.opened(record.slip)[0]
            if record.finished or path.with_suffix(".sealed").exists():
                found[slip.id] = record
                continue
        except NewerFormat as error:
            log.warning("%s", error)
            continue
        except Invalid:
            pass
        log.warning("dropped a damaged entry from the queue of sealed envelopes")
        path.unlink()
    for path in folder.glob("*.sealed"):
        if found[path.stem].finished if path.stem in found else not path.with_suffix(".docket").exists():
            path.unlink()
    return found


def store(folder: Path, unsealed: Unsealed, record: QueueRecord, now: float) -> QueueRecord:
    path = folder / f"{unsealed.id}.sealed"
    # A thread that was abandoned when the account locked may still be writing its own draft.
    draft = folder / f"{new_id()}.sealed"
    try:
        with noticing_full_disk(), open(draft, "w+b", buffering=0, opener=owner_only) as envelope:
            record = replace(record, slip=unsealed.write(envelope, now))
            os.fsync(envelope.fileno())
            draft.replace(path)
        write(folder, unsealed.id, record)
    except BaseException:
        draft.unlink(missing_ok=True)
        path.unlink(missing_ok=True)
        raise
    return record


def write(folder: Path, name: str, record: QueueRecord) -> None:
    files.replace(folder / f"{name}.docket", versioned(VERSION, record))


def unlink(folder: Path, name: str, *kinds: str) -> None:
    for kind in kinds:
        (folder / f"{name}.{kind}").unlink(missing_ok=True)
