"""`hashpost setup`: the first-run questions, which `serve` also asks."""

import sys

import click

from hashpost import console
from hashpost.clients import thunderbird
from hashpost.commands.account import create_account, log_in
from hashpost.commands.clients import profile_of
from hashpost.control.operation import Call, operation
from hashpost.settings import default_file
from hashpost.settings.writer import add_setting
from storage.errors import HashpostError, Invalid
from storage.names import checked


@operation
async def is_first_run(call: Call) -> bool:
    return not call.node.accounts.known()


@operation
async def confirm_replies(call: Call) -> None:
    """The daemon that started this set-up has read its settings already."""
    call.node.delivery.settings.confirm_clear = "replies"


@click.command()
def setup() -> None:
    """Get an account and a client's settings, step by step."""
    if not sys.stdin.isatty():
        raise Invalid(
            "setup needs a terminal; in a script use: hashpost account create NAME --password-stdin"
        )
    click.echo("\nWelcome to Hashpost. Choose an account name and a password.")
    click.echo(
        "If the store has your account already, give its name and password. An empty name skips this.\n"
    )
    first_run = is_first_run.run()
    while name := click.prompt("Account name", default="", show_default=False).strip():
        try:
            _enter(checked(name), console.secret("Password", confirm=True))
        except HashpostError as error:
            console.note(f"That did not work: {error}")
            continue
        if first_run:
            _guard_replies()
        click.echo(f"\n{thunderbird(profile_of.run(name))}\n")
        click.echo(f"For mutt or mbsync: {console.program()} client-config mutt|mbsync {name}\n")
        return


def _guard_replies() -> None:
    """The default cannot change, since it would break scripts. A new user has none."""
    path = console.config_file() or default_file()
    try:
        if add_setting(path, "confirm_clear", "replies"):
            confirm_replies.run()
            click.echo(f"\nA reply to sealed mail goes in clear only if you send it twice: see {path}")
    except HashpostError as error:
        console.note(f"To be asked before a reply goes in clear, set `confirm_clear: replies`; {error}")


def _enter(name: str, password: str) -> None:
    try:
        created = create_account.run(name, password)
    except HashpostError as refusal:
        try:
            found = log_in.run(name, password)
        except HashpostError:
            raise refusal from None
        click.echo(f"\nFound the account in the store.\nAddress:       {found.address}")
    else:
        click.echo(f"\nAddress:       {created.address}\n{created.advice()}")
