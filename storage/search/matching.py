"""Deciding the keys that need a message's text: BODY, TEXT and most HEADER keys."""

from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from itertools import chain, compress

import msgspec

from storage.mime.charsets import decode_words
from storage.mime.headers import FieldReader
from storage.replica import masks
from storage.replica.columns import Index
from storage.replica.masks import Mask
from storage.replica.reader import Reader
from storage.replica.sql import Connection, parse_numbers
from storage.search import index, reading, seen, text, trigrams
from storage.search import query as q
from storage.search.conditions import TextKey
from storage.search.threads import Check, Numbers

_ENTRIES = "entry INDEXED BY entry_by_message"
_AT_ONCE = 2048


class Entries(msgspec.Struct):
    """Positions in a mailbox, and the message at each."""

    positions: Numbers
    messages: Numbers

    def __len__(self) -> int:
        return len(self.positions)

    def slices(self) -> Iterator["Entries"]:
        for at in range(0, len(self), _AT_ONCE):
            yield Entries(self.positions[at : at + _AT_ONCE], self.messages[at : at + _AT_ONCE])

    def mask(self) -> bytearray:
        masks.mark(mask := bytearray(), self.positions)
        return mask

    def within(self, mask: Mask) -> "Entries":
        found, size = Entries(array("I"), array("I")), len(mask)
        for some in self.slices() if mask else ():
            low, high = min(some.positions), max(some.positions) + 1
            if high <= size and mask.find(0, low, high) < 0:
                found.positions += some.positions
                found.messages += some.messages
            else:
                kept = [at < size and mask[at] for at in some.positions]
                found.positions.extend(compress(some.positions, kept))
                found.messages.extend(compress(some.messages, kept))
        return found

    def of(self, messages: Set[int]) -> "Entries":
        kept = list(map(messages.__contains__, self.messages))
        return Entries(array("I", compress(self.positions, kept)), array("I", compress(self.messages, kept)))

    def places(self, messages: Set[int]) -> Iterable[int]:
        return compress(self.positions, map(messages.__contains__, self.messages)) if messages else ()


_Work = list[tuple[Entries, Sequence[TextKey]]]


def _with_readings(db: Connection, dated: Iterable[reading.Texts]) -> Iterator[reading.Texts]:
    for texts in dated:
        roots = reading.roots(db, texts.messages)
        for message, whole in texts.having(b""):
            yield reading.Texts.of(message, text.with_readings(whole, roots[message]))


