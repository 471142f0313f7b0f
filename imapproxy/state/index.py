"""The columns of the mailboxes that an account's clients have lately had open."""

from contextlib import suppress
from weakref import WeakKeyDictionary

from twisted.internet.defer import Deferred, DeferredLock

from storage.account import Account, Mailbox, Reader
from storage.errors import HashpostError
from storage.replica import columns, folding
from storage.replica.columns import Index

__all__ = ["Index", "is_near", "load", "remember", "warm"]

_FEW = 200  # Changes that are quicker to read at once than in a thread.
_REMEMBERED, _WARMED = 16, 4  # Mailboxes of an account.

# Nothing here refers to its account, so it all goes when the account locks.
_remembered: WeakKeyDictionary[Account, dict[int, Index]] = WeakKeyDictionary()
_loading: WeakKeyDictionary[Account, dict[int, DeferredLock]] = WeakKeyDictionary()


def is_near(reader: Reader, index: Index) -> bool:
    """Whether it can catch up on the reactor's thread."""
    return columns.changes(reader.db, index.mailbox.id, index.modseq, _FEW) <= _FEW


def remember(account: Account, index: Index) -> None:
    """Take over an index that holds nothing vanished, for `load` to start from."""
    indexes = _remembered.setdefault(account, {})
    before = indexes.pop(index.mailbox.id, index)
    indexes[index.mailbox.id] = before if before.modseq > index.modseq else index
    if len(indexes) > _REMEMBERED:
        del indexes[next(iter(indexes))]


async def load(account: Account, mailbox: Mailbox) -> Index:
    """An index of the caller's own."""
    # Sessions that ask at once share one reading, and its memory.
    async with _loading.setdefault(account, {}).setdefault(mailbox.id, DeferredLock()):
        known = _remembered.get(account, {}).pop(mailbox.id, None) or Index(mailbox)

        def read(reader: Reader) -> Index:
            return columns.load(reader.db, mailbox.id, known)

        index: Index | None = known
        if known.modseq < mailbox.modseq:
            index = account.peek(lambda reader: read(reader) if is_near(reader, known) else None)
        if index is None:
            index = await account.read(read)
        remember(account, index)
        return index.copy()


def warm(account: Account) -> None:
    """Begin to load an account's large mailboxes, once: a client's SELECT is on its way."""

    async def load_large() -> None:
        large = [box for box in account.mailboxes.values() if box.messages >= folding.LARGE]
        for box in sorted(large, key=lambda box: (box.name != "INBOX", -box.messages))[:_WARMED]:
            with suppress(HashpostError):
                await load(account, box)

    if account not in _loading:
        _loading[account] = {}
        Deferred.fromCoroutine(load_large())
