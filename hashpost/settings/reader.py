"""Reads a YAML file into a settings struct.

The struct's types decide what each scalar means, so a key id such as `0123` or a region `no` stays the text
that was typed, and each complaint can name the file, the line and the key.
"""

import codecs
import difflib
import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import yaml
from msgspec import inspect

from hashpost.units import parse_duration, parse_size
from storage.errors import Invalid

T = TypeVar("T")
MAX_FILE = 1 << 20

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


class BadSetting(Invalid):
    """The settings cannot be used as written."""


class MissingSecret(BadSetting):
    """A value is to come from a variable or a file that this process does not have."""


def read(path: Path, kind: type[T], *, skip_unknown: bool = False) -> T:
    text = read_text(path)
    # Text copied from a web page has these, and YAML takes them for letters.
    if pasted := re.search(r"(?m)^[ \w-]*:? ?\xa0", text):
        number = text.count("\n", 0, pasted.start()) + 1
        raise BadSetting(f"{path}, line {number}: has a no-break space; type an ordinary space instead")
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        tab = "'\\t'" in (error.problem or "")
        problem = "a tab is not allowed here; use spaces" if tab else error.problem
        raise BadSetting(f"{path}{line}: not valid YAML: {problem}") from None
    except yaml.YAMLError:
        raise BadSetting(f"{path}: holds control characters; save it as plain UTF-8 text") from None
    except RecursionError:
        raise BadSetting(f"{path}: is nested too deeply") from None
    if root is None:
        return kind()
    settings: T = _Reader(path, skip_unknown).value(root, inspect.type_info(kind), "")
    return settings


def read_text(path: Path) -> str:
    """A small text file, in UTF-8 or in whatever Unicode encoding its first bytes show."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE + 1)
    except OSError as error:
        raise BadSetting(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_FILE:
        raise BadSetting(f"{path}: is larger than 1 MiB")
    encoding = next((name for name, marks in _MARKS.items() if data.startswith(marks)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:  # YAML 1.2 section 5.2
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise BadSetting(f"{path}, line {line}: is not UTF-8 or UTF-16; save the file as UTF-8") from None


def _is_null(node: yaml.Node) -> bool:
    return bool(node.tag == "tag:yaml.org,2002:null")


def _is_text(node: yaml.Node) -> bool:
    """YAML's escapes can also spell NUL and lone surrogates, which no path or name holds."""
    plain = isinstance(node, yaml.ScalarNode) and not _is_null(node)
    return plain and not re.search(r"[\0\ud800-\udfff]", node.value)


def _suggest(word: str, names: Collection[str]) -> str:
    nearest = difflib.get_close_matches(word.lower().replace("-", "_"), list(names), 1, 0.5)
    return f"did you mean {nearest[0]}?" if nearest else f"the choices are {', '.join(names)}"


def _child(key: str, name: str) -> str:
    return f"{key}.{name}" if key else name


