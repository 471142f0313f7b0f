"""The grammar (RFC 5228, 8), which is the same for every command and extension."""

import re
import unicodedata
from collections.abc import Iterator

import msgspec

from storage.errors import Invalid

MAX_DEPTH = 32

_TOKEN = re.compile(
    r"""(?P<space>[ \t\n]++|\#[^\n]*+|/\*.*?\*/)
    | (?P<text>text:[ \t]*+(?:\#[^\n]*+)?\n(?P<lines>(?:(?!\.$)[^\n]*+\n)*+)\.$)
    | (?P<string>"(?:[^"\\]++|\\.)*+")
    | (?P<number>[0-9]++[KMG]?)
    | (?P<tag>:[a-z_]\w*+)
    | (?P<word>(?!text:)[a-z_]\w*+)
    | (?P<mark>[][(){},;])""",
    re.VERBOSE | re.DOTALL | re.IGNORECASE | re.ASCII | re.MULTILINE,
)
_UNENDED = {
    '"': "this string has no closing quote",
    "/*": "this comment has no closing */",
    "text:": "text: must end its line, and the string must end with a line that holds one dot",
}
_FACTORS = {"K": 1 << 10, "M": 1 << 20, "G": 1 << 30}


class Position(msgspec.Struct, frozen=True):
    line: int
    column: int


class SieveError(Invalid):
    """A script is refused, or fails on a message."""

    def __init__(self, place: Position, problem: str) -> None:
        super().__init__(f"line {place.line}, column {place.column}: {problem}")


class Token(msgspec.Struct, frozen=True):
    kind: str  # string, number, tag, word, end, or a punctuation mark itself.
    text: str
    place: Position


class Argument(msgspec.Struct, frozen=True):
    kind: str  # string, list, number or tag.
    values: list[str]
    place: Position


class Node(msgspec.Struct):
    """A command or a test."""

    name: str
    place: Position
    arguments: list[Argument] = []
    tests: list["Node"] = []
    bracketed: bool = False  # Its tests stand in parentheses.
    block: list["Node"] | None = None


def number(text: str) -> int:
    return int(text.rstrip("KMG")) * _FACTORS.get(text[-1], 1)


def parse(script: str) -> list[Node]:
    return _Parser(_tokens(re.sub(r"\r\n?", "\n", script))).commands("end", 0)


def _tokens(script: str) -> Iterator[Token]:
    at, line, line_start = 0, 1, 0
    while at < len(script):
        place = Position(line, at - line_start + 1)
        found = _TOKEN.match(script, at)
        if not found:
            raise SieveError(place, _complaint(script[at : at + 5]))
        kind, text = found.lastgroup or "", found[0]
        if "\0" in text:
            raise SieveError(place, "a script cannot hold NUL")
        if kind == "text":
            yield Token("string", re.sub(r"(?m)^\.(?=\.)", "", found["lines"]).replace("\n", "\r\n"), place)
        elif kind == "string":
            yield Token(kind, re.sub(r"(?s)\\(.)", r"\1", text[1:-1]).replace("\n", "\r\n"), place)
        elif kind == "number":
            if len(text) > 20:
                raise SieveError(place, "this number is too large")
            yield Token(kind, text.upper(), place)
        elif kind != "space":
            yield Token(text if kind == "mark" else kind, text.lower(), place)
        if "\n" in text:
            line, line_start = line + text.count("\n"), at + text.rindex("\n") + 1
        at = found.end()
    yield Token("end", "", Position(line, at - line_start + 1))


def _complaint(rest: str) -> str:
    for start, problem in _UNENDED.items():
        if rest.lower().startswith(start):
            return problem
    char = rest[0]
    name = unicodedata.name(char, f"U+{ord(char):04X}").lower()
    if "quotation" in name or char == "'":
        return f'a {name} is not allowed here; put strings in plain " quotes'
    if char.isspace():
        return f"a {name} is not allowed here; type an ordinary space"
    return f"the character {char if char.isprintable() else name} is not allowed here"


class _Parser:
    def __init__(self, tokens: Iterator[Token]) -> None:
        self._tokens = tokens
        self._next = next(tokens)

    def _take(self, kind: str) -> Token | None:
        if (token := self._next).kind != kind:
            return None
        self._next = next(self._tokens, token)
        return token

    def _expect(self, kind: str, what: str) -> Token:
        if token := self._take(kind):
            return token
        names = {"end": "the end of the script", "string": "a string"}
        found = names.get(self._next.kind, f"`{self._next.text}`")
        raise SieveError(self._next.place, f"expected {what}, and found {found}")

    def commands(self, closing: str, depth: int) -> list[Node]:
        commands = []
        while not self._take(closing):
            command = self._node("a command or `}`" if depth else "a command", depth, takes_tests=False)
            if self._take("{"):
                command.block = self.commands("}", depth + 1)
            else:
                self._expect(";", "`{`" if command.tests else f"`;` after {command.name}")
            commands.append(command)
        return commands

    def _node(self, what: str, depth: int, takes_tests: bool) -> Node:
        word = self._expect("word", what)
        if depth > MAX_DEPTH:
            raise SieveError(word.place, f"blocks and tests nest at most {MAX_DEPTH} deep")
        node = Node(word.text, word.place)
        while argument := self._argument():
            node.arguments.append(argument)
        # The grammar would read the command after a forgotten semicolon as a test.
        if not takes_tests and node.name not in ("if", "elsif"):
            return node
        if self._take("("):
            node.bracketed = True
            while not node.tests or self._take(","):
                node.tests.append(self._node("a test", depth + 1, takes_tests=True))
            self._expect(")", "`,` or `)`")
        elif self._next.kind == "word":
            node.tests.append(self._node("a test", depth + 1, takes_tests=True))
        return node

    def _argument(self) -> Argument | None:
        if opening := self._take("["):
            values: list[str] = []
            while not values or self._take(","):
                values.append(self._expect("string", "a string").text)
            self._expect("]", "`,` or `]`")
            return Argument("list", values, opening.place)
        token = self._take("string") or self._take("number") or self._take("tag")
        return Argument(token.kind, [token.text], token.place) if token else None
