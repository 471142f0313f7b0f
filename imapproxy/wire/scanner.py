"""The elements that commands are made of."""

import re
from collections.abc import Callable, Collection
from functools import cache
from typing import TypeVar

from msgspec import Struct

from imapproxy.errors import Bad
from imapproxy.limits import MAX_FLAGS, MAX_TAG
from imapproxy.wire import names
from storage.errors import TooLarge
from storage.replica.flags import SYSTEM

T = TypeVar("T")

MAX_NUMBER = (1 << 32) - 1
MAX_NUMBER64 = (1 << 63) - 1
SYSTEM_FLAGS = tuple(SYSTEM.values())

_HEAD = re.compile(
    rb'([^\x00-\x20\x7f-\xff(){%%*"\\+]{1,%d})(?: ++((?i:UID ++)?[A-Za-z]{1,20}))?(?= |\Z)' % MAX_TAG
)
_ATOM = re.compile(rb'[^\x00-\x20\x7f-\xff(){%*"\\\]]+')
# Clients send passwords and search words with 8-bit bytes unquoted, and nothing is ambiguous about that.
_ASTRING = re.compile(rb'[^\x00-\x20\x7f(){%*"\\]+')
_PATTERN = re.compile(rb'[^\x00-\x20\x7f(){"\\]+')
_WORD = re.compile(rb"[A-Za-z][A-Za-z0-9.=-]*")
_NUMBER = re.compile(rb"[0-9]{1,20}(?![0-9])")
_QUOTED = re.compile(rb'"((?:[^"\\\x00\r\n]++|\\["\\])*+)"')
_ESCAPE = re.compile(rb"\\(.)")
_INLINE_LITERAL = re.compile(rb"\{([0-9]{1,20})\+?\}\r\n")
_OPEN_LITERAL = re.compile(rb"(~?)\{([0-9]{1,20})(\+?)\}\Z")
_END = re.compile(rb" *+\Z")
# Like Dovecot, we take any number of spaces between elements, inside parentheses and at the end, and none
# between two lists.
_LOOSE = {
    ord(" "): rb"(?: ++(?!\)|\Z)|(?<=\))(?=\())",
    ord("("): rb"\( *+",
    ord(")"): rb" *+\)",
    ord("]"): rb" *+\]",
}


class Literal(Struct, frozen=True):
    """The announcement, at the end of a line, of bytes that have not been read yet."""

    size: int
    waits: bool  # For a continuation request. With LITERAL+ (RFC 7888) the client does not.
    binary: bool  # RFC 3516


def announced(line: bytes) -> Literal | None:
    found = _OPEN_LITERAL.search(line, max(0, len(line) - 24)) if line.endswith(b"}") else None
    return None if found is None else Literal(int(found[2]), not found[3], bool(found[1]))


def head(line: bytes) -> tuple[bytes, str, bytes]:
    """The tag (`*` if there is none), the command's name with any "UID " before it, and the rest."""
    if not (found := _HEAD.match(line)):
        return b"*", "", b""
    return found[1], b" ".join((found[2] or b"").split()).decode().upper(), line[found.end() :]


@cache
def _token(token: bytes) -> re.Pattern[bytes]:
    return re.compile(b"".join(_LOOSE.get(byte) or re.escape(bytes([byte])) for byte in token), re.IGNORECASE)


