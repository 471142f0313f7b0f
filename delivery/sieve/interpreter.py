"""Running a checked script on one message."""

import re
from collections.abc import Iterable, Mapping

import msgspec

from delivery.sieve import matching, syntax
from delivery.sieve.checking import Script, Step
from delivery.sieve.message import Mailbox, Message
from delivery.sieve.syntax import SieveError
from delivery.sieve.vocabulary import FLAG_COMMANDS
from storage.errors import Invalid
from storage.replica import flags as flag_rules
from storage.replica import folders

FLAGS = "flags:"  # Stands for `hasflag` among the names of header fields, none of which has a colon.
MAX_COPIES = 32
MAX_VALUE = 4096  # Bytes in a variable. More are cut off (RFC 5229, 6).

_REFERENCE = re.compile(rb"\$\{([A-Za-z_]\w*+|[0-9]{1,9}+)\}")
_INTERNAL = b""  # The variable that holds flags when none is named (RFC 5232, 3).
_DECODING = 32  # Decoding a byte of a body is this much more work than comparing it.


class Copy(msgspec.Struct, frozen=True):
    folder: str | None  # None is `keep`.
    flags: list[str]
    tested: frozenset[str] = frozenset()  # The header fields, and `FLAGS`, that the enclosing tests read.


def run(script: Script, message: Message, uses: Mapping[str, str], flags: Iterable[str] = ()) -> list[Copy]:
    """The copies to file; none if the message is discarded. Raises `SieveError`, and then nothing is done.

    `uses` has each folder's special uses, by its name. A copy's folder is one of them or is to be created.
    """
    state = _State(script.variables, message, uses, " ".join(flags).encode())
    state.block(script.steps)
    if state.implicit_keep:
        state.copies[None] = Copy(None, _flags([state.values[_INTERNAL]]))
    return list(state.copies.values())


def _flags(lists: Iterable[bytes]) -> list[str]:
    """Each once. What is not a flag is passed over (RFC 5232, 2)."""
    found: dict[str, str] = {}
    for word in b" ".join(lists).decode("latin-1").split(" "):
        try:
            found.setdefault(word.lower(), *flag_rules.spelled([word], ()))
        except Invalid:
            continue
    return list(found.values())


def _part(mailbox: Mailbox, part: str) -> bytes | None:
    if part == ":all":
        return mailbox.whole
    if part == ":domain" or mailbox.local is None:
        return mailbox.domain
    user, plus, detail = mailbox.local.partition(b"+")
    return mailbox.local if part == ":localpart" else user if part == ":user" else detail if plus else None


def _modified(value: bytes, tags: dict[str, str]) -> bytes:
    """RFC 5229, 4.1"""
    if "case" in tags:
        value = value.lower() if tags["case"] == ":lower" else value.upper()
    if "first" in tags:
        value = (value[:1].lower() if tags["first"] == ":lowerfirst" else value[:1].upper()) + value[1:]
    if "quote" in tags:
        value = re.sub(rb"[*?\\]", rb"\\\g<0>", value)
    return b"%d" % len(value.decode(errors="replace")) if "length" in tags else value


def _cut(value: bytes) -> bytes:
    return value if len(value) <= MAX_VALUE else value[:MAX_VALUE].decode(errors="ignore").encode()


