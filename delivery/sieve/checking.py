"""From a script's text to steps that can be run. Whatever can be refused without a message is."""

import difflib
import re
from collections.abc import Collection, Iterator

import msgspec

from delivery.sieve import matching, syntax
from delivery.sieve.syntax import Argument, Node, Position, SieveError
from delivery.sieve.vocabulary import COMMANDS, EXTENSIONS, FLAG_COMMANDS, SENDS_MAIL, TESTS, Word
from storage.errors import TooLarge

MAX_SCRIPT = 200 << 10  # It must fit one record of the account.
MAX_VARIABLES = 255

_NAME = re.compile(rb"[A-Za-z_]\w*")
_USE = re.compile(rb"\\[A-Za-z]+")
_NAMESPACED = re.compile(rb"\$\{[A-Za-z_]\w*+(?:\.\w++)++\}")
_ENCODED = re.compile(rb"(?i)\$\{(?:hex:((?:\s*+[0-9a-f]{1,2}\b)++)|unicode:((?:\s*+[0-9a-f]++)++))\s*+\}")
_KINDS = {"string": "one string", "list": "a string or a list of strings", "number": "a number"}


class Step(msgspec.Struct):
    """A command or a test. An `if` holds its `elsif` or `else` in `otherwise`."""

    name: str
    place: Position
    tags: dict[str, str] = {}  # By group.
    tagged: dict[str, list[bytes]] = {}  # What follows the tag, by group.
    values: list[list[bytes]] = []  # An argument that was left out is empty.
    tests: list["Step"] = []
    block: list["Step"] = []
    otherwise: list["Step"] = []


class Script(msgspec.Struct, frozen=True):
    steps: list[Step]
    variables: bool

    def walk(self) -> Iterator[Step]:
        """Every command, in order."""
        waiting = self.steps[::-1]
        while waiting:
            yield (step := waiting.pop())
            waiting += [*step.block, *step.otherwise][::-1]


def checked(text: str) -> Script:
    """Raises `SieveError` or `TooLarge`."""
    if len(text.encode()) > MAX_SCRIPT:
        raise TooLarge(f"a script has at most {MAX_SCRIPT >> 10} KiB")
    nodes, checker = syntax.parse(text), _Checker()
    start = next((at for at, node in enumerate(nodes) if node.name != "require"), len(nodes))
    for node in nodes[:start]:
        checker.require(node)
    return Script(checker.block(nodes[start:]), "variables" in checker.required)


def _unknown(place: Position, what: str, word: str, known: Collection[str]) -> SieveError:
    if word in SENDS_MAIL:
        return SieveError(place, f"{word} sends mail, which Hashpost's filters never do; leave it out")
    nearest = difflib.get_close_matches(word, list(known), 1, 0.7)
    hint = f"did you mean {nearest[0]}?" if nearest else f"the choices are {', '.join(sorted(known))}"
    return SieveError(place, f"there is no {what} {word[:40]!r}" + (f"; {hint}" if known else ""))


