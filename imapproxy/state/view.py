"""The selected mailbox as one client knows it, and what that client has yet to be told."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from typing import TypeVar

from msgspec import Struct

from imapproxy.errors import Bad
from imapproxy.state.index import Index, is_near
from imapproxy.wire import sets
from imapproxy.wire.search import Step
from storage.account import Account, Reader
from storage.replica import masks
from storage.replica.columns import News
from storage.replica.masks import Mask
from storage.threads import in_thread

T = TypeVar("T")

_LARGE = 20_000  # Messages. Going through more would hold up other sessions.


class Context(Struct):
    """A search that is kept up to date (RFC 5267 §4.3)."""

    steps: list[Step]
    by_uid: bool
    matches: Mask


class View:
    """A message's position is its sequence number less one. The client knows the first `exists` of them."""

    def __init__(self, index: Index, readonly: bool) -> None:
        self.index, self.readonly = index, readonly
        self.id = index.mailbox.id
        self.keywords: tuple[str, ...] = ()
        self.recent = bytearray()  # 1 or 0 for each message that the client knows.
        # Masks of such messages, which are empty unless they have a mark:
        self.gone = bytearray()  # Expunged, and still numbered.
        self.changed = bytearray()  # With flags that the client has not been told.
        self.unsearched = bytearray()  # The contexts must look at them again.
        self.saved: Sequence[int] = ()  # `$`, as ascending UIDs.
        self.contexts: dict[bytes, Context] = {}
        self._first_gone = 0  # A mod-sequence.
        self._claimed: sets.Ranges = ()

    @property
    def exists(self) -> int:
        return len(self.recent)

    @property
    def recents(self) -> int:
        """They are at the end, if anywhere, and to find is far quicker than to count."""
        first = self.recent.find(1)
        return 0 if first < 0 else self.recent.count(1, first)

    @property
    def last_uid(self) -> int:
        return self.index.uids[self.exists - 1] if self.recent else 0

    @property
    def highest_modseq(self) -> int:
        """A client that resynchronises from here must still hear of the expunges that are held back."""
        return self._first_gone - 1 if self.gone else self.index.modseq

    def is_gone(self, uid: int) -> bool:
        return (at := self.index.position(uid)) is None or masks.has(self.gone, at)

    def present(self) -> Mask:
        """The messages that the client knows, and that still exist."""
        return masks.less(b"\1" * self.exists, self.gone)

    async def work(self, work: Callable[[], T], size: int | None = None) -> T:
        """Work that goes through `size` messages, or else all."""
        return await in_thread(work) if (self.exists if size is None else size) > _LARGE else work()

    async def catch_up(self, account: Account) -> None:
        def if_near(reader: Reader) -> bool:
            if near := is_near(reader, self.index):
                self.read_news(reader)
            return near

        if not account.peek(if_near):
            await account.read(self.read_news)

    def read_news(self, reader: Reader) -> None:
        """Any thread may do this while the session waits for it."""
        news = News()
        try:
            self.index.catch_up(reader.db, news)
        finally:  # A second try would not find again what the index has taken in.
            self._note(news)

    def _note(self, news: News) -> None:
        exists = self.exists
        if news.changed:
            masks.add(self.changed, news.changed[:exists])
            self.note_flagged(news.changed[:exists])
        if news.vanished:
            self._first_gone = self._first_gone if self.gone else news.modseq
            masks.add(self.gone, news.vanished[:exists])
            if len(news.vanished) > exists:
                self.index.remove(bytes(exists) + news.vanished[exists:])

    def note_flagged(self, mask: Mask) -> None:
        if self.contexts:
            masks.add(self.unsearched, mask)

    def note_told(self, positions: Sequence[int]) -> None:
        changed = self.changed
        if isinstance(positions, range):
            changed[positions.start : positions.stop] = bytes(len(changed[positions.start : positions.stop]))
        else:
            for at in positions:
                if at < len(changed):
                    changed[at] = 0
        masks.cut(changed, len(changed))

    def admit(self, account: Account, track_recent: bool) -> range:
        """Number the messages that have arrived, and return their positions."""
        uids = self.index.uids
        new = range(self.exists, len(uids))
        if self.recent:
            self.recent += bytes(len(new))
        else:
            self.recent = bytearray(len(new))
        if new and track_recent:
            # A claim covers all that the account has, which can be more than the index has yet.
            claim = account.claim_recent(self.id, peek=self.readonly), account.mailboxes[self.id].uidnext - 1
            claims = (*self._claimed, claim)
            for low, high in claims:
                start, stop = bisect_left(uids, low, new.start), bisect_right(uids, high, new.start)
                self.recent[start:stop] = b"\1" * (stop - start)
            self._claimed = tuple((low, high) for low, high in claims if high > uids[-1] and high >= low)
        if self.contexts:
            masks.mark(self.unsearched, new)
        return new

    def drop_gone(self) -> tuple[Sequence[int], Sequence[int]]:
        """Returns the UIDs and the positions that they had, ascending."""
        gone, self.gone = self.gone, bytearray()
        positions = masks.positions(gone)
        uids = masks.pick(self.index.uids, positions)
        self.index.remove(gone)
        self.recent = masks.without(self.recent, gone)
        self.changed, self.unsearched = (
            masks.without(self.changed, gone),
            masks.without(self.unsearched, gone),
        )
        masks.cut(self.changed, self.exists)
        masks.cut(self.unsearched, self.exists)
        for context in self.contexts.values():
            context.matches = masks.without(bytearray(context.matches), gone)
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

    def uids(self, messages: sets.MessageSet) -> "array[int]":
        found = array("I")
        for span in self.spans(messages):
            found += self.index.uids[span.start : span.stop]
        return found

    def numbers(self, uids: Sequence[int], by_uid: bool) -> Sequence[int]:
        """What a reply calls the messages with these UIDs."""
        return uids if by_uid else self.index.positions(uids, first=1)

    def names(self, positions: Sequence[int], by_uid: bool) -> Sequence[int]:
        """What a reply calls the messages at these positions."""
        if by_uid:
            return masks.pick(self.index.uids, positions)
        if isinstance(positions, range):
            return range(positions.start + 1, positions.stop + 1)
        return array("I", (at + 1 for at in positions))

    def flags(self, positions: Sequence[int]) -> list[bytes]:
        texts, codes, recent = self.index.texts, self.index.codes, self.recent
        if isinstance(positions, range):
            codes, recent = codes[positions.start : positions.stop], recent[positions.start : positions.stop]
        else:
            codes, recent = [codes[at] for at in positions], bytearray([recent[at] for at in positions])
        if 1 not in recent:
            return [texts[code] for code in codes]
        marked = {code: (texts[code] + b" \\Recent").lstrip() for code in set(codes)}
        return [marked[code] if new else texts[code] for code, new in zip(codes, recent, strict=True)]
