"""Which key an ordinary address stands for, and what strangers' carriers can hold up."""

import time

import pytest
from msgspec.structs import replace
from pytest_twisted import ensureDeferred

from delivery.contacts import cards
from delivery.invitations import bymail
from delivery.ordinary.carriers import assembly, format, sending, sorting
from delivery.state.mailboxes import ROUTES
from delivery.wire.addresses import Address
from delivery.wire.envelope import MAGIC
from tests.delivery.providers.conftest import add
from tests.delivery.providers.test_fetching import rows
from tests.delivery.providers.test_sealed import (
    accept,
    emptied,
    friends,
    gets,
    holding,
    invite,
    only_carriers,
    person,
    write,
)
from tests.delivery.world import letter, until
from tests.provider import attachment


async def befriend(world, provider, user, name, **settings):
    other = await person(world, provider, name, **settings)
    await accept(other, user.name, user.mailbox, await invite(user, name, other.mailbox))
    await gets(other, b"is now a contact")
    await gets(user, name.encode() + b" is now a contact")
    return other


async def reroute(user, contact, address, made):
    """As if the contact had been invited at that address, at that time."""
    key = contact.public.fingerprint
    await user.account.write(
        lambda w: ROUTES.put(w, key, replace(ROUTES.get(w, key), theirs=address, made=made))
    )


@ensureDeferred
async def test_an_address_stands_for_one_key(world, provider):
    alice, bob = await friends(world, provider)
    carol = await befriend(world, provider, alice, "carol")

    async def meant(address):
        return (await alice.courier.recipient(address)).address.fingerprint

    await reroute(alice, bob, "family+bob@one.test", 1)
    await reroute(alice, carol, "family+carol@one.test", 2)
    assert await meant("Family+Bob@one.test") == bob.public.fingerprint
    assert await meant("family+carol@one.test") == carol.public.fingerprint
    assert "write to family+bob@one.test or family+carol@one.test" in await alice.rcpt("family@one.test")

    await reroute(alice, bob, "family@one.test", 1)
    assert await meant("family+news@one.test") == bob.public.fingerprint
    await invite(alice, "dave", "family+dave@one.test")
    alice.courier.book.invitations._opened = 0
    assert (await alice.rcpt("family+dave@one.test")).startswith("451")

    # A key that another has replaced at its address no longer speaks for that address.
    await reroute(alice, bob, carol.mailbox, 1)
    await reroute(alice, carol, carol.mailbox, 2)
    await write(bob, alice.mailbox)
    message = await gets(alice)
    assert f"From: Someone <{bob.address}>".encode() in message and carol.mailbox.encode() not in message


@ensureDeferred
async def test_with_a_post_office_an_answer_to_all_is_sealed_and_a_borrowed_address_is_marked(
    world, provider
):
    world.office("b.example")
    alice, bob = await friends(world, provider, home="b.example")
    carol = await befriend(world, provider, alice, "carol")
    message = letter(alice.mailbox, f"{bob.mailbox}, {carol.mailbox}", "Plums")
    await alice.smtp(lambda client: client.sendmail(alice.mailbox, [bob.mailbox, carol.mailbox], message))
    assert f"To: {bob.address}, {carol.mailbox}".encode() in await gets(carol)
    assert (await gets(bob)).endswith(message)

    await carol.send(bob.address, letter(f'"{alice.mailbox}" <{carol.address}>', bob.address, "Pears"))
    assert b"[not your contact]" in await gets(bob, b"Pears") and rows(bob)[-1].flags == "$Lookalike"


@ensureDeferred
async def test_carriers_that_lead_to_nothing_hold_nothing_up(world, provider, monkeypatch):
    monkeypatch.setattr(sending, "LARGEST", 40_000)
    monkeypatch.setattr(assembly, "_MOST_AT_ONCE", 2)
    monkeypatch.setattr(sorting, "_UPGRADE_WITHIN", -60)
    alice, bob = await friends(world, provider)
    parts = [format.Part(bytes([number]) * 32, 100, 0, b"x") for number in range(3)]
    for part in [*parts, format.Part(bytes(32), 6, 0, MAGIC + b"\xff\0\0")]:
        provider.deliver(bob.mailbox, format.written(part, "eve@far.test", bob.mailbox, "name", time.time()))
    began = bob.account.reactor.seconds()
    await bob.courier.exchange()
    assert bob.courier.providers.fetching.emptied >= began
    message = await write(alice, bob.mailbox, body=attachment(60_000))
    await until(lambda: holding(bob, message))
    assert "were given up" in await bob.problems()


@pytest.mark.parametrize("removed", [False, True])
@ensureDeferred
async def test_a_contacts_earlier_address_never_goes_in_clear(world, provider, removed):
    alice, bob = await friends(world, provider)
    old, bob.mailbox = bob.mailbox, await add(bob, provider)
    if removed:
        await alice.courier.book.remove("bob")
    await accept(bob, "again", alice.mailbox, await invite(alice, "robert", bob.mailbox))
    await gets(alice, f"Your mail to {bob.mailbox} is sealed".encode())
    if removed:  # Perhaps because the wrong person had answered at the old address.
        assert f"write to {bob.mailbox}" in await alice.rcpt(old)
    await write(alice, bob.mailbox if removed else old)
    assert b"from=match" in await gets(bob) and only_carriers(provider)

    carol = await befriend(world, provider, alice, "carol")
    await reroute(alice, carol, old, int(time.time()) + 10)
    assert (await alice.courier.recipient(old)).address.fingerprint == carol.public.fingerprint


@ensureDeferred
async def test_the_address_follows_a_contact_whose_name_has_a_new_key(world, provider):
    alice, bob = await friends(world, provider)
    old, new = bob.public.fingerprint, Address(alice.public.fingerprint, "b.example")

    def trust(writer):
        cards.CONTACTS.put(writer, old, replace(cards.CONTACTS.get(writer, old), registered_name="bob"))
        cards.follow_name(writer, "bob", new, b"", time.time())
        return cards.Mailboxes(writer).meant(bob.mailbox)

    assert await alice.account.write(trust) == [new.fingerprint]


@ensureDeferred
async def test_accounts_that_share_a_mailbox_leave_each_others_invitations(world, provider, monkeypatch):
    alice, bob = await person(world, provider, "alice"), await person(world, provider, "bob")
    carol = await world.site().user("carol")
    carol.mailbox = await add(carol, provider, bob.mailbox)

    async def only(user, other, left):
        """The other account of the mailbox looks first."""
        await until(lambda: provider.count(bob.mailbox) >= left)
        for _ in range(2):
            await other.courier.exchange()
        assert provider.count(bob.mailbox) == left
        await user.unlock()

    await bob.lock()
    code = await invite(alice, "bob", bob.mailbox)
    await only(bob, carol, 1)
    await accept(bob, "alice", alice.mailbox, code)
    await gets(bob, b"alice is now a contact")
    await emptied(provider, bob)

    await carol.lock()
    code = await invite(bob, "carol", carol.mailbox)  # It comes back to the mailbox that it left.
    await only(carol, bob, 1)
    await accept(carol, "bob", bob.mailbox, code)
    await gets(carol, b"bob is now a contact")
    await emptied(provider, bob)

    await invite(alice, "nobody", bob.mailbox)
    await until(lambda: provider.count(bob.mailbox))
    monkeypatch.setattr(bymail, "LIFETIME", -60)
    await bob.courier.exchange()
    await emptied(provider, bob)
