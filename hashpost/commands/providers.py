"""`hashpost provider`."""

import sys
from collections.abc import Sequence
from pathlib import Path

import click
import msgspec
from msgspec.structs import replace

from delivery.ordinary.oauth import Client
from delivery.ordinary.providers import presets
from delivery.ordinary.providers.logins import secret_of
from delivery.ordinary.providers.records import Credentials, Provider
from delivery.ordinary.providers.service import Providers
from delivery.ordinary.servers import Server, as_file
from delivery.state.mailboxes import ROUTES, checked_address, mailbox_of
from hashpost import consent, console
from hashpost.commands import transfer
from hashpost.control.operation import Call, operation
from hashpost.transfer.imap import Address
from hashpost.transfer.importing import Imported
from hashpost.units import counted
from storage import trust
from storage.errors import Invalid


class Shown(msgspec.Struct):
    address: str
    imap: str
    smtp: str
    aliases: list[str]
    delete_after: bool
    login: str  # "password" or "oauth".
    old_mail: Imported | None = None  # What `add` brought.


class Kept(msgspec.Struct):
    provider: Provider
    client: Client | None


async def _open(call: Call, name: str, password: str) -> Providers:
    providers = call.node.delivery.courier(await call.open(name, password)).providers
    await providers.catch_up()
    return providers


def _shown(providers: Providers, one: Provider, old_mail: Imported | None = None) -> Shown:
    kept = providers.credentials(one)
    login = "oauth" if kept and kept.grant else "password"
    urls = one.imap.url("imap"), one.smtp.url("smtp")
    return Shown(one.address, *urls, one.aliases, one.delete_after, login, old_mail)


@operation
async def add_provider(
    call: Call, name: str, password: str, new: Provider, credentials: Credentials, old_mail: bool
) -> Shown:
    providers, brought = await _open(call, name, password), []

    async def bring() -> None:
        server, account = new.imap, await call.open(name, password)
        address = Address(server.host, server.port, server.tls, server.user, "")
        secret = secret_of(credentials)
        with as_file(server.authorities) as ca_file:
            origin = transfer.Server(address, secret.text, ca_file, secret.bearer, fetched=True)
            brought.append(await transfer.import_from(call, account, origin, ""))

    added = await providers.add(new, credentials, bring if old_mail else None)
    return _shown(providers, added, *brought)


@operation
async def list_providers(call: Call, name: str, password: str) -> list[Shown]:
    providers = await _open(call, name, password)
    return [_shown(providers, one) for one in providers.listed()]


@operation
async def read_provider(call: Call, name: str, password: str, address: str | None) -> Kept:
    providers = await _open(call, name, password)
    kept = providers.credentials(one := providers.named(address))
    return Kept(one, kept.grant.client if kept and kept.grant else None)


@operation
async def log_in(call: Call, name: str, password: str, address: str, credentials: Credentials) -> Shown:
    providers = await _open(call, name, password)
    await providers.log_in(one := providers.named(address), credentials)
    return _shown(providers, one)


@operation
async def change_provider(
    call: Call, name: str, password: str, address: str, more: list[str], fewer: list[str], delete: bool | None
) -> Shown:
    providers = await _open(call, name, password)
    one, unwanted = providers.named(address), set(map(mailbox_of, fewer))
    if unknown := unwanted - set(map(mailbox_of, one.aliases)):
        raise Invalid(f"{one.address} has no alias {min(unknown)}")
    aliases = [alias for alias in dict.fromkeys([*one.aliases, *more]) if mailbox_of(alias) not in unwanted]
    one = replace(one, aliases=aliases, delete_after=one.delete_after if delete is None else delete)
    await providers.change(one)
    return _shown(providers, one)


@operation
async def remove_provider(call: Call, name: str, password: str, address: str) -> Shown:
    providers = await _open(call, name, password)
    shown = _shown(providers, one := providers.named(address))
    account = await call.open(name, password)
    book, routes = call.node.delivery.book(account), account.peek(ROUTES.all)
    by_mail = [card for card in await book.contacts() if card.mail_address]
    if names := [card.name for card in by_mail if one.has(routes[card.fingerprint].own)]:
        call.note(
            f"These contacts write to you at {one.address}: {', '.join(names)}. Unless you have a post "
            "office, their sealed mail now waits there until you add the provider again."
        )
    await providers.remove(one)
    return shown


def described(
    address: str,
    imap: str | None = None,
    smtp: str | None = None,
    ca_file: Path | None = None,
    aliases: Sequence[str] = (),
    delete_after: bool = False,
) -> Provider:
    """From what a user typed. Raises `Invalid`, as it does for an unknown provider without both URLs."""
    address = checked_address(address)
    authorities = b"\n".join(trust.authorities(ca_file)) if ca_file else b""
    known = presets.for_address(address)
    if not (imap := imap or (known.imap if known else None)):
        raise Invalid(
            f"the servers of {address.rpartition('@')[2]} are not known; give "
            "--imap imaps://USER@HOST and --smtp smtps://USER@HOST, or smtp:// for STARTTLS"
        )
    incoming = Server.parse(imap, "imap", address, authorities)
    known = presets.for_host(incoming.host)
    if not (smtp := smtp or (known.smtp if known else None)):
        raise Invalid("give --smtp smtps://USER@HOST too, or smtp:// for STARTTLS")
    outgoing = Server.parse(smtp, "smtp", incoming.user, authorities)
    return Provider(address, incoming, outgoing, list(map(checked_address, aliases)), delete_after)


