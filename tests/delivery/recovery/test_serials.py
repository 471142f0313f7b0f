"""A key server is restored from a backup, and counts from a serial that senders have passed."""

import pytest
from pytest_twisted import ensureDeferred

from delivery.names import spelling
from delivery.names.following import Follower
from delivery.names.registry import Dishonest
from storage.errors import Invalid
from tests.delivery.names.test_names import ACME, ADDRESS, company
from tests.delivery.names.world import quietly
from tests.delivery.recovery.scenes import Backup, move

NAME = "john@hashpost.alt"


@pytest.mark.parametrize("by_hand", [True, False], ids=["by command", "by itself"])
@pytest.mark.parametrize("in_backup", [True, False], ids=["older record", "no record"])
@ensureDeferred
async def test_a_name_is_put_back_past_what_senders_saw(world, monkeypatch, in_backup, by_hand):
    john, alice = await world.user("john"), await world.user("alice", "c.test")
    if in_backup:
        await john.register("john")
    backup = await Backup.of(world, world.offices["keys.test"])
    for home in ("a.test", "b.test", "c.test"):
        await move(world, john, home)
        await john.register("john")
    await john.gets(await alice.send(NAME))
    await john.stop()
    (await backup.restore()).start()
    with pytest.raises(Invalid, match=r"older record|no longer registered"):
        await alice.send(NAME)
    if by_hand:
        monkeypatch.setattr(Follower, "refresh", lambda *arguments: john.account.receive())
        await (await john.start()).register("john")
    else:
        await (await john.start()).book.catch_up()
    assert (await alice.book.resolve(NAME)).address == f"{john.key}@c.test"
    await john.gets(await alice.send(NAME))
    assert john.book.problems() == [] and john.courier.owns(NAME)


@ensureDeferred
async def test_a_name_that_was_deleted_since_the_backup_can_be_registered_again(world):
    john, alice = await world.user("john"), await world.user("alice", "c.test")
    backup = await Backup.of(world, world.offices["keys.test"])
    await john.register("john")
    await alice.book.resolve(NAME)
    await john.book.names.delete(spelling.person("john"))
    assert not await alice.book.vouches(NAME, john.key)
    (await backup.restore()).start()
    await john.register("john")
    await john.gets(await alice.send(NAME))


@ensureDeferred
async def test_an_organisation_and_its_member(world):
    boss, john, alice = await company(world)
    backup = await Backup.of(world, world.offices["keys.test"])
    world.office("b.test")
    for route in ("b.test", "a.test"):
        await boss.book.organisations.move(ACME, route, quietly)
        await boss.book.organisations.reroute(spelling.person(ADDRESS), None)
    await john.book.catch_up()
    await john.gets(await alice.send(ADDRESS))
    await john.stop()
    (await backup.restore()).start()
    with pytest.raises(Dishonest):
        await alice.send(ADDRESS)
    await boss.found()
    await (await john.start()).book.catch_up()
    await john.gets(await alice.send(ADDRESS))


@ensureDeferred
async def test_a_member_who_is_not_in_the_backup_comes_back_with_a_new_token(world):
    boss, _, alice = await company(world)
    mary, member = await world.user("mary"), spelling.person("mary@acme")
    backup = await Backup.of(world, world.offices["keys.test"])
    await mary.register("mary@acme", await boss.token_for("mary@acme"))
    await boss.book.organisations.reroute(member, "a.test")
    await mary.book.catch_up()
    await alice.book.resolve(str(member))
    (await backup.restore()).start()
    await mary.book.catch_up()
    await mary.gets(f"{member} is no longer yours")
    await mary.register("mary@acme", await boss.token_for("mary@acme"))
    await mary.gets(await alice.send(str(member)))
