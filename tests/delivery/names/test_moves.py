"""No mail is left at an office that a name has had."""

import pytest
from pytest_twisted import ensureDeferred

from delivery.incoming import collection
from delivery.names import spelling
from delivery.names.pins import NotRegistered
from delivery.names.registry import Registry
from storage.errors import Unavailable
from tests.delivery.names.test_names import ACME, ADDRESS, JOHN, company
from tests.delivery.names.world import quietly, until

DAY = 86400


@pytest.mark.parametrize("then", ["move on", "move back", "reroute back", "remove"])
@ensureDeferred
async def test_mail_is_collected_from_an_office_that_came_and_went_while_a_member_was_away(world, then):
    boss, john, alice = await company(world)
    await john.stop()
    world.office("b.test")
    organisations = boss.book.organisations
    if then == "reroute back":
        await organisations.reroute(JOHN, "b.test")
    else:
        await organisations.move(ACME, "b.test", quietly)
    waiting = await alice.send(ADDRESS)
    if then == "reroute back":
        await organisations.reroute(JOHN, None)
    elif then == "remove":
        await organisations.remove(JOHN)
    else:
        await organisations.move(ACME, "c.test" if then == "move on" else "a.test", quietly)
    await (await john.start()).gets(waiting)


async def moved_on_from_b(world):
    boss, john, alice = await company(world)
    world.office("b.test")
    await boss.book.organisations.move(ACME, "b.test", quietly)
    await john.book.names.refresh()
    await john.stop()
    waiting = await alice.send(ADDRESS)
    await boss.book.organisations.move(ACME, "c.test", quietly)
    await world.offices["b.test"].stop()
    await (await john.start()).book.names.refresh()
    await john.stop()
    return john, waiting


@ensureDeferred
async def test_an_earlier_office_is_dropped_only_once_it_was_seen_empty(world):
    john, waiting = await moved_on_from_b(world)
    world.travel(200 * DAY)
    world.offices["b.test"].start()
    await (await john.start()).gets(waiting)
    await until(lambda: john.courier.other_offices == ["c.test"])


@ensureDeferred
async def test_an_earlier_office_that_has_closed_is_given_up_after_a_month(world, monkeypatch):
    john, _ = await moved_on_from_b(world)
    monkeypatch.setattr(collection, "PERSEVERE", 0)
    world.travel(29 * DAY)
    await john.start()
    await until(lambda: john.courier.offices.collectors["b.test"].unreachable)
    assert john.courier.other_offices == ["b.test", "c.test"]
    world.travel(2 * DAY)
    await until(lambda: john.courier.other_offices == ["c.test"])


@ensureDeferred
async def test_names_and_pins_stay_at_their_key_server_when_the_settings_change(world):
    john, alice = await world.user("john", "a.test", "a.test"), await world.user("alice", "c.test", "a.test")
    stranger = await world.user("stranger", "b.test", "b.test")
    await john.register("john")
    await john.found()
    await stranger.register("john")
    await alice.book.resolve("john@hashpost.alt")
    for device in (john, alice):
        await device.stop()
        device.settings.home = device.settings.key_server = "b.test"
        await (await device.start()).courier.publish()
    assert (await john.register("john")).server == "a.test"
    assert (await alice.book.resolve("john@hashpost.alt")).address == f"{john.key}@b.test"
    await john.book.organisations.move(ACME, "b.test", quietly)
    await john.book.names.delete(spelling.person("john"))
    with pytest.raises(NotRegistered, match=r"no longer registered at the key server a\.test"):
        await alice.book.resolve("john@hashpost.alt")
    await alice.book.trust(spelling.person("john"), stranger.key)
    await stranger.gets(await alice.send("john@hashpost.alt"))


@ensureDeferred
async def test_a_move_that_was_cut_off_does_not_ask_again_for_the_boxes_it_opened(world, monkeypatch):
    boss, _, _ = await company(world)
    mary = await world.user("mary")
    await mary.register("mary@acme", await boss.token_for("mary@acme"))
    world.office("b.test")
    admit, allowed = Registry.admit, []

    async def limited(self, *arguments):
        if not allowed:
            raise Unavailable("too many changes of names")
        await admit(self, allowed.pop(), *arguments[1:])

    monkeypatch.setattr(Registry, "admit", limited)
    allowed.append("b.test")
    with pytest.raises(Unavailable):
        await boss.book.organisations.move(ACME, "b.test", quietly)
    allowed.append("b.test")
    assert (await boss.book.organisations.move(ACME, "b.test", quietly)).route == "b.test"
