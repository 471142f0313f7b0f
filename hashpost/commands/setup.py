"""`hashpost setup`: the first-run questions, which `serve` also asks."""

import sys

import click

from hashpost import console
from hashpost.clients import thunderbird
from hashpost.commands.account import create_account, log_in
from hashpost.commands.clients import profile_of
from storage.errors import HashpostError, Invalid
from storage.names import checked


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
    while name := click.prompt("Account name", default="", show_default=False).strip():
        try:
            _enter(checked(name), console.secret("Password", confirm=True))
        except HashpostError as error:
            console.note(f"That did not work: {error}")
            continue
        click.echo(f"\n{thunderbird(profile_of.run(name))}\n")
        click.echo(f"For mutt or mbsync: {console.program()} client-config mutt|mbsync {name}\n")
        return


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
