"""`hashpost invite` and `hashpost accept`."""

import re

import click
import msgspec

from hashpost import console
from hashpost.commands.names import open_book
from hashpost.control.operation import Call, operation
from storage.errors import Invalid

_via = click.option(
    "--via",
    metavar="DOMAIN",
    help="The post office to meet at.  [default: the code's, else key_server or home]",
)
_wait = click.option("--wait", is_flag=True, help="Stay until the other person has taken their step.")


class Posted(msgspec.Struct):
    name: str
    address: str
    server: str
    code: str | None = None
    in_daemon: bool = False


def _server(call: Call, typed: str | None, via: str | None) -> str:
    from delivery.wire.addresses import checked_domain

    settings = call.node.settings.delivery()
    text = via or typed or settings.key_server
    if not text:
        raise Invalid("an invitation needs a post office to meet at; set `home`")
    # Whoever is careless with a code's hyphens will be so with those in its domain.
    known = [domain for domain in (settings.home, settings.key_server, *settings.peers) if domain]
    alike = [domain for domain in known if domain.replace("-", "") == re.sub(r"[\s-]", "", text.lower())]
    return alike[0] if alike and text.lower() not in known else checked_domain("-".join(text.split()))


@operation
async def post_offer(
    call: Call, account: str, password: str, name: str, phrase: str | None, via: str | None
) -> Posted:
    from delivery.invitations import codes
    from delivery.names import spelling

    name, text = spelling.pet_name(name), codes.random_code() if phrase is None else phrase
    code = codes.read(text) if phrase is None else codes.read_phrase(text)
    book, server = await open_book(call, account, password), _server(call, code.server, via)
    await book.invitations.invite(name, code, server, shared=phrase is not None)
    whole = f"{text.partition('@')[0].strip()}@{server}"
    return Posted(name, f"{name}@{spelling.CONTACTS}", server, whole, call.in_daemon)


@operation
async def post_answer(
    call: Call, account: str, password: str, name: str, text: str, via: str | None
) -> Posted:
    from delivery.invitations import codes
    from delivery.names import spelling

    name, code = spelling.pet_name(name), codes.read(text)
    book, server = await open_book(call, account, password), _server(call, code.server, via)
    await book.invitations.accept(name, code, server)
    return Posted(name, f"{name}@{spelling.CONTACTS}", server, None, call.in_daemon)


@operation
async def await_contact(call: Call, account: str, password: str, name: str) -> str:
    """Returns the check phrase."""
    return await (await open_book(call, account, password)).invitations.completion(name)


def _go_on(account: str, password: str, posted: Posted, wait: bool) -> None:
    if wait:
        console.note(f"Waiting for {posted.name}. Ctrl-C loses nothing.")
        check = await_contact.run(account, password, posted.name)
        console.note(f"{posted.address} is ready. Compare this check phrase with theirs: {check}")
    elif not posted.in_daemon and not console.wants_json():
        console.note(
            f"No daemon is running. Within 24 hours, start one and log in, or run: hashpost sync {account}"
        )


@click.command()
@click.argument("account")
@click.argument("petname")
@click.option("--phrase", help="Words that you both chose, in place of a random code; - asks for them.")
@_via
@_wait
@console.options(password=True)
def invite(account: str, petname: str, phrase: str | None, via: str | None, wait: bool) -> None:
    """Make a code with which somebody becomes your contact PETNAME.

    With --phrase, both of you may run this command, in either order or at once.
    """
    password = console.password(account)
    posted = post_offer.run(
        account, password, petname, console.secret("Phrase") if phrase == "-" else phrase, via
    )
    console.report(
        posted,
        f"Give {posted.name} this, by a way that nobody else can read:\n\n    {posted.code}\n\n"
        "It works once, within 24 hours, with: hashpost accept ACCOUNT PETNAME CODE\n"
        f"A note in INBOX will tell you when {posted.address} is ready.",
    )
    _go_on(account, password, posted, wait)


@click.command()
@click.argument("account")
@click.argument("petname")
@click.argument("code", nargs=-1, required=True, metavar="CODE")
@_via
@_wait
@console.options(password=True)
def accept(account: str, petname: str, code: tuple[str, ...], via: str | None, wait: bool) -> None:
    """Use a code or phrase to make its giver your contact PETNAME.

    Case and spacing do not matter. A CODE of - asks for it.
    """
    password = console.password(account)
    posted = post_answer.run(
        account, password, petname, console.secret("Code") if code == ("-",) else " ".join(code), via
    )
    console.report(posted, f"Accepted. A note in INBOX will tell you when {posted.address} is ready.")
    _go_on(account, password, posted, wait)
