"""Telling what a file holds, and reading the mail in it."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Literal

from hashpost.transfer import mbox
from hashpost.transfer.mail import Date, check_size
from hashpost.transfer.marks import LATEST, header_length
from storage.errors import Invalid, TooLarge
from storage.limits import MAX_MESSAGE

MBOX_SUFFIXES = (".mbox", ".mbx")
_HEAD = 32 << 10

_FIELD = re.compile(rb"[A-Za-z0-9][A-Za-z0-9_.-]*[ \t]*:")
_USUAL_FIELD = re.compile(
    rb"^(from|to|date|subject|message-id|received|return-path|mime-version):", re.IGNORECASE | re.MULTILINE
)
_PACKED = re.compile(
    rb"PK\x03\x04|\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|.{257}ustar", re.DOTALL
)


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """The file's bytes; in UTF-8 if Windows saved it as UTF-16."""
    with open(path, "rb") as file:
        wide = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        file.seek(0)
        if not wide:
            yield file
        elif path.stat().st_size > 2 * MAX_MESSAGE:
            raise TooLarge("the file is too large to convert from UTF-16; save it as UTF-8")
        else:
            yield io.BytesIO(file.read().decode("utf-16", errors="replace").encode())


def kind(path: Path, *, named: bool) -> Literal["mbox", "message"] | None:
    """None if it is not mail. Raises if it should be: the user `named` it, or its suffix says so."""
    suffix = path.suffix.lower()
    with opened(path) as file:
        head = file.read(_HEAD)
        head = head[mbox.preamble(head) :]
        is_folder = suffix in MBOX_SUFFIXES or path.with_name(path.name + ".msf").exists()
        if not head and (is_folder or (not suffix and (path.with_name("INBOX").is_file() or named))):
            return "mbox"
        if mbox.separator(head) or (is_folder and head.startswith(b"From ") and b"\n" in head):
            if is_folder or mbox.is_ours(head):
                return "mbox"
            if suffix == ".eml":
                return "message"
            # Delivery agents leave a From line on files of one message, as in MH folders and corpora.
            alone = suffix == ".txt" or (not named and (suffix or path.name.isdigit()))
            return "message" if alone and next(mbox.spans(file))[1] == file.seek(0, io.SEEK_END) else "mbox"
    if named or suffix == ".eml" or is_folder:
        _refuse_unreadable(head)
    usual = {name.lower() for name in _USUAL_FIELD.findall(head, 0, header_length(head))}
    if _FIELD.match(head) and len(usual) >= (0 if suffix == ".eml" else 1 if named else 2) and not is_folder:
        return "message"
    if is_folder:
        raise Invalid('it is not an mbox, which starts with "From "')
    if named or suffix == ".eml":
        raise Invalid(
            "it is not mail: it starts with neither a header nor a From line" if head else "it is empty"
        )
    return None


def _refuse_unreadable(head: bytes) -> None:
    if _PACKED.match(head):
        raise Invalid("it is compressed or an archive; unpack it first")
    if head[1:8:2] == bytes(4) or head[0:8:2] == bytes(4):
        raise Invalid("it is binary, or UTF-16 without a byte-order mark")
    if b"\r" in head and b"\n" not in head:
        raise Invalid("its lines end with CR alone; convert them to LF or CRLF")


def read_message(path: Path) -> bytes:
    """A file of one message, but for a byte-order mark, which would spoil its first field."""
    with opened(path) as file:
        check_size(file.seek(0, io.SEEK_END))
        file.seek(0)
        data = file.read(MAX_MESSAGE + 1).removeprefix(codecs.BOM_UTF8)
    check_size(len(data))
    _refuse_unreadable(data[:_HEAD])
    return data


def modified(path: Path) -> Date:
    return Date(min(max(int(path.stat().st_mtime), 0), LATEST))
