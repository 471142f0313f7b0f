"""Address lists (RFC 5322 §3.4, with the obsolete forms of §4.4), read as far as they make sense."""

import re

import msgspec

from storage.mime.headers import unfold
from storage.mime.tokens import Cursor

MAX_ADDRESSES = 10_000  # In one field.

_ATEXT = rb"A-Za-z0-9!#$%&'*+/=?^_`{|}~\x80-\xff\-"
_ATOM = re.compile(rb"[%s]++" % _ATEXT)
_DOTTED = re.compile(rb"[%s.]++" % _ATEXT)
_LITERAL = re.compile(rb"\[(?:[^\[\]\\]++|\\.)*+\]", re.DOTALL)
_SPEC = rb"([%s]++(?:\.[%s]++)*+)@([%s]++(?:\.[%s]++)*+)" % ((_ATEXT,) * 4)
_WORDS = rb"[%s][%s.]*+(?: [%s.]++)*+" % ((_ATEXT,) * 3)
# Nearly every address has one of these forms, which are several times quicker to read in one step.
_COMMON = re.compile(
    rb'[ \t]*+(?:(?:"([^"\\]*+)"|(%s))?[ \t]*+<%s>|%s(?: \(([^()\\]*+)\))?)[ \t]*+(?:,|\Z)'
    % (_WORDS, _SPEC, _SPEC)
)


class Address(msgspec.Struct, frozen=True):
    """A part that the field lacks is None. Names are raw: see `storage.mime.charsets.decode_words`."""

    name: bytes | None = None
    mailbox: bytes | None = None
    host: bytes | None = None
    route: bytes | None = None
    broken: bool = False  # Its angle brackets hold something else than an address.

    @property
    def spec(self) -> bytes:
        return b"@".join(part for part in (self.mailbox, self.host) if part)


class Group(msgspec.Struct, frozen=True):
    name: bytes
    members: list[Address]


def address_list(value: bytes, room: int = MAX_ADDRESSES) -> list[Address | Group]:
    value = unfold(value)
    found: list[Address | Group] = []
    at = 0
    while len(found) < room and (common := _COMMON.match(value, at)):
        quoted, words, mailbox, host, bare_mailbox, bare_host, comment = common.groups()
        found.append(Address(quoted or words or comment or None, mailbox or bare_mailbox, host or bare_host))
        at = common.end()
        if at == len(value):
            return found
    return found + _Parser(value[at:], room - len(found)).address_list()


def addresses(value: bytes) -> list[Address]:
    return flattened(address_list(value))


def flattened(items: list[Address | Group]) -> list[Address]:
    """The list with each group replaced by its members."""
    return [one for item in items for one in (item.members if isinstance(item, Group) else [item])]


class _Parser(Cursor):
    def __init__(self, value: bytes, room: int) -> None:
        super().__init__(value)
        self._room = room

    def address_list(self) -> list[Address | Group]:
        found: list[Address | Group] = []
        while self.next and self._room > 0:
            start = self.at
            name = self._phrase()
            if name is not None and self.take(b":"):
                found.append(self._group(name))
            else:
                self.at = start
                found.append(self._mailbox())
            if not self.take(b","):
                break
        return found

    def _group(self, name: bytes) -> Group:
        self._room -= 1
        members = []
        while self.next not in (b"", b";") and self._room > 0:
            members.append(self._mailbox())
            if not self.take(b","):
                break
        self.take(b";")
        return Group(name, members)

    def _mailbox(self) -> Address:
        self._room -= 1
        start = self.at
        name = self._phrase()
        if name is not None and self.take(b"<"):
            return self._bracketed(name or None)
        phrase_end, self.at, self.comment = self.at, start, b""
        mailbox = self._local_part()
        if self.take(b"@"):
            host = self._domain()
            return Address(self.comment or None, mailbox, host)
        if mailbox and self.at >= phrase_end and not self.value.startswith(b'"', start):
            return Address(self.comment or None, mailbox)
        self.at = max(self.at, phrase_end)
        return Address(name or None)  # Words with no address are somebody's name.

    def _bracketed(self, name: bytes | None) -> Address:
        route = self._route()
        if self.take(b">"):
            return Address(name, route=route)
        mailbox = self._local_part()
        has_host = mailbox is not None and self.take(b"@")
        host = self._domain() if has_host else None
        whole = mailbox is not None and has_host == (host is not None) and self.take(b">")
        return Address(name, mailbox, host, route, broken=not whole)

    def _route(self) -> bytes | None:
        hops = []
        while self.take(b"@"):
            hops.append(b"@" + (self._domain() or b""))
            while self.take(b","):
                pass
        if hops:
            self.take(b":")
        return b",".join(hops) or None

    def _phrase(self) -> bytes | None:
        if self.next == b".":
            return None
        words = []
        while (word := self.quoted() if self.next == b'"' else self.match(_DOTTED)) is not None:
            words.append(word)
        return b" ".join(words)

    def _local_part(self) -> bytes | None:
        words: list[bytes] = []
        while True:
            word = self.quoted() if self.next == b'"' else self.match(_ATOM)
            if word is None:
                # Some mobile carriers hand out addresses with dots in any place.
                if self.next != b"." and not (words and self.next == b"@"):
                    return None
                word = b""
            words.append(word)
            if not self.take(b"."):
                return b".".join(words)

    def _domain(self) -> bytes | None:
        if self.next == b"[":
            return self.match(_LITERAL)
        labels = []
        while (label := self.match(_ATOM)) is not None:
            labels.append(label)
            if not self.take(b"."):
                return b".".join(labels)
        return None
