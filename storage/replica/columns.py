"""A mailbox's UIDs and flags in memory, at 13 bytes a message, kept current by reading only what changed."""

import copy
from array import array
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from weakref import ref

import msgspec

from storage.replica import derived, masks, sweeps
from storage.replica.flags import DELETED, SEEN, Rule
from storage.replica.masks import STEP, Mask
from storage.replica.sql import Connection, column, scalar, slices
from storage.replica.uidindex import Mailbox, load_mailbox

_CHANGED = "entry INDEXED BY entry_by_modseq WHERE mailbox = ?1 AND (modseq, uid) > (?2, ?3)"
_VANISHED = "vanished WHERE mailbox = ?1 AND (modseq, uid) > (?2, ?3)"
_PAST_ALL = 1 << 32  # UIDs.
_PAGE = 16384
_SHORT = 512  # Codes that are quicker to count one by one.
_FEW_CHANGES = 5000

_Page = tuple[list[int], list[int], list[str]]
_Saved = tuple[int, int, list[str], str, memoryview, memoryview, memoryview]


class _Changed(msgspec.Struct, gc=False):
    uid: int
    modseq: int
    flags: str
    stamps: str = ""


class News(msgspec.Struct):
    """What has become of the entries that an index had."""

    changed: bytearray = msgspec.field(default_factory=bytearray)
    vanished: bytearray = msgspec.field(default_factory=bytearray)  # They stay until they are removed.
    modseq: int = 0  # Of the first that vanished.


def changes(db: Connection, mailbox: int, since: int, most: int) -> int:
    """How many entries have changed, come or gone. More than `most` count as one more, as does any sweep."""
    limited = (
        f"SELECT 1 FROM {_CHANGED} UNION ALL SELECT 1 FROM {_VANISHED}"
        " UNION ALL SELECT ?4 FROM sweep WHERE mailbox = ?1 AND modseq > ?2 LIMIT ?4"
    )
    query = f"WITH found(weight) AS ({limited}) SELECT min(total(weight), ?4) FROM found"
    return int(scalar(db, query, mailbox, since, _PAST_ALL, most + 1))


def _page(db: Connection, flags: str, source: str, *parameters: int) -> _Page:
    found = db.execute(
        "SELECT json_group_array(uid), json_group_array(modseq), json_group_array(flags)"
        f" FROM (SELECT uid, modseq, {flags} AS flags FROM {source} LIMIT {_PAGE})",
        parameters,
    ).fetchone()
    uids, modseqs, texts = map(msgspec.json.decode, found)
    return uids, modseqs, texts


