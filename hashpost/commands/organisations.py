"""`hashpost org …`."""

import click
import msgspec

from delivery.names import spelling
from hashpost import console
from hashpost.commands.names import (
    Dns,
    Organisation,
    Removed,
    describe_organisation,
    dns_domains,
    dns_server,
    open_book,
    organisation_rows,
    server_of,
)
from hashpost.control.operation import Call, operation
from storage.errors import Invalid
from storage.keys import fingerprint


class Invited(msgspec.Struct):
    address: str
    token: str


class Member(msgspec.Struct):
    address: str
    key: str | None  # None until they register.
    route: str | None
    follows: bool  # Whether the route is the organisation's.


def _report(shown: Organisation, own: bool = False) -> None:
    rows = organisation_rows(shown)
    if own and any(outcome != "valid" for outcome in shown.validations.values()):
        rows.append(("TXT to publish", shown.txt_record))
    console.report(shown, console.table(rows))


@operation
async def register_org(
    call: Call, account: str, password: str, text: str, route: str | None, domains: list[str], dns: Dns
) -> Organisation:
    name, book = spelling.organisation(text), await open_book(call, account, password)
    route = route or book.home
    if not route:
        raise Invalid("an organisation needs a post office; pass --route, or set `home`")
    standing = await book.organisations.register(name, route, domains, call.progress)
    return await describe_organisation(call, standing, dns)


@operation
async def show_org(call: Call, account: str, password: str, text: str, dns: Dns) -> Organisation:
    book = await open_book(call, account, password)
    return await describe_organisation(call, await book.pins.current(spelling.organisation(text)), dns)


@operation
async def trust_org(
    call: Call, account: str, password: str, text: str, key: str | None, dns: Dns
) -> Organisation:
    book = await open_book(call, account, password)
    return await describe_organisation(call, await book.pins.accept(spelling.organisation(text), key), dns)


@operation
async def list_orgs(call: Call, account: str, password: str) -> list[str]:
    return await (await open_book(call, account, password)).organisations.owned()


@operation
async def validate_org(
    call: Call, account: str, password: str, text: str, domains: list[str], dns: Dns
) -> Organisation:
    book = await open_book(call, account, password)
    standing = await book.organisations.validate(spelling.organisation(text), domains)
    return await describe_organisation(call, standing, dns)


@operation
async def move_org(call: Call, account: str, password: str, text: str, route: str) -> dict[str, str]:
    book = await open_book(call, account, password)
    standing = await book.organisations.move(spelling.organisation(text), route, call.progress)
    return {
        "name": str(standing.name),
        "address": f"{standing.name}.{spelling.SUFFIX}",
        "route": standing.route,
    }


@operation
async def delete_org(call: Call, account: str, password: str, text: str) -> Removed:
    name = spelling.organisation(text)
    await (await open_book(call, account, password)).organisations.delete(name)
    return Removed(f"{name}.{spelling.SUFFIX}")


@operation
async def invite_member(
    call: Call, account: str, password: str, text: str, user: str, route: str | None
) -> Invited:
    member, book = spelling.member(text, user), await open_book(call, account, password)
    return Invited(str(member), await book.organisations.invite(member, route))


@operation
async def list_members(call: Call, account: str, password: str, text: str) -> list[Member]:
    book = await open_book(call, account, password)
    return [
        Member(str(each.name), fingerprint(each.holding.key), each.route, not each.holding.route)
        if each.holding
        else Member(str(each.name), None, None, False)
        for each in await book.organisations.members(spelling.organisation(text))
    ]


@operation
async def reroute_member(
    call: Call, account: str, password: str, text: str, user: str, route: str | None
) -> dict[str, str]:
    member, book = spelling.member(text, user), await open_book(call, account, password)
    return {"address": str(member), "route": await book.organisations.reroute(member, route)}


@operation
async def remove_member(call: Call, account: str, password: str, text: str, user: str) -> Removed:
    member = spelling.member(text, user)
    await (await open_book(call, account, password)).organisations.remove(member)
    return Removed(str(member))


@click.group()
def org() -> None:
    """Run an organisation, whose members are user@ORG.hashpost.alt."""


