"""Telling the replica that was last used here from a copy of it, and making a copy safe to use.

A restored or copied replica would hand out UIDs that its original has handed out already. The store shows
this, but only when it can be reached. So two small files stand beside the replica:

- a witness, replaced at each opening and closing, whose change time no copy can reproduce;
- `progress`, which names the last change to a mailbox, and catches a replica restored alone after a crash.

While there is a journal, `journal-progress` names its last record, and catches the loss of that.
"""

import hashlib
import os
import socket
from contextlib import suppress
from pathlib import Path

import msgspec

from storage import files
from storage.log.state import Ledger
from storage.replica import numbering, stages, sweeps
from storage.replica.levels import RETIRED
from storage.replica.operations import random_id
from storage.replica.reader import Reader
from storage.replica.sql import scalar
from storage.replica.transaction import Commit, Transaction
from storage.replica.uidindex import Mailbox

PARTIAL = stages.PARTIAL
_WITNESS = "witness-"
_PROGRESS, JOURNAL_PROGRESS = "progress", "journal-progress"


def load_ledger(reader: Reader) -> Ledger:
    return msgspec.msgpack.decode(scalar(reader.db, "SELECT value FROM ledger"), type=Ledger)


def save_ledger(tx: Transaction, ledger: Ledger) -> None:
    tx.db.execute("REPLACE INTO ledger (rowid, value) VALUES (1, ?)", (msgspec.msgpack.encode(ledger),))


def backlog(reader: Reader) -> int:
    """How many groups of operations wait for upload."""
    unsent = load_ledger(reader).unsent
    queued = int(scalar(reader.db, "SELECT count(*) FROM queue")) + sweeps.count(reader.db)
    return queued + (len(unsent.operations) if unsent else 0)


def new_writer(tx: Transaction) -> str:
    writer = random_id()[:16]
    tx.set_meta("writer", writer)
    return writer


def _site(directory: Path) -> str:
    return hashlib.blake2b(
        os.fsencode(f"{socket.gethostname()} {directory.resolve()}"), digest_size=4
    ).hexdigest()


def retire_predecessors(tx: Transaction, directory: Path) -> None:
    """Earlier replicas in this very place will never write again, so collection need not wait for them.

    One that was copied from elsewhere may well be in use there still.
    """
    writers = {path.name.split("-")[1] for path in directory.glob(f"{_WITNESS}*-{_site(directory)}-*")}
    for writer in writers - {tx.meta("writer")}:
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
    numbering.start_afresh(tx, list(tx.mailboxes()))


def _identity(path: Path) -> str:
    return f"{path.name} {path.stat().st_ctime_ns}"


def is_original(reader: Reader, directory: Path) -> bool:
    witnessed = reader.meta("witness") in map(_identity, directory.glob(f"{_WITNESS}*"))
    return witnessed and not is_behind(reader, directory)


def is_behind(reader: Reader | None, directory: Path) -> bool:
    """Whether the replica, which is None if it is empty, lacks a change that a client was told of."""
    if reader is None:
        return (directory / _PROGRESS).exists()
    try:
        writer, *numbers = (directory / _PROGRESS).read_text().split()
        mailbox, modseq = map(int, numbers)
        reached = scalar(reader.db, "SELECT modseq FROM mailbox WHERE id = ?", mailbox)
    except (OSError, ValueError, OverflowError):
        return False
    if writer != reader.meta("writer"):
        return False
    return bool(mailbox > (reader.meta("validity") or 0) if reached is None else modseq > reached)


def last_change(tx: Transaction, commit: Commit) -> tuple[str, Mailbox] | None:
    """What `note_progress` is to say of a transaction."""
    writer = commit.mailboxes and tx.meta("writer")
    return (writer, commit.mailboxes[max(commit.mailboxes)]) if writer else None


def note_progress(directory: Path, writer: str, box: Mailbox) -> None:
    """Call it after a durable commit. It is not synced: a note that lags is never taken for a restore."""
    _note(f"{directory}/{_PROGRESS}", f"{writer} {box.id:020} {box.modseq:020}\n")


def note_journaled(directory: Path, writer: str, number: int) -> None:
    _note(f"{directory}/{JOURNAL_PROGRESS}", f"{writer} {number:020}\n")


def last_journaled(reader: Reader, directory: Path) -> int:
    """The number of the last record that a client of this replica was told of, or less."""
    with suppress(OSError, ValueError):
        writer, number = (directory / JOURNAL_PROGRESS).read_text().split()
        return int(number) if writer == reader.meta("writer") else 0
    return 0


def _note(path: str, text: str) -> None:
    with suppress(OSError):
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            os.write(descriptor, text.encode())
        finally:
            os.close(descriptor)


def new_witness(tx: Transaction, directory: Path) -> Path:
    path = directory / f"{_WITNESS}{tx.meta('writer')}-{_site(directory)}-{os.urandom(8).hex()}"
    files.replace(path, b"")
    tx.set_meta("witness", _identity(path))
    return path


def dismiss_witnesses(directory: Path, but: Path) -> None:
    for path in directory.glob(f"{_WITNESS}*"):
        if path != but:
            path.unlink()
