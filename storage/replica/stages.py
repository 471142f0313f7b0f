"""How much of the account a new replica has learned. It never goes back, not even after a crash."""

from enum import IntEnum

from storage.replica.reader import Reader
from storage.replica.transaction import Transaction

PARTIAL = "partial"  # In `meta`, from a rebuild that may have lost rows until the log has been read again.


class Stage(IntEnum):
    NOTHING = 0
    RECORDS = 1  # Enough to judge a password. A deleted folder that still has mail may be missing.
    FOLDERS = 2  # All of them, though they look empty.
    READ = 3  # The whole log. Entries are being numbered, oldest first.
    LISTED = 4  # All entries are in their mailboxes, some without their summaries.
    WHOLE = 5


def of(reader: Reader) -> Stage:
    return Stage.WHOLE if reader.meta("ready") else Stage(reader.meta("joining") or 0)


def enter(tx: Transaction, stage: Stage) -> None:
    tx.set_meta("joining", int(stage))
    if stage is Stage.WHOLE:
        tx.set_meta("ready", 1)
