"""ENVELOPE, and the IMAP strings that it and BODYSTRUCTURE are made of (RFC 9051 §7.5.2)."""

import re

from storage.mime.addresses import MAX_ADDRESSES, Address, Group, address_list
from storage.mime.headers import unfold

ADDRESS_FIELDS = (b"from", b"sender", b"reply-to", b"to", b"cc", b"bcc")
FIELDS = (b"date", b"subject", b"in-reply-to", b"message-id", *ADDRESS_FIELDS)

Fields = dict[bytes, list[bytes]]
AddressLists = dict[bytes, list[Address | Group]]

_SPECIAL = re.compile(rb'[\x00\r\n"\\\x80-\xff]')
_NOT_QUOTABLE = re.compile(rb"[\x00\r\n\x80-\xff]")


def string(value: bytes | None) -> bytes:
    if value is None:
        return b"NIL"
    if not _SPECIAL.search(value):
        return b'"%s"' % value
    if _NOT_QUOTABLE.search(value):
        # Not even a literal may hold NUL.
        return b"{%d}\r\n%s" % (len(value), value.replace(b"\0", b"\x80"))
    return b'"%s"' % value.replace(b"\\", b"\\\\").replace(b'"', b'\\"')


def field_string(values: list[bytes] | None, which: int = 0) -> bytes:
    return string(unfold(values[which])) if values else b"NIL"


def _for_display(value: bytes | None) -> bytes:
    return b"NIL" if value is None else string(b" ".join(value.split()))


def address_lists(fields: Fields) -> AddressLists:
    """A field that is repeated counts as one list (RFC 5322 §4.5.3)."""
    lists: AddressLists = {}
    for name in ADDRESS_FIELDS:
        for value in fields.get(name, ()):
            items = lists.setdefault(name, [])
            items += address_list(value, MAX_ADDRESSES - len(items))
    return lists


def mailbox_and_host(address: Address) -> tuple[bytes, bytes]:
    """NIL in either would mark a group. The stand-ins are those that clients know from other servers."""
    mailbox = b"MISSING_MAILBOX" if address.mailbox is None else address.mailbox
    return mailbox, b"SYNTAX_ERROR" if address.broken else address.host or b"MISSING_DOMAIN"


def _address(item: Address | Group) -> bytes:
    if isinstance(item, Group):
        members = b"".join(map(_address, item.members))
        return b"(NIL NIL %s NIL)%s(NIL NIL NIL NIL)" % (string(item.name), members)
    mailbox, host = mailbox_and_host(item)
    return b"(%s %s %s %s)" % (_for_display(item.name), string(item.route), string(mailbox), string(host))


def envelope(fields: Fields, lists: AddressLists) -> bytes:
    written = {name: b"(%s)" % b"".join(map(_address, items)) for name, items in lists.items() if items}
    author = written.get(b"from", b"NIL")
    return b"(%s %s %s %s %s %s %s %s %s %s)" % (
        field_string(fields.get(b"date"), -1),
        _for_display(fields[b"subject"][-1] if b"subject" in fields else None),
        author,
        written.get(b"sender", author),
        written.get(b"reply-to", author),
        written.get(b"to", b"NIL"),
        written.get(b"cc", b"NIL"),
        written.get(b"bcc", b"NIL"),
        field_string(fields.get(b"in-reply-to"), -1),
        field_string(fields.get(b"message-id"), -1),
    )
