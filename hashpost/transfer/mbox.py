"""The mbox format (RFC 4155): read as mboxrd, mboxo or mboxcl2, written as mboxrd."""

import codecs
import re
import time
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import msgspec

from hashpost.transfer.dates import parse_date
from hashpost.transfer.labels import Labels
from hashpost.transfer.mail import Date, check_size
from hashpost.transfer.marks import Marks
from hashpost.transfer.vouchers import PATTERN, Issue
from storage.errors import Invalid

CHUNK = 1 << 20
MAX_SEPARATOR = 1000
_HEADER = 64 << 10  # As much of a header as is looked at to find where its message ends.
_AHEAD = MAX_SEPARATOR + _HEADER + 8

USUAL_FIELD = re.compile(
    rb"^(from|to|date|subject|message-id|received|return-path|mime-version):", re.IGNORECASE | re.MULTILINE
)
_LINE = re.compile(rb"From [^\n]{0,%d}\n" % MAX_SEPARATOR)
_DATE = re.compile(
    rb"(?<= )[A-Z][a-z]{2},? {1,3}(?:[A-Z][a-z]{2} {1,3}\d\d?|\d\d? [A-Z][a-z]{2} \d{4}) {1,3}\d\d?:\d\d"
    rb"[ -~]{0,40}(?=\r?\n)"
)
_UNDATED = re.compile(rb"From (?:-|[^\s@]++@\S++|MAILER-DAEMON)?[ \t]*+\r?\n")
# A sender and something with a number in it; any word and a time; or a word alone.
_ODD = re.compile(
    rb"From (?:(?:-|[^\s@]*+@\S*+|MAILER-DAEMON)[ \t].*\d|\S*+[ \t].*(?:\d\d:\d\d:\d\d|\d{9})|\S++\s*+\Z)"
)
_FIELDS = re.compile(rb"(?:[!-9;-~]{1,150}:[^\n]*+\n(?:[ \t][^\n]*+\n)*+)++")
_LENGTH = re.compile(rb"^content-length:[ \t]*+([0-9]{1,12})[ \t]*+\r?$", re.IGNORECASE | re.MULTILINE)
_BLANK_LINE = re.compile(rb"\n\r?\n")
# Hashpost and Takeout quote every From line, and keep any Content-Length that a sender made up.
_QUOTING = re.compile(rb"From (?:hashpost-[0-4]|[0-9]+@xxx) ")
_PATCH = re.compile(rb"From [0-9a-f]+ Mon Sep 17 00:00:00 2001")  # As git begins every one.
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
    written_labels: list[str] = []
    unquoted: bytes | None = None  # If `data` has lines that only look quoted.


def separator(text: bytes, at: int = 0, *, after_blank: bool = True, any_line: bool = False) -> bytes | None:
    """The line at `at`, if it starts a message.

    Not every writer quotes "From " in a body, or puts a blank line before a separator, or a date in it.
    So a line of a usual form counts if it has two of three signs: a blank line before, a date, and a field
    after. An odd one needs a real header after it, and so does `any_line` in a file that begins with one.
    """
    line = _LINE.match(text, at)
    if line is None:
        return None
    dated = _DATE.search(line[0]) is not None
    if dated or _UNDATED.fullmatch(line[0]):
        return line[0] if after_blank + dated + bool(_FIELD_NAME.match(text, line.end())) >= 2 else None
    if not (any_line or _ODD.match(line[0])) or not (header := _FIELDS.match(text, line.end(), at + _HEADER)):
        return None
    return line[0] if len(USUAL_FIELD.findall(header[0])) >= (1 if after_blank else 3) else None


def begins(text: bytes) -> bool:
    return separator(text, any_line=True) is not None


def has_separator(text: bytes) -> bool:
    """Anywhere, and with a real header after it."""
    lines = (line for line in re.finditer(rb"From [^\n]*+\n", text) if separator(text, line.start()))
    headers = (_FIELDS.match(text, line.end()) for line in lines)
    return any(header and len(USUAL_FIELD.findall(header[0])) >= 2 for header in headers)