class Index:
    """Parallel columns in UID order. A message's flags are the one of `texts` that its code names."""

    def __init__(self, mailbox: Mailbox) -> None:
        self.mailbox = mailbox
        self.modseq = 0
        self.uids = array("I")
        self.modseqs = array("Q")
        self.codes: Any = bytearray()  # An array of wider numbers, once there are more than 256 texts.
        self.texts: list[bytes] = []
        self._codes: dict[str, int] = {}
        self._sharers = {id(self): ref(self)}

    def copy(self) -> "Index":
        """The two share their columns until one of them changes."""
        other = copy.copy(self)
        for key, sharer in list(self._sharers.items()):
            if sharer() is None:
                self._sharers.pop(key, None)
        self._sharers[id(other)] = ref(other)
        return other

    def _own(self) -> None:
        sharers = self._sharers
        if any(sharer() not in (None, self) for sharer in list(sharers.values())):
            self.uids, self.modseqs, self.codes = self.uids[:], self.modseqs[:], self.codes[:]
            self.texts, self._codes = self.texts[:], self._codes.copy()
            self._sharers = {id(self): ref(self)}
            del sharers[id(self)]

    def _code(self, flags: str) -> int:
        if flags not in self._codes:
            if len(self.texts) == 256:
                self.codes = array("I", iter(self.codes))
            self._codes[flags] = len(self.texts)
            self.texts.append(flags.encode())
        return self._codes[flags]

    # Looking up

    def position(self, uid: int) -> int | None:
        at = bisect_left(self.uids, uid)
        return at if at < len(self.uids) and self.uids[at] == uid else None

    def positions(self, uids: Sequence[int], first: int = 0) -> Sequence[int]:
        """Of UIDs that are all in the index, in any order. The first message's is `first`."""
        known = self.uids
        if not uids:
            return []
        found, low, span = array("I"), known[0], known[-1] + 1 - known[0]
        if span == len(known):
            for some in slices(uids, STEP):
                found.fromlist([uid + first - low for uid in some])
            return found
        if len(uids) * 16 > span:
            table = array("I", [0]) * span
            for at, uid in enumerate(known, first):
                table[uid - low] = at
            for some in slices(uids, STEP):
                found.extend([table[uid - low] for uid in some])
            return found
        for some in slices(uids, STEP // 8):
            found.extend([bisect_left(known, uid) + first for uid in some])
        return found

    def _mask(self, codes: Any, chosen: Sequence[bool]) -> Mask:
        if isinstance(codes, bytearray):
            return codes.translate(bytes(chosen).ljust(256, b"\0"))
        return b"".join([bytes(map(chosen.__getitem__, some)) for some in slices(codes, STEP)])

    def having(self, flag: str) -> Callable[[range], Mask]:
        """Gives the mask of the messages with that flag, counted from the start of a span."""
        wanted = f" {flag} ".encode(errors="replace").lower()
        texts, chosen = self.texts, [False] * len(self.texts)
        # Texts stay when no message has them any longer, so a small mailbox can have many more of them.
        for code in set(self.codes) if len(texts) > len(self.codes) else range(len(texts)):
            chosen[code] = wanted in b" %s " % texts[code].lower()
        return lambda span: self._mask(self.codes[span.start : span.stop], chosen)

    def first_unseen(self) -> int | None:
        seen = self.having(SEEN)
        for span in slices(range(len(self.uids) if self.mailbox.unseen else 0), STEP):
            if (at := seen(range(span[0], span[-1] + 1)).find(0)) >= 0:
                return span[at]
        return None

    def deleted(self) -> Mask:
        return self.having(DELETED)(range(len(self.uids)))

    def is_unseen(self, at: int) -> bool:
        return SEEN.encode() not in self.texts[self.codes[at]]

    def later(self, modseq: int, span: range) -> bytes:
        """The mask of the messages that changed after a mod-sequence, counted from the start of a span."""
        parts = slices(self.modseqs[span.start : span.stop], STEP)
        return b"".join([bytes(map(modseq.__lt__, some)) for some in parts])

    def changed_since(self, db: Connection, modseq: int) -> Mask:
        if changes(db, self.mailbox.id, modseq, _FEW_CHANGES) > _FEW_CHANGES:
            return self.later(modseq, range(len(self.uids)))
        uids = column(db, f"SELECT uid FROM {_CHANGED}", self.mailbox.id, modseq, _PAST_ALL)
        mask = bytearray()
        masks.mark(
            mask, [at for at in map(self.position, uids) if at is not None and self.modseqs[at] > modseq]
        )
        return mask

    def census(self, spans: Sequence[range]) -> dict[str, int]:
        """How many of these messages have each text as their flags."""
        codes = self.codes[:0]
        for span in spans:
            codes += self.codes[span.start : span.stop]
        if len(codes) > _SHORT and isinstance(codes, bytearray):
            return {flags: codes.count(code) for flags, code in self._codes.items() if code in codes}
        counts: Counter[int] = Counter()
        for some in slices(codes, STEP):
            counts.update(some)
        return {self.texts[code].decode(): count for code, count in counts.items()}

    # Changing

    def apply(self, rule: Rule, spans: Sequence[range], modseq: int) -> bytearray:
        """Change flags as the replica has. Returns the mask of the messages that changed."""
        self._own()
        afters = {self._codes[flags]: self._code(rule.after(flags)) for flags in self.census(spans)}
        table = [afters.get(code, code) for code in range(len(self.texts))]
        differs = [new != old for old, new in enumerate(table)]
        changed = bytearray()
        for span in spans:
            codes = self.codes[span.start : span.stop]
            if 1 in (mask := self._mask(codes, differs)):
                if isinstance(codes, bytearray):
                    self.codes[span.start : span.stop] = codes.translate(bytes(table).ljust(256, b"\0"))
                else:
                    for at in span:
                        self.codes[at] = table[self.codes[at]]
                masks.fill(self.modseqs, modseq, mask, span.start)
                masks.add(changed, mask, span.start)
        return changed

    def follow(self, rule: Rule, spans: Sequence[range], mailbox: Mailbox) -> bytearray:
        """Catch up with the mailbox's next transaction, which did nothing but this."""
        changed = self.apply(rule, spans, mailbox.modseq)
        self.mailbox, self.modseq = mailbox, mailbox.modseq
        return changed

    def remove(self, mask: Mask) -> None:
        self._own()
        self.uids = masks.without(self.uids, mask)
        self.modseqs = masks.without(self.modseqs, mask)
        self.codes = masks.without(self.codes, mask)

    def catch_up(self, db: Connection, news: News) -> None:
        """If this fails, `news` has what was learned until then, and it may be called again."""
        box, since = load_mailbox(db, self.mailbox.id), self.modseq
        if box.modseq == since:
            return
        self._own()
        later = [sweep for sweep in sweeps.pending(db, box.id) if sweep.modseq > since]
        end = self.uids[-1] + 1 if self.uids else 0
        for sweep in later if end else ():
            bounds = [bisect_left(self.uids, uid) for uid in sweep.bounds]
            spans = list(map(range, bounds[::2], bounds[1::2]))
            masks.add(news.changed, self.apply(sweep.rule, spans, sweep.modseq))
        for page in self._pages(db, "flags", _CHANGED, since, end):
            uids, modseqs, codes = self._coded(later, page)
            positions = self.positions(uids)
            for at, modseq, code in zip(positions, modseqs, codes, strict=True):
                self.modseqs[at], self.codes[at] = modseq, code
            masks.mark(news.changed, positions)
        for uids, modseqs, _ in self._pages(db, "''", _VANISHED, since, end):
            masks.mark(news.vanished, [at for at in map(self.position, uids) if at is not None])
            news.modseq = news.modseq or modseqs[0]
        more = not since or box.uidnext > self.mailbox.uidnext
        while more:
            page = _page(db, "flags", "entry WHERE mailbox = ? AND uid >= ? ORDER BY uid", box.id, end)
            uids, modseqs, codes = self._coded(later, page)
            self.uids.fromlist(uids)
            self.modseqs.fromlist(modseqs)
            self.codes.extend(codes)
            if more := len(uids) == _PAGE:
                end = uids[-1] + 1
        self.mailbox, self.modseq = box, box.modseq

    def _pages(self, db: Connection, flags: str, source: str, since: int, end: int) -> Iterator[_Page]:
        """What has happened since a mod-sequence to the UIDs below `end`."""
        after, source = (since, _PAST_ALL), f"{source} AND uid < ?4 ORDER BY modseq, uid"
        while end and (page := _page(db, flags, source, self.mailbox.id, *after, end))[0]:
            yield page
            if len(page[0]) < _PAGE:
                return
            after = page[1][-1], page[0][-1]

    def _coded(self, later: list[sweeps.Sweep], page: _Page) -> tuple[list[int], list[int], list[int]]:
        uids, modseqs, texts = page
        if later:
            sweeps.overlay(later, rows := list(map(_Changed, *page)))
            modseqs, texts = [row.modseq for row in rows], [row.flags for row in rows]
        codes = {flags: self._code(flags) for flags in set(texts)}
        return uids, modseqs, list(map(codes.__getitem__, texts))

    def pack(self) -> bytes:
        """For `derived`. The index must hold nothing that has vanished."""
        kind = "B" if isinstance(self.codes, bytearray) else "I"
        columns = [memoryview(one) for one in (self.uids, self.modseqs, self.codes)]
        return derived.pack((self.modseq, self.mailbox.uidnext, list(self._codes), kind, *columns))

    def _unpack(self, saved: _Saved) -> None:
        self.modseq, uidnext, texts, kind, uids, modseqs, codes = saved
        self.mailbox = msgspec.structs.replace(self.mailbox, modseq=self.modseq, uidnext=uidnext)
        for flags in texts:
            self._code(flags)
        self.uids.frombytes(uids)
        self.modseqs.frombytes(modseqs)
        (self.codes.extend if kind == "B" else self.codes.frombytes)(codes)


def load(db: Connection, mailbox: int, known: Index | None = None) -> Index:
    """The mailbox as it is now, from its saved columns or else by changing `known`, whichever is later."""
    if known and known.modseq >= derived.modseq(db, mailbox, derived.COLUMNS):
        index = known
    else:
        index = Index(load_mailbox(db, mailbox))
        if saved := derived.get(db, mailbox, derived.COLUMNS, _Saved):
            index._unpack(saved)
    index.catch_up(db, news := News())
    if news.vanished:
        index.remove(news.vanished)
    return index
