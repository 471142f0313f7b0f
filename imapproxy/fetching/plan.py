"""What a list of FETCH items needs read, and the responses for a batch of messages, a column at a time."""

from collections.abc import Sequence
from functools import lru_cache

from msgspec import Struct

from imapproxy.fetching import content, flags
from imapproxy.state.view import View
from imapproxy.wire import dates
from imapproxy.wire.fetch import Content, Item, Section
from imapproxy.wire.search import EMAIL_ID_PREFIX
from storage.account import Reader
from storage.mime.envelope import string
from storage.mime.headers import FieldFilter
from storage.mime.parts import decode_parts
from storage.replica import listing
from storage.replica.listing import Column, Listed

_STORED: dict[Item, Column] = {
    "ENVELOPE": "envelope",
    "BODY": "body",
    "BODYSTRUCTURE": "bodystructure",
    "PREVIEW": "preview",
}
_WHOLE = Section()
_OPENING = [(_WHOLE, None, False)]
_BODY_TO_SUMMARY = 16  # A summary is seldom more than this part of a large message.

Values = Sequence[int | bytes]


class Batch(Struct):
    entries: list[Listed]
    positions: Sequence[int]
    columns: dict[Column, dict[int, bytes]]
    bodies: dict[int, bytes]

    def column(self, name: Column) -> list[bytes]:
        values = self.columns[name]
        return [values[entry.message] for entry in self.entries]


class Plan:
    def __init__(self, items: Sequence[Item]) -> None:
        # Thunderbird files a body under the wrong message if the UID comes after it.
        names = dict.fromkeys(item for item in items if isinstance(item, str))
        self.names = sorted(names, key=lambda name: name != "UID")
        self.contents = list({item.label: item for item in items if isinstance(item, Content)}.values())
        self.needs_body = any(not item.section.is_top_header for item in self.contents)
        self.decodes = any(item.decoded for item in self.contents)
        self._columns = {_STORED[name] for name in self.names if name in _STORED}
        self.needs_summary = bool(self._columns or self.contents)
        # What a client asks in order to show a message, or to keep a copy of it.
        self.opens = (
            not self._columns and [(i.section, i.partial, i.decoded) for i in self.contents] == _OPENING
        )
        self._filters = {
            item: FieldFilter(item.section.fields, item.section.exclude)
            for item in self.contents
            if item.section.fields
        }

    def weight(self, entry: Listed) -> int:
        """About how many bytes a message's response takes to make."""
        if self.needs_body:
            return entry.size * len(self.contents)
        return entry.size * (len(self.contents) + len(self._columns)) // _BODY_TO_SUMMARY

    def load(self, reader: Reader, view: View, entries: Sequence[Listed], contents: bool) -> Batch:
        """Leaves out the messages of which something is not on this device."""
        messages = [entry.message for entry in entries]
        wanted = set(self._columns)
        for item in self.contents if contents else ():
            if item.section != _WHOLE:
                wanted.add("header" if item.section.is_top_header else "parts")
        columns = {name: listing.summary_column(reader, name, messages) for name in wanted}
        bodies = reader.bodies(messages) if contents and self.needs_body else None
        present = set(messages).intersection(*columns.values(), messages if bodies is None else bodies)
        found = [entry for entry in entries if entry.message in present]
        return Batch(found, view.index.positions([entry.uid for entry in found]), columns, bodies or {})

    def write(self, view: View, batch: Batch) -> bytes:
        forms, columns = self._attributes(view, batch)
        for item in self.contents:
            data = self._content(item, batch)
            forms.append(item.label.replace(b"%", b"%%") + b" {%d}\r\n%s")
            columns += [list(map(len, data)), data]
        return flags.fill(b"* %%d FETCH (%s)\r\n" % b" ".join(forms), batch.positions, columns)

    def write_start(self, view: View, batch: Batch) -> bytes:
        """The response for one message, up to where its contents would follow."""
        if not self.names:
            return b"* %d FETCH (" % (batch.positions[0] + 1)
        forms, columns = self._attributes(view, batch)
        return flags.fill(b"* %%d FETCH (%s" % b" ".join(forms), batch.positions, columns)

    def _attributes(self, view: View, batch: Batch) -> tuple[list[bytes], list[Values]]:
        found = [_attribute(name, view, batch) for name in self.names]
        return [form for form, _ in found], [values for _, values in found]

    def _content(self, item: Content, batch: Batch) -> list[bytes]:
        if item.section.is_top_header:
            data = batch.column("header")
        else:
            data = [batch.bodies[entry.message] for entry in batch.entries]
            if item.section != _WHOLE:
                places = (
                    content.bounds(decode_parts(parts), item.section) for parts in batch.column("parts")
                )
                data = [body[start:end] for body, (start, end) in zip(data, places, strict=True)]
        if item.section.fields:
            data = list(map(self._filters[item], data))
        return [content.cut(one, item.partial) for one in data] if item.partial else data


@lru_cache(maxsize=32)
def plan_for(*items: Item) -> Plan:
    return Plan(items)


def _attribute(name: str, view: View, batch: Batch) -> tuple[bytes, Values]:
    entries = batch.entries
    match name:
        case "UID" | "FLAGS" | "MODSEQ":
            return flags.FORMS[name], flags.values(view, name, batch.positions)
        case "RFC822.SIZE":
            return b"RFC822.SIZE %d", [entry.size for entry in entries]
        case "INTERNALDATE":
            return b"INTERNALDATE %s", [dates.write(entry.received, entry.zone) for entry in entries]
        case "SAVEDATE":
            return b"SAVEDATE %s", [dates.write(entry.saved) for entry in entries]
        case "EMAILID":
            return b"EMAILID (%s)", [(EMAIL_ID_PREFIX + entry.email_id).encode() for entry in entries]
        case "THREADID":  # An id could never change, but threads merge (RFC 8474 §5.2).
            return b"THREADID %s", [b"NIL"] * len(entries)
        case "PREVIEW":
            return b"PREVIEW %s", list(map(string, batch.column("preview")))
    return name.encode() + b" %s", batch.column(_STORED[name])
