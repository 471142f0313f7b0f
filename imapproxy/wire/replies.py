"""Writing strings and status responses."""

import re

from imapproxy.wire import names

_PLAIN = re.compile(rb"(?!(?i:NIL)\Z)[A-Za-z0-9._/-]+")
_UNQUOTABLE = re.compile(rb"[\r\n\x80-\xff]")
_UNPRINTABLE = re.compile(r"[^ -~]")


def quoted(value: bytes) -> bytes:
    return b'"%s"' % value.replace(b"\\", b"\\\\").replace(b'"', b'\\"')


def astring(value: bytes) -> bytes:
    if _PLAIN.fullmatch(value):
        return value
    return b"{%d}\r\n%s" % (len(value), value) if _UNQUOTABLE.search(value) else quoted(value)


def mailbox(name: str, utf8: bool) -> bytes:
    raw = names.encode(name, utf8)
    return astring(raw) if raw.isascii() else quoted(raw)


def status(tag: bytes, kind: str, code: str | None, text: str) -> bytes:
    """An OK, NO, BAD or BYE. Whatever the text holds, it stays on its line."""
    words = f"{kind} [{code}] " if code else f"{kind} "
    return b"%s %s\r\n" % (tag, _UNPRINTABLE.sub("?", words + text[:1].upper() + text[1:]).encode())
