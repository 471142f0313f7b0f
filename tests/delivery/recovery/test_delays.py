"""Mail that is held up shows in `status`, and after four hours in INBOX."""

from contextlib import suppress

import pytest
from pytest_twisted import ensureDeferred

from delivery.outgoing import jobs
from delivery.state.notes import Note
from postoffice.settings import Limits
from storage.errors import Unavailable
from tests.delivery.names.world import until
from tests.delivery.recovery.scenes import DAY, HOUR, is_fresh, later, subjects


async def full_box(world, home):
    world.office("b.test", limits=Limits(box_envelopes=1))
    alice, bob = await world.user("alice", home), await world.user("bob", "b.test")
    await bob.stop()
    await alice.send(bob.address)
    return alice, bob, await alice.send(bob.address)


@pytest.mark.parametrize("home", ["a.test", "b.test"], ids=["at her office", "in her outbox"])
@ensureDeferred
async def test_a_full_box_brings_one_notice_after_four_hours_and_the_mail_still_arrives(world, home):
    alice, bob, subject = await full_box(world, home)
    await later(world, 4 * HOUR - 600, alice)
    status = await alice.courier.status()
    (held,) = status.forwarded if home == "a.test" else status.outbox
    assert held.recipient == bob.address and "drop box is full" in held.error and alice.inbox() == []
    await later(world, 1200, alice)
    notice = await alice.gets("Delayed mail")
    assert is_fresh(world, notice) and notice.get_payload()[1].get_payload()[1]["Action"] == "delayed"
    assert subject in notice.as_string() and "drop box is full" in notice.as_string()
    await alice.stop()
    await later(world, HOUR, await alice.start())
    await (await bob.start()).courier.exchange()
    await world.offices[home].stop()  # Its next attempt would be 15 real minutes away.
    world.offices[home].start()
    while subject not in subjects(bob):
        for device in (alice, bob):
            with suppress(Unavailable):
                await device.courier.exchange()
    while (await alice.courier.status()).forwarded:
        await alice.courier.exchange()
    assert subjects(alice) == ["Delayed mail"] and not alice.delivery.queue.jobs(alice.courier.address.box)


@ensureDeferred
async def test_forwarded_mail_shows_while_the_account_is_locked_and_after_a_restart(world):
    alice, _, _ = await full_box(world, "a.test")
    await alice.stop()
    await (await alice.start()).courier.stop()
    await alice.delivery.queue.ask_forwarders()
    (held,) = (await alice.delivery.status_locked(alice.account.public)).forwarded
    assert (held.recipient, held.error.partition(":")[0]) == ("b.test", "it waits at a.test")


@ensureDeferred
async def test_ones_own_office_being_down_is_a_delay_too_but_not_while_the_network_wakes(world, monkeypatch):
    alice, bob = await world.user("alice"), await world.user("bob", "b.test")
    await bob.gets(await alice.send(bob.address))
    await world.offices["a.test"].stop()
    await alice.send(bob.address)
    await alice.stop()
    world.travel(5 * HOUR)
    monkeypatch.setattr(jobs, "WAKING", 600)
    await alice.start()
    await alice.delivery.queue.tried(alice.courier.address.box, 30)
    await alice.courier.outbox.review()
    assert alice.inbox() == []
    world.travel(700)
    await alice.gets("Delayed mail")


@ensureDeferred
async def test_a_report_of_failure_is_dated_when_it_is_filed(world):
    alice, _, _ = await full_box(world, "a.test")
    await alice.stop()
    world.travel(6 * DAY)
    await alice.start()
    report = await alice.gets("Undelivered mail")
    assert is_fresh(world, report) and "Status: 4.2.2" in report.as_string()


@ensureDeferred
async def test_two_devices_that_file_a_note_at_different_times_end_with_one(world):
    alice = await world.user("alice")
    laptop = await world.second_device(alice)
    notes = []
    for device in (alice, laptop):
        notes.append(Note(device.account, "an event", "News", "Text."))
        world.travel(100)
    with alice.account.urgently(), laptop.account.urgently():
        for device, note in zip((alice, laptop), notes, strict=True):
            await device.account.write(note.file)
        assert alice.inbox()[0]["Date"] != laptop.inbox()[0]["Date"]
    for device in (alice, laptop, alice):
        await device.account.flush()
    await until(lambda: len(alice.inbox()) == len(laptop.inbox()) == 1)
    assert alice.inbox()[0]["Date"] == laptop.inbox()[0]["Date"]