def ask_login(one: Provider, client: Client | None, choices: consent.Choices) -> Credentials:
    """`client` is from `consent.client_for`."""
    if client:
        return Credentials(grant=consent.obtain(client, choices, one.imap.user))
    return Credentials(console.secret(f"Password for {one.imap.user} at {one.imap.host}"))


def _summary(shown: Shown) -> str:
    fate = "deleted there once it is safe in the store" if shown.delete_after else "left there"
    also = f" It also sends as {', '.join(shown.aliases)}." if shown.aliases else ""
    return f"New mail to {shown.address} is fetched while the account is open, and {fate}.{also}"


_alias = click.option(
    "--alias",
    "aliases",
    metavar="ADDRESS",
    multiple=True,
    help="Another address that the provider lets you send as. May be repeated.",
)
_DELETE_AFTER = "Delete fetched mail at the provider, once it is safe in the store."


@click.group()
def provider() -> None:
    """Send and receive through a mailbox that you already have."""


@provider.command()
@click.argument("account")
@click.argument("address")
@click.option("--imap", metavar="URL", help="imaps://USER@HOST[:PORT], or imap:// for STARTTLS.")
@click.option("--smtp", metavar="URL", help="smtps://USER@HOST[:PORT], or smtp:// for STARTTLS.")
@_alias
@click.option("--delete-after", is_flag=True, help=_DELETE_AFTER)
@click.option(
    "--old-mail/--no-old-mail",
    default=None,
    help="Also import every folder of the mail that is there now.  [default: ask, on a terminal]",
)
@click.option(
    "--ca-file",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Trust this certificate for the provider's servers.",
)
@consent.options
@console.options(password=True)
def add(
    account: str,
    address: str,
    imap: str | None,
    smtp: str | None,
    aliases: tuple[str, ...],
    delete_after: bool,
    old_mail: bool | None,
    ca_file: Path | None,
    choices: consent.Choices,
) -> None:
    """Add the mailbox ADDRESS to an account, or replace its settings.

    Asks for the account's password, then the provider's, and tries both servers. Gmail, Outlook, Fastmail,
    iCloud and Yahoo need no URLs.
    """
    new = described(address, imap, smtp, ca_file, aliases, delete_after)
    client = consent.client_for(new.imap.host, choices, new.imap.authorities)
    password = console.password(account)
    if client:
        list_providers.run(account, password)  # A mistyped password must not cost the user a second consent.
    credentials = ask_login(new, client, choices)
    if old_mail is None and sys.stdin.isatty() and not (console.secrets_on_stdin() or console.wants_json()):
        old_mail = click.confirm("Bring the mail that is there already, too?", default=True, err=True)
    shown = add_provider.run(account, password, new, credentials, bool(old_mail))
    brought = shown.old_mail
    old = f"Brought {counted(brought.imported, 'old message')}." if brought else ""
    hint = "To bring the old mail too, run the same command with --old-mail."
    console.report(shown, f"{_summary(shown)}\n{old or hint}")
    if brought and brought.failed:
        raise Invalid(f"the provider is added, but {brought.failed} could not be imported; the rest is in")


@provider.command("list")
@click.argument("account")
@console.options(password=True)
def list_(account: str) -> None:
    """Show an account's providers."""
    found, rows = list_providers.run(account, console.password(account)), []
    for one in found:
        rows += [(one.address, ""), ("  IMAP", one.imap), ("  SMTP", one.smtp), ("  Login", one.login)]
        rows += [("  Aliases", ", ".join(one.aliases))] if one.aliases else []
        rows += [("  Fetched mail", "is deleted there" if one.delete_after else "is left there")]
    console.report(
        found, console.table(rows) or f"None. Add one with: hashpost provider add {account} ADDRESS"
    )


@provider.command()
@click.argument("account")
@click.argument("address", required=False)
@click.option("--no-oauth", is_flag=True, help="Go from OAuth back to a password.")
@consent.options
@console.options(password=True)
def login(account: str, address: str | None, no_oauth: bool, choices: consent.Choices) -> None:
    """Give a provider's new password, or consent to OAuth again.

    Asks for the account's password, then the provider's.
    """
    password = console.password(account)
    kept = read_provider.run(account, password, address)
    server = kept.provider.imap
    client = consent.client_for(server.host, choices, server.authorities, None if no_oauth else kept.client)
    shown = log_in.run(account, password, kept.provider.address, ask_login(kept.provider, client, choices))
    console.report(shown, f"Both servers of {shown.address} took the login.")


@provider.command("set")
@click.argument("account")
@click.argument("address")
@_alias
@click.option("--no-alias", "dropped", metavar="ADDRESS", multiple=True, help="Drop an alias.")
@click.option("--delete-after/--no-delete-after", default=None, help=_DELETE_AFTER)
@console.options(password=True)
def set_(
    account: str, address: str, aliases: tuple[str, ...], dropped: tuple[str, ...], delete_after: bool | None
) -> None:
    """Change a provider's aliases, or what becomes of fetched mail."""
    more = list(map(checked_address, aliases))
    shown = change_provider.run(account, console.password(account), address, more, [*dropped], delete_after)
    console.report(shown, _summary(shown))


@provider.command()
@click.argument("account")
@click.argument("address")
@console.options(password=True)
def remove(account: str, address: str) -> None:
    """Stop using a provider, and forget its login. No mail is deleted."""
    shown = remove_provider.run(account, console.password(account), address)
    console.report(shown, f"{shown.address} is removed. The mail that was fetched stays.")
