"""An office loses what it took. Receipts find that out."""

import msgspec
import pytest
from pytest_twisted import ensureDeferred

from delivery.outgoing import notices
from delivery.outgoing.queue import Queue
from delivery.state import peers, reports
from delivery.wire.envelope import new_id
from delivery.wire.notices import Notice
from storage.errors import Unavailable
from storage.replica.reader import Reader
from tests.delivery.names.world import until
from tests.delivery.recovery.scenes import (
    BOB,
    DAY,
    Backup,
    friends,
    is_fresh,
    later,
    left,
    strangers,
    subjects,
    tracked,
    waiting,
)


@pytest.fixture
def sent_notices(monkeypatch):
    """The fingerprints to which notices went. They wait for no batch."""
    monkeypatch.setattr(notices, "BATCH", 0)
    add, found = Queue.add, []

    async def adding(queue, unsealed, *arguments):
        if unsealed.kind == "notice":
            found.append(unsealed.to.fingerprint)
        await add(queue, unsealed, *arguments)

    monkeypatch.setattr(Queue, "add", adding)
    return found


async def correspondents(world):
    alice, bob = await strangers(world)
    await alice.gets(await bob.send(alice.address))
    return alice, bob


@pytest.mark.parametrize("scene", [friends, correspondents])
@ensureDeferred
async def test_mail_that_a_restored_office_lost_is_sent_again_and_arrives_once(world, sent_notices, scene):
    alice, bob = await scene(world)
    await bob.stop()
    backup = await Backup.of(world, world.offices["b.test"])
    subject = await alice.send(bob.address)
    await left(alice)
    (await backup.restore()).start()
    await (await bob.start()).courier.exchange()
    await later(world, 2 * DAY - 600, alice)
    await bob.courier.exchange()
    assert subject not in subjects(bob)
    await later(world, 1200, alice)
    await bob.gets(subject)
    await until(lambda: not tracked(alice), "the receipt")
    await later(world, 10 * DAY, alice)
    assert subjects(bob).count(subject) == 1 and "No receipt for your mail" not in subjects(alice)


@ensureDeferred
async def test_a_lost_receipt_is_given_again_and_makes_no_second_copy(world, sent_notices):
    alice, bob = await friends(world)
    await bob.stop()
    subject = await alice.send(BOB)
    await left(alice)
    await alice.stop()
    backup = await Backup.of(world, world.offices["a.test"])
    await (await bob.start()).gets(subject)
    await until(lambda: waiting(world, alice))
    (await backup.restore()).start()
    world.travel(2 * DAY + 60)
    await alice.start()
    await until(lambda: not tracked(alice), "the second receipt")
    assert subjects(bob).count(subject) == 1


@ensureDeferred
async def test_a_receipt_that_waited_for_an_absent_sender_prevents_the_second_sending(world, sent_notices):
    alice, bob = await correspondents(world)
    await until(lambda: not waiting(world, alice))  # Or Bob's message could pass for the receipt below.
    await bob.stop()
    subject = await alice.send(bob.address)
    await left(alice)
    await alice.stop()
    await (await bob.start()).gets(subject)
    await bob.courier.exchange()
    await until(lambda: waiting(world, alice))
    await bob.stop()
    world.travel(20 * DAY)
    await (await alice.start()).courier.exchange()
    assert (tracked(alice), waiting(world, bob)) == ([], [])


@ensureDeferred
async def test_with_no_receipt_the_sender_is_told_once_and_the_kept_copy_goes(world):
    alice, bob = await correspondents(world)
    await bob.stop()
    subject = await alice.send(bob.address)
    await left(alice)
    await later(world, 2 * DAY + 60, alice)
    await left(alice)
    await later(world, 3 * DAY - 600, alice)
    assert len(alice.inbox()) == 1
    await later(world, 1200, alice)
    report = await alice.gets("No receipt for your mail")
    assert is_fresh(world, report) and subject in report.as_string() and bob.address in report.as_string()
    await later(world, 30 * DAY, alice)
    assert (len(alice.inbox()), tracked(alice)) == (2, [])
    await (await bob.start()).courier.exchange()
    assert subjects(bob) == [subject]


@ensureDeferred
async def test_receipts_go_in_one_envelope_even_if_the_account_locks_first(world, sent_notices, monkeypatch):
    monkeypatch.setattr(notices, "BATCH", 600)
    alice, bob = await friends(world)
    for _ in range(3):
        await bob.gets(await alice.send(BOB))
    await bob.courier.exchange()
    await bob.courier.stop()
    await until(lambda: not tracked(alice), "the receipts")
    assert sent_notices == [alice.key]


@ensureDeferred
async def test_no_receipt_leaves_before_the_store_has_the_message(world, sent_notices, monkeypatch):
    alice, bob = await friends(world)

    def down(*arguments):
        raise Unavailable("the store is down")

    with monkeypatch.context() as patch:
        patch.setattr(bob.account.backend, "put_rows", down)
        await bob.gets(await alice.send(BOB))
        with pytest.raises(Unavailable):
            await until(lambda: bob.courier.notices._owed)
            await bob.courier.notices.send()
        assert sent_notices == []
    await bob.courier.notices.send()
    await until(lambda: not tracked(alice), "the receipt")


@pytest.mark.parametrize("why", ["stranger", "setting", "old device of theirs", "old device of ours"])
@ensureDeferred
async def test_none_is_sent_and_none_expected(world, sent_notices, monkeypatch, why):
    alice, bob = await strangers(world)
    if why == "setting":
        await bob.stop()
        bob.settings.receipts = False
        await bob.start()
    if why.startswith("old"):
        old = (bob if why.endswith("theirs") else alice).courier.notices
        monkeypatch.setattr(old, "able", lambda reader, peer="", by_mail=False: False)
    if why != "stranger":
        await alice.gets(await bob.send(alice.address))
    await bob.gets(await alice.send(bob.address))
    for device in (bob, alice):
        await device.courier.exchange()
        await device.courier.notices.send()
    assert (sent_notices, tracked(alice)) == ([], [])


@ensureDeferred
async def test_an_account_with_a_device_of_the_first_release_offers_nothing(world, monkeypatch):
    monkeypatch.setattr(Reader, "level", lambda reader: 1)
    alice, _ = await correspondents(world)
    assert alice.account.peek(peers.HEARD.all) == {}


@ensureDeferred
async def test_turning_receipts_off_is_announced_so_that_no_false_notice_follows(world, sent_notices):
    alice, bob = await correspondents(world)
    await bob.stop()
    subject = await alice.send(bob.address)
    bob.settings.receipts = False
    await (await bob.start()).gets(subject)
    await until(lambda: not alice.account.peek(lambda reader: peers.sends_receipts(reader, bob.key)))
    for _ in range(2):
        await later(world, 4 * DAY, alice)
    await bob.stop()
    await (await bob.start()).courier.notices.send()
    assert (len(alice.inbox()), tracked(alice), sent_notices.count(alice.key)) == (1, [], 1)


@ensureDeferred
async def test_a_strangers_notice_leaves_no_record(world):
    alice, bob = await strangers(world)
    notice, record = msgspec.msgpack.encode(Notice([new_id()])), await bob.book.key_of(alice.courier.address)
    await bob.courier.notices.enqueue(alice.courier.address, record, notice, "notice")
    await bob.courier.notices.enqueue(alice.courier.address, record, b"junk", "notice")
    await bob.courier.exchange()
    await alice.courier.exchange()
    assert alice.account.peek(lambda reader: reader.records(reports.CONFIRMED)) == {}
    assert "malformed notice" in (await alice.courier.status()).problems[0].text
