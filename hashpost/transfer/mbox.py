"""The mbox format (RFC 4155): read as mboxrd or mboxo, written as mboxrd."""

import codecs
import re
import time
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import msgspec

from hashpost.transfer.mail import Date, check_size
from hashpost.transfer.marks import Marks, parse_date
from hashpost.transfer.vouchers import PATTERN, Issue
from storage.errors import Invalid

CHUNK = 1 << 20
MAX_SEPARATOR = 1000
_AHEAD = MAX_SEPARATOR + 200  # A separator and the field name that follows it.

_LINE = re.compile(rb"From [^\n]{0,%d}\n" % MAX_SEPARATOR)
_DATE = re.compile(
    rb"(?<= )[A-Z][a-z]{2},? {1,3}(?:[A-Z][a-z]{2} {1,3}\d\d?|\d\d? [A-Z][a-z]{2} \d{4}) {1,3}\d\d?:\d\d"
    rb"[ -~]{0,40}(?=\r?\n)"
)
_UNDATED = re.compile(rb"From (?:-|[^\s@]++@\S++|MAILER-DAEMON)?[ \t]*+\r?\n")
_FIELD_NAME = re.compile(rb">?From |[!-9;-~]{1,150}:")
_QUOTED = re.compile(rb"^>(?=>*+From )", re.MULTILINE)
_QUOTED_ONCE = re.compile(rb"^>(?=From )", re.MULTILINE)
_TO_QUOTE = re.compile(rb"^(?=>*+From )", re.MULTILINE)
# Our separator says how many marks were added to the header, so that an import can take them off again.
_OURS = re.compile(rb"From hashpost-([0-4]) (?:[ -~]{24} (%s))?" % PATTERN.encode())


class Message(msgspec.Struct, frozen=True):
    data: bytes
    flags: frozenset[str]
    date: Date | None
    labels: list[str]  # Gmail's, as folders.
    voucher: str = ""


def separator(text: bytes, at: int = 0, *, after_blank: bool = True) -> bytes | None:
    """The line at `at`, if it starts a message.

    Not every writer quotes "From " in a body, or puts a blank line before a separator, or a date in it.
    So a line counts if it has two of three signs: a blank line before, a date, and a header after.
    """
    line = _LINE.match(text, at)
    if line is None:
        return None
    dated = _DATE.search(line[0]) is not None
    signs = after_blank + dated + (_FIELD_NAME.match(text, line.end()) is not None)
    return line[0] if signs >= 2 and (dated or _UNDATED.fullmatch(line[0])) else None


def separator_date(line: bytes) -> Date | None:
    # Thunderbird's "From -" has the time at which the file was last written, in no stated zone.
    date = None if line.startswith(b"From - ") else _DATE.search(line)
    return parse_date(date[0].decode()) if date else None


def is_ours(text: bytes) -> bool:
    return _OURS.match(text) is not None


def preamble(head: bytes) -> int:
    """The length of a byte-order mark and blank lines at the start of a file."""
    return len(head) - len(head.removeprefix(codecs.BOM_UTF8).lstrip(b"\r\n"))


def spans(file: BinaryIO) -> Iterator[tuple[int, int]]:
    """Where each message starts and ends, its separator included. Holds one chunk in memory."""
    file.seek(0)
    start = position = preamble(file.read(_AHEAD))
    while True:
        # Each window takes in what comes just before and after its chunk.
        base = max(position - 2, 0)
        file.seek(base)
        window = file.read(position - base + CHUNK + _AHEAD)
        at, stop = position - base, position - base + CHUNK
        while (at := window.find(b"\nFrom ", at, stop + len(b"From ")) + 1) > 0:
            if separator(window, at, after_blank=window.endswith((b"\n\n", b"\n\r\n"), 0, at)):
                yield start, base + at
                start = base + at
        if len(window) <= stop:
            if start < base + len(window):
                yield start, base + len(window)
            return
        position += CHUNK


def read(file: BinaryIO, start: int, end: int, *, mboxo: bool = False) -> Message | None:
    """The message in one of the `spans`, or None if it is a mail program's leftover."""
    file.seek(start)
    line = file.readline(min(end - start, _AHEAD))
    if not line.startswith(b"From "):
        raise Invalid("no From line is where one was; close the program that writes this file")
    check_size(end - start - len(line) - 2 or 1)
    data = file.read(max(end - start - len(line), 0))
    if len(data) < end - start - len(line):
        raise Invalid("the file became shorter; close the program that writes it")
    if data.endswith((b"\n\n", b"\n\r\n")) or data in (b"\n", b"\r\n"):
        data = data[: -2 if data.endswith(b"\r\n") else -1]
    check_size(len(data))
    if b">From " in data:
        data = (_QUOTED_ONCE if mboxo else _QUOTED).sub(b"", data)
    marks = Marks(data)
    flags, date = marks.flags(), separator_date(line) or marks.date()
    if ours := _OURS.match(line):
        return Message(marks.without_added(int(ours[1])), flags, date, [], (ours[2] or b"").decode())
    if marks.is_leftover:
        return None
    labels, labelled = (not marks.from_thunderbird and marks.labels()) or ([], frozenset())
    return Message(data, flags | labelled, date, labels)


def write(
    file: BinaryIO,
    data: bytes,
    flags: frozenset[str],
    date: Date,
    keywords: Iterable[str] = (),
    issue: Issue | None = None,
) -> None:
    """`keywords` are those of the whole file, and are given with its first message."""
    data, added = Marks(data if data.endswith(b"\n") else data + b"\n").restated(flags, keywords)
    when = time.asctime(time.gmtime(max(date.seconds, 0)))
    voucher = issue(Marks(data).without_added(added), flags) if issue else ""  # For what `read` will give.
    file.write(f"From hashpost-{added} {when} {voucher}".rstrip().encode() + b"\n")
    file.write(_TO_QUOTE.sub(b">", data) if b"From " in data else data)
    file.write(b"\n" if data else b"\n\n")  # A message of nothing but stale marks is still a message.
