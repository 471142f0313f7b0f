"""Who gets the hybrid seal, and that nothing an office does can take it away again."""

import io
import os

import msgspec
import pytest
from msgspec.structs import replace
from pytest_twisted import ensureDeferred
from twisted.internet.defer import Deferred

from delivery.incoming.opening import read_label
from delivery.invitations import exchange
from delivery.invitations.exchange import Side, Spoiled, step
from delivery.outgoing import keys as key_lookup
from delivery.state import keyring
from delivery.transport.dropbox import DropBox
from delivery.transport.intake import Arrival
from delivery.wire import envelope, hybrid
from delivery.wire.channels import MAX_LONG_MESSAGE, MAX_MESSAGE
from delivery.wire.envelope import About, BadEnvelope
from delivery.wire.records import HybridKey, KeyRecord, pieces_of
from storage.errors import Invalid
from storage.keys import Keys
from storage.replica import levels
from tests.delivery.names.world import until
from tests.delivery.recovery.scenes import BOB, DAY, friends, later, left, strangers, waiting

SEAL = "; seal=post-quantum"


async def is_hybrid(sender, recipient, to=None):
    verdict = (await recipient.gets(await sender.send(to or recipient.address)))["Hashpost-Sender"]
    return verdict.endswith(SEAL)


def directory(world, domain="b.test"):
    return world.offices[domain].office.store.space("directory")


def rows(user):
    box = user.courier.address.box
    return [box, *pieces_of(box)]


async def with_old_device(user, present):
    record = (
        msgspec.msgpack.encode({"name": "old", "active": int(user.reactor.seconds())}) if present else None
    )
    await user.account.write(lambda writer: writer.put_record(levels.DEVICES, "0" * 16, record))
    await until(lambda: (user.courier.offices.hybrid is None) == present)
    await user.courier.publish()


async def classical_user(world, name, home):
    """As before an upgrade: it has a device of the first release, and its office has no hybrid key."""
    user = await world.user(name, home)
    await with_old_device(user, True)
    directory(world, home).delete_rows("newer-keys", rows(user))
    return user


async def seals(user):
    return [card.seal for card in await user.book.contacts()]


@ensureDeferred
async def test_a_withheld_key_delays_mail_and_a_replayed_record_changes_nothing(world):
    alice, bob = await strangers(world)
    await bob.stop()  # Or he might publish the key again.
    box, *pieces = rows(bob)
    held = directory(world).get_rows("newer-keys", pieces)
    for supplied in (HybridKey.of(Keys.generate()).pieces(box), None):
        directory(world).put_rows("newer-keys", supplied or {})
        directory(world).delete_rows("newer-keys", [] if supplied else rows(bob))
        subject = await alice.send(bob.address)
        await alice.courier.outbox.review()
        assert "post-quantum key cannot be fetched" in (await alice.courier.status()).outbox[-1].error
    assert not waiting(world, bob)

    directory(world).put_rows("newer-keys", held)  # The record stays the classical one.
    await alice.courier.exchange()
    assert (await (await bob.start()).gets(subject))["Hashpost-Sender"].endswith(SEAL)
    directory(world).delete_rows("newer-keys", pieces)
    assert await is_hybrid(await world.second_device(alice), bob)


@ensureDeferred
async def test_a_device_that_was_open_all_along_does_not_go_back_either(world):
    alice, bob = await strangers(world)
    other = await world.second_device(alice)
    assert await is_hybrid(alice, bob)
    await alice.account.flush()
    directory(world).delete_rows("newer-keys", rows(bob))
    assert await is_hybrid(other, bob)


@ensureDeferred
async def test_the_key_waits_for_an_accounts_old_devices_and_then_replaces_a_cached_record(world):
    alice, bob = await world.user("alice"), await classical_user(world, "bob", "b.test")
    assert not await is_hybrid(alice, bob)
    await with_old_device(bob, False)
    assert await is_hybrid(alice, bob)
    await with_old_device(bob, True)  # It publishes the classical record alone, as such a device does.
    assert await is_hybrid(await world.user("carol"), bob)


def hold_look_ups(monkeypatch, user):
    """From now on each of the user's look-ups waits in the list that is returned, until it is called back."""
    held, look_up = [], user.delivery.client.look_up

    async def slowly(*arguments):
        if not (held and held[0].called):
            held.append(gate := Deferred())
            await gate
        return await look_up(*arguments)

    monkeypatch.setattr(user.delivery.client, "look_up", slowly)
    monkeypatch.setattr(key_lookup, "_PATIENCE", 0)
    return held


