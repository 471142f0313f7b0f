"""`hashpost setup`: the first-run questions, which `serve` also asks."""

import socket
import sys

import click

from hashpost import console
from hashpost.commands import configuring, offers
from hashpost.commands.account import create_account, log_in
from hashpost.commands.configuring import ask, choose
from hashpost.commands.joining import BeforeJoining, join_with, this_device
from hashpost.settings import devicecode, writer
from storage.errors import HashpostError, Invalid
from storage.names import checked

_CARDDAV_PORTS = range(1843, 1863)


@click.command()
def setup() -> None:
    """Get from nothing to a working mail client, step by step.

    It writes the settings file itself, and can be run again at any time.
    """
    if not sys.stdin.isatty():
        raise Invalid(
            "setup needs a terminal; in a script use: hashpost account create NAME --password-stdin"
        )
    configuring.settings_file()
    device = this_device.run()
    click.echo("\nWelcome to Hashpost.")
    if (account := _account(device)) is None:
        click.echo(f"To go on later: {console.program()} setup")
        return
    _write_defaults(first_run=not device.accounts)
    offers.make(account)


def _account(device: BeforeJoining) -> str | None:
    ways = {
        "new": "Make a new account.",
        "another": "Join an account that you have on another device.",
        **({"here": f"Go on with {', '.join(device.accounts)}."} if device.accounts else {}),
        "later": "Do nothing now.",
    }
    while (way := choose("Is this a new account, or another device of one that you have?", ways)) != "later":
        try:
            found = _create() if way == "new" else _join(device) if way == "another" else _log_in(device)
        except HashpostError as error:
            console.note(f"That did not work: {error}")
            continue
        if found:
            console.know_password(*found)
            return found[0]
    return None


def _create() -> tuple[str, str] | None:
    if not (name := ask("Account name")):
        return None
    name, password = checked(name), console.secret("Password", confirm=True)
    created = create_account.run(name, password)
    click.echo(f"\nAddress:       {created.address}\n{created.advice()}")
    return created.name, password


def _log_in(device: BeforeJoining) -> tuple[str, str] | None:
    if not (name := ask("Account name", next(iter(device.accounts), ""))):
        return None
    password = console.password(name)
    found = log_in.run(name, password)
    click.echo(f"\nAddress:       {found.address}")
    return found.name, password


def _join(device: BeforeJoining) -> tuple[str, str] | None:
    import readline  # noqa: F401  # Without it a terminal cuts a pasted line short, at 1,024 bytes on macOS.

    click.echo("On the device that has the account, run `hashpost device invite ACCOUNT`.")
    shares_a_store = "store" in device.shared
    if not (code := ask("Its code" + (" (none, if it uses this device's store)" if shares_a_store else ""))):
        return _log_in(device) if shares_a_store else None
    devicecode.unpacked(code)
    password = console.secret("Password")
    joined = join_with(code, password)
    click.echo(f"\nThis device has joined {joined.name}.\nAddress:       {joined.address}")
    return joined.name, password


def _write_defaults(first_run: bool) -> None:
    """What cannot be a default, since that would change what an existing installation does."""
    path = configuring.settings_file()
    wanted: dict[str, object] = {"confirm_clear": "replies"} if first_run else {}
    if port := next(filter(_is_free, _CARDDAV_PORTS), None):
        wanted["carddav"] = {"listen": f"127.0.0.1:{port}"}
    if missing := {name: value for name, value in wanted.items() if name not in writer.written(path)}:
        try:
            configuring.change(missing)
        except HashpostError as error:
            console.note(f"Could not set {' and '.join(missing)}: {error}")
            return
        click.echo(f"\nThe settings are in {path}.")
        if "confirm_clear" in missing:
            click.echo("A reply to sealed mail goes in clear only if you send it twice.")


def _is_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True
