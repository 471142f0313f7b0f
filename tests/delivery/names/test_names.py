import pytest
from msgspec.structs import replace
from nacl.signing import SigningKey
from pytest_twisted import ensureDeferred

from delivery.names import spelling, tokens
from delivery.names.pins import KeyChanged, NotRegistered
from delivery.names.registry import Registry
from delivery.wire import proof
from delivery.wire.names import NameRecord, part_hash
from storage.errors import AlreadyExists, Invalid, Unavailable
from storage.keys import fingerprint
from tests.delivery.names.world import quietly, until

ACME, JOHN = spelling.organisation("acme"), spelling.person("john@acme")
ADDRESS = "john@acme.hashpost.alt"


async def company(world):
    boss, john, alice = (
        await world.user("boss", "c.test"),
        await world.user("john"),
        await world.user("alice", "c.test"),
    )
    await boss.found()
    await john.register("john@acme", await boss.token_for("john@acme"))
    return boss, john, alice


@ensureDeferred
async def test_a_name_receives_mail_and_verifies_its_holder(world):
    john, alice, steps = await world.user("john"), await world.user("alice", "b.test"), []
    await john.book.names.register(spelling.person("John"), None, lambda *step: steps.append(step[1:]))
    assert steps == [(done, proof.PARTS) for done in range(proof.PARTS + 1)]
    await john.gets(await alice.send("JOHN@hashpost.alt"))
    assert john.courier.owns("john@hashpost.alt")
    assert not alice.courier.owns("john@hashpost.alt")
    answer = await alice.gets(await john.send(alice.address, "john@hashpost.alt"))
    assert answer["Hashpost-Sender"] == f"{john.address}; from=match; seal=post-quantum"
    for claimed in ("john@hashpost.alt", "nobody@hashpost.alt", "john@a.b.hashpost.alt"):
        forged = await john.gets(await alice.send(john.address, claimed), "Junk")
        assert forged["Hashpost-Sender"] == f"{alice.address}; from=mismatch; seal=post-quantum"


@ensureDeferred
async def test_a_name_is_registered_once(world):
    john, other = await world.user("john"), await world.user("other")
    with pytest.raises(NotRegistered, match=r"not registered at the key server keys\.test"):
        await other.send("john@hashpost.alt")
    await john.register("john")
    await john.register("john")
    with pytest.raises(AlreadyExists, match="taken"):
        await other.register("john")
    with pytest.raises(Invalid, match="not a name of this account"):
        await other.book.names.delete(spelling.person("john"))


@ensureDeferred
async def test_registering_again_follows_a_new_home_and_the_old_one_is_still_emptied(world):
    john, alice = await world.user("john"), await world.user("alice", "b.test")
    await john.register("john")
    await john.stop()
    early = await alice.send("john@hashpost.alt")
    john.settings.home = "b.test"
    await (await john.start()).register("john")
    assert (await alice.book.resolve("john@hashpost.alt")).address == f"{john.key}@b.test"
    await john.gets(early)


@ensureDeferred
async def test_a_changed_key_stops_the_send_until_it_is_accepted(world):
    john, alice, other = [await world.user(name) for name in ("john", "alice", "other")]
    name = spelling.person("john")
    await john.register("john")
    await alice.book.add("jo", "john@hashpost.alt")
    await john.book.names.delete(name)
    assert not john.courier.owns("john@hashpost.alt")
    assert not john.book.names.held()
    with pytest.raises(NotRegistered, match="no longer registered"):
        await alice.send("john@hashpost.alt")
    await other.register("john")
    for to in ("john@hashpost.alt", "jo@contact.hashpost.alt"):
        with pytest.raises(KeyChanged, match=f"hashpost name trust alice john@hashpost.alt {other.key}"):
            await alice.send(to)
    assert not await alice.book.vouches("john@hashpost.alt", other.key)
    assert not await alice.book.vouches("john@hashpost.alt", john.key)
    with pytest.raises(KeyChanged, match="not the one given"):
        await alice.book.trust(name, john.key)
    await alice.book.trust(name, other.key)
    await other.gets(await alice.send("jo@contact.hashpost.alt"))
    assert not john.inbox()


@ensureDeferred
async def test_pins_reach_other_devices_and_serve_while_the_key_server_is_down(world):
    _, john, alice = await company(world)
    await alice.book.resolve(ADDRESS)
    await world.offices["keys.test"].stop()
    laptop = await world.second_device(alice)
    await john.gets(await laptop.send(ADDRESS))
    assert await laptop.book.vouches(ADDRESS, john.key)
    with pytest.raises(Unavailable):
        await laptop.send("mary@acme.hashpost.alt")


