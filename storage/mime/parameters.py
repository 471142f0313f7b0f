"""The values of Content-* fields (RFC 2045 §5.1, RFC 2183, RFC 2231, RFC 3282)."""

import re
from urllib.parse import quote_from_bytes

from storage.mime.headers import unfold
from storage.mime.tokens import Cursor

MAX_PARAMETERS = 1000  # In one field.

Parameters = list[tuple[bytes, bytes]]

_TCHAR = rb"[A-Za-z0-9!#$%&'*+.^_`{|}~\x80-\xff\-]"
_TOKEN = re.compile(_TCHAR + b"++")
# Senders leave out the quotes around values that need them, boundaries above all.
_BARE_VALUE = re.compile(rb'[^\x00-\x20;"(]++')
_TO_NEXT = re.compile(rb"[^;]*+")
_COMMON_TYPE = re.compile(
    rb'(%s++)/(%s++)(?:;[ \t]*+([A-Za-z]++)=(?:"([^"\\]*+)"|(%s++)))?' % ((_TCHAR,) * 3)
)
_SEGMENT = re.compile(rb"([^*]+)\*(\d{1,4})(\*?)")


def content_type(value: bytes) -> tuple[bytes, bytes, Parameters] | None:
    """Type, subtype and parameters, or None if the value names no type."""
    value = unfold(value)
    if common := _COMMON_TYPE.fullmatch(value):
        kind, subtype, name, quoted, bare = common.groups()
        return kind, subtype, [(name, bare or quoted)] if name else []
    cursor = Cursor(value)
    kind = cursor.match(_TOKEN)
    subtype = cursor.match(_TOKEN) if kind and cursor.take(b"/") else None
    if kind is None or subtype is None:
        return None
    return kind, subtype, _parameters(cursor)


def disposition(value: bytes) -> tuple[bytes, Parameters] | None:
    cursor = Cursor(unfold(value))
    kind = cursor.match(_TOKEN)
    return None if kind is None else (kind, _parameters(cursor))


def transfer_encoding(value: bytes) -> bytes | None:
    if _TOKEN.fullmatch(value):
        return value
    cursor = Cursor(unfold(value))
    token = cursor.match(_TOKEN)
    return None if cursor.next else token


def languages(value: bytes) -> list[bytes]:
    cursor = Cursor(unfold(value))
    found: list[bytes] = []
    while len(found) < MAX_PARAMETERS and (tag := cursor.match(_TOKEN)):
        found.append(tag)
        if not cursor.take(b","):
            break
    return found


def lookup(parameters: Parameters, wanted: bytes) -> bytes | None:
    for name, value in parameters:
        if name.lower() == wanted:
            return value
    return None


def _parameters(cursor: Cursor) -> Parameters:
    found: Parameters = []
    for _ in range(MAX_PARAMETERS):
        cursor.match(_TO_NEXT)
        if not cursor.take(b";"):
            break
        name = cursor.match(_TOKEN)
        if name and cursor.take(b"="):
            value = cursor.quoted() if cursor.next == b'"' else cursor.match(_BARE_VALUE) or b""
            if value is not None:
                found.append((name, value))
    return _joined(found) if any(b"*" in name for name, _ in found) else found


def _joined(parameters: Parameters) -> Parameters:
    """Put continued values together (RFC 2231 §3), as RFC 9051 §7.5.2 asks. Their charset is kept."""
    whole: Parameters = []
    continued: dict[bytes, list[tuple[int, bytes, bytes, bytes]]] = {}
    for name, value in parameters:
        if segment := _SEGMENT.fullmatch(name):
            continued.setdefault(segment[1], []).append((int(segment[2]), segment[3], name, value))
        elif name.endswith(b"*"):
            continued.setdefault(name[:-1], []).append((0, b"*", name, value))
        else:
            whole.append((name, value))
    for base, segments in sorted(continued.items()):
        segments.sort()
        if [number for number, *_ in segments] != list(range(len(segments))):
            whole += [(name, value) for _, _, name, value in segments]
        elif any(star for _, star, _, _ in segments):
            texts = [value if star else quote_from_bytes(value).encode() for _, star, _, value in segments]
            whole.append((base + b"*", (b"" if segments[0][1] else b"''") + b"".join(texts)))
        else:
            whole.append((base, b"".join(value for *_, value in segments)))
    return whole
