"""Telling what a file holds, and reading the mail in it."""

import codecs
import re
from typing import BinaryIO, Literal

from hashpost.transfer import archives, emlx, foreign, mbox, nodes, streams
from hashpost.transfer.mail import check_size
from hashpost.transfer.marks import header_length
from hashpost.transfer.nodes import Node
from storage.errors import Invalid
from storage.limits import MAX_MESSAGE

Kind = Literal["mbox", "message", "emlx", "archive"]

MBOX_SUFFIXES = (".mbox", ".mbx")
_HEAD = 32 << 10
_MOST_LAYERS = 3

_FIELD = re.compile(rb"[A-Za-z0-9][A-Za-z0-9_.-]*[ \t]*:")
_BINARY = re.compile(rb"[\x00-\x08]")
_APPLE_DOUBLE = b"\x00\x05\x16\x07"  # What macOS leaves beside X as ._X.
_ARCHIVE_SUFFIXES = ("", ".zip", ".tar", ".tgz")


def decoded(node: Node) -> tuple[Node, bytes]:
    """The file unpacked, and in UTF-8 if Windows saved it as UTF-16; and how that begins."""
    for _ in range(_MOST_LAYERS + 1):
        with node.open() as file:
            head = file.read(_HEAD)
        wide = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        if (decode := _from_utf16 if wide else streams.decoder(head)) is None:
            return node, head
        node = nodes.decompressed(node, decode)
    raise Invalid("it is compressed over and over; unpack it first")


def _from_utf16(file: BinaryIO) -> streams.Pieces:
    return (text.encode() for text in codecs.iterdecode(streams.pieces(file), "utf-16", errors="replace"))


def kind(node: Node, head: bytes, *, named: bool) -> Kind | None:
    """None if it is not mail. Raises if it should be: the user `named` it, or its name or content says so."""
    suffix = node.suffix
    if head.startswith(_APPLE_DOUBLE) and not named:
        return None
    if archives.is_archive(head) and not foreign.by_suffix(suffix):
        if node.packed and (suffix in _ARCHIVE_SUFFIXES or not archives.is_zip(head)):
            raise Invalid("it is an archive inside an archive; unpack the outer one first")
        return None if node.packed else "archive"  # Documents are zip files too.
    if advice := foreign.by_content(head):
        raise Invalid(advice)
    head = head[mbox.preamble(head) :]
    is_folder = suffix in MBOX_SUFFIXES or node.sibling(node.name + ".msf") is not None
    if not head and (is_folder or (not suffix and (named or _is_beside_inbox(node)))):
        return "mbox"
    if mbox.begins(head) or (is_folder and head.startswith(b"From ") and b"\n" in head):
        if is_folder or mbox.is_ours(head):
            return "mbox"
        # Delivery agents leave a From line on files of one message, as in MH folders and corpora.
        alone = suffix == ".txt" or (not named and (suffix or node.name.isdigit()))
        return "message" if suffix == ".eml" or (alone and holds_one(node)) else "mbox"
    if suffix == ".emlx" or ((length := emlx.LENGTH.match(head)) and _is_header(head[length.end() :], 2)):
        return "emlx"
    expected = named or is_folder or suffix == ".eml"
    if expected or _would_be_mail(head):
        _refuse_unreadable(head)
    if not is_folder and _is_header(
        head, 0 if suffix == ".eml" else 1 if named or node.name.isdigit() else 2
    ):
        return "message"
    if advice := foreign.by_suffix(suffix):
        raise Invalid(advice)
    if mbox.has_separator(head):
        raise Invalid("other text stands before its first From line; remove that")
    if is_folder:
        raise Invalid('it is not an mbox, which starts with "From "')
    if expected:
        raise _not_mail(head)
    return None


def _is_beside_inbox(node: Node) -> bool:
    inbox = node.sibling("INBOX")
    return inbox is not None and inbox.is_file() and not node.name.startswith(".")


def holds_one(node: Node) -> bool:
    with node.open() as file:
        return len(list(mbox.spans(file))) == 1


def _is_header(head: bytes, usual_fields: int) -> bool:
    length = header_length(head)
    usual = {name.lower() for name in mbox.USUAL_FIELD.findall(head, 0, length)}
    # A long trail of Received fields can fill all that was read.
    return bool(_FIELD.match(head)) and (
        len(usual) >= usual_fields or (b"received" in usual and length > 30_000)
    )


def _would_be_mail(head: bytes) -> bool:
    """In a form that `_refuse_unreadable` names."""
    mended = head.replace(b"\0", b"") if b"\n" in head else head.replace(b"\r", b"\n")
    return mended != head and (mbox.begins(mended) or _is_header(mended, 2))


def _refuse_unreadable(head: bytes) -> None:
    if head[1:8:2] == bytes(4) or head[0:8:2] == bytes(4):
        raise Invalid("it is binary, or UTF-16 without a byte-order mark")
    if b"\r" in head and b"\n" not in head and not _BINARY.search(head):
        raise Invalid("its lines end with CR alone; convert them to LF or CRLF")


def _not_mail(head: bytes) -> Invalid:
    return Invalid(
        "it is not mail: it starts with neither a header nor a From line" if head else "it is empty"
    )


def check_message(node: Node, head: bytes, *, listed: bool) -> None:
    """For a file in a Maildir. If it has a message's name, it is `listed` by servers, header or not."""
    head = head[mbox.preamble(head) :]
    if archives.is_archive(head):
        raise Invalid("it is an archive; unpack it first")
    if advice := foreign.by_content(head):
        raise Invalid(advice)
    _refuse_unreadable(head)
    if not (_FIELD.match(head) or head.startswith(b"From ") or (listed and not _BINARY.search(head))):
        raise Invalid(advice) if (advice := foreign.by_suffix(node.suffix)) else _not_mail(head)


def content(node: Node, head: bytes) -> bytes:
    """`head` is what `decoded` gave."""
    data = head
    if len(head) == _HEAD:
        with node.open() as file:
            data = file.read(MAX_MESSAGE + 1)
    check_size(len(data))
    return data
