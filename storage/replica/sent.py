"""Whether a client's copy in Sent and the one that Hashpost filed are of one message.

A Message-ID does not settle that, since scripts and resent drafts use one twice. Nor do the bytes: clients
add Bcc to their copy, and some write it afresh, with other boundaries, encodings and line ends.
"""

from collections.abc import Iterator, Sequence
from hashlib import blake2b
from itertools import islice
from operator import attrgetter

from storage.mime import transfer
from storage.mime.parts import decode_parts
from storage.mime.summary import Summary
from storage.replica import bodies, messages, summaries
from storage.replica.messages import Draft
from storage.replica.operations import sent_copy_id
from storage.replica.sql import Connection
from storage.replica.uidindex import Row

_PIECE = 1 << 20


def replaced(db: Connection, rows: Sequence[Row], draft: Draft) -> list[Row]:
    """Among entries with its Message-ID, the one copy of Hashpost's that a client's `draft` stands for."""
    own = _own(db, rows)
    same = [row for row in own if _is_identical(db, row.message, draft)]
    return same[:1] or list(islice((row for row in own if _is_alike(db, row.message, draft)), 1))


def copies(db: Connection, rows: Sequence[Row], draft: Draft) -> list[Row]:
    """Among entries with its Message-ID, those that already stand for a submitted `draft`."""
    own = {row.id for row in _own(db, rows)}
    return [row for row in rows if (_is_identical if row.id in own else _is_alike)(db, row.message, draft)]


def _own(db: Connection, rows: Sequence[Row]) -> list[Row]:
    ids = messages.ids(db, (row.message for row in rows))
    return [row for row in rows if row.id == sent_copy_id(ids[row.message])]


def _is_identical(db: Connection, message: int, draft: Draft) -> bool:
    return summaries.get(db, message).digest == draft.summary.digest


def _is_alike(db: Connection, message: int, draft: Draft) -> bool:
    held, new = summaries.get(db, message), draft.summary
    if held.digest == new.digest:
        return True
    if _told(held) != _told(new):
        return False
    if not bodies.held(db, message):  # The summaries must do, so they have to agree closely.
        closely = attrgetter("preview", "bodystructure", "sort.sent")
        return closely(held) == closely(new)
    return _contents(held, bodies.read(db, message)) == _contents(new, bodies.chunks(draft.body))


def _told(summary: Summary) -> tuple[str, ...]:
    keys = summary.search
    addresses = (keys.author, keys.recipients, keys.copies)
    return (keys.subject or "", *("".join((text or "").replace('"', "").split()) for text in addresses))


def _contents(summary: Summary, chunks: Iterator[bodies.Piece]) -> list[bytes]:
    """A hash of each part as it decodes, without the white space of text."""
    data, digests = bodies.joined(chunks), []
    for part in decode_parts(summary.parts).walk():
        if not part.children:
            decoder, digest = transfer.decoder(part.encoding), blake2b()
            ignored = b" \t\r\n" if part.type.startswith("text/") else b""
            for at in range(part.body, part.end, _PIECE):
                end = min(at + _PIECE, part.end)
                digest.update(decoder.feed(bytes(data[at:end]), end == part.end).translate(None, ignored))
            digests.append(digest.digest())
    return digests
