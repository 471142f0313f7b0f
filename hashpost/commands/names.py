"""`hashpost name …`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click
import msgspec

from delivery.names import spelling
from hashpost import console
from hashpost.control.operation import Call, operation
from hashpost.settings.listen import Listen
from storage.keys import fingerprint

if TYPE_CHECKING:
    from delivery.book import AddressBook
    from delivery.names.held import Held
    from delivery.names.registry import Standing

Dns = tuple[str, int] | None  # A DNS server, or the system's.

_OUTCOMES = {
    "valid": "valid",
    "name only": "names the organisation, but not its key",
    "other key": "FAILED: the TXT record names another key",
    "missing": "FAILED: no TXT record holds the organisation's hash",
    "unreachable": "not checked: DNS did not answer",
    "unknown method": "not checked: this Hashpost does not know the method",
}

dns_server = click.option(
    "--dns-server",
    metavar="IP[:PORT]",
    help="The DNS server that checks validations, in place of the system's.",
)
dns_domains = click.option(
    "--dns",
    metavar="DOMAIN",
    multiple=True,
    help="A domain whose TXT record vouches for it. May be repeated.",
)


class Organisation(msgspec.Struct):
    name: str
    address: str
    hash: str
    key: str
    route: str
    serial: int
    txt_record: str
    validations: dict[str, str]


class Person(msgspec.Struct):
    address: str
    key: str
    route: str
    serial: int
    organisation: Organisation | None


class OwnName(msgspec.Struct):
    address: str
    route: str
    key_server: str
    problem: str | None = None
    full_address: str | None = None  # With the key server in it.


class Removed(msgspec.Struct):
    address: str
    removed: bool = True


async def open_book(call: Call, account: str, password: str) -> AddressBook:
    return call.node.delivery.book(await call.open(account, password))


def server_of(text: str | None) -> Dns:
    if text is None:
        return None
    try:
        address = Listen(text if text.count(":") == 1 or "]:" in text else f"[{text}]:53")
    except ValueError:
        raise click.BadParameter(
            "must be an IP address, such as 127.0.0.1:53.", param_hint="--dns-server"
        ) from None
    return str(address.ip), address.port


async def describe_organisation(call: Call, standing: Standing, dns: Dns) -> Organisation:
    from delivery.names import validation  # Loads Twisted, which a mere client does without.

    name, holding = standing.name.parent, standing.organisation or standing.holding
    assert holding
    outcomes: dict[str, str] = {
        claim: await validation.check(call.node.reactor, claim, name, holding.key, dns)
        for claim in holding.record.validations
    }
    return Organisation(
        name=str(name),
        address=f"{name}.{spelling.SUFFIX}",
        hash=name.hash.hex(),
        key=fingerprint(holding.key),
        route=holding.route,
        serial=holding.serial,
        txt_record=validation.txt_record(name, holding.key),
        validations=outcomes,
    )


def organisation_rows(shown: Organisation) -> list[tuple[str, str]]:
    checks = [
        ("Validation", f"{claim}: {_OUTCOMES[outcome]}") for claim, outcome in shown.validations.items()
    ]
    return [
        ("Organisation", shown.name),
        ("Its key", shown.key),
        ("Its post office", shown.route),
        *(checks or [("Validation", "none")]),
    ]


async def _describe(call: Call, standing: Standing, dns: Dns) -> Person:
    assert standing.holding
    organisation = await describe_organisation(call, standing, dns) if standing.organisation else None
    return Person(
        str(standing.name), fingerprint(standing.holding.key), standing.route, standing.serial, organisation
    )


def _report(shown: Person) -> None:
    rows = [("Address", shown.address), ("Key", shown.key), ("Post office", shown.route)]
    if shown.organisation:
        rows += organisation_rows(shown.organisation)
    console.report(shown, console.table(rows))


def _own(name: spelling.Name, held: Held) -> OwnName:
    return OwnName(str(name), held.route, held.server, held.lost, spelling.at_server(name, held.server))


@operation
async def register_name(call: Call, account: str, password: str, text: str, token: str | None) -> OwnName:
    wanted = spelling.person(text)
    held = await (await open_book(call, account, password)).names.register(wanted, token, call.progress)
    return _own(wanted, held)


@operation
async def list_names(call: Call, account: str, password: str) -> list[OwnName]:
    book = await open_book(call, account, password)
    await book.catch_up()
    return [_own(spelling.person(text), held) for text, held in sorted(book.names.held().items())]


@operation
async def show_name(call: Call, account: str, password: str, text: str, dns: Dns) -> Person:
    book = await open_book(call, account, password)
    return await _describe(call, await book.pins.current(spelling.anywhere(text)), dns)


@operation
async def trust_name(call: Call, account: str, password: str, text: str, key: str | None, dns: Dns) -> Person:
    book = await open_book(call, account, password)
    return await _describe(call, await book.trust(spelling.anywhere(text), key), dns)


@operation
async def delete_name(call: Call, account: str, password: str, text: str) -> Removed:
    unwanted = spelling.person(text)
    await (await open_book(call, account, password)).names.delete(unwanted)
    return Removed(str(unwanted))


@click.group()
def name() -> None:
    """Register and look up names such as john@hashpost.alt.

    NAME is john, john@acme for a member of an organisation, or the whole address.
    """


@name.command()
@click.argument("account")
@click.argument("text", metavar="NAME")
@click.option("--token", help="The organisation's invitation, for a member.")
@console.options(password=True)
def register(account: str, text: str, token: str | None) -> None:
    """Register a name. Run it again to point the name at a new `home`."""
    own = register_name.run(account, console.password(account), text, token)
    text = f"You are {own.address}. Your mail client may use it in From:."
    if own.full_address:
        text += f"\nPeople who use another key server write to {own.full_address}."
    console.report(own, text)


@name.command("list")
@click.argument("account")
@console.options(password=True)
def list_(account: str) -> None:
    """List an account's names, and check that they are still its own."""
    names = list_names.run(account, console.password(account))
    rows = [(own.address, own.route, own.problem or own.full_address or "") for own in names]
    console.report(names, console.table(rows) if rows else "No names.")


@name.command()
@click.argument("account")
@click.argument("text", metavar="NAME")
@dns_server
@console.options(password=True)
def show(account: str, text: str, dns_server: str | None) -> None:
    """Look a name up, and pin its key if it is new."""
    _report(show_name.run(account, console.password(account), text, server_of(dns_server)))


@name.command()
@click.argument("account")
@click.argument("text", metavar="NAME")
@click.argument("key", required=False)
@dns_server
@console.options(password=True)
def trust(account: str, text: str, key: str | None, dns_server: str | None) -> None:
    """Accept a name's changed key; with KEY, only if it is that one."""
    _report(trust_name.run(account, console.password(account), text, key, server_of(dns_server)))


@name.command()
@click.argument("account")
@click.argument("text", metavar="NAME")
@console.options(password=True)
def delete(account: str, text: str) -> None:
    """Give a name up. Anyone may then register it."""
    removed = delete_name.run(account, console.password(account), text)
    console.report(removed, f"{removed.address} is no longer yours.")
