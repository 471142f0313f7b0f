"""Mail between two honest offices, and what happens while one of them is away."""

import email
import os

import pytest
from pytest_twisted import ensureDeferred

from delivery.transport import retries
from delivery.transport.dropbox import DropBox
from delivery.wire.addresses import box_of
from delivery.wire.errors import Forbidden
from postoffice.registration import issue_token
from postoffice.settings import Limits
from storage.errors import Unavailable
from tests.delivery.world import letter, until


async def two(world, **b_settings):
    a, b = world.office("a.example"), world.office("b.example", **b_settings)
    alice, bob = (
        await world.site(home="a.example").user("alice"),
        await world.site(home="b.example").user("bob"),
    )
    return a, b, alice, bob


async def acquainted(world, **b_settings):
    """Alice has Bob's key, from a message of his."""
    a, b, alice, bob = await two(world, **b_settings)
    await bob.send(alice.address)
    await alice.inbox(1)
    return a, b, alice, bob


def queued(office):
    return DropBox(office.office.store.space("forwarding")).items()


def waiting(office, user):
    return DropBox.of(office.office.store, box_of(user.public.fingerprint)).items()


def report_fields(message):
    report = email.message_from_bytes(message)
    assert (report.get_content_type(), report.get_param("report-type")) == (
        "multipart/report",
        "delivery-status",
    )
    _, status, quoted = report.get_payload()
    fields = status.get_payload()[1]
    assert fields["Action"] == "failed" and "Subject: Hello" in quoted.get_payload()
    return fields["Final-Recipient"], fields["Status"]


@ensureDeferred
async def test_mail_crosses_offices_both_ways(world):
    a, b, alice, bob = await two(world)
    message = letter(alice.address, bob.address, body=os.urandom(5_000_000).hex().encode() + b"\r\n")
    await alice.send(bob.address, message)
    assert await bob.inbox() == [
        f"Hashpost-Sender: {alice.address}; from=match; seal=post-quantum\r\n".encode() + message
    ]
    await bob.send(alice.address)
    await alice.inbox()
    assert (queued(a), waiting(a, alice), waiting(b, bob)) == ([], [], [])
    assert DropBox.of(b.office.store, box_of(bob.public.fingerprint)).backend.list_blobs("") == {}


@ensureDeferred
async def test_sender_with_no_home_goes_straight_to_the_office(world):
    _, _, _, bob = await two(world)
    carol = await world.site().user("carol")
    await carol.send(bob.address)
    await bob.inbox()
    # Her address is in her own store, and a reply must not vanish into a box that nobody empties.
    assert (await bob.rcpt(carol.address)).startswith("550 5.1.1")


@ensureDeferred
async def test_unknown_key_is_550_and_one_that_cannot_be_fetched_451(world):
    a, b, alice, bob = await two(world)
    assert await alice.rcpt("a" * 26 + "@b.example") == "550 5.1.1 there is no such address at b.example"
    await b.stop()
    assert (await alice.rcpt(bob.address)).startswith("451 4.4.3 the key cannot be fetched now")
    b.start()
    await a.stop()
    assert (await alice.rcpt(bob.address)).startswith("451 4.4.3")


@ensureDeferred
async def test_forwarding_survives_a_restart_while_their_office_is_down(world):
    a, b, alice, bob = await acquainted(world)
    await b.stop()
    await alice.send(bob.address)
    await alice.sent_all()
    await a.stop()
    assert len(queued(a.start())) == 1
    b.start()
    await bob.inbox()
    await until(lambda: not queued(a))


@ensureDeferred
async def test_mail_leaves_after_the_lock_and_a_restart_when_our_office_returns(world):
    a, _, alice, bob = await acquainted(world)
    await a.stop()
    await alice.send(bob.address)
    assert (await alice.stuck()).recipient == bob.address
    await alice.site.stop()
    site = alice.site.start()
    assert [one.recipient for one in (await site.delivery.status_locked(alice.public)).outbox] == [
        "b.example"
    ]
    for path in (site.folder / "outbox").iterdir():
        assert bob.public.fingerprint.encode() not in path.name.encode() + path.read_bytes()
    a.start()
    await bob.inbox()
    assert site.accounts.opened() == []
    await (await site.login("alice")).sent_all()
    await bob.inbox(1)


@ensureDeferred
async def test_final_refusal_is_reported_once(world):
    _, b, alice, bob = await acquainted(world, limits=Limits(box_size=10_000))
    await alice.send(bob.address, letter(alice.address, bob.address, body=os.urandom(20_000).hex().encode()))
    assert report_fields((await alice.inbox(2))[1]) == (f"rfc822; {bob.address}", "5.3.4")
    await alice.sent_all()
    assert waiting(b, bob) == []


@pytest.mark.parametrize("down", ["ours", "theirs"])
@ensureDeferred
async def test_five_days_of_failure_are_reported(world, monkeypatch, down):
    a, b, alice, bob = await acquainted(world)
    await (a if down == "ours" else b).stop()
    await alice.send(bob.address)
    await (alice.stuck() if down == "ours" else alice.sent_all())
    await alice.lock()
    monkeypatch.setattr(retries, "GIVE_UP", 0)
    assert retries.refusal_for(Unavailable("just woken"), 10**6, 1) is None
    monkeypatch.setattr(retries, "PERSEVERE", 0)
    if down == "ours":
        await until(
            lambda: any(
                job.record.refusal
                for job in alice.site.delivery.queue.jobs(box_of(alice.public.fingerprint)).values()
            )
        )
        a.start()
    else:
        await until(lambda: not queued(a))
    await alice.unlock()
    assert report_fields((await alice.inbox(2))[1]) == (f"rfc822; {bob.address}", "4.4.7")


@ensureDeferred
async def test_full_drop_box_only_delays_mail(world):
    a, _, alice, bob = await acquainted(world, limits=Limits(box_envelopes=1))
    await bob.lock()
    for _ in range(2):
        await alice.send(bob.address)
    await until(lambda: queued(a))
    await bob.unlock()
    await bob.inbox(2)


@ensureDeferred
async def test_registration_by_token(world):
    office = world.office("a.example", registration="token")
    carol = await world.site(home="a.example").user("carol")
    with pytest.raises(Forbidden, match="needs a token"):
        await carol.courier.publish()
    assert "not registered at a.example" in await until(carol.problems)
    site = world.site(home="a.example", home_token=issue_token(office.office.store, 1).upper())
    alice, bob = await site.user("alice"), await site.user("bob")
    await alice.courier.publish()
    with pytest.raises(Forbidden, match="has been used"):
        await bob.courier.publish()
    await (await world.site(site.store, home="a.example").login("alice")).courier.publish()


@ensureDeferred
async def test_office_that_lost_its_data_is_given_the_record_again(world):
    _, b, alice, bob = await two(world)
    box = box_of(bob.public.fingerprint)
    b.office.store.space("directory").delete_rows("keys", [box])
    await b.stop()
    b.start()
    await until(lambda: b.office.users.records([box]))
    await alice.send(bob.address)
    await bob.inbox()
