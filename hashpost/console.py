"""What commands share: the settings in force, the two common flags, secrets in and reports out."""

from __future__ import annotations

import getpass
import os
import shlex
import shutil
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import click
import msgspec

from hashpost.settings import Settings, load, load_data_dir
from hashpost.settings.reader import MissingSecret
from storage.errors import HashpostError, Invalid, NewerFormat

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

F = TypeVar("F", bound=Callable[..., Any])
MAX_SECRET = 4096

# Names and error texts can come from other people, and must not drive the terminal.
_CONTROLS = {code: "\ufffd" for code in [*range(32), *range(127, 160)] if chr(code) not in "\t\n"}


def _state() -> dict[str, Any]:
    return click.get_current_context().meta


def remember(context: click.Context, parameter: click.Parameter, value: object) -> None:
    """An option's callback, which keeps its value for the functions of this module."""
    context.meta[f"hashpost.{parameter.name}"] = value


def options(*, password: bool = False) -> Callable[[F], F]:
    """Add `--json` and `--password-stdin`. Scripts may pass the latter where no password is needed."""
    as_json = click.option(
        "--json", is_flag=True, expose_value=False, callback=remember, help="Print one JSON value."
    )
    from_stdin = click.option(
        "--password-stdin",
        is_flag=True,
        expose_value=False,
        callback=remember,
        hidden=not password,
        help="Read secrets from standard input, one a line, instead of prompting.",
    )
    return lambda command: from_stdin(as_json(command))


def config_file() -> Path | None:
    """The file named by `--config` or the environment."""
    path: Path | None = _state().get("hashpost.config")
    return path


def invocation() -> list[str]:
    """The words that start this installation with these settings, from any directory."""
    config = config_file()
    return [sys.executable, "-P", "-m", "hashpost", *(["--config", str(config.absolute())] if config else [])]


def program() -> str:
    """What the user types to start this installation with these settings."""
    script = Path(sys.executable).with_name("hashpost")
    name = str(script) if script.exists() and not shutil.which("hashpost") else "hashpost"
    config = config_file()
    return shlex.join([name, *(["--config", str(config)] if config else [])])


def settings() -> Settings:
    if "hashpost.settings" not in _state():
        _state()["hashpost.settings"] = load(config_file())
    loaded: Settings = _state()["hashpost.settings"]
    return loaded


def forget_settings() -> None:
    """For a command that has changed the file."""
    _state().pop("hashpost.settings", None)


def data_dir() -> Path:
    """Works without the secrets in the settings, which only the daemon's environment may have."""
    try:
        return settings().data_dir
    except MissingSecret:
        return load_data_dir(config_file())


def wants_json() -> bool:
    return bool(_state().get("hashpost.json"))


def secrets_on_stdin() -> bool:
    return bool(_state().get("hashpost.password_stdin"))


def know_password(account: str, password: str) -> None:
    """For a command that runs others, so that the user types it once."""
    _state()[f"hashpost.password of {account}"] = password


def password(account: str) -> str:
    return _state().get(f"hashpost.password of {account}") or secret(f"Password for {account}")


def secret(label: str, *, confirm: bool = False) -> str:
    """Prompt for a secret, or take the next line of standard input."""
    data_dir()  # A bad setting is reported before the user has typed anything.
    what = label[0].lower() + label[1:]
    if secrets_on_stdin():
        return _line_of_stdin(what)
    if not sys.stdin.isatty():
        raise Invalid(f"no terminal to ask for the {what}; use --password-stdin")
    while True:
        typed = getpass.getpass(f"{label}: ")
        if typed and (not confirm or typed == getpass.getpass("Once more: ")):
            return typed
        note("The two differ; try again." if typed else "It cannot be empty.")


def _line_of_stdin(what: str) -> str:
    line = sys.stdin.buffer.readline(MAX_SECRET + 3).removesuffix(b"\n").removesuffix(b"\r")
    if len(line) > MAX_SECRET:
        raise Invalid(f"the {what} is longer than {MAX_SECRET} bytes")
    try:
        text = line.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise Invalid(f"the {what} on standard input is not UTF-8") from None
    if not text:
        raise Invalid(f"standard input has no line with the {what}")
    return text


def report(value: object, text: str) -> None:
    """Print `value` for `--json`, and otherwise `text`."""
    if wants_json():
        click.echo(msgspec.json.format(msgspec.json.encode(value, enc_hook=str)))
    elif text:
        click.echo(text.translate(_CONTROLS))


def note(text: str) -> None:
    click.echo(text.translate(_CONTROLS), err=True)


def table(rows: Iterable[Sequence[str]]) -> str:
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def explain(error: Exception) -> str:
    """An error as one line."""
    if isinstance(error, HashpostError):
        text = str(error)
    elif isinstance(error, msgspec.ValidationError):  # Whatever is decoded has passed its seal.
        text = str(NewerFormat("a record that another device made"))
    elif isinstance(error, OSError) and error.strerror:
        named = isinstance(error.filename, str | bytes | Path)
        text = f"{os.fsdecode(error.filename)}: {error.strerror}" if named else error.strerror
    else:
        from hashpost.logs import origin

        text = f"internal error, please report it: {origin(error)}"
    return " ".join(text.splitlines())


class Activity:
    """Progress bars and notes, on standard error. Bars are drawn only on a terminal."""

    def __init__(self) -> None:
        self._display: Progress | None = None
        self._bars: dict[str, TaskID] = {}

    def progress(self, label: str, done: int, total: int | None) -> None:
        if not sys.stderr.isatty():
            return
        display = self._display = self._display or _start_display()
        if label not in self._bars:
            self._bars[label] = display.add_task(label.translate(_CONTROLS), total=total)
        display.update(self._bars[label], completed=done, total=total)

    def note(self, text: str) -> None:
        if self._display:
            self._display.console.out(text.translate(_CONTROLS), highlight=False)
        else:
            note(text)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._display:
            self._display.stop()


def _start_display() -> Progress:
    from rich import progress
    from rich.console import Console

    display = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True),
        redirect_stdout=False,
    )
    display.start()
    return display
