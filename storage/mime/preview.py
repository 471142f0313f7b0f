"""PREVIEW (RFC 8970): the first words that the sender wrote."""

import html
import re

from storage.mime import charsets, transfer
from storage.mime.parts import Part

LENGTH = 200  # Characters (RFC 8970 §3.3).

# Most messages show enough in the first window. Styles and quotations can fill it.
_WINDOWS = (1 << 10, 8 << 10, 64 << 10)
_QUOTED_LINE = re.compile(r"\n>[^\n]*+")
_HIDDEN = re.compile(
    r"<(?:!--.*?(?:-->|\Z)|(style|script|blockquote(?=[^<>]*?type=.?cite))\b.*?(?:</\1\s*+>|\Z))",
    re.IGNORECASE | re.DOTALL,
)
_TAG = re.compile(r"<[A-Za-z/!?][^>]*+>?")
_ENTITY = re.compile(r"&#?\w{1,8};")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1b\x7f\ufeff]")


def preview(data: bytes | bytearray, root: Part) -> str:
    part = _readable(root)
    if part is None:
        return ""
    for window in _WINDOWS:
        end = min(part.end, part.body + window)
        raw = transfer.decoder(part.encoding).feed(bytes(data[part.body : end]), last=end == part.end)
        text = charsets.decode(raw, part.charset)
        if part.type == "text/html":
            text = _TAG.sub(" ", _HIDDEN.sub("", text))
            text = _ENTITY.sub(lambda entity: html.unescape(entity[0]), text)
            words = _first_words(text)
        else:
            words = _first_words(_QUOTED_LINE.sub("", "\n" + text))
        if len(words) > LENGTH or end == part.end:
            break
    return _CONTROL.sub("", (words or _first_words(text))[:LENGTH]).strip()


def _first_words(text: str) -> str:
    return " ".join(text.split(maxsplit=LENGTH // 2 + 1)[: LENGTH // 2 + 1])


def _readable(part: Part) -> Part | None:
    if not part.is_multipart:
        return part if part.type.startswith("text/") and not part.attached else None
    found = (text for child in part.children if (text := _readable(child)))
    if part.type == "multipart/alternative":
        return min(
            found, key=lambda text: (text.type != "text/plain", text.type != "text/html"), default=None
        )
    return next(found, None)
