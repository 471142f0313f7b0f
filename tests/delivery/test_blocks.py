"""Blocked keys, daemons that wait for a token, and pipelined recipients."""

from types import SimpleNamespace

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.task import deferLater

from delivery.state import reports
from delivery.wire import requests
from hashpost.commands import blocking
from storage.errors import Invalid
from tests.delivery.world import PASSWORD, letter, until
from tests.postoffice.visitor import Visitor

A, B, C = "a.example", "b.example", "c.example"


async def command(operation, user, *arguments):
    async def opened(name, password):
        return user.account

    call = SimpleNamespace(open=opened, node=SimpleNamespace(delivery=user.site.delivery))
    return await operation.function(call, user.name, PASSWORD, *arguments)


def asked(office, *paths):
    return sum(count for (path, _), count in office.office.web.answers.items() if path in paths)


@ensureDeferred
async def test_a_blocked_keys_mail_is_dropped_on_another_device_with_no_receipt(world):
    world.office(A)
    site = world.site(home=A)
    alice, bob, carol = await site.user("alice"), await site.user("bob"), await site.user("carol")
    await alice.courier.book.add("bob", bob.address)
    await alice.account.flush()
    laptop = await world.site(site.store, home=A).login("alice")
    await laptop.lock()

    async def receipts(sender, subject):
        await sender.send(alice.address, letter(sender.address, alice.address, subject))
        await sender.sent_all()
        reader = laptop if subject == "Blocked" else alice
        await reader.courier.exchange()
        await reader.courier.send_receipts()
        await reader.courier.exchange()
        await sender.courier.exchange()
        return len(sender.account.peek(lambda reader: reader.records(reports.CONFIRMED)))

    assert await receipts(bob, "Before") == 1
    for wrong, cause in (
        (alice.address, "own key"),
        ("nobody", "no contact"),
        ("bob@plain.example", "filter"),
    ):
        with pytest.raises(Invalid, match=cause):
            await command(blocking.block_key, alice, wrong)
    block = await command(blocking.block_key, alice, "Bob")
    assert await command(blocking.block_key, alice, f"{bob.public.fingerprint}@elsewhere.example") == block
    assert await command(blocking.block_key, alice, f'"{carol.address}" <{bob.address}>') == block
    await alice.lock()
    await laptop.unlock()
    assert await receipts(bob, "Blocked") == 1
    await carol.send(alice.address)
    assert len(await laptop.inbox(2)) == 2 and not await laptop.messages("Junk")
    await until(lambda: not laptop.courier.offices.collectors[A].has_mail, "an empty drop box")
    assert not await laptop.problems()
    assert await command(blocking.list_blocks, laptop) == [block]
    await laptop.courier.book.remove("bob")
    await command(blocking.unblock_key, laptop, "bob")
    with pytest.raises(Invalid, match="not blocked"):
        await command(blocking.unblock_key, laptop, bob.address)
    await laptop.lock()
    await alice.unlock()
    await bob.send(alice.address, letter(bob.address, alice.address, "After"))
    assert not any(b"Subject: Blocked" in message for message in await alice.inbox(3))


@ensureDeferred
async def test_a_refused_daemon_stops_asking_and_goes_on_as_soon_as_it_is_let_in(world):
    office = world.office(A, registration="token")
    alice = await world.site(home=A).user("alice")
    await until(alice.problems)
    before = asked(office, requests.PUBLISH)
    await deferLater(reactor, 1.5)  # The usual pause is 1 s.
    assert asked(office, requests.PUBLISH) == before
    office.office.registration._open = True
    await alice.courier.publish()
    await until(lambda: office.office.waiting.polls, "the long poll", 30)
    assert not await alice.problems()


@ensureDeferred
async def test_pipelined_recipients_take_one_look_up_and_get_their_own_replies(world):
    home, b, c = map(world.office, (A, B, C))
    alice, known = await world.site(home=A).user("alice"), []
    for office in (b, c) * 4:
        await office.office.users.admit((user := Visitor()).record.signed)
        known.append(user.address(office))
    addresses = [*known[:3], Visitor().address(b), "short@contact.hashpost.alt", *known[3:]]

    def pipeline(client):
        lines = [f"MAIL FROM:<{alice.address}>", *(f"RCPT TO:<{each}>" for each in addresses), "RCPT TO:<>"]
        client.send("".join(f"{line}\r\n" for line in lines))
        return [client.getreply()[0] for _ in lines]

    assert await alice.smtp(pipeline) == [250] * 4 + [550, 550] + [250] * 5 + [501]
    assert [asked(one, requests.LOOK_UP, requests.FORWARD_LOOK_UP) for one in (home, b, c)] == [1, 1, 1]