class Matcher:
    """Messages never change, so what one snapshot showed holds in the next."""

    def __init__(self, keys: Iterable[TextKey], mailbox: Index, check: Check) -> None:
        self._wanted = {key: text.Wanted(key.text) for key in keys}
        self.keys, self._index, self._check = list(self._wanted), mailbox, check
        self._found = {key: array("I") for key in self.keys}
        self._header_keys = [key for key in self.keys if isinstance(key, q.Header)]
        self._content_keys = [key for key in self.keys if not isinstance(key, q.Header)]
        self._decided = bytearray()  # For the content keys.

    def matches(self) -> dict[TextKey, Sequence[int]]:
        """Ascending positions."""

        def ascending(found: Numbers) -> Sequence[int]:
            if len(found) <= masks.STEP:
                return sorted(found)
            masks.mark(mask := bytearray(), found)
            return masks.positions(mask)

        return {key: ascending(found) for key, found in self._found.items()}

    def examine(self, reader: Reader, scope: Mask, narrow: Callable[[Mask], Mask]) -> Entries | None:
        """Decide every key for what `narrow` leaves of the scope, or return what must be downloaded first."""
        if 1 not in scope:
            return None
        db, renewed = reader.db, index.renewed(reader)
        # Their trigrams rule nothing out.
        lagging = self._entries(
            db, scope, f"unindexed CROSS JOIN {_ENTRIES} ON entry.message = unindexed.message"
        )
        source = f"search_text CROSS JOIN {_ENTRIES} ON entry.message = search_text.message"
        dated = self._entries(db, scope, f"{source} AND search_text.message > {renewed:d}")
        indexed = masks.less(masks.less(scope, lagging.mask()), dated.mask())
        texts: _Work = [(dated, self._content_keys), *self._candidates(db, indexed, self._content_keys)]
        headers: _Work = [(lagging, self._header_keys), (dated, self._header_keys)]
        headers += self._candidates(db, indexed, self._header_keys)
        wanted = bytearray()
        for entries, _ in [*texts, *headers]:
            masks.mark(wanted, entries.positions)
        scope = narrow(masks.both(wanted, scope))
        if self._content_keys:
            for some in lagging.within(masks.less(scope, self._decided)).slices():
                self.read_bodies(reader, some)
            if missing := lagging.within(masks.less(scope, self._decided)):
                return missing
        for some, keys in self._parts(texts, scope):
            self._read_texts(db, some, keys, renewed)
        for some, keys in self._parts(headers, scope):
            self._read_headers(db, some, keys)
        return None

    def _parts(self, work: _Work, scope: Mask) -> Iterator[tuple[Entries, Sequence[TextKey]]]:
        for entries, keys in work:
            for some in entries.within(scope).slices() if keys else ():
                self._check()
                yield some, keys

    def _entries(self, db: Connection, scope: Mask, source: str, *parameters: str) -> Entries:
        """It may give some that are outside the scope."""
        uids = self._index.uids
        query = (
            f"SELECT group_concat(uid), group_concat(entry.message) FROM {source}"
            " WHERE entry.mailbox = ? AND uid BETWEEN ? AND ?"
        )
        bounds = self._index.mailbox.id, uids[scope.find(1)], uids[scope.rfind(1)]
        found, messages = map(parse_numbers, db.execute(query, (*parameters, *bounds)).fetchone())
        return Entries(array("I", self._index.positions(found)), messages)

    def _candidates(self, db: Connection, scope: Mask, keys: Sequence[TextKey]) -> _Work:
        """Entries, with the keys that the trigrams do not rule out for them."""
        if not keys or 1 not in scope:
            return []
        expressions = []
        for key in keys:
            name = text.Wanted(key.name).text if isinstance(key, q.Header) else b""
            if (expression := trigrams.expression(name + b" " + self._wanted[key].text)) is None:
                return [(self._entries(db, scope, "entry").within(scope), keys)]
            expressions.append(expression)
        source = f"search_trigram(?) AS found CROSS JOIN {_ENTRIES} ON entry.message = found.rowid"
        if len(keys) == 1:
            return [(self._entries(db, scope, source, *expressions).within(scope), keys)]
        work: _Work = []
        fresh, shared = bytearray(scope), bytearray()
        for key, expression in zip(keys, expressions, strict=True):
            self._check()
            found = self._entries(db, scope, source, expression).within(scope)
            work.append((found.within(fresh), [key]))
            masks.mark(shared, [at for at in found.positions if not fresh[at]])
            for at in found.positions:
                fresh[at] = 0
        alone = masks.less(scope, shared)
        # Where there are several, trying all is cheaper than listing which.
        return [part for one, key in work for part in ((one.within(alone), key), (one.within(shared), keys))]

    def read_bodies(self, reader: Reader, entries: Entries) -> None:
        """Decide BODY and TEXT from the messages themselves, for those that are cached."""
        in_header = [key for key in self._content_keys if isinstance(key, q.Text)]
        hits: dict[TextKey, set[int]] = {key: set() for key in self._content_keys}
        decided = set()
        for message, root, read in reading.cached_messages(reader, sorted(set(entries.messages))):
            self._check()
            in_body = self._scan(text.body_readings(root, read), self._content_keys)
            for key in chain(in_body, self._scan(text.header_readings(root, read), in_header)):
                hits[key].add(message)
            decided.add(message)
        self._note(entries, hits)
        masks.mark(self._decided, list(entries.places(decided)))

    def _note(self, entries: Entries, hits: dict[TextKey, set[int]]) -> None:
        for key, messages in hits.items():
            self._found[key].extend(entries.places(messages))

    def _scan(self, pieces: Iterable[bytes], keys: Sequence[TextKey]) -> Iterator[TextKey]:
        if not keys:
            return
        overlap = max(len(self._wanted[key].text) for key in keys)
        window = b""
        for piece in chain([b""], pieces):
            window = seen.single_spaced(window[max(0, len(window) - overlap) :] + piece)
            yield from (key for key in keys if self._wanted[key].text in window)

    def _read_texts(self, db: Connection, entries: Entries, keys: Sequence[TextKey], renewed: int) -> None:
        hits: dict[TextKey, set[int]] = {key: set() for key in keys}
        messages = sorted(set(entries.messages))
        found = reading.texts(db, messages)
        for texts in _with_readings(db, found) if messages[-1] > renewed else found:
            for key in keys:
                self._check()
                wanted, in_body = self._wanted[key], isinstance(key, q.Body)
                for message, whole in texts.having(wanted.word):
                    if wanted.is_in(whole, whole.index(text.BODY_FOLLOWS) if in_body else 0):
                        hits[key].add(message)
        self._note(entries, hits)

    def _read_headers(self, db: Connection, entries: Entries, keys: Sequence[TextKey]) -> None:
        names = {key: key.name.encode(errors="replace").lower() for key in keys if isinstance(key, q.Header)}
        read_fields = FieldReader(names.values())
        hits: dict[TextKey, set[int]] = {key: set() for key in keys}
        for message, header in reading.blobs(db, "summary_header", "header", sorted(set(entries.messages))):
            values = {
                name: b"\0".join([seen.plain(text.needle(decode_words(value))) for value in raw])
                for name, raw in read_fields(header).items()
            }
            for key, name in names.items():
                if name in values and self._wanted[key].is_in(values[name]):
                    hits[key].add(message)
        self._note(entries, hits)
