"""Changing settings in the user's file. Other lines, and their comments, stay as they are."""

import os
from collections.abc import Mapping
from pathlib import Path

import yaml

from hashpost.settings.reader import BadSetting, read_text
from storage import files


def written(path: Path) -> set[str]:
    """The top-level keys to which the file gives a value."""
    entries = _entries(read_text(path)) if path.exists() else {}
    return {name for name, (_, value) in entries.items() if _has_value(value)}


def section(path: Path, name: str) -> dict[str, object]:
    """A top-level setting as the file has it, to be changed and written back. Secrets stay references."""
    entries = _entries(read_text(path)) if path.exists() else {}
    found = _as_written(entries[name][1]) if name in entries else None
    return found if isinstance(found, dict) else {}


def _as_written(node: yaml.Node) -> object:
    if isinstance(node, yaml.MappingNode):
        given = ((key, value) for key, value in node.value if not value.tag.endswith(":null"))
        return {key.value: _as_written(value) for key, value in given}
    return [_as_written(each) for each in node.value] if isinstance(node, yaml.SequenceNode) else node.value


def _has_value(node: yaml.Node) -> bool:
    if isinstance(node, yaml.MappingNode):
        return any(_has_value(value) for _, value in node.value)
    return bool(node.value)


def write(path: Path, settings: Mapping[str, object]) -> None:
    """Replace these top-level settings in a file that loads. It is then readable by its owner alone."""
    before = read_text(path) if path.exists() else ""
    ending = "\r\n" if "\r\n" in before else "\n"
    text = before = before.replace("\r\n", "\n").replace("\r", "\n")
    wanted = (_plain(before) or {}) | _plain(_dumped(settings))
    try:
        for name, value in settings.items():
            text = _with(text, name, value)
        fits = _plain(text) == wanted
    except yaml.YAMLError:
        fits = False
    if not fits:  # The file is in braces, say. Its values are kept, and its layout is not.
        nodes = _entries(before) | _entries(_dumped(settings))
        root = yaml.MappingNode("tag:yaml.org,2002:map", list(nodes.values()))
        text = yaml.serialize(root, allow_unicode=True)
    save(path, text.replace("\n", ending).encode())


def save(path: Path, data: bytes) -> None:
    """Through a symbolic link, as those who keep their settings in a repository have."""
    try:
        files.replace(Path(os.path.realpath(path)), data)
    except OSError as error:
        raise BadSetting(f"cannot write {path}: {error.strerror}") from None


def _plain(text: str) -> dict[str, object]:
    loaded: dict[str, object] = yaml.load(text, yaml.BaseLoader)  # Every scalar stays text.
    return loaded


def _dumped(settings: Mapping[str, object]) -> str:
    return yaml.safe_dump(dict(settings), sort_keys=False, allow_unicode=True, width=1 << 20)


def _entries(text: str) -> dict[str, tuple[yaml.Node, yaml.Node]]:
    root = yaml.compose(text, yaml.SafeLoader)
    return (
        {key.value: (key, value) for key, value in root.value} if isinstance(root, yaml.MappingNode) else {}
    )


def _last_line(node: yaml.Node) -> int:
    """A block's own end lies past the comments that follow it."""
    if isinstance(node, yaml.MappingNode) and not node.flow_style:
        return _last_line(node.value[-1][1])
    return int(node.end_mark.line) - (node.end_mark.column == 0)


def _with(text: str, name: str, value: object) -> str:
    lines, new = text.removesuffix("\n").split("\n") if text else [], _dumped({name: value}).splitlines()
    if entry := _entries(text).get(name):
        lines[entry[0].start_mark.line : _last_line(entry[1]) + 1] = new
    else:
        lines += new
    return "\n".join(lines) + "\n"
