"""`hashpost relay`."""

import click
import msgspec

from hashpost import console
from hashpost.control.operation import Call, operation


class LoggedIn(msgspec.Struct):
    sender: str
    username: str
    checked: bool


class LoggedOut(msgspec.Struct):
    forgotten: int


@operation
async def log_in(
    call: Call, name: str, password: str, secret: str, username: str | None, sender: str | None, check: bool
) -> LoggedIn:
    courier = call.node.delivery.courier(await call.open(name, password))
    kept = await courier.relay.log_in(secret, username, sender, check)
    return LoggedIn(kept.sender, kept.username, check)


@operation
async def log_out(call: Call, name: str, password: str) -> LoggedOut:
    return LoggedOut(await call.node.delivery.courier(await call.open(name, password)).relay.log_out())


@click.group()
def relay() -> None:
    """Send ordinary mail through a smarthost."""


@relay.command()
@click.argument("account")
@click.option("--username", metavar="NAME", help="In place of relay.username.")
@click.option("--sender", metavar="ADDRESS", help="In place of relay.sender.")
@click.option("--no-check", is_flag=True, help="Do not try the password first.")
@console.options(password=True)
def login(account: str, username: str | None, sender: str | None, no_check: bool) -> None:
    """Keep the relay's password, encrypted, in the account.

    Asks for the account's password, then the relay's.
    """
    password, secret = console.password(account), console.secret("Relay password")
    result = log_in.run(account, password, secret, username, sender, not no_check)
    console.report(result, f"Ordinary mail from {account} now leaves as {result.sender}, in clear.")


@relay.command()
@click.argument("account")
@console.options(password=True)
def logout(account: str) -> None:
    """Forget the relay's password."""
    result = log_out.run(account, console.password(account))
    console.report(result, "The password is forgotten." if result.forgotten else "No password was kept.")