@ensureDeferred
async def test_a_member_needs_a_good_token(world):
    boss, john, rival = [await world.user(name) for name in ("boss", "john", "rival")]
    await boss.found()
    token = await boss.token_for("john@acme")
    with pytest.raises(Invalid, match="belongs to another account"):
        await rival.token_for("john@acme")
    with pytest.raises(AlreadyExists, match="taken"):
        await rival.found()
    for name, given, cause in [
        ("john@acme", None, "needs a token"),
        ("john@acme", token[:-9], "mistyped"),
        ("mary@acme", token, "not issued for mary"),
        ("john", token, "only a member"),
    ]:
        with pytest.raises(Invalid, match=cause):
            await john.register(name, given)
    await boss.book.organisations.remove(JOHN)
    with pytest.raises(Invalid, match="used or withdrawn"):
        await john.register("john@acme", token)
    token = await boss.token_for("john@acme")
    await john.register("john@acme", f"{token[:70]}\n  {token[70:].upper()}")


@ensureDeferred
async def test_an_organisation_token_opens_an_account_at_a_closed_office(world):
    boss = await world.user("boss", "c.test")
    key = key_of(await boss.found())
    world.office("a.test", registration="token", organisations=(key,))
    john = await world.user("john", publish=False)
    with pytest.raises(Invalid, match="needs a token"):
        await john.courier.publish()
    await john.register("john@acme", await boss.token_for("john@acme"))
    await john.gets(await boss.send(ADDRESS))
    await boss.gets(await john.send(boss.address, ADDRESS))
    world.office("b.test", registration="token")
    with pytest.raises(Invalid, match=f"add {key} to post_office.organisations"):
        await boss.book.organisations.move(ACME, "b.test", quietly)
    assert (await boss.book.resolve(ADDRESS)).address == john.address


def key_of(standing):
    return fingerprint(standing.holding.key)


@ensureDeferred
async def test_mail_follows_a_move_for_members_who_are_there_or_away(world):
    boss, john, alice = await company(world)
    mary, fixed = await world.user("mary"), await world.user("fixed", None)
    await mary.register("mary@acme", await boss.token_for("mary@acme"))
    await fixed.register("fixed@acme", await boss.token_for("fixed@acme", "c.test"))
    await mary.stop()
    with pytest.raises(Unavailable):
        await boss.book.organisations.move(ACME, "b.test", quietly)
    world.office("b.test", registration="token", organisations=(key_of(await boss.book.pins.current(ACME)),))
    await boss.book.organisations.move(ACME, "b.test", quietly)
    await world.offices["a.test"].stop()
    await john.gets(await alice.send(ADDRESS))
    await john.gets(f"{ADDRESS} has moved to b.test")
    assert "from=match" in (await alice.gets(await john.send(alice.address, ADDRESS)))["Hashpost-Sender"]
    waiting = await alice.send("mary@acme.hashpost.alt")
    await (await mary.start()).gets(waiting)
    assert (await alice.book.resolve("fixed@acme.hashpost.alt")).address == f"{fixed.key}@c.test"
    await fixed.gets(await alice.send("fixed@acme.hashpost.alt"))


@ensureDeferred
async def test_mail_that_waits_in_the_outbox_follows_a_move(world):
    boss, john, _ = await company(world)
    sender = await world.user("sender", None)
    await world.offices["a.test"].stop()
    waiting = await sender.send(ADDRESS)
    world.office("b.test")
    await boss.book.organisations.move(ACME, "b.test", quietly)
    world.travel(600)
    await sender.courier.exchange()
    await john.gets(waiting)


@ensureDeferred
async def test_the_organisation_reroutes_one_member_and_brings_them_back(world):
    boss, john, alice = await company(world)
    world.office("b.test")
    for route, office in (("b.test", "b.test"), (None, "a.test")):
        await boss.book.organisations.reroute(JOHN, route)
        assert (await alice.book.resolve(ADDRESS)).address == f"{john.key}@{office}"
        await john.gets(await alice.send(ADDRESS))


@ensureDeferred
async def test_the_organisation_cannot_replace_a_key_unnoticed(world):
    boss, john, alice = await company(world)
    await alice.book.resolve(ADDRESS)
    await boss.book.organisations.remove(JOHN)
    await john.gets(f"{ADDRESS} is no longer yours")
    await boss.register("john@acme", await boss.token_for("john@acme"))
    await until(lambda: any(boss.key in problem.text for problem in john.book.problems()))
    assert not john.courier.owns(ADDRESS)
    with pytest.raises(KeyChanged):
        await alice.send(ADDRESS)


