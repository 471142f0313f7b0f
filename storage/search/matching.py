"""Deciding the keys that need a message's text: BODY, TEXT and most HEADER keys."""

from collections.abc import Iterable, Sequence
from itertools import chain

from storage.mime.charsets import decode_words
from storage.mime.headers import FieldReader
from storage.replica.reader import Reader
from storage.replica.sql import Connection, column
from storage.sealing import decompress
from storage.search import index, reading, seen, text, trigrams
from storage.search import query as q
from storage.search.conditions import KEYS, Condition, TextKey

_ENTRIES = "entry INDEXED BY entry_by_message"


class Matcher:
    """Collects `matches`. Messages never change, so what one snapshot showed holds in the next."""

    def __init__(self, keys: Iterable[TextKey]) -> None:
        self.matches: dict[TextKey, set[int]] = {key: set() for key in keys}
        self._wanted = {key: text.Wanted(key.text) for key in self.matches}
        self._header_keys = [key for key in self.matches if isinstance(key, q.Header)]
        self._content_keys = [key for key in self.matches if not isinstance(key, q.Header)]
        self._decided: set[int] = set()  # For the content keys.

    def examine(self, reader: Reader, scope: Condition) -> list[int]:
        """Decide every key for the entries in scope. Returns the messages whose bodies are needed first."""
        source = f"unindexed CROSS JOIN {_ENTRIES} ON entry.message = unindexed.message"
        lagging = _messages(reader.db, source, scope)
        # Their trigrams rule nothing out.
        source = f"search_text CROSS JOIN {_ENTRIES} ON entry.message = search_text.message"
        dated = _messages(reader.db, f"{source} AND search_text.message > {index.renewed(reader):d}", scope)
        if self._content_keys:
            self.read_bodies(reader, sorted(lagging - self._decided))
            if missing := lagging - self._decided:
                return sorted(missing)
            self._read_texts(reader.db, scope, dated)
        if self._header_keys:
            self._read_headers(reader.db, scope, lagging | dated)
        return []

    def read_bodies(self, reader: Reader, messages: Sequence[int]) -> None:
        """Decide BODY and TEXT from the messages themselves, for those that are cached."""
        in_header = [key for key in self._content_keys if isinstance(key, q.Text)]
        for message, root, read in reading.cached_messages(reader, messages):
            self._scan(message, text.body_readings(root, read), self._content_keys)
            self._scan(message, text.header_readings(root, read), in_header)
            self._decided.add(message)

    def _scan(self, message: int, pieces: Iterable[bytes], keys: Sequence[TextKey]) -> None:
        if not keys:
            return
        overlap = max(len(self._wanted[key].text) for key in keys)
        window = b""
        for piece in chain([b""], pieces):
            window = seen.single_spaced(window[max(0, len(window) - overlap) :] + piece)
            for key in keys:
                if self._wanted[key].text in window:
                    self.matches[key].add(message)

    def _read_texts(self, db: Connection, scope: Condition, dated: set[int]) -> None:
        wanted = self._candidates(db, scope, self._content_keys)
        wanted.update(dict.fromkeys(dated, self._content_keys))
        for message, frame in reading.blobs(db, "search_text", "frame", sorted(wanted)):
            whole = decompress(frame)
            if message in dated:
                whole = text.with_readings(whole, reading.roots(db, [message])[message])
            body = whole.index(text.BODY_FOLLOWS)
            for key in wanted[message]:
                if self._wanted[key].is_in(whole, body if isinstance(key, q.Body) else 0):
                    self.matches[key].add(message)

    def _read_headers(self, db: Connection, scope: Condition, lagging: set[int]) -> None:
        names: dict[TextKey, bytes] = {
            key: key.name.encode(errors="replace").lower() for key in self._header_keys
        }
        read_fields = FieldReader(names.values())
        wanted = self._candidates(db, scope, self._header_keys)
        wanted.update(dict.fromkeys(lagging, self._header_keys))
        for message, header in reading.blobs(db, "summary_header", "header", sorted(wanted)):
            values = {
                name: b"\0".join([seen.plain(text.needle(decode_words(value))) for value in raw])
                for name, raw in read_fields(header).items()
            }
            for key in wanted[message]:
                if names[key] in values and self._wanted[key].is_in(values[names[key]]):
                    self.matches[key].add(message)

    def _candidates(
        self, db: Connection, scope: Condition, keys: Sequence[TextKey]
    ) -> dict[int, Sequence[TextKey]]:
        """For each message, the keys that the trigrams do not rule out."""
        source = f"search_trigram(?) AS found CROSS JOIN {_ENTRIES} ON entry.message = found.rowid"
        wanted: dict[int, Sequence[TextKey]] = {}
        for key in keys:
            name = text.Wanted(key.name).text if isinstance(key, q.Header) else b""
            expression = trigrams.expression(name + b" " + self._wanted[key].text)
            if expression is None:
                return dict.fromkeys(_messages(db, "entry", scope), keys)
            found = _messages(db, source, scope, expression)
            shared = wanted.keys() & found
            wanted.update(dict.fromkeys(found - shared, (key,)))
            wanted.update(dict.fromkeys(shared, keys))  # Trying all is cheaper than listing which.
        return wanted


def _messages(db: Connection, source: str, scope: Condition, *parameters: str) -> set[int]:
    query = f"SELECT entry.message FROM {source} {KEYS} WHERE {scope.sql}"
    return set(column(db, query, *parameters, *scope.parameters))
