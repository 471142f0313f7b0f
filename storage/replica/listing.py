"""What a mail client lists: columns of a mailbox's messages. Each takes few statements."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Literal

import msgspec

from storage.replica import bodies, summaries
from storage.replica.reader import Reader
from storage.replica.sql import AMONG, Connection, among, column, numbers, scalar, select
from storage.replica.uidindex import find_rows
from storage.sealing import decompress

Column = Literal["header", "envelope", "body", "bodystructure", "parts", "preview"]

_OPENED = (
    "SELECT uid, entry.message, size, received, zone, saved, message.id, 1, frame, name, ends FROM entry"
    f" CROSS JOIN message ON num = entry.message LEFT JOIN chunk ON key = num * {bodies.key(1, 0)}"
    " LEFT JOIN bodyfile ON bodyfile.message = num WHERE mailbox = ? AND uid = ? AND cached NOT NULL"
)


class Listed(msgspec.Struct, array_like=True, gc=False):
    uid: int
    message: int
    size: int
    received: int
    zone: int
    saved: int
    email_id: str
    cached: int


def vanished(reader: Reader, mailbox: int, since: int) -> Sequence[int]:
    """UIDs, ascending."""
    query = "SELECT uid FROM vanished WHERE mailbox = ? AND modseq > ? ORDER BY uid"
    return numbers(reader.db, query, mailbox, since)


def count_from(reader: Reader, mailbox: int, uid: int) -> int:
    return int(scalar(reader.db, "SELECT count(*) FROM entry WHERE mailbox = ? AND uid >= ?", mailbox, uid))


def entries(reader: Reader, mailbox: int, uids: Iterable[int]) -> list[Listed]:
    """Those that exist, in UID order."""
    found = select(
        reader.db,
        Listed,
        "uid, message, size, received, zone, saved, message.id, cached NOT NULL",
        f"entry CROSS JOIN message ON num = message WHERE mailbox = ? AND uid {AMONG}",
        mailbox,
        among(uids),
    )
    found.sort(key=lambda entry: entry.uid)
    return found


def opened(reader: Reader, mailbox: int, uid: int) -> tuple[Listed, bytes | Iterator[bodies.Piece]] | None:
    """An entry with its body, in one statement. None unless that is a single frame or a file."""
    row = reader.db.execute(_OPENED, (mailbox, uid)).fetchone()
    if row is None:
        return None
    entry, (frame, name, ends) = Listed(*row[:8]), row[8:]
    if name is not None:
        return entry, bodies.named(reader.db, name, ends).begun()
    return (entry, decompress(frame)) if frame is not None and entry.size <= bodies.CHUNK else None


def likenesses(reader: Reader, mailbox: int) -> Iterable[tuple[bytes, int, int, str]]:
    """Each entry's digest, date, size and Message-ID."""
    columns = "digest, received, entry.size, message_id"
    return reader.db.execute(
        f"SELECT {columns} FROM entry JOIN summary USING (message) WHERE mailbox = ?", (mailbox,)
    )


def with_message_id(reader: Reader, message_id: str, most: int) -> list[tuple[bytes, str]]:
    """The header of each message with that Message-ID, and the flags of all its entries."""
    messages = summaries.with_message_id(reader.db, message_id)[:most]
    return [
        (header, _all_flags(reader.db, message))
        for message, header in summary_column(reader, "header", messages).items()
    ]


def _all_flags(db: Connection, message: int) -> str:
    found = find_rows(db, column(db, "SELECT id FROM entry WHERE message = ?", message))
    return " ".join(row.flags for rows in found.values() for row in rows)


def arrivals(reader: Reader, message_id: str, sizes: range, most: int) -> dict[int, bytes]:
    """The headers of messages whose Message-ID is that, which may be empty. Not of sent mail or drafts."""
    boxes = [box.id for box in reader.mailboxes().values() if not {"\\Sent", "\\Drafts"} & {*box.use.split()}]
    query = (
        "SELECT message FROM summary WHERE message_id = ? AND size BETWEEN ? AND ? AND EXISTS (SELECT 1"
        f" FROM entry INDEXED BY entry_by_message WHERE entry.message = summary.message AND mailbox {AMONG})"
        " ORDER BY abs(size - ?) LIMIT ?"
    )
    middle = (sizes.start + sizes.stop) // 2
    found = column(reader.db, query, message_id, sizes.start, sizes.stop, among(boxes), middle, most)
    return summary_column(reader, "header", found) if found else {}


class Filed(msgspec.Struct, array_like=True):
    id: str
    folder: str  # Its name.
    message: int


def entries_of(reader: Reader, messages: Iterable[int]) -> list[Filed]:
    """Shown or not."""
    source = f"entry CROSS JOIN folder ON folder.num = entry.folder WHERE message {AMONG}"
    return select(reader.db, Filed, "entry.id, name, message", source, among(messages))


def digests(reader: Reader) -> dict[str, bytes | None]:
    """Of every entry, by its id. None while its summary is to come."""
    return dict(reader.db.execute("SELECT id, digest FROM entry LEFT JOIN summary USING (message)"))


def summary_column(reader: Reader, name: Column, messages: Sequence[int]) -> dict[int, bytes]:
    return blob_column(reader.db, "summary_header" if name == "header" else "summary", name, messages)


def blob_column(db: Connection, table: str, name: str, messages: Sequence[int]) -> dict[int, bytes]:
    keys, sizes, joined = db.execute(
        f"SELECT json_group_array(message), json_group_array(octet_length({name})),"
        f" CAST(group_concat({name}, '') AS BLOB) FROM {table} WHERE message {AMONG}",
        (among(messages),),
    ).fetchone()
    joined = joined or b""
    bounds = pairwise(accumulate(msgspec.json.decode(sizes), initial=0))
    return {
        key: joined[start:end] for key, (start, end) in zip(msgspec.json.decode(keys), bounds, strict=True)
    }
