"""`hashpost contact block`, `unblock` and `blocked`."""

import time
from contextlib import suppress

import click

from delivery.book import AddressBook
from delivery.contacts import blocks, cards
from delivery.contacts.blocks import Block
from delivery.names import spelling
from delivery.wire.addresses import LOCAL, Address, bare_address
from hashpost import console
from hashpost.control.operation import Call, operation
from storage.account import Account
from storage.errors import Invalid, Unavailable


async def _key_of(account: Account, book: AddressBook, text: str) -> str:
    if address := Address.parse(text if "@" in text else f"{text}@{LOCAL}"):
        return address.fingerprint
    if spelling.is_name(text):
        return (await book.pins.resolve(spelling.anywhere(text))).fingerprint
    if "@" not in text or spelling.is_pet(text):
        return (await account.read(lambda reader: cards.find(reader, text)))[0]
    found = await account.read(lambda reader: cards.at_address(reader, text))
    if len(found) != 1:
        raise Invalid(
            f"{text} stands for no one key; give a contact, a name or a hash address. "
            "For ordinary mail, use a filter"
        )
    return found[0][0].fingerprint


async def _opened(call: Call, name: str, password: str) -> tuple[Account, AddressBook]:
    account = await call.open(name, password)
    with suppress(Unavailable):
        await account.receive()
    return account, call.node.delivery.book(account)


async def _share(account: Account) -> None:
    """With the other devices, now if the store answers."""
    with suppress(Unavailable):
        await account.flush()


@operation
async def block_key(call: Call, name: str, password: str, who: str) -> Block:
    account, book = await _opened(call, name, password)
    key = await _key_of(account, book, who := bare_address(who).lower())
    if key == account.public.fingerprint:
        raise Invalid("that is this account's own key")
    made = await account.write(lambda writer: blocks.add(writer, Block(key, who, int(time.time()))))
    await _share(account)
    return made


@operation
async def unblock_key(call: Call, name: str, password: str, who: str) -> Block:
    (account, book), who = await _opened(call, name, password), bare_address(who).lower()
    key = await account.read(lambda reader: blocks.typed_as(reader, who)) or await _key_of(account, book, who)
    lifted = await account.write(lambda writer: blocks.remove(writer, key))
    await _share(account)
    return lifted


@operation
async def list_blocks(call: Call, name: str, password: str) -> list[Block]:
    return await (await _opened(call, name, password))[0].read(blocks.listed)


@click.command()
@click.argument("account")
@click.argument("who")
@console.options(password=True)
def block(account: str, who: str) -> None:
    """Drop all mail from a contact, name or hash address, on every device and with no receipt."""
    made = block_key.run(account, console.password(account), who)
    console.report(made, f"Mail signed by the key {made.fingerprint} is dropped from now on.")


@click.command()
@click.argument("account")
@click.argument("who")
@console.options(password=True)
def unblock(account: str, who: str) -> None:
    """Take mail from a blocked key again."""
    lifted = unblock_key.run(account, console.password(account), who)
    console.report(lifted, f"Mail signed by the key {lifted.fingerprint} is taken again.")


@click.command()
@click.argument("account")
@console.options(password=True)
def blocked(account: str) -> None:
    """List the blocked keys."""
    found = list_blocks.run(account, console.password(account))
    rows = [
        (one.fingerprint, time.strftime("%Y-%m-%d", time.localtime(one.since)), one.known_as) for one in found
    ]
    console.report(found, console.table(rows) if rows else "No key is blocked.")
