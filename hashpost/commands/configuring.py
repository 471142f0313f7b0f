"""For commands that write the settings file: a change goes into force at once, or is taken back."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from hashpost import console
from hashpost.commands.reload import reload_settings
from hashpost.settings import default_file, load, writer
from hashpost.settings.reader import BadSetting, MissingSecret
from storage.errors import HashpostError


def settings_file() -> Path:
    """One that was named and does not exist yet is made."""
    named = console.config_file()
    if named and not named.exists():
        writer.save(named, b"")
    return named or default_file()


@contextmanager
def trying(settings: Mapping[str, Any]) -> Iterator[None]:
    """The file is put back if the block fails. Bytes among the values are a certificate file's."""
    path = settings_file()
    console.data_dir()  # Only a file that loads is changed.
    before = path.read_bytes() if path.exists() else None
    made: list[Path] = []
    try:
        writer.write(path, with_files(settings, path.parent, made))
        with suppress(MissingSecret):
            load(path)
        _take_up(path)
        yield
    except BaseException:
        if before is None:
            path.unlink(missing_ok=True)
        elif path.read_bytes() != before:
            writer.save(path, before)
        for file in made:
            file.unlink()
        with suppress(HashpostError):
            _take_up(path)
        raise


def change(settings: Mapping[str, Any]) -> None:
    with trying(settings):
        pass


def _take_up(path: Path) -> None:
    console.forget_settings()
    done = reload_settings.run(lock_accounts=True)
    if done and done.file.resolve() != path.resolve():
        raise BadSetting(f"the running daemon reads {done.file}; give that file to --config")


def with_files(value: Any, folder: Path, made: list[Path]) -> Any:
    """`value` with a file in `folder`, by name, for any bytes in it. New files are added to `made`."""
    if isinstance(value, Mapping):
        return {name: with_files(one, folder, made) for name, one in value.items()}
    if not isinstance(value, bytes):
        return value
    file = folder / f"authority-{hashlib.sha256(value).hexdigest()[:8]}.pem"
    if not file.exists():
        writer.save(file, value)
        made.append(file)
    return file.name


def ask(question: str, default: str = "") -> str:
    answer: str = click.prompt(question, default=default, show_default=bool(default))
    return answer.strip()


def choose(question: str, choices: Mapping[str, str], default: str | None = None) -> str:
    """Any start of a choice will do that no other has."""
    click.echo(f"\n{question}\n{console.table((f'  {name}', text) for name, text in choices.items())}")
    while True:
        answer = ask(f"Choose ({', '.join(choices)})", default or "").lower()
        if len(found := [name for name in choices if name.startswith(answer)]) == 1:
            return found[0]
