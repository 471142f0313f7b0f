"""What SEARCH, SORT and THREAD need of a header, worked out once. Text is folded for comparison."""

import re

import msgspec

from storage.mime.addresses import Address, Group, flattened
from storage.mime.charsets import decode, decode_words, fold
from storage.mime.dates import parse_date
from storage.mime.envelope import AddressLists, Fields, mailbox_and_host

MAX_SORT_KEY = 1000  # Characters.
MAX_REFERENCES = 1000  # The first and the latest are kept.

_MESSAGE_ID = re.compile(rb"<([^<>@]*+@[^<>]*+)>")
_ID_NOISE = re.compile(rb'[\s"]++')
_SEPARATOR = re.compile(rb"[\s<>,;]++")
# RFC 5256 §5, for text that is folded and has single spaces.
_BLOB = re.compile(r"\[[^\[\]]*+\] ?")
_REPLY = re.compile(r"(?:RE|FWD?) ?(?:\[[^\[\]]*+\] ?)?: ?")


class SearchKeys(msgspec.Struct, array_like=True):
    """A field that the message lacks is None."""

    day: int | None  # Of the Date field, on the sender's calendar.
    subject: str | None
    author: str | None
    recipients: str | None
    copies: str | None
    blind_copies: str | None


class SortKeys(msgspec.Struct, array_like=True):
    sent: int | None
    base_subject: str
    is_reply: bool
    from_mailbox: str
    to_mailbox: str
    cc_mailbox: str
    from_display: str
    to_display: str
    own_id: str
    ancestors: str  # Message ids, oldest first, with spaces between.


def single_spaced(text: str) -> str:
    return " ".join(text.split())


def keys(fields: Fields, lists: AddressLists) -> tuple[SearchKeys, SortKeys]:
    sent, day = (b"date" in fields and parse_date(fields[b"date"][0])) or (None, None)
    subjects = [single_spaced(fold(decode_words(value))) for value in fields.get(b"subject", ())]
    base, is_reply = base_subject(subjects[0] if subjects else "")
    from_mailbox, from_display = _first_address(lists.get(b"from"))
    to_mailbox, to_display = _first_address(lists.get(b"to"))
    ancestors = _ids(fields.get(b"references")) or _ids(fields.get(b"in-reply-to"))[:1]
    del ancestors[1 : 1 - MAX_REFERENCES]
    own = _ids(fields.get(b"message-id"))
    address_texts = [_address_text(name, fields, lists) for name in (b"from", b"to", b"cc", b"bcc")]
    return (
        SearchKeys(day, "\n".join(subjects) if subjects else None, *address_texts),
        SortKeys(
            sent,
            base[:MAX_SORT_KEY],
            is_reply,
            from_mailbox,
            to_mailbox,
            _first_address(lists.get(b"cc"))[0],
            from_display,
            to_display,
            own[0].decode("latin-1") if own else "",
            b" ".join(ancestors).decode("latin-1"),
        ),
    )


def base_subject(subject: str) -> tuple[str, bool]:
    """RFC 5256 §2.1, and whether the subject marks a reply or a forward. Works by offsets, to stay linear."""
    start, end, is_reply = 0, len(subject), False
    while True:
        while subject.endswith((" ", "(FWD)"), start, end):
            is_reply |= subject[end - 1] != " "
            end -= 1 if subject[end - 1] == " " else 5
        while True:
            if subject.startswith(" ", start, end):
                start += 1
            elif reply := _REPLY.match(subject, start, end):
                start, is_reply = reply.end(), True
            elif (blob := _BLOB.match(subject, start, end)) and blob.end() < end:
                start = blob.end()
            else:
                break
        if not (subject.startswith("[FWD:", start, end) and subject.endswith("]", start, end)):
            return subject[start:end], is_reply
        start, end, is_reply = start + 5, end - 1, True


def _ids(values: list[bytes] | None) -> list[bytes]:
    """Quoting and white space do not tell two ids apart (RFC 5256 §3)."""
    found: list[bytes] = _MESSAGE_ID.findall(values[0]) if values else []
    return _ID_NOISE.sub(b"", b"<".join(found)).replace(b"\0", b"").split(b"<") if found else []


def _first_address(items: list[Address | Group] | None) -> tuple[str, str]:
    """The keys of RFC 5256 §3 and of RFC 5957 §3."""
    if not items:
        return "", ""
    first = items[0]
    if isinstance(first, Group):
        name = fold(decode_words(first.name))[:MAX_SORT_KEY]
        return name, name
    mailbox, host = mailbox_and_host(first)
    display = decode_words(first.name or b"") or decode(b"%s@%s" % (mailbox, host))
    return fold(decode(mailbox))[:MAX_SORT_KEY], fold(display)[:MAX_SORT_KEY]


def _address_text(name: bytes, fields: Fields, lists: AddressLists) -> str | None:
    """The field as written, and then its addresses if comments or quoting may have broken them up."""
    if name not in fields:
        return None
    lines = [single_spaced(fold(decode_words(value))) for value in fields[name]]
    written = b" ".join(fields[name])
    items = lists[name]
    if len(items) != 1 or isinstance(items[0], Group) or items[0].spec not in written:
        words = set(_SEPARATOR.split(written))
        lines += [fold(decode(member.spec)) for member in flattened(items) if member.spec not in words]
    return "\n".join(lines)
