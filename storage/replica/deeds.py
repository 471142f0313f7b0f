"""What the journal records of a small write, and doing it again.

In the replica where it was first done, a deed gives the same UID and mod-sequence again. In any other, such
as one that was rebuilt or restored, it merges like an operation from the log.
"""

from collections.abc import Sequence

import msgspec

from storage.mime.summary import Summary
from storage.replica import merge, messages
from storage.replica.bodyfiles import BodyFile
from storage.replica.messages import Draft
from storage.replica.operations import Add, Entry, Flag, Folder
from storage.replica.transaction import Transaction
from storage.replica.uidindex import Row


class Filing(msgspec.Struct, array_like=True, tag=0):
    folder: Folder
    entry: Entry
    summary: Summary
    frames: list[bytes]
    file: tuple[str, list[int]] | None  # In place of the frames: a body file's name, and its `ends`.


Deed = Filing | Flag


class Record(msgspec.Struct, array_like=True):
    """One transaction."""

    now: float
    deeds: list[Deed]


def filing(folder: Folder, entry: Entry, draft: Draft) -> Filing:
    file = (draft.staged.name, draft.staged.ends) if draft.staged else None
    return Filing(folder, entry, draft.summary, draft.frames, file)


def file(
    tx: Transaction, mailbox: int, num: int, folder: Folder, new: Sequence[tuple[Entry, Draft]]
) -> range:
    """Store messages, and give them entries in the folder whose number is `num`. Returns the UIDs."""
    stored = messages.store_all(tx.db, {entry.message: draft for entry, draft in new}, tx.now)
    tx.emit(Add(folder, entries := [entry for entry, _ in new]))
    rows = [
        Row(0, 0, e.id, num, stored[e.message], e.size, e.received, e.zone, e.saved, e.flags, "")
        for e in entries
    ]
    return tx.index.place(mailbox, rows)


def redo(tx: Transaction, deed: Deed) -> None:
    if isinstance(deed, Flag):
        merge.perform(tx, deed)
        return
    if tx.is_removed(deed.entry.id):
        return
    body = BodyFile(tx.db.bodies, *deed.file) if deed.file else deed.frames
    draft = messages.drafted(deed.summary, body, deed.entry.message)
    query = "SELECT num, mailbox FROM folder WHERE id = ? AND mailbox NOT NULL"
    home = tx.db.execute(query, (deed.folder.id,)).fetchone()
    if home and not tx.known_entries([deed.entry.id]):
        file(tx, home[1], home[0], deed.folder, [(deed.entry, draft)])
    else:
        messages.store(tx.db, draft.id, draft, tx.now)
        merge.perform(tx, Add(deed.folder, [deed.entry]))
