"""Filing mail again: where it once was, or in `Recovered` if only its bytes have survived."""

from collections.abc import Sequence

from msgspec.structs import replace

from storage.mime.summary import Summary
from storage.replica import flags, folders, merge, messages, numbering, summaries
from storage.replica.operations import Add, Entry, Folder, derived_id, random_id
from storage.replica.reader import SUBSCRIPTIONS
from storage.replica.sql import slices
from storage.replica.transaction import Transaction

NAME = "Recovered"


def folder(tx: Transaction) -> Folder:
    for known in folders.known(tx.db).values():
        if known.name == NAME and known.live:
            return known
    tx.put_record(SUBSCRIPTIONS, NAME, b"")
    return Folder(random_id(), tx.stamp(), NAME, "", True)


def entry(message: str, summary: Summary, now: int) -> Entry:
    sent = summary.sort.sent
    return Entry(derived_id(NAME, message), message, summary.size, min(sent or now, now), 0, now, "")


def file(tx: Transaction, nums: Sequence[int]) -> int:
    """File messages that have summaries here, unless that was done before. Returns how many it files."""
    filed = 0
    for some in slices(sorted(nums), numbering.SLICE):
        ids = messages.ids(tx.db, some)
        entries = [entry(ids[num], summaries.get(tx.db, num), int(tx.now)) for num in some]
        done = tx.known_entries([one.id for one in entries])
        if new := [one for one in entries if one.id not in done]:
            merge.perform(tx, Add(folder(tx), new))
            filed += len(new)
    numbering.settle(tx)
    return filed


def successor(entry: str) -> str:
    """The id under which a removed entry comes back, the same on every device."""
    return derived_id("back", entry)


def bring_back(tx: Transaction, folder: Folder, was: Entry, draft: messages.Draft) -> None:
    """File a removed entry again. `numbering.settle` shows it.

    It becomes a new message, since this device may already have agreed to the collection of the old one.
    """
    entry = successor(was.id)
    while tx.known_entries([entry]):
        entry = successor(entry)
    message = derived_id("message", entry)
    kept = [flag for flag in was.flags.split() if flag != flags.DELETED]
    messages.store(tx.db, message, draft, tx.now)
    again = replace(was, id=entry, message=message, saved=int(tx.now), flags=" ".join(kept))
    merge.perform(tx, Add(folders.revive(tx, folder), [again]))
