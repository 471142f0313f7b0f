"""Delivery after a rekey. The thief is a daemon on a copy of the data directory and the store."""

import io
import re
import shutil
import sqlite3
from contextlib import closing

import pytest
from msgspec.structs import replace
from pytest_twisted import ensureDeferred

from delivery.contacts import pairs, ratchet
from delivery.incoming.opening import read_label
from delivery.names import spelling
from delivery.names.pins import KeyChanged
from delivery.state import keyring, peers
from delivery.state.peers import HEARD
from delivery.transport.dropbox import DropBox
from delivery.wire import requests
from delivery.wire.addresses import Address
from delivery.wire.envelope import BadEnvelope, new_id
from delivery.wire.errors import Forbidden
from delivery.wire.notices import Move
from delivery.wire.records import HybridKey, KeyRecord, Revoked
from postoffice.registration import issue_token
from postoffice.revocations import MOST_RIVALS
from storage.errors import Invalid, LoginFailed, NotFound
from storage.keys import Keys
from tests.delivery.names.world import Device, until
from tests.delivery.recovery.scenes import ALICE, BOB, DAY, friends, strangers, subjects, tracked, waiting


async def steal(world, victim):
    """A copy, which is not running yet."""
    await victim.stop()
    folder, store = world.folder / "thief", world.folder / "thief.db"
    shutil.copytree(victim.folder, folder)
    with closing(sqlite3.connect(victim.store_path)) as source, closing(sqlite3.connect(store)) as copy:
        source.backup(copy)  # A request that is still ending keeps the last writes out of the file itself.
    await victim.start()
    thief = Device(world, victim.name, victim.settings.home, victim.settings.key_server, folder, store)
    world._devices.append(thief)
    return thief


async def rekey(device):
    old, device.password = device.password, f"{device.password} again"
    await device.accounts.rekey(device.name, old, device.password)
    await device.log_in()
    return await device.courier.succession.progress()


async def with_tokens(world, name):
    office = world.office("b.test", registration="token")
    user = await world.user(name, "b.test", publish=False)
    await user.stop()
    user.settings.home_token = issue_token(office.office.store, 1)
    await (await user.start()).courier.publish()
    return user


async def card_of(user):
    (card,) = await user.book.contacts()
    return card


@ensureDeferred
async def test_the_old_address_is_refused_for_good_and_what_was_on_its_way_arrives(world):
    alice, bob = await world.user("alice"), await with_tokens(world, "bob")
    carol, thief, old = await world.user("carol"), await steal(world, bob), bob.address
    await bob.gets(await alice.send(old))
    await bob.courier.offices.stop()
    in_the_box = await alice.send(old)
    await world.offices["b.test"].stop()
    forwarded, unsent = await alice.send(old), await bob.send(alice.address)
    await world.offices["a.test"].stop()
    box = bob.courier.address.box
    assert "not yet revoked at b.test" in str((await rekey(bob)).pending)
    await until(lambda: not bob.delivery.queue.jobs(box), "the old envelope to be withdrawn")
    world.offices["b.test"].start()

    progress = await bob.courier.succession.progress()
    assert (progress.pending, bob.address != old) == ([], True)
    assert "The old address is revoked at b.test." in progress.done
    world.offices["a.test"].start()
    for subject in (in_the_box, forwarded):
        await bob.gets(subject)
    await bob.courier.exchange()
    late = await alice.gets(unsent)
    assert late["From"] == bob.address and late["Hashpost-Sender"].startswith(f"{bob.address}; from=match")

    await thief.start()
    with pytest.raises(NotFound, match="somebody else has your keys"):
        await thief.courier.publish()
    with pytest.raises(LoginFailed, match="revoked"):
        await thief.courier.offices.collectors["b.test"].box.items(0)
    for sender in (alice, carol):  # With the key in their keyring, and without.
        with pytest.raises(Revoked):
            await sender.send(old)
    client = alice.courier.client
    with pytest.raises(NotFound, match="has been revoked"):
        await client.drop("b.test", box, new_id(), io.BytesIO(b"HPE\1 from the first release"))
    with pytest.raises(Forbidden):
        await client.ask(
            "b.test", requests.LIST, requests.List(revoked=box), bytes, key=await admitted(world)
        )
    await bob.gets(await carol.send(bob.address))
    world.travel(11 * DAY)
    with pytest.raises(NotFound, match="has been revoked"):
        await client.drop("b.test", box, new_id(), io.BytesIO(b"HPE\2 too late to have been on its way"))


async def admitted(world):
    await world.offices["b.test"].office.users.admit(KeyRecord.of(keys := Keys.generate()).signed)
    return keys.identity


