"""`hashpost client-config`."""

import re
import sys
from pathlib import Path

import click
import msgspec

from hashpost import clients, console, thunderbird
from hashpost.commands.account import describe
from hashpost.control.operation import Call, operation
from hashpost.settings import Service
from storage.errors import HashpostError, Invalid


@operation
async def profile_of(
    call: Call, name: str, host: str | None = None, tls: bool = False, password: str | None = None
) -> clients.Profile:
    from hashpost.carddav.book import BOOK
    from hashpost.daemon import certificate
    from storage.threads import in_thread

    settings = call.node.settings
    tls = tls or not (settings.imap.listen.ip.is_loopback and settings.smtp.listen.ip.is_loopback)

    def server(service: Service) -> clients.Server:
        listen = service.listen_tls if tls and service.listen_tls else service.listen
        if tls and not (service.listen_tls or service.starttls):
            key = "imap" if service is settings.imap else "smtp"
            raise Invalid(f"{key} offers no TLS; set {key}.listen_tls, or turn {key}.starttls on")
        # Clients check a certificate against a name more reliably than against an address.
        default = "localhost" if tls and listen.local_host == "127.0.0.1" else listen.local_host
        security: clients.Security = "none" if not tls else "tls" if service.listen_tls else "starttls"
        return clients.Server(host or default, listen.port, security)

    if password is not None:
        await call.open(name, password)
    account = describe(call, name)
    profile = clients.Profile(account.name, account.address, server(settings.imap), server(settings.smtp))
    profile.addresses = [account.address]
    if opened := next((one for one in call.node.accounts.opened() if one.name == account.name), None):
        courier = call.node.delivery.courier(opened)
        names = sorted(name for name, held in courier.book.names.held().items() if not held.lost)
        ordinary = [each for one in courier.providers.listed() for each in (one.address, *one.aliases)]
        found = [*ordinary, courier.relay.sender, *names, account.address]
        profile.addresses = list(dict.fromkeys(one for one in found if one and not one.startswith("*@")))
        profile.address, profile.complete = profile.addresses[0], True
        uses = {use: opened.special(f"\\{use}") for use in ("Sent", "Drafts", "Trash", "Archive")}
        profile.folders = {use: box.name for use, box in uses.items() if box}
    if settings.carddav.listen and host is None and not tls:
        profile.carddav = f"http://{settings.carddav.listen}{BOOK}"
    if tls:
        path, _ = await in_thread(certificate.files, settings)
        profile.certificate = str(path)
        profile.certificate_sha256 = await in_thread(certificate.fingerprint, path)
    return profile


def _profile(account: str, host: str | None, tls: bool, log_in: bool) -> clients.Profile:
    """Names and ordinary addresses are encrypted, so only an open account can tell them."""
    profile = profile_of.run(account, host, tls)
    if profile.complete:
        return profile
    if console.secrets_on_stdin():
        try:
            return profile_of.run(account, host, tls, console.password(account))
        except HashpostError as error:  # Scripts may pass the option and no password.
            console.note(f"The account stays locked: {error}.")
    elif log_in:
        return profile_of.run(account, host, tls, console.password(account))
    if not console.wants_json():
        console.note(
            "These settings have only the hash address. For a name or an ordinary one, add --log-in."
        )
    return profile


@click.command("client-config")
@click.argument("client", type=click.Choice(["thunderbird", "mutt", "mbsync"], case_sensitive=False))
@click.argument("account")
@click.option(
    "--profile",
    "folder",
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="Write a ready Thunderbird profile there, or update one that this command wrote.",
)
@click.option("--full-name", metavar="NAME", help="What recipients see beside your address.")
@click.option(
    "--log-in", is_flag=True, help="If the account is locked, open it to learn its other addresses."
)
@click.option("--tls", is_flag=True, help="Use TLS on loopback too. Other addresses always do.")
@click.option("--host", help="The daemon's name, as the client's machine knows it.")
@click.option("--maildir", metavar="DIR", help="Where mbsync keeps its copy.  [default: ~/Mail/ACCOUNT]")
@console.options(password=True)
def client_config(
    client: str,
    account: str,
    folder: Path | None,
    full_name: str | None,
    log_in: bool,
    tls: bool,
    host: str | None,
    maildir: str | None,
) -> None:
    """Print the settings for a mail client, or write a Thunderbird profile."""
    if host is not None and not re.fullmatch(r"[\w.:-]+", host, re.ASCII):
        raise click.BadParameter("must be a host name or an IP address.", param_hint="--host")
    for option, value in (("--maildir", maildir), ("--full-name", full_name)):
        if value is not None and not value.isprintable():
            raise click.BadParameter("must not hold control characters.", param_hint=option)
    if folder and client != "thunderbird":
        raise click.BadParameter("is for thunderbird only.", param_hint="--profile")
    if client == "mbsync":
        profile = profile_of.run(account, host, tls)
    else:
        profile = _profile(account, host, tls, log_in or bool(folder and sys.stdin.isatty()))
    written = {}
    if folder:
        command = thunderbird.write(folder, profile, full_name)
        text, written = thunderbird.advice(command), {"profile": folder.absolute(), "command": command}
        if not (profile.carddav or host or profile.certificate):
            console.note(
                "For contacts to complete, set `carddav: {listen: 1843}`, run `hashpost reload`, "
                "and run this again."
            )
    elif client == "mutt":
        text = clients.mutt(profile, console.invocation(), full_name)
    elif client == "mbsync":
        text = clients.mbsync(profile, maildir or f"~/Mail/{profile.username}")
    else:
        text = clients.thunderbird(profile)
    console.report(msgspec.structs.asdict(profile) | written | {"text": text}, text)
