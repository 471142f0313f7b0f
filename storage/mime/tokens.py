"""The lexical level of structured fields (RFC 5322 §3.2): comments, quoted strings and white space."""

import re

QUOTED = rb'"(?:[^"\\]++|\\.)*+"'

_SPACE = re.compile(rb"[ \t\r\n]*+")
_IN_COMMENT = re.compile(rb"\\.|[()]", re.DOTALL)
_QUOTED = re.compile(QUOTED, re.DOTALL)
_PAIR = re.compile(rb"\\(.)", re.DOTALL)


def unescape(text: bytes) -> bytes:
    return _PAIR.sub(rb"\1", text) if b"\\" in text else text


class Cursor:
    """A position in an unfolded value. Each step also passes the white space and comments after it."""

    def __init__(self, value: bytes) -> None:
        self.value = value
        self.at = 0
        self.comment = b""  # The last one passed.
        self.skip()

    @property
    def next(self) -> bytes:
        """The byte here, or nothing at the end."""
        return self.value[self.at : self.at + 1]

    def skip(self) -> None:
        while True:
            space = _SPACE.match(self.value, self.at)
            self.at = space.end() if space else self.at
            if self.next != b"(":
                return
            self._pass_comment()

    def _pass_comment(self) -> None:
        depth = 0
        for mark in _IN_COMMENT.finditer(self.value, self.at):
            depth += (mark[0] == b"(") - (mark[0] == b")")
            if depth == 0:
                self.comment = unescape(self.value[self.at + 1 : mark.start()])
                self.at = mark.end()
                return
        self.at = len(self.value)

    def take(self, mark: bytes) -> bool:
        if not self.value.startswith(mark, self.at):
            return False
        self.at += len(mark)
        self.skip()
        return True

    def match(self, pattern: re.Pattern[bytes]) -> bytes | None:
        found = pattern.match(self.value, self.at)
        if found is None:
            return None
        self.at = found.end()
        self.skip()
        return found[0]

    def quoted(self) -> bytes | None:
        """The content of the quoted string that `next` opens. One that never closes uses up the value."""
        text = self.match(_QUOTED)
        if text is None:
            self.at = len(self.value)
            return None
        return unescape(text[1:-1])