@ensureDeferred
async def test_a_contact_believes_only_the_key_whose_phrase_they_hear(world):
    alice, bob = await friends(world)
    await bob.gets(await alice.send(BOB))
    thief = await (await steal(world, bob)).start()
    stolen = thief.account.keys
    rings = [thief.account.peek(lambda r, p=p: pairs.load(r, p)) for p in thief.account.peek(pairs.PAIRS.all)]
    theirs = await rekey(thief)  # The thief is first.
    await alice.gets("bob has a new key")
    progress = await rekey(bob)
    assert any("Somebody else had revoked" in line for line in progress.done)
    note = (await alice.gets("bob has another new key")).get_payload()
    assert "hashpost contact trust alice bob PHRASE" in note
    phrase = progress.check_phrase
    assert phrase != theirs.check_phrase and phrase not in re.sub(r"\s+", " ", note)
    assert phrase in (await bob.gets("Tell your contacts the check phrase of your new key")).get_payload()

    assert (await card_of(alice)).revoked and (await card_of(bob)).unconfirmed
    with pytest.raises(Revoked, match="contact trust alice bob"):
        await alice.send(BOB)
    assert "contact=" not in (await alice.gets(await bob.send(ALICE)))["Hashpost-Sender"]
    for wrong, error in (("otter " * 14, "fits no key"), ("otter", "has 14 words"), ("oter", "word oter")):
        with pytest.raises(Invalid, match=error):
            await alice.book.confirm("bob", wrong)
    poisoned = replace(
        alice.account.peek(lambda r: HEARD.get(r, stolen.public.fingerprint)),
        receipts=False,
        written=2**35 - 1,
    )
    await alice.account.write(lambda writer: HEARD.put(writer, stolen.public.fingerprint, poisoned))
    await alice.account.write(lambda writer: HEARD.put(writer, bob.key, None))
    assert (await alice.book.confirm("bob", phrase.upper())).hash_address == bob.address
    await until(lambda: not any(pair.waiting for pair in bob.account.peek(pairs.PAIRS.all).values()))
    for sender, recipient, to in ((alice, bob, BOB), (bob, alice, ALICE)):
        verdict = (await recipient.gets(await sender.send(to)))["Hashpost-Sender"]
        assert verdict == f'{sender.address}; from=match; contact="{sender.name}"; seal=post-quantum'

    assert alice.account.peek(lambda reader: HEARD.get(reader, bob.key)).receipts

    await bob.courier.exchange()
    await bob.courier.offices.stop()
    await alice.send(BOB)
    drop_box = DropBox.of(world.offices["b.test"].office.store, bob.courier.address.box)
    for item in await until(lambda: waiting(world, bob), "the envelope to be forwarded"):
        drop_box.get(item, file := io.BytesIO())
        with pytest.raises(BadEnvelope):
            read_label(file, thief.account.keys, stolen)
        label, _ = read_label(file, bob.account.keys)
        if label.kind == "mail" and label.size:
            locked = ratchet.parse(label.lock)
    assert locked.to not in {key.public for ring in rings for key in ring.own}


@ensureDeferred
async def test_what_the_revoked_key_signs_afterwards_goes_to_junk(world):
    alice, bob = await friends(world)
    thief = await steal(world, bob)
    await rekey(bob)
    await alice.gets("bob has a new key")
    thief.settings.home = None  # Its office forwards nothing for it any more.
    await thief.start()
    forged = await alice.gets(await thief.send(alice.address), "Junk")
    assert forged["Hashpost-Sender"].endswith("; from=mismatch; key=revoked; seal=post-quantum")


@ensureDeferred
async def test_mail_that_is_sent_again_under_the_new_key_is_filed_once(world):
    alice, bob = await friends(world)
    lost = []
    alice.courier.notices.acknowledge = lambda *receipt: lost.append(receipt)
    await alice.gets(subject := await bob.send(ALICE))
    await until(lambda: lost, "the receipt to be lost")
    del alice.courier.notices.acknowledge
    await rekey(bob)
    await rekey(bob)
    world.travel(3 * DAY)
    for user in (bob, bob, alice):
        await user.courier.exchange()
    await alice.courier.send_receipts()
    await until(lambda: not tracked(bob), "the receipt")
    assert subjects(alice).count(subject) == 1
    await alice.book.confirm("bob", (await bob.courier.succession.progress()).check_phrase)
    assert 'contact="alice"' in (await bob.gets(await alice.send(BOB)))["Hashpost-Sender"]


@ensureDeferred
async def test_an_invitation_under_way_is_withdrawn(world):
    alice, bob = await strangers(world)
    await alice.invite("bob")
    await rekey(alice)
    assert (
        "hashpost invite alice bob"
        in (await alice.gets("The invitation with bob did not complete")).get_payload()
    )
    await alice.meet(bob)
    assert 'contact="alice"' in (await bob.gets(await alice.send(BOB)))["Hashpost-Sender"]


