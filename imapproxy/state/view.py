"""The selected mailbox as one client knows it, and what that client has yet to be told."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence

from msgspec import Struct

from imapproxy.errors import Bad
from imapproxy.state.index import Index
from imapproxy.wire import sets
from imapproxy.wire.search import Step
from storage.account import Account


class Context(Struct):
    """A search that is kept up to date (RFC 5267 §4.3)."""

    steps: list[Step]
    by_uid: bool
    matches: set[int]


class View:
    """A message's position is its sequence number less one. The client knows the first `exists` of them."""

    def __init__(self, index: Index, readonly: bool) -> None:
        self.index, self.readonly = index, readonly
        self.id = index.mailbox.id
        self.keywords: tuple[str, ...] = ()
        self.recent = bytearray()  # 1 or 0 for each message that the client knows.
        self.gone: dict[int, int] = {}  # Expunged, and still numbered: the mod-sequence by UID.
        self.changed: dict[int, bytes] = {}  # The flags that the client last had, by UID.
        self.saved: Sequence[int] = ()  # `$`, as ascending UIDs.
        self.contexts: dict[bytes, Context] = {}
        self.unsearched: set[int] = set()  # UIDs that the contexts must look at again.
        self._claimed: sets.Ranges = ()

    @property
    def exists(self) -> int:
        return len(self.recent)

    @property
    def last_uid(self) -> int:
        return self.index.uids[self.exists - 1] if self.recent else 0

    @property
    def highest_modseq(self) -> int:
        """A client that resynchronises from here must still hear of the expunges that are held back."""
        return min(self.gone.values()) - 1 if self.gone else self.index.modseq

    async def catch_up(self, account: Account) -> None:
        former, vanished = await self.index.catch_up(account)
        last = self.last_uid
        for uid, flags in former.items():
            if uid <= last:
                self.changed.setdefault(uid, flags)
        if self.contexts:
            self.unsearched.update(former)
        if vanished:
            self.gone |= {uid: modseq for uid, modseq in vanished.items() if uid <= last}
            self.index.remove(self.index.positions(sorted(uid for uid in vanished if uid > last)))

    def admit(self, account: Account, track_recent: bool) -> range:
        """Number the messages that have arrived, and return their positions."""
        uids = self.index.uids
        new = range(self.exists, len(uids))
        self.recent += bytes(len(new))
        if new and track_recent:
            # A claim covers all that the account has, which can be more than the index has yet.
            claim = account.claim_recent(self.id, peek=self.readonly), account.mailboxes[self.id].uidnext - 1
            claims = (*self._claimed, claim)
            for low, high in claims:
                start, stop = bisect_left(uids, low, new.start), bisect_right(uids, high, new.start)
                self.recent[start:stop] = b"\1" * (stop - start)
            self._claimed = tuple((low, high) for low, high in claims if high > uids[-1] and high >= low)
        if self.contexts:
            self.unsearched.update(uids[new.start :])
        return new

    def drop_gone(self) -> tuple[list[int], list[int]]:
        """Returns the UIDs and the positions that they had, ascending."""
        uids = sorted(self.gone)
        positions = self.index.positions(uids)
        self.index.remove(positions, self.recent)
        self.gone = {}
        return uids, positions

    def spans(self, messages: sets.MessageSet, strict: bool = True) -> list[range]:
        """Ascending positions. With `strict`, a number that the client was never given is an error."""
        if messages.saved:
            return self.uid_spans(tuple(sets.runs(self.saved)))
        if messages.by_uid:
            return self.uid_spans(messages.resolved(self.last_uid))
        exists = self.exists
        if strict and any(low > exists and high != sets.STAR for low, high in messages.ranges):
            raise Bad("no message has that sequence number")
        # To RFC 9051 §9, `9:*` takes in the last of three messages, which is not one that the client meant.
        ranges = tuple((low, high) for low, high in messages.ranges if low <= exists or low == sets.STAR)
        known = sets.MessageSet(ranges, by_uid=False).resolved(exists)
        spans = (range(max(low, 1) - 1, min(high, exists)) for low, high in known)
        return [span for span in spans if span]

    def uid_spans(self, ranges: sets.Ranges) -> list[range]:
        uids, exists = self.index.uids, self.exists
        spans = (
            range(bisect_left(uids, low, 0, exists), bisect_right(uids, high, 0, exists))
            for low, high in ranges
        )
        return [span for span in spans if span]

    def uids(self, messages: sets.MessageSet) -> list[int]:
        found: list[int] = []
        for span in self.spans(messages):
            found += self.index.uids[span.start : span.stop]
        return found

    def numbers(self, uids: Sequence[int], by_uid: bool) -> Sequence[int]:
        """What a reply calls these messages."""
        return uids if by_uid else [at + 1 for at in self.index.positions(uids)]

    def flags(self, positions: Sequence[int]) -> list[bytes]:
        flags, recent = self.index.flags, self.recent
        return [
            (flags[at] + b" \\Recent" if flags[at] else b"\\Recent") if recent[at] else flags[at]
            for at in positions
        ]
