import io

import pytest
from msgspec.structs import replace
from pytest_twisted import ensureDeferred

from delivery.contacts import pairs, ratchet
from delivery.contacts.cards import CONTACTS, Contact
from delivery.contacts.ratchet import DAY, GRACE, NOTICE_AFTER
from delivery.wire.envelope import new_id, new_key
from storage.account import Account
from storage.errors import AlreadyExists, Damaged, Invalid
from tests.delivery.names.world import until

BOB, ALICE = "bob@contact.hashpost.alt", "alice@contact.hashpost.alt"


def ring(device):
    found = device.account.peek(lambda reader: [pairs.load(reader, each) for each in pairs.PAIRS.all(reader)])
    return found[0] if found else None


def numbers(device):
    return [key.number for key in ring(device).own]


async def friends(world):
    alice, bob = await world.user("alice"), await world.user("bob", "b.test")
    await alice.meet(bob)
    return alice, bob


async def rotates_to(device, number):
    await until(lambda: ring(device).announced.number == number, f"key {number}")


async def empty_and_tend(device):
    for _ in ("takes what is there", "sees the boxes empty"):
        await device.courier.exchange()
    await device.book.pairs.tend()


@ensureDeferred
async def test_add_rename_and_remove_reach_every_device(world):
    alice, bob, carol = [await world.user(name) for name in ("alice", "bob", "carol")]
    await alice.book.add("Robert", bob.address.upper())
    await alice.book.add("carol", carol.address)
    for refused, kind in [
        (alice.book.add("carol", alice.address), AlreadyExists),
        (alice.book.add("other", bob.address), AlreadyExists),
        (alice.book.rename("robert", "carol"), AlreadyExists),
        (alice.book.add("x", "someone@example.org"), Invalid),
        (alice.book.add("two words", alice.address), Invalid),
        (alice.book.rename("nobody", "x"), Invalid),
        (alice.book.remove("nobody"), Invalid),
    ]:
        with pytest.raises(kind):
            await refused
    await alice.book.rename("robert", "bob")
    await alice.book.remove("carol")
    laptop = await world.second_device(alice)
    assert [(card.name, card.paired) for card in await laptop.book.contacts()] == [("bob", False)]
    assert (await bob.gets(await laptop.send(BOB)))["To"] == bob.address
    with pytest.raises(Invalid, match="no contact called carol"):
        await laptop.send("carol@contact.hashpost.alt")
    assert b"robert" not in b"".join(path.read_bytes() for path in world.folder.rglob("*") if path.is_file())


@ensureDeferred
async def test_one_name_given_to_two_people_on_two_devices_loses_neither(world):
    alice, bob, carol = [await world.user(name) for name in ("alice", "bob", "carol")]
    await alice.book.add("bob", bob.address)
    # As a device would that has not heard of the other's Bob.
    await alice.account.write(lambda w: CONTACTS.put(w, carol.key, Contact("bob", "a.test")))
    with pytest.raises(Invalid, match="2 contacts are called bob"):
        await alice.send(BOB)
    await alice.book.rename(carol.address, "carol")
    await bob.gets(await alice.send(BOB))


@ensureDeferred
async def test_a_pet_name_in_from_counts_only_for_that_contact(world):
    alice, bob, carol = [await world.user(name) for name in ("alice", "bob", "carol")]
    await alice.book.add("bob", bob.address)
    assert [await alice.book.vouches(BOB, each.key) for each in (bob, carol)] == [True, False]


@ensureDeferred
async def test_mail_uses_the_pairs_keys_which_rotate_and_are_erased(world):
    alice, bob = await friends(world)
    first, late = ring(bob).own[0], await alice.book.lock(bob.key, key := new_key())
    await bob.gets(await alice.send(BOB))
    await rotates_to(bob, 1)
    await alice.gets(await bob.send(alice.address))  # A plain reply.
    await rotates_to(alice, 1)
    await bob.gets(await alice.send(BOB))
    assert ring(bob).own[1].used
    world.travel(GRACE - DAY)
    await empty_and_tend(bob)
    assert await bob.book.unlock(late) == (key, alice.key)
    assert first.secret in bob.stored()
    world.travel(2 * DAY)
    await empty_and_tend(bob)
    assert numbers(bob) == [1, 2]
    assert first.secret not in bob.stored()
    with pytest.raises(Invalid, match="erased"):
        await bob.book.unlock(late)
    await bob.gets(await alice.send(BOB))


@ensureDeferred
async def test_a_key_outlives_any_absence_while_mail_waits_for_it(world):
    alice, bob = await friends(world)
    await bob.gets(await alice.send(BOB))
    await rotates_to(bob, 1)
    stale = await alice.book.lock(bob.key, new_key())
    await alice.gets(await bob.send(ALICE))
    await bob.gets(await alice.send(BOB))
    await bob.stop()
    await world.offices["b.test"].stop()
    world.travel(10 * GRACE)
    await (await bob.start()).book.pairs.tend()
    assert (await bob.book.unlock(stale))[1] == alice.key


