"""`hashpost client-config`."""

import re

import click
import msgspec

from hashpost import clients, console
from hashpost.commands.account import describe
from hashpost.control.operation import Call, operation
from hashpost.settings import Service
from storage.errors import Invalid


@operation
async def profile_of(call: Call, name: str, host: str | None = None, tls: bool = False) -> clients.Profile:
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

    account = describe(call, name)
    profile = clients.Profile(account.name, account.address, server(settings.imap), server(settings.smtp))
    if tls:
        path, _ = await in_thread(certificate.files, settings)
        profile.certificate = str(path)
        profile.certificate_sha256 = await in_thread(certificate.fingerprint, path)
    return profile


@click.command("client-config")
@click.argument("client", type=click.Choice(["thunderbird", "mutt", "mbsync"], case_sensitive=False))
@click.argument("account")
@click.option("--tls", is_flag=True, help="Use TLS on loopback too. Other addresses always do.")
@click.option("--host", help="The daemon's name, as the client's machine knows it.")
@click.option("--maildir", metavar="DIR", help="Where mbsync keeps its copy.  [default: ~/Mail/ACCOUNT]")
@console.options()
def client_config(client: str, account: str, tls: bool, host: str | None, maildir: str | None) -> None:
    """Print the settings for a mail client."""
    if host is not None and not re.fullmatch(r"[\w.:-]+", host, re.ASCII):
        raise click.BadParameter("must be a host name or an IP address.", param_hint="--host")
    if maildir is not None and not maildir.isprintable():
        raise click.BadParameter("must not hold control characters.", param_hint="--maildir")
    profile = profile_of.run(account, host, tls)
    if client == "mutt":
        text = clients.mutt(profile, console.invocation())
    elif client == "mbsync":
        text = clients.mbsync(profile, maildir or f"~/Mail/{profile.username}")
    else:
        text = clients.thunderbird(profile)
    console.report(msgspec.structs.asdict(profile) | {"text": text}, text)
