"""The columns of the mailboxes that an account's clients have lately had open."""

from weakref import WeakKeyDictionary

from storage.account import Account, Mailbox, Reader
from storage.replica import columns
from storage.replica.columns import Index

__all__ = ["Index", "is_near", "load", "remember"]

_FEW = 200  # Changes that are quicker to read at once than in a thread.
_REMEMBERED = 16  # Mailboxes of an account.

# Nothing here refers to its account, so it all goes when the account locks.
_remembered: WeakKeyDictionary[Account, dict[int, Index]] = WeakKeyDictionary()


def is_near(reader: Reader, index: Index) -> bool:
    """Whether it can catch up on the reactor's thread."""
    return columns.changes(reader.db, index.mailbox.id, index.modseq, _FEW) <= _FEW


def remember(account: Account, index: Index) -> None:
    """Keep an index that holds nothing vanished, and that nobody will change, for `load` to start from."""
    indexes = _remembered.setdefault(account, {})
    before = indexes.pop(index.mailbox.id, index)
    indexes[index.mailbox.id] = before if before.modseq > index.modseq else index
    if len(indexes) > _REMEMBERED:
        del indexes[next(iter(indexes))]


async def load(account: Account, mailbox: Mailbox) -> Index:
    """An index of the caller's own."""
    known = _remembered.get(account, {}).get(mailbox.id) or Index(mailbox)
    if known.modseq >= mailbox.modseq:
        return known.copy()

    def read(reader: Reader) -> Index:
        return columns.load(reader.db, mailbox.id, known)

    quick = account.peek(lambda reader: read(reader) if is_near(reader, known) else None)
    index = await account.read(read) if quick is None else quick
    remember(account, index)
    return index.copy()
