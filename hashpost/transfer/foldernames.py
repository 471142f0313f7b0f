"""Folder names, to and from the names of files."""

import hashlib
import os
import re
import unicodedata
from collections.abc import Iterable

from imapclient import imap_utf7

from hashpost.transfer.mail import INBOX

MAX_FILE_NAME = 240  # Bytes. File systems allow 255, and some names get a suffix.

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
# Escapes are written as Dovecot's listescape writes them, which may use "\" in place of "%".
_ESCAPE = re.compile(r"[%\\](2e|25|5c|5f)")
_EVOLUTION_ESCAPE = re.compile("_(2E|5F)")
_AMBIGUOUS = r"[%\\](?=2e|25|5c|5f)"
_MAILDIR_SPECIAL = re.compile(rf"\.|_(?=2E|5F)|{_AMBIGUOUS}")
_MBOX_SPECIAL = re.compile(rf"^\.|\.(?=(?i:sbd|msf|mbox|mbx|eml)$)|{_AMBIGUOUS}")


def folder(levels: Iterable[str]) -> str:
    """The folder with these levels, in a form that an account takes. No level at all is INBOX."""
    path = unicodedata.normalize("NFC", _CONTROL.sub("_", "/".join(levels)))  # macOS decomposes names.
    top, *rest = [level for level in path.split("/") if level] or [INBOX]
    return "/".join([INBOX if top.isascii() and top.upper() == INBOX else top, *rest])


def to_text(raw: bytes) -> str:
    """What is not UTF-8 is read as Latin-1, which keeps different names different."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def from_file(name: str, *, utf7: bool = False) -> str:
    """One level of a folder. `utf7` is for Maildirs, whose names servers write in modified UTF-7."""
    name = to_text(os.fsencode(name))
    if utf7:
        name = from_utf7(name)
    return _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), name)


def from_maildir(name: str) -> tuple[str, ...]:
    """The levels in the name of a Maildir++ directory. Evolution writes a dot in a level as _2E."""
    levels = (
        _EVOLUTION_ESCAPE.sub(lambda escape: f"%{escape[1].lower()}", level) for level in name.split(".")
    )
    return tuple(from_file(level, utf7=True) for level in levels if level)


def from_utf7(name: str) -> str:
    """A name that is not valid modified UTF-7 (RFC 3501, section 5.1.3), such as R&D, stays as it is."""
    try:
        decoded: str = imap_utf7.decode(name.encode("ascii"))
    except UnicodeError:
        return name
    return decoded if imap_utf7.encode(decoded) == name.encode() else name


def to_maildir(name: str) -> str:
    """The Maildir++ directory of a folder other than INBOX. It has no "/", and no empty level."""
    levels = (imap_utf7.encode(_escaped(level, _MAILDIR_SPECIAL)).decode() for level in name.split("/"))
    return _shortened("." + ".".join(levels))


def to_mbox(name: str) -> list[str]:
    """The path of a folder's mbox, as Thunderbird lays them out. No part of it starts with a dot."""
    *parents, last = (_shortened(_escaped(level, _MBOX_SPECIAL)) for level in name.split("/"))
    return [os.fsdecode(part.encode()) for part in (*(f"{parent}.sbd" for parent in parents), last)]


def _escaped(level: str, special: re.Pattern[str]) -> str:
    return special.sub(lambda found: f"%{ord(found[0]):02x}", level)


def _shortened(name: str) -> str:
    raw = name.encode()
    if len(raw) <= MAX_FILE_NAME:
        return name
    digest = hashlib.blake2b(raw, digest_size=8).hexdigest()
    return f"{raw[: MAX_FILE_NAME - len(digest) - 1].decode(errors='ignore')}~{digest}"
