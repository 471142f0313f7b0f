"""A mailbox's UIDs and flags in memory, at 21 bytes a message, kept current by reading only what changed."""

from array import array
from bisect import bisect_left
from collections.abc import Iterator, MutableSequence, Sequence
from itertools import compress
from typing import Any
from weakref import WeakKeyDictionary

from imapproxy.wire import sets
from storage.account import Account, Mailbox, Reader
from storage.replica import listing
from storage.replica.flags import DELETED, SEEN

_FEW = 200  # Changes that are quicker to read at once than in a thread.
_FEW_RUNS = 32
_REMEMBERED = 16  # Mailboxes of an account.
_UNSEEN, _DELETED = 1, 2
_HAS = {mark: bytes(bool(value & mark) for value in range(256)) for mark in (_UNSEEN, _DELETED)}


class Index:
    """Parallel columns in UID order."""

    def __init__(self, mailbox: Mailbox) -> None:
        self.mailbox = mailbox
        self.modseq = 0
        self.uids = array("I")
        self.modseqs = array("Q")
        self.flags: list[bytes] = []
        self._marks = bytearray()

    def copy(self) -> "Index":
        other = Index(self.mailbox)
        other.modseq, other.uids, other.modseqs = self.modseq, self.uids[:], self.modseqs[:]
        other.flags, other._marks = self.flags[:], self._marks[:]
        return other

    def position(self, uid: int) -> int | None:
        at = bisect_left(self.uids, uid)
        return at if at < len(self.uids) and self.uids[at] == uid else None

    def first_unseen(self) -> int | None:
        return next(self._marked(_UNSEEN), None)

    def deleted(self) -> list[int]:
        """UIDs."""
        return [self.uids[at] for at in self._marked(_DELETED)]

    def is_unseen(self, at: int) -> bool:
        return bool(self._marks[at] & _UNSEEN)

    def _marked(self, mark: int) -> Iterator[int]:
        marked, at = self._marks.translate(_HAS[mark]), -1
        while (at := marked.find(1, at + 1)) >= 0:
            yield at

    async def catch_up(self, account: Account) -> tuple[dict[int, bytes], dict[int, int]]:
        """Returns the former flags of entries that changed, and the mod-sequences of those that vanished.

        Both are by UID. The vanished stay until they are removed.
        """
        mailbox, since = self.mailbox.id, self.modseq

        def apply(reader: Reader) -> tuple[dict[int, bytes], dict[int, int]]:
            return self._apply(listing.changes(reader, mailbox, since))

        quick = account.peek(lambda r: apply(r) if listing.few_changes(r, mailbox, since, _FEW) else None)
        return await account.read(apply) if quick is None else quick

    def _apply(self, changes: listing.Changes) -> tuple[dict[int, bytes], dict[int, int]]:
        texts = {flags: flags.encode() for flags in set(changes.flags)}
        marks = {flags: (SEEN not in flags) * _UNSEEN | (DELETED in flags) * _DELETED for flags in texts}
        known = bisect_left(changes.uids, self.mailbox.uidnext) if self.modseq else 0
        former, at = {}, 0
        for uid, modseq, flags in zip(changes.uids[:known], changes.modseqs, changes.flags, strict=False):
            if self.uids[at] != uid:
                at = bisect_left(self.uids, uid, at)
            former[uid] = self.flags[at]
            self.modseqs[at], self.flags[at], self._marks[at] = modseq, texts[flags], marks[flags]
            at += 1
        vanished = {uid: modseq for uid, modseq in changes.vanished.items() if uid < self.mailbox.uidnext}
        self.uids.extend(changes.uids[known:])
        self.modseqs.extend(changes.modseqs[known:])
        self.flags.extend(map(texts.__getitem__, changes.flags[known:]))
        self._marks.extend(map(marks.__getitem__, changes.flags[known:]))
        self.mailbox, self.modseq = changes.mailbox, changes.mailbox.modseq
        return former, vanished

    def positions(self, uids: Sequence[int]) -> list[int]:
        """Of UIDs that are all in the index."""
        found, known, at = [], self.uids, 0
        for uid in uids:
            if at >= len(known) or known[at] != uid:
                at = bisect_left(known, uid)
            found.append(at)
            at += 1
        return found

    def remove(self, positions: Sequence[int], *also: MutableSequence[Any]) -> None:
        """Take ascending positions out of the columns, and out of any that the caller keeps beside them."""
        runs = list(sets.runs(positions))
        columns: list[MutableSequence[Any]] = [self.uids, self.modseqs, self.flags, self._marks, *also]
        if len(runs) <= _FEW_RUNS:
            for low, high in reversed(runs):
                for column in columns:
                    del column[low : high + 1]
            return
        kept = bytearray(b"\1") * len(self.uids)
        for at in positions:
            kept[at] = 0
        for column in columns:
            rest = list(compress(column, kept))
            del column[:]
            column.extend(rest)


# Nothing here refers to its account, so it all goes when the account locks.
_remembered: WeakKeyDictionary[Account, dict[int, Index]] = WeakKeyDictionary()


def remember(account: Account, index: Index) -> None:
    """Keep an index that holds nothing vanished, and that nobody will change, for `load` to start from."""
    indexes = _remembered.setdefault(account, {})
    before = indexes.pop(index.mailbox.id, index)
    indexes[index.mailbox.id] = before if before.modseq > index.modseq else index
    if len(indexes) > _REMEMBERED:
        del indexes[next(iter(indexes))]


async def load(account: Account, mailbox: Mailbox) -> Index:
    """An index of the caller's own."""
    known = _remembered.get(account, {}).get(mailbox.id)
    index = known.copy() if known else Index(mailbox)
    if index.modseq < mailbox.modseq:
        _, vanished = await index.catch_up(account)
        index.remove(index.positions(sorted(vanished)))
        remember(account, index.copy())
    return index
