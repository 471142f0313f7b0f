"""A second opinion on matches that only a reader sees, from the standard library's parsers alone."""

import email
import re
import unicodedata
from email.header import decode_header
from html.parser import HTMLParser


class _Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.runs = []
        self.feed(source)
        self.close()

    def handle_data(self, data):
        self.runs.append(data)


def _decoded(data, charset):
    for codec in (charset or "utf-8", "utf-8", "cp1252"):
        try:
            return data.decode(codec, "replace" if codec == "cp1252" else "strict")
        except (LookupError, ValueError):
            pass


def _folded(text):
    return unicodedata.normalize("NFKD", text).casefold()


def _bare(text):
    """White space goes altogether, since this reader does not know which elements part words."""
    return "".join(
        c for c in _folded(text) if not c.isspace() and unicodedata.category(c) not in ("Mn", "Cf")
    )


def _texts(raw, key):
    """Pairs of a text as it is written and as it is shown."""
    message = email.message_from_bytes(raw)
    for part in message.walk():
        for name, value in part.items():
            if key == "TEXT" or (part is message and name.upper() == key):
                words = decode_header(value)
                text = "".join(word if isinstance(word, str) else _decoded(word, of) for word, of in words)
                yield text, text
        if key in ("BODY", "TEXT") and part.get_content_maintype() == "text":
            text = _decoded(part.get_payload(decode=True), part.get_content_charset())
            if part.get_content_subtype() == "html":
                yield text, "".join(_Page(text).runs)
            yield text, re.sub(r" \r\n[> ]+", " ", text) if part.get_param("format") else text


def only_as_seen(raw, key, string):
    """Whether the message shows the string, and does not have it as it is written."""
    texts = list(_texts(raw, key))
    written = any(_folded(string) in _folded(text) for text, _ in texts)
    return not written and any(_bare(string) in _bare(shown) for _, shown in texts)
