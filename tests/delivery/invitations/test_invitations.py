import re

import pytest
from msgspec.structs import replace
from pytest_twisted import ensureDeferred
from twisted.internet.defer import Deferred, gatherResults

from delivery.invitations import codes
from delivery.invitations.channel import Line
from delivery.invitations.exchange import Spoiled, step
from delivery.invitations.pending import INVITATIONS
from delivery.wire.channels import DAY, DAYS, Day, Days
from storage.errors import AlreadyExists, Invalid, Unavailable
from tests.delivery.names.world import until

PHRASE = codes.read_phrase("purple walrus under seven bridges")


async def check_phrase(device, name):
    note = await device.gets(f"{name} is now a contact")
    return re.search(r"Check phrase:\s+((?:\w+ ){4}\w+)", note.get_payload())[1]


async def settled(*devices):
    await until(lambda: not any(each.account.peek(INVITATIONS.all) for each in devices), "the seeds to go")


async def offered(device, name):
    await device.book.invitations.invite(name, PHRASE, "a.test", shared=True)


@ensureDeferred
async def test_people_at_different_offices_meet_without_being_online_together(world):
    alice, bob = await world.user("alice"), await world.user("bob", "b.test")
    code = await alice.invite("bob")
    assert await alice.book.contacts() == []
    await alice.stop()
    await world.offices["a.test"].stop()
    world.offices["a.test"].start()
    await bob.accept("alice", code)
    assert await bob.book.contacts() == []
    await bob.stop()
    phrase = await check_phrase(await alice.start(), "bob")
    await settled(alice)
    subject = await alice.send("bob@contact.hashpost.alt")
    await alice.stop()
    assert await check_phrase(await bob.start(), "alice") == phrase
    assert (await bob.gets(subject))[
        "Hashpost-Sender"
    ] == f'{alice.address}; from=match; contact="alice"; seal=post-quantum'
    await settled(bob)
    assert len(bob.inbox()) == 2
    assert [(card.hash_address, card.check) for card in await bob.book.contacts()] == [
        (alice.address, phrase)
    ]


@ensureDeferred
async def test_both_start_at_once_with_a_phrase(world):
    alice, bob = await world.user("alice"), await world.user("bob", "b.test")
    await gatherResults(
        [Deferred.fromCoroutine(each) for each in (offered(alice, "bob"), offered(bob, "alice"))]
    )
    assert await check_phrase(alice, "bob") == await check_phrase(bob, "alice")


@ensureDeferred
async def test_a_wrong_own_used_or_withdrawn_code_says_so(world):
    alice, bob, carol = [await world.user(name) for name in ("alice", "bob", "carol")]
    code = await alice.invite("bob")
    with pytest.raises(Invalid, match="code is wrong"):
        await bob.accept("alice", codes.read(codes.random_code()))
    with pytest.raises(Invalid, match="own code"):
        await alice.accept("me", code)
    await alice.stop()
    await bob.accept("alice", code)
    await bob.accept("alice", code)  # As after a command that was interrupted.
    with pytest.raises(Invalid, match="used already"):
        await carol.accept("alice", code)
    await settled(await alice.start(), bob, carol)
    with pytest.raises(Invalid, match="used already"):
        await carol.accept("alice", code)
    assert (await carol.book.contacts(), carol.inbox()) == ([], [])
    with pytest.raises(AlreadyExists, match="contact already"):
        await alice.invite("bob")
    code = await alice.invite("carol")
    await alice.book.remove("carol")
    with pytest.raises(Invalid, match="withdrawn"):
        await carol.accept("alice", code)


@ensureDeferred
async def test_a_code_made_before_midnight_works_after_it(world):
    world.travel(DAY - world.now() % DAY - 600)
    alice, bob, carol = [await world.user(name) for name in ("alice", "bob", "carol")]
    code = await alice.invite("bob")
    await offered(alice, "carol")
    world.travel(1200)
    await bob.accept("alice", code)
    await offered(carol, "alice")
    assert await check_phrase(alice, "bob") == await check_phrase(bob, "alice")
    assert await check_phrase(alice, "carol") == await check_phrase(carol, "alice")


@ensureDeferred
async def test_midnight_during_the_stretch(world, monkeypatch):
    alice, bob, real = await world.user("alice"), await world.user("bob"), codes.stretched

    async def slowly(*arguments):
        monkeypatch.setattr(codes, "stretched", real)
        world.travel(DAY - world.now() % DAY + 1)
        return await real(*arguments)

    monkeypatch.setattr(codes, "stretched", slowly)
    await alice.meet(bob)
    await settled(alice, bob)


@ensureDeferred
async def test_an_expired_code_says_so_on_both_sides(world):
    alice, bob = await world.user("alice"), await world.user("bob")
    code = await alice.invite("bob")
    world.travel(DAY + 1)
    with pytest.raises(Invalid, match="has expired"):
        await bob.accept("alice", code)
    await alice.book.catch_up()
    assert "has expired" in (await alice.gets("The invitation with bob did not complete")).get_payload()
    await settled(alice, bob)