@pytest.mark.parametrize("restarted", [False, True], ids=["in one run", "over a restart"])
@ensureDeferred
async def test_a_slow_office_delays_mail_and_does_not_weaken_its_seal(world, monkeypatch, restarted):
    alice, bob = await world.user("alice"), await classical_user(world, "bob", "b.test")
    assert not await is_hybrid(alice, bob)
    await with_old_device(bob, False)
    held = hold_look_ups(monkeypatch, alice)
    sent = [await alice.send(bob.address) for _ in range(2)]  # By the second, the office is known to be slow.
    assert len(held) == 1 and len(await alice.courier.outbox.waiting()) == 2 and len(bob.inbox()) == 1
    if restarted:
        await alice.stop()
        await alice.start()
    else:
        held[0].callback(None)
    for subject in sent:
        assert (await bob.gets(subject))["Hashpost-Sender"].endswith(SEAL)


@ensureDeferred
async def test_a_slow_office_holds_up_no_other_recipient_and_its_classical_answer_counts(world, monkeypatch):
    alice, bob = await world.user("alice"), await classical_user(world, "bob", "b.test")
    carol = await world.user("carol")
    assert not await is_hybrid(alice, bob) and await is_hybrid(alice, carol)
    held = hold_look_ups(monkeypatch, alice)
    submission = alice.courier.submission([await alice.courier.recipient(to.address) for to in (bob, carol)])
    await submission.write(f"From: {alice.address}\r\nSubject: both\r\n\r\nHi\r\n".encode())
    await submission.finish()
    submission.discard()
    await carol.gets("both")
    assert len(bob.inbox()) == 1
    for gate in held:
        gate.callback(None)
    assert "seal=" not in (await bob.gets("both"))["Hashpost-Sender"]


@ensureDeferred
async def test_mail_that_is_written_offline_is_sealed_at_once_with_what_is_known(world):
    alice, bob = await world.user("alice"), await classical_user(world, "bob", "b.test")
    assert not await is_hybrid(alice, bob)
    await world.offices["a.test"].stop()
    subject = await alice.send(bob.address)
    locked = await alice.delivery.status_locked(alice.account.public)
    assert [one.recipient for one in locked.outbox] == ["b.test"]  # So it needs no key to leave.
    world.offices["a.test"].start()
    await alice.courier.exchange()
    assert "seal=" not in (await bob.gets(subject))["Hashpost-Sender"]


@ensureDeferred
async def test_contacts_from_before_gain_it_without_writing_to_each_other(world):
    alice, bob = await classical_user(world, "alice", "a.test"), await classical_user(world, "bob", "b.test")
    await alice.meet(bob)
    assert not await is_hybrid(alice, bob, BOB) and await seals(alice) == await seals(bob) == ["classical"]
    for user, other in ((bob, alice), (alice, bob)):
        await with_old_device(user, False)
        await until(lambda o=other, u=user: o.account.peek(lambda r: keyring.hybrid_record(r, u.key)))
        assert await seals(other) == ["post-quantum"]


@ensureDeferred
async def test_an_invitation_and_a_name_bring_the_key_with_them(world):
    alice, bob = await friends(world)
    assert await seals(alice) == await seals(bob) == ["post-quantum"]
    await bob.register("bob")
    directory(world).delete_rows("newer-keys", rows(bob))
    assert await is_hybrid(alice, bob, BOB)
    assert await is_hybrid(await world.user("carol"), bob, "bob@hashpost.alt")


@ensureDeferred
async def test_a_name_from_before_gains_the_key(world):
    bob = await classical_user(world, "bob", "b.test")
    await bob.register("bob")
    await with_old_device(bob, False)
    await bob.book.names.refresh()
    directory(world).delete_rows("newer-keys", rows(bob))
    assert await is_hybrid(await world.user("carol"), bob, "bob@hashpost.alt")


@ensureDeferred
async def test_receipts_and_what_comes_by_lmtp_have_it_too(world):
    alice, bob = await friends(world)
    subject = await alice.send(BOB)
    await bob.gets(subject)
    await alice.courier.offices.stop()
    await bob.courier.send_receipts()
    await until(lambda: waiting(world, alice))
    office = world.offices["a.test"].office
    alice.store.space("directory").delete_rows("newer-keys", rows(alice))
    for intake in (office.intake, alice.delivery.intake):
        arrival = Arrival(intake)
        await arrival.write(b"Subject: Ordinary\r\n\r\n")
        await arrival.finish()
        await arrival.deliver(await intake.find(alice.address))
        arrival.discard()
    kinds = []
    for store in (office.store, alice.store):
        box = DropBox.of(store, alice.courier.address.box)
        for item in box.items():
            box.get(item, file := io.BytesIO())
            assert file.getvalue().startswith(b"HPE\2")
            label, proof = read_label(file, alice.account.keys)
            kinds.append((label.kind, proof is not None))
    assert ("notice", True) in kinds and kinds.count(("mail", False)) == 2


