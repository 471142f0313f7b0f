"""Telling the replica that was last used here from a copy of it, and making a copy safe to use.

A restored or copied replica would hand out UIDs that its original has handed out already. The store shows
this, but only when it can be reached. So the replica also remembers a witness: an empty file that is
replaced at each opening and closing, and whose change time no copy can reproduce.
"""

import os
from pathlib import Path

import msgspec

from storage import files
from storage.log.state import Ledger
from storage.replica import numbering
from storage.replica.operations import random_id
from storage.replica.reader import Reader
from storage.replica.sql import scalar
from storage.replica.transaction import Transaction

RETIRED = "retired"
_WITNESS = "witness-"


def load_ledger(reader: Reader) -> Ledger:
    return msgspec.msgpack.decode(scalar(reader.db, "SELECT value FROM ledger"), type=Ledger)


def save_ledger(tx: Transaction, ledger: Ledger) -> None:
    tx.db.execute("REPLACE INTO ledger (rowid, value) VALUES (1, ?)", (msgspec.msgpack.encode(ledger),))


def new_writer(tx: Transaction) -> str:
    writer = random_id()[:16]
    tx.set_meta("writer", writer)
    return writer


def retire_predecessors(tx: Transaction, directory: Path) -> None:
    """Earlier replicas in this directory will never write again, so collection need not wait for them."""
    for writer in {path.name.split("-")[1] for path in directory.glob(f"{_WITNESS}*-*")} - {
        tx.meta("writer")
    }:
        tx.put_record(RETIRED, writer, b"")


def renew(tx: Transaction) -> None:
    """Go on as a new device: a new writer id, and new UIDVALIDITY values."""
    ledger = load_ledger(tx)
    old, ledger.writer = ledger.writer, new_writer(tx)
    if ledger.unsent is not None:
        # It may never have been sent. Forget that it was numbered, and send its operations under the new id.
        batch, ledger.unsent = ledger.unsent, None
        for operations in reversed(batch.operations):
            tx.enqueue(operations, first=True)
        del ledger.batches[batch.stamp]
        for marks in (ledger.applied, ledger.claimed):
            marks[old] = batch.previous
            if not batch.previous:
                del marks[old]
    save_ledger(tx, ledger)
    tx.set_meta("uploading", None)  # The original may have finished that upload.
    tx.db.execute("UPDATE doomed SET asked = 0")
    tx.put_record(RETIRED, old, b"")
    numbering.start_afresh(tx)


def _identity(path: Path) -> str:
    return f"{path.name} {path.stat().st_ctime_ns}"


def is_original(reader: Reader, directory: Path) -> bool:
    return reader.meta("witness") in map(_identity, directory.glob(f"{_WITNESS}*"))


def new_witness(tx: Transaction, directory: Path) -> Path:
    path = directory / f"{_WITNESS}{tx.meta('writer')}-{os.urandom(8).hex()}"
    files.replace(path, b"")
    tx.set_meta("witness", _identity(path))
    return path


def dismiss_witnesses(directory: Path, but: Path) -> None:
    for path in directory.glob(f"{_WITNESS}*"):
        if path != but:
            path.unlink()
