"""An account changes `home`."""

import pytest
from pytest_twisted import ensureDeferred

from delivery.state import peers
from delivery.wire import requests
from delivery.wire.notices import Move
from storage.errors import Invalid, Unavailable
from tests.delivery.contacts.test_book import ring
from tests.delivery.names.world import until
from tests.delivery.recovery.scenes import ALICE, BOB, Backup, friends, move, strangers, waiting


async def leaves_record(world, bob, domain):
    users = world.offices[domain].office.users
    while not await users.moved_away([bob.courier.address.box]):
        await bob.courier.exchange()


async def problems(device):
    return (await device.courier.status()).problems


@ensureDeferred
async def test_mail_that_waited_at_each_earlier_home_is_collected(world):
    alice, bob = await strangers(world)
    sent = []
    for home in ("c.test", "a.test"):
        await bob.stop()
        sent.append(await alice.send(bob.address))
        await move(world, bob, home)
        await bob.gets(sent[-1])
    laptop = await world.second_device(bob)
    assert laptop.courier.offices.earlier == ["b.test", "c.test"]
    assert laptop.courier.owns(f"{bob.key}@b.test")


@ensureDeferred
async def test_the_old_office_passes_mail_on_or_else_keeps_it(world):
    alice, bob = await strangers(world)
    old = bob.address
    await bob.gets(await alice.send(old))
    await move(world, bob, "c.test")
    await leaves_record(world, bob, "b.test")
    await until(lambda: not waiting(world, bob, "b.test"))  # What he has collected is deleted a little later.
    await bob.stop()
    first = await alice.send(old)
    assert [len(waiting(world, bob, domain)) for domain in ("b.test", "c.test")] == [0, 1]
    await world.offices["c.test"].stop()
    second = await alice.send(old)
    await (await bob.start()).gets(second)
    world.offices["c.test"].start()
    await bob.gets(first)


@ensureDeferred
async def test_those_who_learn_of_the_move_need_the_old_office_no_more(world):
    alice, bob = await strangers(world)
    carol, old = await world.user("carol"), bob.address
    await alice.gets(await bob.send(alice.address))
    await bob.gets(await alice.send(old))
    await move(world, bob, "c.test")
    await leaves_record(world, bob, "b.test")
    await bob.gets(await carol.send(old))  # She finds the record with the key; Alice is sent it.
    await until(lambda: alice.account.peek(peers.MOVES.all))
    await world.offices["b.test"].stop()
    for sender in (alice, carol):
        await bob.gets(await sender.send(old))


@ensureDeferred
async def test_a_contact_learns_at_once_although_mail_has_just_gone(world):
    alice, bob = await friends(world)
    await alice.gets(await bob.send(ALICE))
    for home in ("c.test", "a.test"):
        await move(world, bob, home)
        await until(lambda home=home: ring(alice).theirs[-1].mailbox == home, home)


@ensureDeferred
async def test_two_contacts_who_move_together_find_each_other(world):
    alice, bob = await friends(world)
    await alice.stop()
    await move(world, bob, "c.test")
    await bob.stop()
    await move(world, alice, "keys.test")
    await bob.start()
    await until(
        lambda: (ring(alice).theirs[-1].mailbox, ring(bob).theirs[-1].mailbox) == ("c.test", "keys.test")
    )
    for domain in ("a.test", "b.test"):
        await world.offices[domain].stop()
    await bob.gets(await alice.send(BOB))
    await alice.gets(await bob.send(ALICE))


@ensureDeferred
async def test_moving_back_while_the_other_office_is_down_makes_no_loop(world):
    alice, bob = await strangers(world)
    await move(world, bob, "c.test")
    await leaves_record(world, bob, "b.test")
    await world.offices["b.test"].stop()
    await bob.stop()
    bob.settings.home = "b.test"
    stale = Move("b.test", ["c.test"], int(world.now()) + 5).signed(bob.account.keys.identity)
    await world.offices["c.test"].office.users.keep_move(await alice.book.key_of(bob.courier.address), stale)
    world.offices["b.test"].start()
    subject = await alice.send(f"{bob.key}@b.test")
    await (await bob.start()).gets(subject)


@ensureDeferred
async def test_a_restored_account_learns_of_the_homes_it_had_since(world):
    alice, bob = await strangers(world)
    backup = await Backup.of(world, bob)
    await move(world, bob, "c.test")
    await leaves_record(world, bob, "b.test")
    await backup.restore()
    subject = await alice.send(f"{bob.key}@c.test")
    bob.settings.home = "b.test"
    await (await bob.start()).gets(subject)
    (problem,) = await problems(bob)
    assert "Set `home: c.test` here" in problem.remedy
    await move(world, bob, "c.test")
    assert await problems(bob) == []


@ensureDeferred
async def test_a_device_that_has_not_moved_yet_does_not_undo_the_move(world):
    alice, bob = await strangers(world)
    laptop = await world.second_device(bob)
    await laptop.courier.publish()
    await laptop.stop()
    await move(world, bob, "c.test")
    await bob.stop()
    await (await laptop.start()).account.receive()
    await laptop.gets(await alice.send(f"{bob.key}@c.test"))
    assert Move.opened(laptop.courier.offices.move)[0].home == "c.test"


@ensureDeferred
async def test_a_home_that_never_took_the_account_is_not_announced(world):
    _, bob = await strangers(world)
    await bob.stop()
    bob.settings.home = "c.test"
    with pytest.raises(Unavailable):
        await (await bob.start()).courier.publish()
    assert bob.courier.offices.move is None
    await move(world, bob, "b.test")
    assert bob.courier.offices.earlier == []


@ensureDeferred
async def test_only_the_holder_can_leave_a_forwarding_record(world):
    alice, bob = await strangers(world)
    forged = Move("a.test", ["b.test"], 1).signed(alice.account.keys.identity)
    for record in (forged, b"junk", Move("x.alt", ["b.test"], 1).signed(bob.account.keys.identity)):
        with pytest.raises(Invalid, match="forwarding record"):
            publish = requests.Publish(bob.courier.key_record(), None, record)
            await alice.courier.client.ask("b.test", requests.PUBLISH, publish, type(None))
    store = world.offices["b.test"].office.store
    store.space("directory").put_rows("moves", {bob.courier.address.box: forged})  # As its operator could.
    await alice.courier.recipient(bob.address)
    assert alice.account.peek(peers.MOVES.all) == {}