@ensureDeferred
async def test_the_verdict_does_not_claim_it_for_mail_that_once_went_classically(world):
    alice, bob = await friends(world)
    await bob.stop()
    await alice.account.write(lambda writer: keyring.HYBRID_RECORDS.put(writer, bob.key, None))
    directory(world).delete_rows("newer-keys", rows(bob))
    subject = await alice.send(BOB)
    await left(alice)
    box = DropBox.of(world.offices["b.test"].office.store, bob.courier.address.box)
    box.get(box.items()[-1], recorded := io.BytesIO())
    box.delete(box.items())

    label, _ = read_label(recorded, keys := bob.account.keys)  # Whoever can open it can seal it anew.
    text = label.signed(alice.account.keys.identity)
    anew = envelope.sealed_label(text, True, keys.public, HybridKey.of(keys).key)
    assert not read_label(io.BytesIO(anew), keys)[1].post_quantum
    await (await bob.start()).courier.publish()
    await alice.courier.recipient(BOB)
    await later(world, 3 * DAY, alice)
    assert "seal=" not in (await bob.gets(subject))["Hashpost-Sender"] and await is_hybrid(alice, bob, BOB)


def test_a_hybrid_label_opens_only_whole_and_under_its_own_version():
    keys = Keys.generate()
    label = envelope.Label(id="0" * 40, recipient=keys.public.fingerprint, size=0, packed=0, digest=b"")
    sealed = envelope.sealed_label(msgspec.msgpack.encode(label), False, keys.public, HybridKey.of(keys).key)
    assert read_label(io.BytesIO(sealed), keys) == (label, None)
    flipped = [sealed[:at] + bytes([sealed[at] ^ 1]) + sealed[at + 1 :] for at in (6, 1100, 1200, 5000)]
    for bad in (*flipped, b"HPE\1" + sealed[4:], sealed[:600], sealed[:6]):
        with pytest.raises(BadEnvelope):
            read_label(io.BytesIO(bad), keys)
    with pytest.raises(BadEnvelope):  # The classical keys alone do not open it.
        read_label(io.BytesIO(sealed), replace(keys, master=os.urandom(32)))


@pytest.mark.parametrize("key", [b"\xff" * hybrid.KEY_SIZE, bytes(hybrid.KEY_SIZE), b"short"], ids=len)
def test_an_unusable_key_is_a_clear_error(key):
    with pytest.raises(Invalid, match="not a usable key"):
        hybrid.encrypt(key, "test", b"")


def side(offers=True):
    keys = Keys.generate()
    about = About(2**34, True, True, hybrid=HybridKey.of(keys) if offers else None)
    mailbox = ".".join(["b" * 62] * 4)
    return Side(b"s" * 32, os.urandom(32), keys.identity, KeyRecord.of(keys).signed, mailbox, 1000, about)


@pytest.mark.parametrize("offers", [(True, True), (True, False), (False, True)])
def test_the_exchange_is_hybrid_if_both_offer_it_and_otherwise_fits_the_first_release(offers):
    a, b = map(side, offers)
    channel = [step(a, []).message]
    channel.append(step(b, channel).message)
    channel.append(step(a, channel).confirm)
    for me, other in ((a, b), (b, a)):
        assert step(me, channel).peer.transport.about.hybrid == (other.about.hybrid if all(offers) else None)
    assert len(channel[0]) <= MAX_MESSAGE
    assert max(map(len, channel)) <= (MAX_LONG_MESSAGE if all(offers) else MAX_MESSAGE)
    answer = exchange._open(a, channel[1], exchange.Answer)
    if all(offers):  # Whoever breaks X25519 alone has nothing to open.
        boxed = hybrid.decrypt(a.hybrid_seed, "introduction 1", answer.introduction)
        assert exchange._between(a, answer.ephemeral).decrypt(boxed)


def test_somebody_with_the_code_cannot_take_the_hybrid_key_out_of_an_offer():
    a, b = side(), side()
    first = step(a, []).message
    stripped = exchange._seal(a, replace(exchange._open(a, first, exchange.Offer), hybrid=b""))
    with pytest.raises(Spoiled, match="another exchange"):
        step(a, [first, step(b, [stripped]).message])
