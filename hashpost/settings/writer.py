"""Adding one setting to the user's file, whose comments and layout stay as they are."""

from pathlib import Path

import yaml

from hashpost.settings.reader import BadSetting, read_text
from storage.files import make_directory


def _keys(text: str) -> list[str] | None:
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.YAMLError:
        return None
    return [key.value for key, _ in root.value] if isinstance(root, yaml.MappingNode) else []


def add_setting(path: Path, key: str, value: str) -> bool:
    """False if the file has that key already."""
    text = read_text(path) if path.exists() else ""
    if key in (keys := _keys(text) or []):
        return False
    ending = "\r\n" if "\r\n" in text else "\n"
    line = f"{ending if text and not text.endswith(ending) else ''}{key}: {value}{ending}"
    try:
        if _keys(text + line) != [*keys, key] or (path.exists() and b"\0" in path.read_bytes()):
            raise BadSetting(f"{path} is written in a way that no line can be added to")
        if not path.parent.is_dir():
            make_directory(path.parent)
        with path.open("ab") as file:
            file.write(line.encode())
    except OSError as error:
        raise BadSetting(f"cannot write {path}: {error.strerror}") from None
    return True
