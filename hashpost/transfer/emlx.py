"""Apple Mail's files: a line with the message's length, the message, and a property list."""

import base64
import binascii
import re
from collections.abc import Iterator

import msgspec

from hashpost.transfer.mail import ANSWERED, DELETED, DRAFT, FLAGGED, FORWARDED, SEEN, Date, check_size
from hashpost.transfer.nodes import Node
from storage.errors import Invalid
from storage.limits import MAX_MESSAGE
from storage.mime.parts import Part
from storage.mime.scanner import Scanner

LENGTH = re.compile(rb"(?:\xef\xbb\xbf)?([0-9]{1,10}) *\r?\n")

_BITS = {0: SEEN, 1: DELETED, 2: ANSWERED, 4: FLAGGED, 6: DRAFT, 8: FORWARDED, 24: "$Junk"}
_PROPERTIES = re.compile(rb"<\?xml[^<]*+(?:<!DOCTYPE[^<]*+)?<plist")
_NUMBER = re.compile(rb"<key>([a-z-]++)</key>\s*+<(?:integer|real)>([0-9]{1,18})[.<]")
_DETACHED = re.compile(rb"^X-Apple-Content-Length:[^\n]*+\n", re.IGNORECASE | re.MULTILINE)


class Message(msgspec.Struct, frozen=True):
    data: bytes
    flags: frozenset[str]
    received: Date


def read(node: Node, content: bytes) -> Message:
    line = LENGTH.match(content)
    if line is None:
        raise Invalid("it is not an .emlx file, which starts with its length")
    end = line.end() + int(line[1])
    if end > len(content) or content[end:].strip():
        # The length is wrong once a copy has changed the line ends, so the list itself is looked for.
        start = content.rfind(b"<?xml")
        if not _PROPERTIES.match(content, max(start, 0)):
            raise Invalid("it is not as long as its first line says")
        end = end if end <= start and not content[end:start].strip() else start
    facts = {name: int(value) for name, value in _NUMBER.findall(content, end)}
    data = _whole(node, content[line.end() : end])
    check_size(len(data))
    flags = frozenset(flag for bit, flag in _BITS.items() if facts.get(b"flags", 0) >> bit & 1)
    return Message(data, flags, Date(facts.get(b"date-received", 0)))


def _leaves(part: Part, path: tuple[int, ...], is_message: bool) -> Iterator[tuple[str, Part]]:
    """With their numbers, which Apple Mail gives as IMAP does."""
    if part.is_multipart:
        for number, child in enumerate(part.children, 1):
            yield from _leaves(child, (*path, number), is_message=False)
    elif is_message:
        yield from _leaves(part, (*path, 1), is_message=False)
    elif part.children and part.children[0].end > part.body + 2:
        yield from _leaves(part.children[0], path, is_message=True)
    else:
        yield ".".join(map(str, path)), part


def _whole(node: Node, data: bytes) -> bytes:
    """A `.partial.emlx` keeps its attachments in files of their own."""
    if not _DETACHED.search(data):
        return data
    whole, at = bytearray(), 0
    for number, part in _leaves(Scanner(data).root, (), is_message=True):
        header = data[part.start : part.body]
        if _DETACHED.search(header) and not data[part.body : part.end].strip():
            ending = b"\r\n" if b"\r\n" in header else b"\n"
            whole += data[at : part.start] + _DETACHED.sub(b"", header).rstrip(b"\r\n") + 2 * ending
            whole += _attachment(node, number, part.encoding, ending)
            check_size(len(whole))
            at = part.end
    return bytes(whole) + data[at:]


def _attachment(node: Node, number: str, encoding: str, ending: bytes) -> bytes:
    message = node.name.partition(".")[0]
    if encoded := node.sibling(f"{message}.{number}.emlxpart"):
        return _content(encoded)
    folder = node.parent.sibling("Attachments") if node.parent else None
    for name in (message, number):
        folder = folder.child(name) if folder else None
    found = [file for file in (folder.children() if folder else ()) if file.name != ".DS_Store"]
    if len(found) != 1 or not found[0].is_file():
        raise Invalid(f"Apple Mail has not downloaded its part {number}; use Mailbox > Export Mailbox there")
    data = _content(found[0])
    if encoding == "base64":
        return base64.encodebytes(data).replace(b"\n", ending)
    if encoding == "quoted-printable":
        return binascii.b2a_qp(data, istext=False).replace(b"\r\n", b"\n").replace(b"\n", ending)
    return data


def _content(node: Node) -> bytes:
    with node.open() as file:
        return file.read(MAX_MESSAGE + 1)