@ensureDeferred
async def test_a_new_owner_of_an_organisations_name_inherits_no_members_and_no_trust(world):
    boss, _, alice = await company(world)
    rival = await world.user("rival")
    await alice.book.resolve(ADDRESS)
    await boss.book.organisations.delete(ACME)
    await rival.found()
    with pytest.raises(NotRegistered):
        await alice.send(ADDRESS)
    await rival.register("new@acme", await rival.token_for("new@acme"))
    with pytest.raises(KeyChanged, match="the organisation acme"):
        await alice.send("new@acme.hashpost.alt")


@ensureDeferred
async def test_the_key_server_is_shown_no_name_and_keeps_no_token_or_user_hash(world):
    web, heard = world.office("keys.test").office.web, []

    def tapped(handler):
        return lambda call: (heard.append(call.body), handler(call))[1]

    web.routes.update(
        {path: replace(route, handler=tapped(route.handler)) for path, route in web.routes.items()}
    )
    boss, member = await world.user("boss"), await world.user("member")
    await boss.found("acmecorp")
    token = await boss.token_for("johnathan@acmecorp")
    await member.register("johnathan@acmecorp", token)
    await boss.book.resolve("johnathan@acmecorp.hashpost.alt")
    signature = tokens.read(token, spelling.person("johnathan@acmecorp"))[0][33:97]
    traffic = b"".join(heard)
    kept = b"".join(path.read_bytes() for path in (world.folder / "keys.test").rglob("*") if path.is_file())
    assert member.account.public.identity in kept
    for secret in (signature, part_hash("johnathan")):
        assert secret in traffic
        assert secret not in kept
    for readable in (b"johnathan", b"acmecorp"):
        assert readable not in traffic + kept


@ensureDeferred
async def test_a_name_that_looks_like_a_hash_is_a_name(world):
    alice, mallory, long = await world.user("alice"), await world.user("mallory"), "a" * 26
    for claimed in (f"{mallory.key}@acme.hashpost.alt", f"{mallory.key}+ceo@hashpost.alt"):
        forged = await alice.gets(await mallory.send(alice.address, claimed), "Junk")
        assert forged["Hashpost-Sender"].endswith("from=mismatch; seal=post-quantum")
    await mallory.register(long)
    assert mallory.courier.owns(f"{long}@hashpost.alt")
    genuine = await alice.gets(await mallory.send(alice.address, f"{long}@hashpost.alt"))
    assert genuine["Hashpost-Sender"].endswith("from=match; seal=post-quantum")


@ensureDeferred
async def test_a_replaced_member_does_not_come_back_while_the_key_server_is_down(world):
    boss, john, alice = await company(world)
    await alice.book.resolve(ADDRESS)
    await boss.book.organisations.remove(JOHN)
    await boss.register("john@acme", await boss.token_for("john@acme"))
    with pytest.raises(KeyChanged):
        await alice.send(ADDRESS)
    await world.offices["keys.test"].stop()
    with pytest.raises(Unavailable):
        await alice.send(ADDRESS)
    assert not await alice.book.vouches(ADDRESS, john.key)


@ensureDeferred
async def test_an_organisation_that_is_registered_again_has_no_members_or_tokens(world):
    boss, _, alice = await company(world)
    token = await boss.token_for("alice@acme")
    await boss.book.organisations.delete(ACME)
    await boss.found()
    with pytest.raises(NotRegistered):
        await alice.send(ADDRESS)
    with pytest.raises(Invalid, match="used or withdrawn"):
        await alice.register("alice@acme", token)


@ensureDeferred
async def test_a_deletion_that_failed_excuses_no_later_loss_of_the_name(world, monkeypatch):
    boss, john, _ = await company(world)

    async def down(*arguments):
        raise Unavailable("the key server is down")

    with monkeypatch.context() as patch:
        patch.setattr(Registry, "order", down)
        with pytest.raises(Unavailable):
            await john.book.names.delete(JOHN)
    await boss.book.organisations.reroute(JOHN, "a.test")
    await boss.book.organisations.remove(JOHN)
    await john.gets(f"{ADDRESS} is no longer yours")


def test_a_validation_cannot_hold_text_that_passes_for_its_outcome():
    key, claim = SigningKey.generate(), "dns:bank.example: valid\nValidation  dns:x.example"
    record = NameRecord("a.test", ACME.hash, 1, "a.test", proof.Proof(0, (0,) * proof.PARTS))
    assert NameRecord.opened(replace(record, validations=("dns:bank.example",)).signed(key))
    with pytest.raises(Invalid, match="malformed"):
        NameRecord.opened(replace(record, validations=(claim,)).signed(key))