class _State:
    def __init__(self, expands: bool, message: Message, uses: Mapping[str, str], flags: bytes) -> None:
        self._expands, self._message, self._budget = expands, message, matching.Budget()
        self._uses = {name: use.lower().encode().split() for name, use in sorted(uses.items())}
        self._captured: list[bytes] = []
        self._tested: frozenset[str] = frozenset()
        self.values = {_INTERNAL: flags}
        self.copies: dict[str | None, Copy] = {}
        self.implicit_keep = True

    def block(self, steps: list[Step]) -> bool:
        """False after `stop`."""
        for step in steps:
            if step.name == "stop" or (step.name == "if" and not self._choose(step)):
                return False
            try:
                self._act(step)
            except Invalid as error:
                raise SieveError(step.place, str(error)) from None
        return True

    def _choose(self, step: Step) -> bool:
        outer = self._tested
        taken = next((one for one in (step, *step.otherwise) if all(map(self._holds, one.tests))), None)
        goes_on = taken is None or self.block(taken.block)
        self._tested = outer
        return goes_on

    # Variables

    def _expanded(self, values: list[bytes]) -> list[bytes]:
        return [_REFERENCE.sub(self._value, value) for value in values] if self._expands else values

    def _value(self, reference: re.Match[bytes]) -> bytes:
        name = reference[1]
        if name.isdigit():
            value = self._captured[int(name)] if int(name) < len(self._captured) else b""
        else:
            value = self.values.get(name.lower(), b"")
        self._budget.spend(64 * len(value))  # This bounds the memory that expansion takes, too.
        return value

    def _flag_list(self, lists: list[bytes]) -> list[str]:
        self._budget.spend(matching.STEP * sum(one.count(b" ") + 1 for one in lists))
        return _flags(lists)

    # Actions

    def _act(self, step: Step) -> None:
        if step.name == "set":
            value = _modified(self._expanded(step.values[1])[0], step.tags)
            self.values[step.values[0][0].lower()] = _cut(value)
        elif step.name in FLAG_COMMANDS:
            self._change_flags(step)
        elif step.name in ("keep", "fileinto"):
            given = self._expanded(step.tagged["flags"]) if "flags" in step.tags else [self.values[_INTERNAL]]
            folder = self._folder(step) if step.name == "fileinto" else None
            self.copies.pop(folder, None)  # The last flags that are given for a folder win (RFC 5232, 3).
            self.copies[folder] = Copy(folder, self._flag_list(given), self._tested)
            if len(self.copies) > MAX_COPIES:
                raise Invalid(f"a message is filed in at most {MAX_COPIES} folders")
            self.implicit_keep &= "copy" in step.tags
        elif step.name == "discard":
            self.implicit_keep = False

    def _change_flags(self, step: Step) -> None:
        name, given = b"".join(step.values[0]).lower(), self._expanded(step.values[1])
        before = [] if step.name == "setflag" else [self.values.get(name, b"")]
        if step.name == "removeflag":
            unwanted = {flag.lower() for flag in self._flag_list(given)}
            after = [flag for flag in self._flag_list(before) if flag.lower() not in unwanted]
        else:
            after = self._flag_list(before + given)
        text = " ".join(after).encode()
        self.values[name] = text if len(text) <= MAX_VALUE else text[: MAX_VALUE + 1].rpartition(b" ")[0]

    def _folder(self, step: Step) -> str:
        for use in self._expanded(step.tagged.get("use", [])):
            if marked := next((name for name, uses in self._uses.items() if use.lower() in uses), None):
                return marked
        [name] = self._names(step.values[0])
        if name not in self._uses and "create" not in step.tags:
            raise Invalid(f"there is no folder {name[:80]!r}")
        return name if name in self._uses else folders.checked_new(name)

    def _names(self, values: list[bytes]) -> list[str]:
        return [folders.canonical(value.decode(errors="replace")) for value in self._expanded(values)]

    # Tests

    def _holds(self, test: Step) -> bool:
        if test.name in ("allof", "anyof", "not"):
            results = map(self._holds, test.tests)
            return any(results) if test.name == "anyof" else all(results) != (test.name == "not")
        try:
            return self._simple(test)
        except Invalid as error:
            raise SieveError(test.place, str(error)) from None

    def _simple(self, test: Step) -> bool:
        match test.name:
            case "true" | "false":
                return test.name == "true"
            case "size":
                limit, size = syntax.number(test.values[0][0].decode()), self._message.size
                return size > limit if test.tags["limit"] == ":over" else size < limit
            case "exists":
                return all(name.lower() in self._message.fields for name in self._expanded(test.values[0]))
            case "mailboxexists":
                return all(name in self._uses for name in self._names(test.values[0]))
            case "specialuse_exists":
                names = self._names(test.values[0]) or list(self._uses)
                present = {use for name in names for use in self._uses.get(name, ())}
                return all(use.lower() in present for use in self._expanded(test.values[1]))
            case _:
                return self._compare(test, self._subjects(test))

    def _subjects(self, test: Step) -> list[bytes]:
        """What a test compares with its keys."""
        message = self._message
        if test.name == "body":
            types = self._expanded(test.tagged.get("transform", []))
            transform = test.tags.get("transform", ":text")
            return message.body(transform, types, lambda size: self._budget.spend(_DECODING * size))
        given = self._expanded(test.values[0])
        if test.name == "string":
            return [one for one in given if one or test.tags.get("match") != ":count"]  # RFC 5229, 5
        found: list[bytes] = []
        for name in map(bytes.lower, given or [_INTERNAL]):
            if test.name == "hasflag":
                self._tested |= {FLAGS}
                some = [flag.encode() for flag in self._flag_list([self.values.get(name, b"")])]
            elif test.name == "header":
                self._tested |= {name.decode("latin-1")}
                some = message.texts(name)
            else:
                mailboxes = message.addresses(name) if test.name == "address" else message.envelope(name)
                parts = (_part(mailbox, test.tags.get("part", ":all")) for mailbox in mailboxes)
                some = [part for part in parts if part is not None]
                self._budget.spend(matching.STEP * len(mailboxes))
            self._budget.spend(matching.STEP * len(some))
            found += some
        return found

    def _compare(self, test: Step, subjects: list[bytes]) -> bool:
        keys, how = self._expanded(test.values[-1]), test.tags.get("match", ":is")
        if test.name == "hasflag":
            keys = b" ".join(keys).split()
        if how == ":count":
            # The null path is no address (RFC 5231, 4.2).
            subjects = [b"%d" % sum(bool(one) or test.name != "envelope" for one in subjects)]
        if "match" in test.tagged:
            how = test.tagged["match"][0].lower().decode()
        comparator = test.tagged.get("comparator", [b""])[0].lower().decode() or matching.DEFAULT
        found = matching.matched(subjects, keys, how, comparator, self._budget)
        if found and test.name != "body":  # RFC 5173, 6
            self._captured = [_cut(value) for value in found]
        return found is not None