@ensureDeferred
async def test_keys_rotate_although_mail_goes_only_one_way(world):
    alice, bob = await friends(world)
    await bob.gets(await alice.send(BOB))
    await rotates_to(bob, 1)
    world.travel(NOTICE_AFTER + 1)
    await bob.book.pairs.tend()
    await until(lambda: ring(alice).theirs[-1].number == 1)
    assert len(alice.inbox()) == 1


@ensureDeferred
async def test_two_devices_that_rotate_at_once_both_open_mail_to_either_key(world):
    alice, bob = await friends(world)
    laptop = await world.second_device(bob)
    made = [ratchet.own_key(1, world.now()) for _ in range(2)]
    before = ring(bob)
    for device, own in zip((bob, laptop), made, strict=True):
        await device.account.write(
            lambda w, own=own: pairs._keys(before.id).put(w, f"own.{own.public.hex()}", own)
        )
    await bob.account.flush()
    await laptop.account.flush()
    for own in made:
        sender = replace(ring(alice), theirs=[ratchet.TheirKey(1, own.public, "b.test", 0)])
        for device in (bob, laptop):
            assert await device.book.unlock(ratchet.lock(sender, b"key", "a.test", 0)) == (b"key", alice.key)


@ensureDeferred
async def test_a_removed_contact_can_still_write_and_the_keys_go_when_both_have_stopped(world):
    alice, bob = await friends(world)
    late = await bob.book.lock(alice.key, new_key())
    await alice.book.remove("bob")
    await until(lambda: ring(alice).pair.they_closed)
    assert (await alice.book.unlock(late))[1] == bob.key
    assert await bob.book.lock(alice.key, new_key()) is None
    assert (await alice.gets(await bob.send(ALICE)))[
        "Hashpost-Sender"
    ] == f"{bob.address}; from=match; seal=post-quantum"
    world.travel(GRACE + 1)
    for device in (alice, bob):
        await empty_and_tend(device)
        assert ring(device) is None
    await alice.meet(bob)
    await bob.gets(await alice.send(BOB))


@ensureDeferred
async def test_a_contact_is_told_of_a_new_home_and_remembers_it_when_the_pair_has_closed(world):
    alice, bob = await friends(world)
    await alice.stop()
    world.office("c.test")
    alice.settings.home = "c.test"
    await (await alice.start()).courier.publish()
    await until(lambda: ring(bob).theirs[-1].mailbox == "c.test")
    await alice.book.remove("bob")
    await until(lambda: ring(bob).pair.they_closed)
    await alice.gets(await bob.send(ALICE))


@ensureDeferred
async def test_an_envelope_that_waited_too_long_is_sealed_again(world):
    alice, bob = await friends(world)
    await world.offices["a.test"].stop()
    subject = await alice.send(BOB)
    await alice.stop()
    (stale,) = alice.delivery.queue.folder.glob("*.sealed")
    stale.write_bytes(b"HPE\1 as good as sealed to a key that has been erased")
    await bob.stop()
    world.travel(GRACE)
    world.offices["a.test"].start()
    await alice.start()
    await (await bob.start()).gets(subject)


@pytest.mark.parametrize("trouble", ["withheld", "damaged"])
@ensureDeferred
async def test_trouble_with_the_store_does_not_condemn_a_contacts_envelope(world, monkeypatch, trouble):
    alice, bob = await friends(world)

    async def damaged():
        raise Damaged("the store is damaged")

    with monkeypatch.context() as patch:
        patch.setattr(bob.book.pairs, "_key_for", lambda locked: None)
        if trouble == "withheld":
            patch.setattr(Account, "complete", False)
        else:
            patch.setattr(bob.account, "receive", damaged)
        subject = await alice.send(BOB)
        (problem,) = await until(bob.courier.offices.collectors["b.test"].problems)
        assert "cannot be filed yet" in problem.text
    await bob.courier.exchange()
    await bob.gets(subject)


@ensureDeferred
async def test_an_envelope_that_claims_a_newer_format_only_delays_erasure(world):
    alice, bob = await friends(world)
    await alice.courier.client.drop("b.test", bob.courier.address.box, new_id(), io.BytesIO(b"HPE\4 junk"))
    await bob.gets(await alice.send(BOB))
    await rotates_to(bob, 1)
    await alice.gets(await bob.send(ALICE))
    await bob.gets(await alice.send(BOB))
    for days, first in ((89, 0), (32, 1)):
        world.travel(days * DAY)
        await empty_and_tend(bob)
        assert numbers(bob)[0] == first
