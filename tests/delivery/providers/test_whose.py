"""Which key an ordinary address stands for, and what strangers' carriers can hold up."""

import time

from msgspec.structs import replace
from pytest_twisted import ensureDeferred

from delivery.ordinary.carriers import assembly, format, sending, sorting
from delivery.state.mailboxes import ROUTES
from delivery.wire.envelope import MAGIC
from tests.delivery.providers.test_fetching import rows
from tests.delivery.providers.test_sealed import accept, friends, gets, holding, invite, person, write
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
