"""Line ends. IMAP allows only CRLF, so import stores that, and notes how export undoes it.

The notes are records of the account, which every release carries along, and they go by the message's id,
which a move or a copy keeps.
"""

import re
import zlib

import msgspec

from storage.account import Reader, Writer
from storage.limits import MAX_MESSAGE
from storage.mime.scanner import Scanner
from storage.replica import messages
from storage.replica.operations import random_id

SPACE = "line ends"
MAX_NOTE = 64 << 10

_BINARY = re.compile(rb"content-transfer-encoding\s*:\s*binary", re.IGNORECASE)
_BARE = re.compile(rb"\n(?<!\r\n)")
_SEARCHED = 16 << 10  # Past this, scanning a message is quicker than searching all of it.
_NOT_ENDINGS = bytes(set(range(256)) - {1, 10})


def with_crlf(data: bytes) -> tuple[bytes, bytes | None]:
    """The bytes to store, and the note: None if nothing changed, and empty if every line did.

    Otherwise it is a compressed byte for each line, which is 1 if its CR was added.
    """
    if not _BARE.search(data):
        return data, None
    whole = data.count(b"\r\n") if b"\r" in data else 0
    if 2 * len(data) > MAX_MESSAGE and len(data) + data.count(b"\n") - whole > MAX_MESSAGE:
        return data, None
    binary = _binary_parts(data)
    if not whole and not binary:
        return data.replace(b"\n", b"\r\n"), b""
    stored, added, at = [], [], 0
    for start, end in [*binary, (len(data), len(data))]:
        text, kept = data[at:start], data[start:end]
        stored += [text.replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"), kept]
        marked = text.replace(b"\1", b"\2").replace(b"\r\n", b"\1").translate(None, _NOT_ENDINGS)
        added += [marked.replace(b"\1", b"\0").replace(b"\n", b"\1"), bytes(kept.count(b"\n"))]
        at = end
    note = zlib.compress(b"".join(added))
    return (b"".join(stored), note) if len(note) <= MAX_NOTE else (data, None)


def _binary_parts(data: bytes) -> list[tuple[int, int]]:
    """In these, LF is no line end (RFC 2045 §2.9)."""
    parts = Scanner(data).root.walk() if len(data) > _SEARCHED or _BINARY.search(data) else ()
    return [
        (part.body, part.end)
        for part in parts
        if part.encoding == "binary" and not part.type.startswith(("text/", "message/", "multipart/"))
    ]


def as_it_came(stored: bytes, note: bytes | None) -> bytes:
    if not note:
        return stored if note is None else stored.replace(b"\r\n", b"\n")
    data, at = bytearray(), 0
    for added in zlib.decompress(note):
        end = stored.index(b"\n", at)
        data += stored[at : end - added] + b"\n"
        at = end + 1
    return bytes(data) + stored[at:]


def keep(writer: Writer, notes: dict[str, bytes]) -> None:
    """`notes` are by message id. Most share one record, so that a note takes 20 bytes."""
    short = {message: note for message, note in notes.items() if len(note) <= 128}
    for some in (short, *({message: notes[message]} for message in notes.keys() - short.keys())):
        if some:
            packed = {bytes.fromhex(message): note for message, note in some.items()}
            writer.put_record(SPACE, random_id(), msgspec.msgpack.encode(packed))


def notes(reader: Reader) -> dict[int, bytes]:
    """By this device's number for each message that is in a folder."""
    kept = {
        message.hex(): note
        for record in reader.records(SPACE).values()
        for message, note in msgspec.msgpack.decode(record, type=dict[bytes, bytes]).items()
    }
    filed = (row.message for box in reader.mailboxes() if kept for row in reader.rows(box))
    return {num: kept[message] for num, message in messages.ids(reader.db, filed).items() if message in kept}
