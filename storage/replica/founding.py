"""What a replica holds before any operation has been applied to it."""

from storage.log.state import Ledger
from storage.replica import lineage, merge
from storage.replica.operations import FIRST_FOLDERS, KEPT_FOLDER, Put
from storage.replica.reader import SUBSCRIPTIONS
from storage.replica.transaction import Transaction
from storage.replica.uidindex import KEPT, WAITING


def begin(tx: Transaction) -> None:
    tx.set_meta("clock", "")
    lineage.save_ledger(tx, Ledger(lineage.new_writer(tx)))
    tx.index.create(WAITING, "", "")
    tx.index.create(KEPT, "", "")
    kept = merge.merge_folder(tx, KEPT_FOLDER)
    tx.db.execute("UPDATE folder SET mailbox = ? WHERE num = ?", (KEPT, kept))
    merge.apply(tx, FIRST_FOLDERS)
    merge.apply(tx, [Put("", SUBSCRIPTIONS, folder.name, b"") for folder in FIRST_FOLDERS])
