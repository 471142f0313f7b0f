"""`hashpost contact …`."""

import sys
from pathlib import Path

import click
import msgspec

from delivery.contacts import formats
from delivery.contacts.formats import Card
from hashpost import console
from hashpost.commands import blocking
from hashpost.commands.names import open_book
from hashpost.control.operation import Call, operation
from hashpost.units import counted
from storage.errors import Invalid

_CATCH_UP = 5  # Seconds that a listing gives to invitations, whose servers may be down.


class Pending(msgspec.Struct):
    name: str
    server: str
    since: int


@operation
async def list_contacts(call: Call, account: str, password: str) -> list[Card]:
    book = await open_book(call, account, password)
    await book.invitations.catch_up(_CATCH_UP)
    return await book.contacts()


@operation
async def list_if_open(call: Call, account: str) -> list[Card] | None:
    """A mail client cannot give the password again, and has the account open anyway."""
    name = call.known(account).name
    opened = next((each for each in call.node.accounts.opened() if each.name == name), None)
    return await call.node.delivery.book(opened).contacts() if opened else None


@operation
async def list_pending(call: Call, account: str, password: str) -> list[Pending]:
    invitations = (await open_book(call, account, password)).invitations
    await invitations.catch_up(_CATCH_UP)
    return [
        Pending(each.name, each.server, each.made) for each in invitations.pending().values() if not each.met
    ]


@operation
async def add_contact(call: Call, account: str, password: str, name: str, address: str) -> Card:
    return await (await open_book(call, account, password)).add(name, address)


@operation
async def rename_contact(call: Call, account: str, password: str, old: str, new: str) -> Card:
    return await (await open_book(call, account, password)).rename(old, new)


@operation
async def remove_contact(call: Call, account: str, password: str, name: str) -> None:
    await (await open_book(call, account, password)).remove(name)


@operation
async def trust_contact(call: Call, account: str, password: str, name: str, phrase: str) -> Card:
    await call.node.delivery.first_look(opened := await call.open(account, password))
    return await call.node.delivery.book(opened).confirm(name, phrase)


def _remark(card: Card) -> str:
    if card.revoked:
        return "revoked: see `hashpost contact trust --help`"
    return f"has not confirmed your new key: {card.check}" if card.unconfirmed else card.check or ""


@click.group(commands=[blocking.block, blocking.unblock, blocking.blocked])
def contact() -> None:
    """The address book. A contact is PETNAME@contact.hashpost.alt."""


@contact.command("list")
@click.argument("account")
@console.options(password=True)
def list_(account: str) -> None:
    """List the contacts, how mail to each is sealed, and the check phrase of those made by invitation."""
    cards = list_contacts.run(account, console.password(account))
    rows = [(card.address, card.known_as, card.seal, _remark(card)) for card in cards]
    console.report(cards, console.table(rows) if rows else "No contacts. See `hashpost invite --help`.")


@contact.command()
@click.argument("account")
@console.options(password=True)
def pending(account: str) -> None:
    """List the invitations that are not complete yet."""
    found = list_pending.run(account, console.password(account))
    rows = [(each.name, f"waiting at {each.server}") for each in found]
    console.report(found, console.table(rows) if rows else "No invitations are waiting.")


@contact.command()
@click.argument("account")
@click.argument("petname")
@click.argument("address")
@console.options(password=True)
def add(account: str, petname: str, address: str) -> None:
    """Give a hash address or a registered name a name of your own."""
    card = add_contact.run(account, console.password(account), petname, address)
    console.report(card, f"{card.address} is {card.registered_name or card.hash_address}.")


@contact.command()
@click.argument("account")
@click.argument("petname")
@click.argument("new")
@console.options(password=True)
def rename(account: str, petname: str, new: str) -> None:
    """Change your name for a contact."""
    card = rename_contact.run(account, console.password(account), petname, new)
    console.report(card, f"{petname} is now {card.address}.")


@contact.command()
@click.argument("account")
@click.argument("petname")
@console.options(password=True)
def remove(account: str, petname: str) -> None:
    """Remove a contact, or withdraw an invitation."""
    remove_contact.run(account, console.password(account), petname)
    console.report({"name": petname, "removed": True}, f"{petname} is removed.")


@contact.command()
@click.argument("account")
@click.argument("petname")
@click.argument("phrase", nargs=-1, required=True)
@console.options(password=True)
def trust(account: str, petname: str, phrase: tuple[str, ...]) -> None:
    """Confirm a contact's new key.

    PHRASE is its check phrase, which they must tell you in person or by voice. Whoever has stolen their old
    key can write to you in their name.
    """
    card = trust_contact.run(account, console.password(account), petname, " ".join(phrase))
    console.report(card, f"{card.address} is now {card.hash_address}.")


@contact.command()
@click.argument("account")
@click.argument("file", required=False, type=click.Path(dir_okay=False, path_type=Path))
@console.options(password=True)
def export(account: str, file: Path | None) -> None:
    """Write the contacts as vCards for Thunderbird, to FILE or standard output."""
    cards = list_contacts.run(account, console.password(account))
    text = formats.vcards(cards)
    if file:
        file.write_bytes(text.encode())
        console.report(
            {"contacts": len(cards), "file": file}, f"Wrote {counted(len(cards), 'contact')} to {file}."
        )
    elif console.wants_json():
        console.report({"contacts": len(cards), "vcard": text}, "")
    else:
        sys.stdout.buffer.write(text.encode())


@contact.command(context_settings={"ignore_unknown_options": True})
@click.argument("account")
@click.argument("text", nargs=-1, metavar="[TEXT]")
@console.options(password=True)
def query(account: str, text: tuple[str, ...]) -> None:
    """Find contacts, for mutt's query_command.

    While the account is open in the daemon, it needs no password.
    """
    cards = None if console.secrets_on_stdin() else list_if_open.run(account)
    if cards is None and not (console.secrets_on_stdin() or sys.stdout.isatty()):
        locked = f"the account {account} is locked; open a mailbox first"
        if not console.wants_json():
            click.echo(f"Hashpost: {locked}")  # The first line is what mutt shows.
        raise Invalid(locked)
    if cards is None:
        cards = list_contacts.run(account, console.password(account))
    found = formats.matching(cards, " ".join(text))
    console.report(found, formats.mutt_answer(found))
