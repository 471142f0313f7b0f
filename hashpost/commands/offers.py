"""What `hashpost setup` offers an account. Each is a command of its own too, and an empty answer skips it."""

import os
import shlex
import shutil
import subprocess
from pathlib import Path
from typing import Literal

import click
import msgspec

from delivery.ordinary.providers import presets
from delivery.wire.addresses import checked_domain, checked_url
from delivery.wire.errors import Forbidden
from hashpost import clients, console, thunderbird
from hashpost.commands import configuring, names, providers, service, transfer
from hashpost.commands.account import show_account
from hashpost.commands.clients import profile_of
from hashpost.commands.configuring import ask, choose
from hashpost.commands.joining import this_device
from hashpost.control.operation import Call, operation
from hashpost.settings import writer
from storage.errors import HashpostError


class Present(msgspec.Struct):
    """What need not be offered."""

    home: str | None
    has_name: bool
    has_provider: bool
    daemon: bool


@operation
async def look(call: Call, name: str, password: str) -> Present:
    courier = call.node.delivery.courier(await call.open(name, password))
    home, held = call.node.settings.delivery().home, courier.book.names.held()
    return Present(home, bool(held), bool(courier.providers.listed()), call.in_daemon)


@operation
async def register(call: Call, name: str, password: str) -> Literal["done", "needs a token"]:
    try:
        await call.node.delivery.publish(await call.open(name, password))
    except Forbidden:
        if call.node.settings.home_token:
            raise
        return "needs a token"
    return "done"


def make(account: str) -> None:
    click.echo("\nThe rest is optional: Enter skips a step.")
    for offer in (_mailbox, _old_mail, _post_office, _name, _service, _client):
        while True:
            try:
                offer(account, look.run(account, console.password(account)))
                break
            except (HashpostError, OSError) as error:
                console.note(f"That did not work: {console.explain(error)}")
            except click.UsageError as error:
                console.note(f"That did not work: {error.format_message()}")
            if not click.confirm("Try that step again?", default=True):
                break
    if look.run(account, console.password(account)).daemon:
        click.echo("\nSet-up is done, and the daemon is running.")
    else:
        click.echo(f"\nSet-up is done. Before you start a mail client, run: {console.program()} serve")


def _run(command: click.Command, options: list[str], *arguments: str) -> None:
    parent = click.get_current_context()
    with command.make_context(command.name, [*options, "--", *arguments], parent) as context:
        command.invoke(context)


def _mailbox(account: str, present: Present) -> None:
    if present.has_provider:
        return
    click.echo("\nHashpost can send and fetch through a mailbox that you have, at Gmail or any IMAP server.")
    if not (address := ask("That mailbox's address")):
        return
    options = []
    if (preset := presets.for_address(address)) is None:
        imap = _url(ask("Its IMAP server, as HOST or a URL such as imap://USER@HOST:143"), "imaps")
        options += ["--imap", imap]
        if (preset := presets.for_host(imap.partition("://")[2])) is None:
            options += [
                "--smtp",
                _url(ask("Its SMTP server, as HOST or a URL such as smtp://HOST:587"), "smtps"),
            ]
    if preset and preset.takes_passwords:
        click.echo(f"{preset.advice}.")
    elif preset:
        click.echo(f"{preset.name} takes only OAuth; see docs/guides/ordinary-mail.md#log-in-with-oauth")
        options += ["--oauth-client-id", ask("Your client id")]
    _run(providers.add, options, account, address)


def _url(typed: str, scheme: str) -> str:
    return typed if "://" in typed else f"{scheme}://{typed}"


def _old_mail(account: str, present: Present) -> None:
    click.echo("\nOld mail can come from a Maildir, an mbox, a Thunderbird profile, or imaps://USER@HOST.")
    if typed := ask("Mail to import"):
        # Dropping a file on a terminal puts its name in quotes.
        unquoted = typed[1:-1] if typed[0] == typed[-1] and typed[0] in "'\"" else typed
        _run(transfer.import_, [], account, os.path.expanduser(unquoted))


def _post_office(account: str, present: Present) -> None:
    if present.home:
        return
    click.echo("\nA post office carries sealed mail to and from other machines, and cannot read it.")
    if not (typed := ask("Your post office's domain")):
        return
    domain = checked_domain(typed)
    settings: dict[str, object] = {"home": domain}
    if url := ask("Its URL, if you were given one"):
        settings["peers"] = this_device.run().shared.get("peers", {}) | {domain: checked_url(url)}
    with configuring.trying(settings):
        if register.run(account, console.password(account)) == "needs a token":
            configuring.change({"home_token": console.secret("The token that its operator gave you")})
            register.run(account, console.password(account))
    click.echo(f"Your address is now {show_account.run(account).address}")


def _name(account: str, present: Present) -> None:
    if present.home and not present.has_name and (name := ask("\nA name to register, for NAME@hashpost.alt")):
        _run(names.register, [], account, name)


def _service(account: str, present: Present) -> None:
    if click.confirm("\nInstall the service, so that the daemon starts when you log in?", default=False):
        _run(service.install, [])
        if present.daemon:
            click.echo("Stop the daemon that is running now before you do that.")


def _client(account: str, present: Present) -> None:
    choices = {
        "thunderbird": "Write a profile of its own, beside any that you have.",
        "mutt": "Write a settings file of its own.",
        "other": "Show the settings to type into any client.",
    }
    usual = next((name for name in ("thunderbird", "mutt") if shutil.which(name)), "other")
    client = choose("Which mail client do you use?", choices, usual)
    profile = profile_of.run(account, password=console.password(account))
    if client == "thunderbird":
        folder = Path(ask("The profile's folder", f"~/.thunderbird/hashpost-{account}")).expanduser()
        full_name = " ".join(ask("Your name, as recipients see it").split())
        command = thunderbird.write(folder, profile, full_name or None)
        click.echo(f"\n{thunderbird.advice(command)}")
        can_start = shutil.which("thunderbird") and (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY"))
        if present.daemon and can_start and click.confirm("\nStart it now?", default=True):
            nowhere = subprocess.DEVNULL
            subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere, start_new_session=True)
    elif client == "mutt":
        file = Path(ask("The file", f"~/.muttrc-hashpost-{account}")).expanduser()
        if not file.exists() or click.confirm(f"{file} exists. Replace it?", default=False):
            writer.save(file, f"{clients.mutt(profile, console.invocation())}\n".encode())
            click.echo(f"\nStart mutt with this command:\n\n  {shlex.join(['mutt', '-F', str(file)])}")
    else:
        click.echo(f"\n{clients.thunderbird(profile)}")
