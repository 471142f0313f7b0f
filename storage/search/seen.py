"""Text as its reader sees it: without accents, markup or soft line breaks.

Everything here takes text that is folded already, so an index of an earlier release can be brought up to
date from its own texts, with no message at hand.
"""

import html
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from html.entities import html5
from urllib.parse import unquote_to_bytes

from storage.mime import charsets

# Letters that Unicode does not decompose, and the typographers' forms of what keyboards have.
_PLAINER = {
    "Ø": "O", "Ł": "L", "Đ": "D", "Ħ": "H", "Ŧ": "T", "Æ": "AE", "Œ": "OE",
    "‘": "'", "’": "'", "“": '"', "”": '"', "‐": "-",
}  # fmt: skip
# Not the marks of Indic scripts, Thai or kana, which make other syllables.
_ACCENTS = "\u0300-\u036f\u1ab0-\u1aff\u1dc0-\u1dff\u0591-\u05bd\u05bf\u05c1\u05c2\u064b-\u065f\u0670"
_INVISIBLE = "\xad\u0640\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufe00-\ufe0f\ufeff"
_IGNORED = re.compile(f"[{_ACCENTS}{_INVISIBLE}]+")

_MARKUP = re.compile(
    rb"<(?:(!--).*?(?:-->|\Z)|(STYLE|SCRIPT)(?=[\s>]).*?(?:</\2\s*+>|\Z)"
    rb"""|/?([A-Z!?][^\s/<>]*+)(?:[^>=]++|=\s*+(?:"[^"]*+"?|'[^']*+'?)?)*+>?)""",
    re.DOTALL,
)
# Any other element, known or not, leaves the words around it joined.
_PARTING = frozenset(
    b"ADDRESS ARTICLE ASIDE BLOCKQUOTE BODY BR BUTTON CAPTION CENTER DD DETAILS DIV DL DT FIELDSET FIGCAPTION"
    b" FIGURE FOOTER FORM H1 H2 H3 H4 H5 H6 HEADER HR LEGEND LI MAIN NAV OL OPTION P PRE SECTION SUMMARY"
    b" TABLE TD TH TITLE TR UL".split()
)
_ENTITY = re.compile(rb"&(?:#[0-9]{1,8}+|#X[0-9A-F]{1,8}+|[A-Z][A-Z0-9]{1,31}+);?")
_ENTITIES = {name.upper(): text for name, text in sorted(html5.items())}  # Lower case wins.
_LONGEST_BARE_ENTITY = 6
_OPEN_END = re.compile(rb"(?:</?|&[#A-Z0-9]*+)\Z")
_TAIL = 64

_FLOWED = re.compile(rb'FORMAT\s*+=\s*+"?FLOWED')
_DELSP = re.compile(rb'DELSP\s*+=\s*+"?YES')
_SOFT_BREAK = re.compile(rb" \r?\n(?:(?:> ?)++| ?)")
_QUOTED_SOFT_BREAK = re.compile(rb" \r?\n(?:> ?)++")
_OPEN_BREAK = re.compile(rb" (?:\r|\r?\n[> ]*+)?\Z")

_EXTENDED = re.compile(rb'\b((?:FILE)?NAME)\*(?:([0-9]{1,3})\*?)?=\s*+(?:"([^"\n]*+)"|([^;\s]*+))')
_LABELLED = re.compile(rb"(?:([\w-]*+)'[\w-]*+')?(.*)", re.DOTALL)


def plainer(text: str) -> str:
    """Each character is taken by itself, so a string that was found in a text is still found."""
    text = _IGNORED.sub("", text)
    for letter, plain in _PLAINER.items():
        text = text.replace(letter, plain)
    return text


def plain(text: bytes) -> bytes:
    return text if text.isascii() else plainer(text.decode()).encode()


def single_spaced(text: bytes) -> bytes:
    """Also at its ends, where a search string's space still counts."""
    return b" ".join((b"." + text + b".").split())[1:-1]


def shown(kind: str, header: bytes, pieces: Iterable[bytes]) -> Iterator[bytes]:
    """What a client makes of a part, or nothing if it shows the part as it is."""
    if kind == "text/html":
        return map(plain, _without_markup(pieces))
    if kind == "text/plain" and _FLOWED.search(header):
        return map(plain, _reflowed(pieces, _DELSP.search(header) is not None))
    return iter(())


def _without_markup(pieces: Iterable[bytes]) -> Iterator[bytes]:
    held = b""
    for piece in pieces:
        text, held, at = held + piece, b"", 0
        runs: list[bytes] = []
        for found in _MARKUP.finditer(text):
            runs += (text[at : found.start()], b" " if found[3] in _PARTING else b"")
            at = found.end()
            if at == len(text):  # It may go on in the next piece, and only its ends matter.
                opening = b"<%s " % (found[1] or found[2] or found[3][:_TAIL])
                held = found[0] if len(found[0]) < 64 * _TAIL else opening + found[0][-_TAIL:]
        end = found_end.start() if (found_end := _OPEN_END.search(text, max(at, len(text) - _TAIL))) else None
        runs.append(text[at:end])
        held = held if end is None else text[end:]
        yield _unescaped(b"".join(runs))
    yield _unescaped(held) if held.startswith(b"&") else b""


def _unescaped(text: bytes) -> bytes:
    return _ENTITY.sub(lambda found: _character(found[0]), text)


@lru_cache(maxsize=1024)
def _character(entity: bytes) -> bytes:
    name = entity.decode()[1:]
    if name.startswith("#"):
        return charsets.fold(html.unescape(entity.decode())).encode()
    # The oldest names need no semicolon, and so may run into the next letters.
    for size in (len(name), *range(_LONGEST_BARE_ENTITY, 1, -1)):
        if name[:size] in _ENTITIES:
            return charsets.fold(_ENTITIES[name[:size]] + name[size:]).encode()
    return entity


def _reflowed(pieces: Iterable[bytes], delsp: bool) -> Iterator[bytes]:
    """RFC 3676. Searches take any white space for a space, so only quote marks and DelSp are left to undo."""
    breaks, joint = (_SOFT_BREAK, b"") if delsp else (_QUOTED_SOFT_BREAK, b" ")
    held = b""
    for piece in pieces:
        text = held + piece
        end = found.start() if (found := _OPEN_BREAK.search(text, max(0, len(text) - _TAIL))) else len(text)
        held = text[end:]
        yield breaks.sub(joint, text[:end])
    yield held


def file_names(header: bytes) -> bytes:
    """The names of attachments that are percent-encoded or cut into segments (RFC 2231)."""
    names: dict[bytes, dict[int, bytes]] = {}
    for name, number, quoted, bare in _EXTENDED.findall(header) if b"NAME*" in header else ():
        names.setdefault(name, {})[int(number or 0)] = quoted or bare
    texts = []
    for segments in names.values():
        if found := _LABELLED.match(b"".join(text for _, text in sorted(segments.items()))):
            texts.append(charsets.decode(unquote_to_bytes(found[2]), (found[1] or b"").decode()))
    return plainer(charsets.fold("\n".join(texts))).encode()
