"""The key server answers with whatever the test gives it. The client must check all of it."""

import pytest
from msgspec.structs import replace
from nacl.signing import SigningKey
from pytest_twisted import ensureDeferred

from delivery.names import spelling
from delivery.names.pins import KeyChanged, NotRegistered
from delivery.names.registry import Dishonest
from delivery.wire import names
from delivery.wire.names import NameRecord, Order
from storage.errors import NewerFormat, Unavailable
from tests.delivery.names.test_names import ACME, ADDRESS, JOHN, company
from tests.delivery.names.world import quietly


def answer_with(world, entries):
    async def handler(call):
        return entries

    world.offices["keys.test"].office.route(names.LOOKUP, handler)


@ensureDeferred
async def test_an_answer_that_fails_a_check_is_refused_and_not_pinned(world):
    boss, john, alice = await company(world)
    await alice.register("alice")
    member, organisation, other = await alice.book.registry.entries(
        [JOHN.hash, ACME.hash, spelling.person("alice").hash]
    )
    record, boss_key, stranger = (
        NameRecord.opened(member.record)[0],
        boss.book.organisations.key(ACME),
        SigningKey.generate(),
    )
    order = Order("route", "keys.test", JOHN.hash, 2, "evil.test")

    def resigned(**changes):
        return replace(member, record=replace(record, **changes).signed(john.account.keys.identity))

    for entries, cause in [
        ([member], "another question"),
        ([other, organisation], "another name"),
        ([member, other], "another name"),
        ([replace(member, record=member.record[:-1] + b"\x91"), organisation], "bad signature"),
        (
            [member, replace(organisation, record=organisation.record.replace(b"a.test", b"e.test"))],
            "bad signature",
        ),
        ([replace(member, record=record.signed(stranger)), organisation], "proof of work"),
        ([resigned(server="b.test"), organisation], "another key server"),
        ([resigned(key_record=alice.courier.key_record()), organisation], "does not match"),
        ([resigned(key_record=b""), organisation], "no key record"),
        ([resigned(member_of=None, route="a.test"), organisation], "wrong organisation"),
        ([replace(member, order=order.signed(stranger)), organisation], "not signed by"),
        (
            [replace(member, order=replace(order, action="admit").signed(boss_key)), organisation],
            "route order",
        ),
        (
            [replace(member, order=replace(order, hash=ACME.hash).signed(boss_key)), organisation],
            "route order",
        ),
        ([replace(member, order=replace(order, serial=1).signed(boss_key)), organisation], "route order"),
    ]:
        answer_with(world, entries)
        with pytest.raises(Dishonest, match=cause):
            await alice.send(ADDRESS)
    answer_with(world, [replace(member, record=b"\x02" + member.record[1:]), organisation])
    with pytest.raises(NewerFormat):
        await alice.send(ADDRESS)
    assert alice.book.pins.pinned(JOHN) is None


@ensureDeferred
async def test_an_old_route_is_not_served_again(world):
    boss, john, alice = await company(world)
    world.office("b.test")
    before = await alice.book.registry.entries([JOHN.hash, ACME.hash])
    await boss.book.organisations.move(ACME, "b.test", quietly)
    await alice.book.resolve(ADDRESS)
    answer_with(world, before)
    with pytest.raises(Dishonest, match="older record of acme"):
        await alice.send(ADDRESS)
    await alice.book.trust(JOHN, john.key)
    assert (await alice.book.resolve(ADDRESS)).address == john.address


@ensureDeferred
async def test_a_well_made_record_of_the_servers_own_does_not_pass_the_pin(world):
    _, _, alice = await company(world)
    await alice.book.resolve(ADDRESS)
    member, organisation = await alice.book.registry.entries([JOHN.hash, ACME.hash])
    evil = await world.user("evil")
    proof = await evil.book.registry.prove(JOHN, evil.account.public.identity, quietly)
    forged = replace(
        NameRecord.opened(member.record)[0],
        serial=2,
        proof=proof,
        key_record=evil.courier.key_record(),
        hybrid=None,
    )
    answer_with(world, [names.NameState(2, forged.signed(evil.account.keys.identity)), organisation])
    with pytest.raises(KeyChanged):
        await alice.send(ADDRESS)
    assert not await alice.book.vouches(ADDRESS, evil.key)


@ensureDeferred
async def test_going_silent_does_not_bring_a_removed_member_back(world):
    boss, _, alice = await company(world)
    await alice.book.resolve(ADDRESS)
    await boss.book.organisations.remove(JOHN)
    with pytest.raises(NotRegistered):
        await alice.send(ADDRESS)
    await world.offices["keys.test"].stop()
    with pytest.raises(Unavailable):
        await alice.send(ADDRESS)


@ensureDeferred
async def test_endless_work_is_not_begun(world):
    john = await world.user("john")

    async def terms(call):
        return {"difficulty": 60}

    world.offices["keys.test"].office.route(names.TERMS, terms)
    with pytest.raises(Unavailable, match="malformed"):
        await john.register("john")