def separator_date(line: bytes) -> Date | None:
    # Thunderbird's "From -" has the time when the file was last written, in no stated zone.
    if line.startswith(b"From - ") or _PATCH.match(line):
        return None
    date = _DATE.search(line)
    return parse_date((date[0] if date else line[5:].partition(b" ")[2]).decode("latin-1").strip())


def first_date(data: bytes) -> Date | None:
    """Of a From line that was left on a single message."""
    return separator_date(line) if (line := separator(data, any_line=True)) else None


def is_ours(text: bytes) -> bool:
    return _OURS.match(text) is not None


def preamble(head: bytes) -> int:
    """The length of a byte-order mark and blank lines at the start of a file."""
    return len(head) - len(head.removeprefix(codecs.BOM_UTF8).lstrip(b"\r\n"))


def spans(file: BinaryIO) -> Iterator[tuple[int, int]]:
    """Where each message starts and ends, its separator included. The file is read once, front to back.

    Dovecot and mutt quote nothing, and give a Content-Length. It is believed if a separator is at its end.
    """
    starts, claims, size = _separators(file)
    starts.append(size)
    at = 0
    while starts[at] < size:
        after = at + 1
        if claim := claims.get(at):
            end, blank_line = claim
            landing = bisect_left(starts, end, after)
            if landing < len(starts) and starts[landing] - end in (0, blank_line):
                after = landing
        yield starts[at], starts[after]
        at = after


def _separators(file: BinaryIO) -> tuple[list[int], dict[int, tuple[int, int]], int]:
    """Where messages may start; the end that some claim, with a line end's length; and the file's size."""
    starts: list[int] = []
    claims: dict[int, tuple[int, int]] = {}

    def note(window: bytes, base: int, at: int) -> None:
        blank = None if _QUOTING.match(window, at) else _BLANK_LINE.search(window, at, at + _HEADER)
        if blank and (length := _LENGTH.search(window, at, blank.start())):
            claims[len(starts)] = base + blank.end() + int(length[1]), len(blank[0]) - 1
        starts.append(base + at)

    file.seek(0)
    position = preamble(file.read(_AHEAD))
    file.seek(position)
    head = file.read(_AHEAD)
    any_line, of_patches = begins(head) and not separator(head), _PATCH.match(head)
    note(head, position, 0)
    while True:
        # Each window takes in what comes just before and after its chunk.
        base = max(position - 2, 0)
        file.seek(base)
        window = file.read(position - base + CHUNK + _AHEAD)
        at, stop = position - base, position - base + CHUNK
        while (at := window.find(b"\nFrom ", at, stop + len(b"From ")) + 1) > 0:
            after_blank = window.endswith((b"\n\n", b"\n\r\n"), 0, at)
            pasted = not of_patches and _PATCH.match(window, at)
            if not pasted and separator(window, at, after_blank=after_blank, any_line=any_line):
                note(window, base, at)
        if len(window) <= stop:
            return starts, claims, base + len(window)
        position += CHUNK


def _is_counted(data: bytes) -> bool:
    """Whether Content-Length is that of the body as it stands, to which no quoting was then added."""
    blank = _BLANK_LINE.search(data, 0, _HEADER)
    length = _LENGTH.search(data, 0, blank.start()) if blank else None
    return bool(blank and length and int(length[1]) == len(data) - blank.end())


def read(
    file: BinaryIO, start: int, end: int, *, mboxo: bool = False, labels: Labels | None = None
) -> Message | None:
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
    unquoted = None
    if b">From " in data:
        unquoted = (_QUOTED_ONCE if mboxo else _QUOTED).sub(b"", data)
        if _QUOTING.match(line) or not _is_counted(data):
            data, unquoted = unquoted, None
    marks = Marks(data)
    flags, date = marks.flags(), separator_date(line)
    if ours := _OURS.match(line):
        return Message(marks.without_added(int(ours[1])), flags, date, [], (ours[2] or b"").decode())
    if marks.is_leftover:
        return None
    written = None if marks.from_thunderbird else marks.written_labels()
    folders, labelled = ([], frozenset[str]()) if written is None else (labels or Labels()).read(written)
    return Message(data, flags | labelled, marks.date(date), folders, "", written or [], unquoted)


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
