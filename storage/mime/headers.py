"""Header fields (RFC 5322 §2.2): where they lie, and their raw values."""

import re
from collections.abc import Iterable, Iterator

import msgspec

MAX_HEADER = 2 << 20  # What follows this much of one header counts as body.

# Patterns here start at the line break before a field, because `re` finds a literal prefix fastest.
_REST = rb"[^\n]*+(?:\n[ \t][^\n]*+)*+"
_BLANK_LINE = re.compile(rb"\n\r?\n")
_ANY_FIELD = re.compile(rb"\n([^\n:]*+):(%s)" % _REST)
_NAME = re.compile(rb"[!-9;-~]+")
_FOLD = re.compile(rb"\r?\n")


class Field(msgspec.Struct, frozen=True):
    name: str  # In lower case.
    value: bytes  # Unfolded and trimmed.
    start: int
    end: int  # Past the field's last line break.


def header_end(data: bytes | bytearray, start: int = 0, end: int | None = None) -> int:
    """Where the body begins: past the first blank line, or at `end` if there is none."""
    end = min(len(data) if end is None else end, start + MAX_HEADER)
    if data.startswith((b"\n", b"\r\n"), start, end):
        return data.index(b"\n", start) + 1
    blank = _BLANK_LINE.search(data, start, end)
    return blank.end() if blank else end


def unfold(value: bytes) -> bytes:
    return _FOLD.sub(b"", value) if b"\n" in value else value


def fields(header: bytes) -> Iterator[Field]:
    """Every field in order. Lines with no colon are passed over."""
    for found in _ANY_FIELD.finditer(b"\n" + header):
        name = found[1].rstrip(b" \t").lower().decode("latin-1")
        yield Field(name, unfold(found[2]).strip(), found.start(), min(found.end(), len(header)))


def _any_of(names: Iterable[bytes]) -> bytes:
    """A pattern for those names. What cannot be a field's name matches nothing."""
    valid = sorted({name.lower() for name in names if _NAME.fullmatch(name)})
    if not valid:
        return rb"(?!)"
    initials = re.escape(bytes({name[0] for name in valid}))
    return rb"(?=[%s])(?:%s)" % (initials, b"|".join(map(re.escape, valid)))


class FieldReader:
    """Finds the values of some fields in one pass."""

    def __init__(self, names: Iterable[bytes]) -> None:
        pattern = rb"\n(%s)[ \t]*+:[ \t]*+(%s)" % (_any_of(names), _REST)
        self._find = re.compile(pattern, re.IGNORECASE).findall

    def __call__(self, header: bytes) -> dict[bytes, list[bytes]]:
        """Values, still folded, by lower-case name."""
        found: dict[bytes, list[bytes]] = {}
        for name, value in self._find(b"\n" + header):
            found.setdefault(name.lower(), []).append(value.rstrip(b"\r"))
        return found


class FieldFilter:
    """HEADER.FIELDS, or with `exclude` HEADER.FIELDS.NOT (RFC 9051 §6.4.5.1). Build once, call for many."""

    def __init__(self, names: Iterable[bytes], exclude: bool = False) -> None:
        self._pattern = re.compile(rb"\n%s[ \t]*+:%s" % (_any_of(names), _REST), re.IGNORECASE)
        self._exclude = exclude

    def __call__(self, header: bytes) -> bytes:
        lines = b"\n" + header
        if not lines.endswith(b"\n"):
            lines += b"\r\n"
        if self._exclude:
            return self._pattern.sub(b"", lines)[1:]
        kept = b"".join(self._pattern.findall(lines))
        # With no blank line in the message, there is none in the answer.
        blank = b"\r\n" if lines.endswith(b"\n\r\n") else b"\n" if lines.endswith(b"\n\n") else b""
        return kept[1:] + b"\n" + blank if kept else blank
