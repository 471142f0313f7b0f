"""Mailbox names: UTF-8 once a client has enabled it, and modified UTF-7 (RFC 3501 §5.1.3) before."""

import re
from base64 import b64decode, b64encode

from storage.errors import Invalid
from storage.replica.folders import canonical

_NOT_PLAIN = re.compile(r"&|[^ -~]+")
_SHIFTED = re.compile(r"&([A-Za-z0-9+,]*)-")


def _shift(found: re.Match[str]) -> str:
    if found[0] == "&":
        return "&-"
    return f"&{b64encode(found[0].encode('utf-16-be'), b'+,').decode().rstrip('=')}-"


def _unshift(found: re.Match[str]) -> str:
    return b64decode(found[1] + "==", b"+,").decode("utf-16-be") if found[1] else "&"


def encode(name: str, utf8: bool) -> bytes:
    return (name if utf8 else _NOT_PLAIN.sub(_shift, name)).encode()


def decode(raw: bytes, utf8: bool) -> str:
    try:
        name = raw.decode() if utf8 else _SHIFTED.sub(_unshift, raw.decode("ascii"))
    except ValueError:
        name = None
    # A name has one spelling, or LIST would not give back what CREATE took.
    if name is None or encode(name, utf8) != raw:
        raise Invalid(f"the mailbox name is not valid {'UTF-8' if utf8 else 'modified UTF-7'}")
    return canonical(name)


def decode_pattern(raw: bytes, utf8: bool) -> str:
    """A pattern that is no valid name is no error: it is taken as it is written."""
    try:
        return decode(raw, utf8)
    except Invalid:
        return canonical(raw.decode(errors="replace"))
