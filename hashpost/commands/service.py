"""`hashpost service`."""

import os
import shlex
import sys
from pathlib import Path

import click

from hashpost import console
from hashpost.daemon.service import LABEL, launchd_agent, systemd_unit
from storage.errors import Invalid


@click.group()
def service() -> None:
    """Have the system start the daemon at login."""


@service.command()
@click.option(
    "--kind",
    type=click.Choice(["systemd", "launchd"]),
    default="launchd" if sys.platform == "darwin" else "systemd",
    show_default=True,
    help="The service manager.",
)
@click.option("--print", "only_print", is_flag=True, help="Print the definition, and write nothing.")
@click.option("--force", is_flag=True, help="Replace a definition that differs.")
@console.options()
def install(kind: str, only_print: bool, force: bool) -> None:
    """Write a systemd user unit or a launchd agent."""
    console.data_dir()  # Settings that do not load would give a service that cannot start.
    command = [*console.invocation(), "serve"]
    # A service does not get the shell's variables, and must find the same files as the shell's commands.
    environment = {name: os.environ[name] for name in ("XDG_CONFIG_HOME", "XDG_DATA_HOME") if os.getenv(name)}
    if kind == "systemd":
        path = Path(
            environment.get("XDG_CONFIG_HOME", Path.home() / ".config"), f"systemd/user/{LABEL}.service"
        )
        text = systemd_unit(command, environment)
        start = f"systemctl --user daemon-reload && systemctl --user enable --now {LABEL}"
    else:
        path = Path.home() / f"Library/LaunchAgents/{LABEL}.plist"
        text = launchd_agent(command, environment, Path.home() / f"Library/Logs/{LABEL}.log")
        start = f"launchctl bootstrap gui/{os.getuid()} {shlex.quote(str(path))}"
    if only_print:
        console.report({"kind": kind, "text": text}, text.rstrip())
        return
    if not force and path.exists() and path.read_bytes() != os.fsencode(text):
        raise Invalid(f"{path} exists and differs; use --force to replace it")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(os.fsencode(text))
    console.report({"kind": kind, "path": path, "start": start}, f"Wrote {path}\nTo start it:\n  {start}")