@pytest.mark.parametrize("withdrawn", [False, True])
@ensureDeferred
async def test_mail_from_a_side_that_finished_is_not_lost_with_the_channel(world, withdrawn):
    alice, bob = await world.user("alice"), await world.user("bob", "b.test")
    code = await alice.invite("bob")
    await alice.stop()
    await bob.accept("alice", code)
    await bob.stop()
    await settled(await alice.start())
    await alice.stop()
    if withdrawn:
        await world.offices["a.test"].stop()
        await (await bob.start()).book.remove("alice")
        world.offices["a.test"].start()
    else:
        world.travel(2 * DAY)
        await (await bob.start()).gets("The invitation with alice did not complete")
    await bob.gets(await (await alice.start()).send("bob@contact.hashpost.alt"))
    assert [card.name for card in await bob.book.contacts()] == ([] if withdrawn else ["alice"])
    await settled(bob)


@ensureDeferred
async def test_any_device_takes_the_next_step_and_all_get_one_note(world):
    alice, bob = await world.user("alice"), await world.user("bob", "b.test")
    code = await alice.invite("bob")
    alice2 = await world.second_device(alice)
    await alice.stop()
    await alice2.stop()
    await bob.accept("alice", code)
    bob2 = await world.second_device(bob)
    await gatherResults([Deferred.fromCoroutine(each.start()) for each in (alice, alice2)])
    devices = {alice: "bob", alice2: "bob", bob: "alice", bob2: "alice"}
    assert len({await check_phrase(device, name) for device, name in devices.items()}) == 1
    await settled(*devices)
    for device in [*devices, *devices]:
        await device.account.sync()
    assert [len(device.inbox()) for device in devices] == [1] * 4
    await bob2.gets(await alice2.send("bob@contact.hashpost.alt"))


@ensureDeferred
async def test_a_pet_name_that_is_somebody_elses_is_not_taken_from_them(world):
    alice, bob, carol = [await world.user(name) for name in ("alice", "bob", "carol")]
    await alice.book.add("bob", carol.address)
    await bob.accept("alice", await alice.invite("bob"))
    await check_phrase(alice, "bob-2")
    assert {card.name: card.hash_address for card in await alice.book.contacts()} == {
        "bob": carol.address,
        "bob-2": bob.address,
    }


@ensureDeferred
async def test_junk_in_the_channel_ends_the_invitation(world):
    alice = await world.user("alice")
    await alice.invite("bob")
    (invitation,) = alice.book.invitations.pending().values()
    await alice.book.invitations._exchanges.line(invitation).append(2, b"\x01junk")
    assert "altered" in (await alice.gets("The invitation with bob did not complete")).get_payload()
    assert await alice.book.contacts() == []


@ensureDeferred
async def test_a_server_that_is_down_or_names_an_old_date_leaves_nothing_behind(world):
    alice = await world.user("alice")
    with pytest.raises(Unavailable):
        await alice.invite("bob", "b.test")

    async def days(call):
        return Days([Day(1, bytes(32))])

    world.offices["a.test"].office.route(DAYS, days)
    with pytest.raises(Invalid, match="disagree about the date"):
        await alice.invite("bob")
    assert not alice.book.invitations.pending()


@ensureDeferred
async def test_a_contact_who_answers_anothers_invitation_keeps_their_name(world):
    alice, carol = await world.user("alice"), await world.user("carol")
    await alice.book.add("carol", carol.address)
    await carol.accept("alice", await alice.invite("bob"))
    assert "was for bob, but your contact carol" in (await alice.gets("carol is now a contact")).get_payload()
    assert [card.name for card in await alice.book.contacts()] == ["carol"]


@ensureDeferred
async def test_finishing_an_older_exchange_does_not_close_a_newer_pair(world):
    """Two who invite each other at once may finish in opposite orders."""
    alice, bob = await world.user("alice"), await world.user("bob", "b.test")
    older = await alice.invite("robert")
    world.travel(5)
    await alice.meet(bob)
    (before,) = await alice.book.contacts()
    await bob.accept("alicia", older)
    await settled(alice, bob)
    assert [card.check for device in (alice, bob) for card in await device.book.contacts()] == [
        before.check
    ] * 2


@ensureDeferred
async def test_a_read_that_the_server_held_back_cannot_bring_a_second_offer(world, monkeypatch):
    alice, bob = await world.user("alice"), await world.user("bob", "b.test")
    code = await alice.invite("bob")
    (invitation,) = alice.book.invitations.pending().values()
    other = alice.book.invitations._exchanges.side(replace(invitation, seed=bytes(32)))
    read, answered = Line.read, step(other, []).message  # By another of Bob's devices.
    await alice.stop()

    async def stalled(line, *arguments):
        await bob.book.invitations._exchanges.amend(line.name, lambda each: replace(each, offer=answered))
        return await read(line, *arguments)

    monkeypatch.setattr(Line, "read", stalled)
    with pytest.raises(Spoiled, match="replaced a message"):
        await bob.accept("alice", code)