class Scanner:
    """A place in a command, whose literals stand inline. Each method takes one element or raises `Bad`."""

    def __init__(self, text: bytes, utf8: bool = False) -> None:
        self._text, self._at = text, 0
        self.utf8 = utf8

    @property
    def done(self) -> bool:
        return _END.match(self._text, self._at) is not None

    def end(self) -> None:
        if not self.done:
            raise Bad("unexpected text after the arguments")

    def sees(self, token: bytes) -> bool:
        """Whether `token` comes next, in either case."""
        return _token(token).match(self._text, self._at) is not None

    def takes(self, token: bytes) -> bool:
        return self.maybe(_token(token)) is not None

    def expect(self, token: bytes) -> None:
        if not self.takes(token):
            raise Bad("an argument is missing" if self.done else f'expected "{token.decode()}"')

    def space(self) -> "Scanner":
        self.expect(b" ")
        return self

    def maybe(self, pattern: re.Pattern[bytes]) -> re.Match[bytes] | None:
        if found := pattern.match(self._text, self._at):
            self._at = found.end()
        return found

    def match(self, pattern: re.Pattern[bytes], what: str) -> re.Match[bytes]:
        if not (found := self.maybe(pattern)):
            raise Bad(f"expected {what}")
        return found

    def atom(self) -> str:
        return self.match(_ATOM, "an atom")[0].decode()

    def word(self, what: str, among: Collection[str] | None = None) -> str:
        """A keyword of the protocol, in upper case."""
        word = self.match(_WORD, f"a {what}")[0].decode().upper()
        if among is not None and word not in among:
            raise Bad(f"unknown {what}")
        return word

    def number(self, least: int = 0, most: int = MAX_NUMBER) -> int:
        number = int(self.match(_NUMBER, "a number")[0])
        if not least <= number <= most:
            raise Bad(f"expected a number from {least} to {most}")
        return number

    def number64(self, least: int = 0) -> int:
        return self.number(least, MAX_NUMBER64)

    def string(self) -> bytes:
        if found := self.maybe(_QUOTED):
            return _ESCAPE.sub(rb"\1", found[1])
        size = int(self.match(_INLINE_LITERAL, "a string")[1])
        value = self._text[self._at : self._at + size]
        if len(value) < size or b"\0" in value:
            raise Bad("a string is cut short or holds NUL")
        self._at += size
        return value

    def astring(self) -> bytes:
        found = self.maybe(_ASTRING)
        return found[0] if found else self.string()

    def maybe_quoted(self, element: Callable[[], T]) -> T:
        """An element that the grammar has bare, and that libraries quote like any other argument."""
        quoted = self.takes(b'"')
        value = element()
        if quoted:
            self.expect(b'"')
        return value

    def open_literal(self) -> Literal | None:
        found = self.maybe(_OPEN_LITERAL)
        return None if found is None else announced(found[0])

    def mailbox(self) -> str:
        return names.decode(self.astring(), self.utf8)

    def pattern(self) -> str:
        found = self.maybe(_PATTERN)
        return names.decode_pattern(found[0] if found else self.string(), self.utf8)

    def several(self, element: Callable[[], T], most: int | None = None) -> list[T]:
        """One or more, with spaces between."""
        found = [element()]
        while self.takes(b" "):
            if len(found) == most:
                raise TooLarge(f"this list has at most {most} items")
            found.append(element())
        return found

    def listed(self, element: Callable[[], T], most: int | None = None, empty: bool = False) -> list[T]:
        """The same in parentheses."""
        self.expect(b"(")
        found = [] if empty and self.sees(b")") else self.several(element, most)
        self.expect(b")")
        return found

    def one_or_listed(self, element: Callable[[], T], most: int | None = None) -> list[T]:
        return self.listed(element, most) if self.sees(b"(") else [element()]

    def flag(self) -> str:
        return "\\" + self.atom() if self.takes(b"\\") else self.atom()

    def flags(self) -> list[str]:
        """Flags to set. Clients that copy mail pass \\Recent along, so it is dropped and not refused."""
        if self.sees(b"("):
            given = self.listed(self.flag, MAX_FLAGS, empty=True)
        else:
            given = self.several(self.flag, MAX_FLAGS)
        flags = [flag for flag in given if flag.lower() != "\\recent"]
        if any(flag[0] == "\\" and flag.lower() not in SYSTEM for flag in flags):
            raise Bad("unknown system flag")
        return flags