class _Checker:
    def __init__(self) -> None:
        self.required = {"", "comparator-i;octet", "comparator-i;ascii-casemap"}
        self._variables: set[bytes] = set()

    def require(self, node: Node) -> None:
        self._command(node)
        for name in node.arguments[0].values:
            if name not in EXTENSIONS:
                raise _unknown(node.arguments[0].place, "extension", name, EXTENSIONS)
            self.required.add(name)

    def _need(self, extension: str, what: str, place: Position) -> None:
        if extension not in self.required:
            raise SieveError(place, f'{what} needs this at the top of the script: require "{extension}";')

    def block(self, nodes: list[Node]) -> list[Step]:
        steps: list[Step] = []
        chain = None  # The `if` that is being continued.
        for node in nodes:
            if node.name == "require":
                raise SieveError(node.place, "require must come before all other commands")
            step = self._command(node)
            if node.name not in ("elsif", "else"):
                steps.append(step)
            elif chain is None:
                raise SieveError(node.place, f"{node.name} must follow if or elsif")
            else:
                chain.otherwise.append(step)
            chain = step if node.name == "if" else chain if node.name == "elsif" else None
        return steps

    def _command(self, node: Node) -> Step:
        if node.name not in COMMANDS:
            raise _unknown(node.place, "command", node.name, COMMANDS)
        step = self._step(node, COMMANDS[node.name])
        if (node.block is not None) != (node.name in ("if", "elsif", "else")):
            raise SieveError(
                node.place, f"{node.name} {'needs a' if node.block is None else 'takes no'} block in braces"
            )
        step.block = self.block(node.block or [])
        return step

    def _test(self, node: Node) -> Step:
        if node.name not in TESTS:
            raise _unknown(node.place, "test", node.name, TESTS)
        return self._step(node, TESTS[node.name])

    def _step(self, node: Node, word: Word) -> Step:
        self._need(word.needs, node.name, node.place)
        step, arguments = Step(node.name, node.place), node.arguments[::-1]
        while arguments and arguments[-1].kind == "tag":
            self._tag(step, word, arguments)
        self._positional(step, word, arguments[::-1])
        self._comparison(step)
        self._particulars(step)
        if node.name in ("allof", "anyof"):
            if not node.bracketed:
                raise SieveError(node.place, f"{node.name} takes tests in parentheses")
        elif node.name in ("if", "elsif", "not"):
            if node.bracketed or not node.tests:
                raise SieveError(node.place, f"{node.name} takes one test, without parentheses")
        elif node.tests:
            raise SieveError(
                node.tests[0].place, f"{node.name} takes no test; join tests with allof or anyof"
            )
        step.tests = [self._test(test) for test in node.tests]
        return step

    def _tag(self, step: Step, word: Word, arguments: list[Argument]) -> None:
        argument = arguments.pop()
        name, place = argument.values[0], argument.place
        if name not in word.tags:
            raise _unknown(place, f"{step.name} tag", name, word.tags)
        tag = word.tags[name]
        self._need(tag.needs, name, place)
        if tag.group in step.tags:
            raise SieveError(place, f"{name} cannot be used after {step.tags[tag.group]}")
        step.tags[tag.group] = name
        if tag.takes:
            if not arguments:
                raise SieveError(place, f"{name} takes {_KINDS[tag.takes]}")
            step.tagged[tag.group] = self._values(arguments.pop(), tag.takes, name)

    def _positional(self, step: Step, word: Word, arguments: list[Argument]) -> None:
        if late := next((argument for argument in arguments if argument.kind == "tag"), None):
            raise SieveError(late.place, f"{late.values[0]} must come before {step.name}'s other arguments")
        wanted = [one.split(" ", 1) for one in word.takes]
        if word.first_is_optional and len(arguments) < len(wanted):
            step.values, wanted = [[]], wanted[1:]
        if len(arguments) != len(wanted):
            place = arguments[len(wanted)].place if len(arguments) > len(wanted) else step.place
            meanings = ", then ".join(meaning for _, meaning in wanted)
            raise SieveError(place, f"{step.name} takes {meanings or 'no arguments'}")
        for argument, (kind, _) in zip(arguments, wanted, strict=True):
            step.values.append(self._values(argument, kind, step.name))

    def _values(self, argument: Argument, kind: str, owner: str) -> list[bytes]:
        if argument.kind != kind and (argument.kind, kind) != ("string", "list"):
            raise SieveError(argument.place, f"{owner} takes {_KINDS[kind]} here")
        values = [value.encode() for value in argument.values]
        if "encoded-character" in self.required:
            values = [_ENCODED.sub(lambda found: _decoded(found, argument.place), one) for one in values]
        if "variables" in self.required and any(map(_NAMESPACED.search, values)):
            raise SieveError(argument.place, "a variable's name cannot have a dot")  # RFC 5229, 3
        return values

    def _comparison(self, step: Step) -> None:
        if "comparator" in step.tags:
            name = _shown(step.tagged["comparator"][0])
            if name not in matching.COMPARATORS:
                raise _unknown(step.place, "comparator", name, matching.COMPARATORS)
            self._need(f"comparator-{name}", name, step.place)
            if name == matching.NUMERIC and step.tags.get("match") in (":contains", ":matches"):
                raise SieveError(step.place, f"{name} cannot be used with {step.tags['match']}")
        if "match" in step.tagged and (name := _shown(step.tagged["match"][0])) not in matching.RELATIONS:
            raise _unknown(step.place, "relation", name, matching.RELATIONS)

    def _particulars(self, step: Step) -> None:
        if step.name == "size" and not step.tags:
            raise SieveError(step.place, "size needs :over or :under")
        if step.name == "envelope":
            for part in map(_shown, self._constant(step.values[0])):
                if part not in ("from", "to"):
                    raise _unknown(step.place, "envelope part", part, ("from", "to"))
        uses = step.values[1] if step.name == "specialuse_exists" else step.tagged.get("use", [])
        if not all(map(_USE.fullmatch, self._constant(uses))):
            raise SieveError(step.place, r'a special use is written like "\\Junk", with two backslashes')
        for name in step.values[0] if step.name in ("set", "hasflag", *FLAG_COMMANDS) else ():
            self._need("variables", f"{step.name} with a variable", step.place)
            if not _NAME.fullmatch(name):
                raise SieveError(step.place, "a variable's name is a letter or _, then letters, digits or _")
            self._variables.add(name.lower())
            if len(self._variables) > MAX_VARIABLES:
                raise SieveError(step.place, f"a script has at most {MAX_VARIABLES} variables")

    def _constant(self, values: list[bytes]) -> list[bytes]:
        return [value for value in values if "variables" not in self.required or b"${" not in value]


def _shown(value: bytes) -> str:
    return value.lower().decode(errors="replace")


def _decoded(found: re.Match[bytes], place: Position) -> bytes:
    """RFC 5228, 2.4.2.4"""
    numbers = [int(digits, 16) for digits in (found[1] or found[2]).split()]
    if found[1]:
        return bytes(numbers)
    if any(code > 0x10FFFF or 0xD800 <= code <= 0xDFFF for code in numbers):
        raise SieveError(place, "this string spells a character that Unicode does not have")
    return "".join(map(chr, numbers)).encode()