@org.command()
@click.argument("account")
@click.argument("text", metavar="ORG")
@click.option("--route", metavar="DOMAIN", help="The members' post office.  [default: home]")
@dns_domains
@dns_server
@console.options(password=True)
def register(
    account: str, text: str, route: str | None, dns: tuple[str, ...], dns_server: str | None
) -> None:
    """Register an organisation, which ACCOUNT then runs."""
    shown = register_org.run(account, console.password(account), text, route, [*dns], server_of(dns_server))
    _report(shown, own=True)


@org.command("list")
@click.argument("account")
@console.options(password=True)
def list_(account: str) -> None:
    """List the organisations that an account runs."""
    names = list_orgs.run(account, console.password(account))
    console.report(names, "\n".join(names) or "No organisations.")


@org.command()
@click.argument("account")
@click.argument("text", metavar="ORG")
@dns_server
@console.options(password=True)
def show(account: str, text: str, dns_server: str | None) -> None:
    """Look any organisation up, and check its validations."""
    password = console.password(account)
    shown = show_org.run(account, password, text, server_of(dns_server))
    _report(shown, own=bool(shown.validations) and shown.name in list_orgs.run(account, password))


@org.command()
@click.argument("account")
@click.argument("text", metavar="ORG")
@click.argument("key", required=False)
@dns_server
@console.options(password=True)
def trust(account: str, text: str, key: str | None, dns_server: str | None) -> None:
    """Accept an organisation's changed key; with KEY, only if it is that one."""
    _report(trust_org.run(account, console.password(account), text, key, server_of(dns_server)))


@org.command()
@click.argument("account")
@click.argument("text", metavar="ORG")
@dns_domains
@dns_server
@console.options(password=True)
def validate(account: str, text: str, dns: tuple[str, ...], dns_server: str | None) -> None:
    """Replace the organisation's validations with those given."""
    _report(validate_org.run(account, console.password(account), text, [*dns], server_of(dns_server)), True)


@org.command()
@click.argument("account")
@click.argument("text", metavar="ORG")
@click.argument("domain")
@console.options(password=True)
def move(account: str, text: str, domain: str) -> None:
    """Move to another post office, with every member who has no route of their own."""
    moved = move_org.run(account, console.password(account), text, domain)
    console.report(moved, f"Mail for {moved['address']} now goes to {moved['route']}.")


@org.command()
@click.argument("account")
@click.argument("text", metavar="ORG")
@click.confirmation_option(prompt="Every member loses their name. Delete the organisation?")
@console.options(password=True)
def delete(account: str, text: str) -> None:
    """Delete the organisation, and so its members' names."""
    removed = delete_org.run(account, console.password(account), text)
    console.report(removed, f"{removed.address} is deleted.")


@org.command()
@click.argument("account")
@click.argument("text", metavar="ORG")
@click.argument("user")
@click.option(
    "--route", metavar="DOMAIN", help="The member's own post office.  [default: the organisation's]"
)
@console.options(password=True)
def invite(account: str, text: str, user: str, route: str | None) -> None:
    """Make a token with which one person registers as USER."""
    invited = invite_member.run(account, console.password(account), text, user, route)
    command = f"hashpost name register ACCOUNT {invited.address} --token {invited.token}"
    console.report(invited, f"Whoever has this can take the name, so pass it on privately:\n\n{command}")


@org.command()
@click.argument("account")
@click.argument("text", metavar="ORG")
@console.options(password=True)
def members(account: str, text: str) -> None:
    """List the members, and those who are invited."""
    found = list_members.run(account, console.password(account), text)
    rows = [(each.address, each.key or "not registered", each.route or "") for each in found]
    console.report(found, console.table(rows) if rows else "No members.")


@org.command()
@click.argument("account")
@click.argument("text", metavar="ORG")
@click.argument("user")
@click.argument("domain", required=False)
@console.options(password=True)
def reroute(account: str, text: str, user: str, domain: str | None) -> None:
    """Move one member to DOMAIN, or back to the organisation's post office."""
    moved = reroute_member.run(account, console.password(account), text, user, domain)
    console.report(moved, f"Mail for {moved['address']} now goes to {moved['route']}.")


@org.command()
@click.argument("account")
@click.argument("text", metavar="ORG")
@click.argument("user")
@console.options(password=True)
def remove(account: str, text: str, user: str) -> None:
    """Take a member's name away, or withdraw their token."""
    removed = remove_member.run(account, console.password(account), text, user)
    console.report(removed, f"{removed.address} is removed.")
