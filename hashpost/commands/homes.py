"""`hashpost home`."""

import click
import msgspec

from hashpost import console
from hashpost.control.operation import Call, operation


class Homes(msgspec.Struct):
    home: str | None
    earlier: list[str]


@operation
async def homes(
    call: Call, name: str, password: str, wanted: str | None = None, unwanted: str | None = None
) -> Homes:
    offices = call.node.delivery.courier(await call.open(name, password)).offices
    if wanted is not None:
        await offices.remember(wanted)
    if unwanted is not None:
        await offices.forget(unwanted)
    return Homes(offices.home, offices.earlier)


@click.group()
def home() -> None:
    """The post offices that have been an account's home. Mail is collected from all of them."""


@home.command("list")
@click.argument("account")
@console.options(password=True)
def list_(account: str) -> None:
    """Show this device's home, and the account's other homes."""
    found = homes.run(account, console.password(account))
    rows = [("Home", found.home or "none"), ("Earlier", ", ".join(found.earlier) or "none")]
    console.report(found, console.table(rows))


@home.command()
@click.argument("account")
@click.argument("domain")
@console.options(password=True)
def add(account: str, domain: str) -> None:
    """Collect from an earlier home that the list lacks."""
    found = homes.run(account, console.password(account), wanted=domain)
    console.report(found, f"Mail is now collected from {domain} too.")


@home.command()
@click.argument("account")
@click.argument("domain")
@console.options(password=True)
def forget(account: str, domain: str) -> None:
    """Stop collecting from an earlier home, on every device.

    What waits there is taken first, if it answers. Later mail is lost, unless that office passes it on.
    """
    found = homes.run(account, console.password(account), unwanted=domain)
    console.report(found, f"Mail is no longer collected from {domain}.")
