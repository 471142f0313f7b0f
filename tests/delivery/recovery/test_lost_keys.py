"""An account is restored from a backup that lacks keys which its contact now seals to."""

import pytest
from pytest_twisted import ensureDeferred

from delivery.contacts import pairs, ratchet
from delivery.outgoing import notices
from delivery.state import peers, submitted
from delivery.wire.versions import versioned
from tests.delivery.contacts.test_book import empty_and_tend, ring, rotates_to
from tests.delivery.names.world import until
from tests.delivery.recovery.scenes import (
    ALICE,
    BOB,
    DAY,
    Backup,
    friends,
    later,
    left,
    strangers,
    subjects,
    tracked,
    waiting,
)


@pytest.fixture(autouse=True)
def no_batches(monkeypatch):
    monkeypatch.setattr(notices, "BATCH", 0)


async def rotate(world, alice, bob):
    await bob.gets(await alice.send(BOB))
    await rotates_to(bob, 1)
    await alice.gets(await bob.send(ALICE))
    await rotates_to(alice, 1)
    await bob.gets(await alice.send(BOB))
    await bob.courier.exchange()


async def all_is_well(world, alice, bob):
    await bob.gets(await alice.send(BOB))
    await alice.gets(await bob.send(ALICE))
    for device in (alice, bob):
        await until(lambda device=device: not waiting(world, device), "the box to empty")
        await device.courier.exchange()
        assert (await device.courier.status()).problems == []
        assert len(set(subjects(device))) == len(subjects(device))


@pytest.mark.parametrize("receipts", [True, False])
@ensureDeferred
async def test_new_keys_are_agreed_and_the_mail_comes_again(world, receipts):
    alice, bob = await friends(world)
    bob.settings.receipts = receipts
    backup = await Backup.of(world, bob)
    await rotate(world, alice, bob)
    await backup.restore()
    sent = [await alice.send(BOB) for _ in range(3)]
    await bob.start()
    for subject in sent:
        assert "from=match" in (await bob.gets(subject))["Hashpost-Sender"]
    assert ring(alice).is_open and len([key for key in ring(bob).own if key.replaces]) == 1
    await all_is_well(world, alice, bob)


@ensureDeferred
async def test_a_backup_so_old_that_the_contact_has_erased_the_key_it_knows(world):
    alice, bob = await friends(world)
    backup = await Backup.of(world, bob)
    await rotate(world, alice, bob)
    await alice.gets(await bob.send(ALICE))
    world.travel(31 * DAY)
    await empty_and_tend(alice)
    assert ring(alice).own[0].number > 0
    await (await backup.restore()).start()
    await alice.gets(await bob.send(ALICE))
    await all_is_well(world, alice, bob)


@ensureDeferred
async def test_a_backup_from_before_the_invitation(world):
    alice, bob = await strangers(world)
    backup = await Backup.of(world, bob)
    await alice.meet(bob)
    await rotate(world, alice, bob)
    await (await backup.restore()).start()
    await bob.gets(await alice.send(BOB))
    note = await alice.gets("bob has lost the keys of your invitation")
    assert "hashpost invite alice bob" in note.get_payload()
    await alice.meet(bob)
    assert len(alice.account.peek(pairs.open_pairs)) == 1
    await bob.gets(await alice.send(BOB))


@ensureDeferred
async def test_the_envelope_is_kept_while_its_signer_is_away_and_a_message_no_longer_kept_is_reported(world):
    alice, bob = await friends(world)
    bob.settings.receipts = False
    backup = await Backup.of(world, bob)
    await rotate(world, alice, bob)
    await backup.restore()
    await alice.send(BOB)
    await left(alice)
    await later(world, 31 * DAY, alice)
    assert tracked(alice) == []
    await alice.stop()
    await (await bob.start()).courier.exchange()
    await later(world, 29 * DAY, bob)
    assert "cannot be filed yet" in (await bob.courier.status()).problems[0].text and waiting(world, bob)
    await later(world, 2 * DAY, bob)
    await bob.gets("A message from alice could not be opened")
    assert waiting(world, bob) == []
    report = await (await alice.start()).gets("Undelivered mail")
    assert "send it again" in report.as_string()
    await bob.gets(await alice.send(BOB))


@ensureDeferred
async def test_mail_that_never_opens_is_not_sent_for_ever(world, monkeypatch):
    alice, bob = await friends(world)
    monkeypatch.setattr(bob.book.pairs, "_key_for", lambda locked: None)
    subject = await alice.send(BOB)
    assert subject in (await alice.gets("Undelivered mail")).as_string()
    await until(lambda: not tracked(alice))
    assert len(waiting(world, bob)) <= 2 * (submitted.MOST_ATTEMPTS + 1)


@ensureDeferred
async def test_a_strangers_empty_envelope_gets_no_answer_and_leaves_no_record(world, monkeypatch):
    alice, bob = await strangers(world)
    answers = []

    async def unopened(*answer):
        answers.append(answer)

    monkeypatch.setattr(bob.courier.notices, "unopened", unopened)
    lock = versioned(ratchet.VERSION, ratchet.Locked("0" * 32, bytes(32), bytes(64)))
    await bob.courier.publish()
    await alice.courier.notices.notify(bob.courier.address, bob.courier.key_record(), lambda key: lock)
    await bob.courier.exchange()
    assert (answers, bob.account.peek(peers.HEARD.all), waiting(world, bob)) == ([], {}, [])
    assert (await bob.courier.status()).problems == []