@ensureDeferred
async def test_names_and_organisations_move_and_keep_their_members(world):
    boss, john, carol = [await world.user(name) for name in ("boss", "john", "carol")]
    await boss.found()
    await boss.register("boss")
    for user in (boss, john):
        await user.register(f"{user.name}@acme", await boss.token_for(f"{user.name}@acme"))
    for user, name in ((boss, "boss@hashpost.alt"), (john, "john@acme.hashpost.alt")):
        await user.gets(await carol.send(name))
    await john.stop()
    thief = await steal(world, boss)

    progress = await rekey(boss)
    assert progress.pending == [] and sum("new key" in line for line in progress.done) == 3
    subject = await carol.send("john@acme.hashpost.alt")  # He has been away, and she accepts nothing.
    with pytest.raises(Forbidden, match="must log in once"):
        await boss.book.organisations.reroute(spelling.person("john@acme"), "a.test")
    await (await john.start()).book.names.refresh()
    await john.gets(subject)
    assert john.book.problems() == []
    await boss.book.organisations.reroute(spelling.person("john@acme"), "a.test")

    await (await world.user("new")).register("new@acme", await boss.token_for("new@acme"))
    with pytest.raises(KeyChanged, match="the organisation acme"):  # A thief could have admitted them.
        await carol.send("new@acme.hashpost.alt")
    await carol.book.pins.accept(spelling.organisation("acme"), None)
    await carol.send("new@acme.hashpost.alt")
    with pytest.raises(KeyChanged):  # A thief could have moved it too.
        await carol.send("boss@hashpost.alt")
    await carol.book.trust(spelling.person("boss"), boss.key)
    for name in ("boss@hashpost.alt", "boss@acme.hashpost.alt"):
        await boss.gets(await carol.send(name))
    await thief.start()
    with pytest.raises(Invalid, match="belongs to another account"):
        await thief.book.organisations.remove(spelling.person("john@acme"))
    await rekey(john)
    assert (await carol.book.trust(spelling.person("john@acme"), john.key)).route == "a.test"


@ensureDeferred
async def test_one_token_registers_only_a_few_rivals(world):
    bob = await with_tokens(world, "bob")

    async def succeed(old):
        new = Keys.generate()
        request = requests.Publish(
            KeyRecord.of(new).signed, predecessor=KeyRecord.revocation(old, new.public).signed
        )
        await bob.courier.client.ask("b.test", requests.PUBLISH, request, type(None))
        return new

    keys = [await succeed(bob.account.keys) for _ in range(1 + MOST_RIVALS)]
    await succeed(keys[-1])
    for old in (bob.account.keys, keys[-1], Keys.generate()):
        with pytest.raises(Forbidden, match="needs a token"):
            await succeed(old)


@ensureDeferred
async def test_accepting_a_names_new_key_does_not_confirm_the_contact(world):
    alice, bob = await strangers(world)
    await bob.register("bob")
    await alice.book.add("bob", "bob@hashpost.alt")
    await bob.book.add("alice", alice.address)
    progress = await rekey(bob)
    await alice.gets("bob has a new key")
    await alice.book.trust(spelling.person("bob"), bob.key)
    assert (await card_of(alice)).revoked
    await alice.book.confirm("bob", progress.check_phrase)
    await bob.gets(await alice.send(BOB))


@ensureDeferred
async def test_a_thiefs_forwarding_record_neither_diverts_mail_nor_hides_the_revocation(world):
    alice, bob = await strangers(world)
    carol, elsewhere = await world.user("carol"), world.office("c.test").office
    old, stolen, box, client = bob.address, bob.account.keys, bob.courier.address.box, alice.courier.client
    await bob.gets(await carol.send(old))
    await alice.courier.recipient(old)
    await elsewhere.users.admit(KeyRecord.of(stolen).signed)
    move = Move("c.test", ["b.test"], int(world.now())).signed(stolen.identity)
    await client.ask(
        "b.test", requests.PUBLISH, requests.Publish(KeyRecord.of(stolen).signed, move=move), type(None)
    )
    await alice.account.write(lambda writer: keyring.keep(writer, Address.parse(old), KeyRecord.of(stolen)))
    await alice.account.write(lambda writer: peers.moved(writer, stolen.public.fingerprint, move))
    await rekey(bob)
    await carol.gets(f"{old} has been revoked")
    with pytest.raises(Revoked):
        await alice.send(old)

    await bob.courier.offices.stop()
    (found,) = await client.look_up("b.test", [requests.Wanted("b.test", box)])
    again = requests.Publish(found.record, move=move, hybrid=HybridKey.of(stolen))
    await client.ask("b.test", requests.PUBLISH, again, type(None))
    assert (await client.look_up("b.test", [requests.Wanted("b.test", box)]))[0].record == found.record
    await client.drop("b.test", box, late := new_id(), io.BytesIO(b"HPE\2 on its way"))
    assert late in [item.id for item in DropBox.of(world.offices["b.test"].office.store, box).items()]
    assert DropBox.of(elsewhere.store, box).items() == []