class _Reader:
    """Complaints never quote a value, since it may be a secret under the wrong key."""

    def __init__(self, path: Path, skip_unknown: bool) -> None:
        self.path = path
        self.skip_unknown = skip_unknown

    def where(self, node: yaml.Node) -> str:
        return f"{self.path}, line {node.start_mark.line + 1}"

    def bad(self, node: yaml.Node, key: str, problem: str) -> BadSetting:
        return BadSetting(f"{self.where(node)}: {key or 'the file'} {problem}")

    def value(self, node: yaml.Node, kind: inspect.Type, key: str) -> Any:
        match kind:
            case inspect.Metadata(extra={"unit": unit}) if not _is_null(node):
                return self.quantity(node, kind.type, key, unit)
            case inspect.Metadata():
                return self.value(node, kind.type, key)
            case inspect.UnionType():
                return self.union(node, kind, key)
            case inspect.StructType():
                return self.struct(node, [kind], key)
            case inspect.DictType():
                return {
                    name: self.value(child, kind.value_type, _child(key, name))
                    for name, _, child in self.entries(node, key)
                }
            case inspect.CollectionType():
                nodes = node.value if isinstance(node, yaml.SequenceNode) else [node]
                items = [self.value(child, kind.item_type, key) for child in nodes]
                return items if isinstance(kind, inspect.ListType) else tuple(items)
            case inspect.LiteralType():
                return self.choice(node, [str(value) for value in kind.values], key)
            case inspect.BoolType():
                text = self.text(node, key, "true or false").lower()
                if text not in _BOOLEANS:
                    raise self.bad(node, key, "must be true or false")
                return _BOOLEANS[text]
            case inspect.IntType() | inspect.FloatType():
                whole = isinstance(kind, inspect.IntType)
                expected = "a whole number" if whole else "a number"
                text = self.text(node, key, expected)
                try:
                    number = msgspec.convert(text, int if whole else float, strict=False)
                except msgspec.ValidationError:
                    raise self.bad(node, key, f"must be {expected}") from None
                return self.bounded(node, kind, key, number)
            case inspect.CustomType() if kind.cls is Path:
                path = self.located(self.text(node, key, "a path"))
                try:
                    os.fsencode(path)
                except UnicodeEncodeError:
                    raise self.bad(node, key, "has letters that this locale lacks; use a UTF-8 one") from None
                return path
            case inspect.CustomType():
                try:
                    return kind.cls(self.text(node, key, "text"))
                except ValueError as error:
                    raise self.bad(node, key, str(error)) from None
            case _:
                return self.text(node, key, "text")

    def union(self, node: yaml.Node, kind: inspect.UnionType, key: str) -> Any:
        if _is_null(node) and kind.includes_none:
            return None
        choices = [choice for choice in kind.types if not isinstance(choice, inspect.NoneType)]
        structs = [choice for choice in choices if isinstance(choice, inspect.StructType)]
        return self.struct(node, structs, key) if structs else self.value(node, choices[0], key)

    def struct(self, node: yaml.Node, choices: list[inspect.StructType], key: str) -> Any:
        entries = {name: (name_node, child) for name, name_node, child in self.entries(node, key)}
        kind = choices[0]
        if tag := kind.tag_field:
            kinds = {str(choice.tag): choice for choice in choices}
            if tag in entries:
                kind = kinds[self.choice(entries.pop(tag)[1], kinds, _child(key, tag))]
            elif entries:
                raise self.bad(node, _child(key, tag), f"is missing; the choices are {', '.join(kinds)}")
        fields = {field.encode_name: field for field in kind.fields}
        values = {}
        for name, (name_node, child) in entries.items():
            if name in fields:
                # A key left empty, as when its lines are commented out, keeps the default.
                if not (_is_null(child) and child.value == ""):
                    values[fields[name].name] = self.value(child, fields[name].type, _child(key, name))
            elif not self.skip_unknown:
                hint = _suggest(name, [*fields, tag] if tag else fields)
                raise self.bad(name_node, _child(key, name), f"is not a setting; {hint}")
        for name, field in fields.items():
            if field.required and field.name not in values:
                raise self.bad(node, _child(key, name), "is missing")
        try:
            return kind.cls(**values)
        except (ValueError, Invalid) as error:
            place = f"{self.where(node)}: {key}" if key else self.path
            raise BadSetting(f"{place}: {error}") from None

    def entries(self, node: yaml.Node, key: str) -> Iterator[tuple[str, yaml.Node, yaml.Node]]:
        if _is_null(node):
            return
        if not isinstance(node, yaml.MappingNode):
            raise self.bad(node, key, "must hold settings written as `name: value`")
        seen = set()
        for name_node, child in node.value:
            if not isinstance(name_node, yaml.ScalarNode):
                raise self.bad(name_node, key, "has a key that is not a plain name")
            if name_node.value in seen:
                raise self.bad(name_node, _child(key, name_node.value), "is set twice")
            seen.add(name_node.value)
            yield name_node.value, name_node, child

    def quantity(self, node: yaml.Node, kind: inspect.Type, key: str, unit: str) -> float:
        parse, expected = (parse_size, "a size") if unit == "bytes" else (parse_duration, "a duration")
        text = self.text(node, key, expected)
        if unit == "time with a unit" and re.fullmatch(r"[0-9.\s]+", text):
            raise self.bad(node, key, "needs a unit, as in 365d")
        try:
            return self.bounded(node, kind, key, parse(text))
        except ValueError as error:
            raise self.bad(node, key, str(error)) from None

    def bounded(self, node: yaml.Node, kind: inspect.Type, key: str, number: float) -> float:
        if isinstance(kind, inspect.IntType | inspect.FloatType):
            if kind.gt is not None and not number > kind.gt:
                raise self.bad(node, key, f"must be more than {kind.gt}")
            if kind.ge is not None and not number >= kind.ge:
                raise self.bad(node, key, f"must be at least {kind.ge}")
            if kind.le is not None and not number <= kind.le:
                raise self.bad(node, key, f"must be at most {kind.le}")
        return number

    def choice(self, node: yaml.Node, choices: Collection[str], key: str) -> str:
        text = self.text(node, key, f"one of {', '.join(choices)}").lower()
        if text not in choices:
            raise self.bad(node, key, f"has an unknown value; {_suggest(text, choices)}")
        return text

    def text(self, node: yaml.Node, key: str, expected: str) -> str:
        if _is_text(node):
            return str(node.value)
        if isinstance(node, yaml.MappingNode) and len(node.value) == 1:
            source, name = node.value[0]
            if source.value in ("env", "file") and _is_text(name):
                return self.secret(node, key, source.value, name.value)
        raise self.bad(node, key, f"must be {expected}, {{env: NAME}} or {{file: PATH}}")

    def secret(self, node: yaml.Node, key: str, source: str, name: str) -> str:
        if source == "env":
            if not os.environ.get(name):
                raise MissingSecret(f"{self.where(node)}: {key} needs the environment variable {name}")
            return os.environ[name]
        try:
            return read_text(self.located(name)).strip()
        except BadSetting as error:
            raise MissingSecret(f"{self.where(node)}: {key}: {error}") from None

    def located(self, text: str) -> Path:
        """Paths start from the file, so that a service and a shell agree on them."""
        return self.path.absolute().parent / os.path.expanduser(text)
