import msgspec
import pytest
from nacl.signing import SigningKey
from pytest_twisted import ensureDeferred
from twisted.internet.defer import Deferred, gatherResults

from delivery.invitations.channel import Line, recent_days
from delivery.transport.client import OfficeClient
from delivery.wire import channels
from delivery.wire.channels import DAY, Channel, Command, Request
from postoffice.rendezvous import Rendezvous
from storage.errors import AlreadyExists, Invalid, NotFound
from tests import offices
from tests.delivery.names.world import world

__all__ = ["world"]
KEY = SigningKey(b"k" * 32)


async def post(client, signed):
    return await client.ask("a.test", channels.COMMAND, Request(signed), Channel)


def client_of(world):
    world.office("a.test")
    world.clients.append(OfficeClient(world.reactor, world.peers))
    return world.clients[-1], int(world.now() // DAY)


@ensureDeferred
async def test_message_n_is_taken_only_after_n_minus_one(world):
    client, today = client_of(world)

    def append(number, text=b"x"):
        return post(client, Command("append", "a.test", today, number, text).signed(KEY))

    for number in (1, 2, 3):
        for wrong in {1, 2, 3} - {number}:
            with pytest.raises(AlreadyExists):
                await append(wrong)
        await append(number, b"%d" % number)
    for request in (append(4), append(0), append(3, bytes(channels.MAX_MESSAGE + 1))):
        with pytest.raises(Invalid):
            await request
    assert await Line(client, "a.test", today, KEY).read() == Channel("open", [b"1", b"2", b"3"])


@pytest.mark.parametrize("action", ["read", "append", "destroy"])
@ensureDeferred
async def test_every_command_needs_the_channels_signature(world, action):
    client, today = client_of(world)
    line, command = Line(client, "a.test", today, KEY), Command(action, "a.test", today, 2)
    await line.append(1, b"offer")
    forged = command.signed(SigningKey.generate())
    with pytest.raises(Invalid, match="bad signature"):
        await post(client, forged[:1] + bytes(KEY.verify_key) + forged[33:])
    with pytest.raises(Invalid, match="another rendezvous server"):
        await post(client, msgspec.structs.replace(command, server="b.test").signed(KEY))
    assert await line.read() == Channel("open", [b"offer"])


@ensureDeferred
async def test_a_destroyed_channel_wakes_its_reader_and_stays_shut(world):
    client, today = client_of(world)
    line = Line(client, "a.test", today, KEY)
    await line.append(1, b"offer")
    waiting = Deferred.fromCoroutine(line.read(1, channels.MAX_WAIT))
    await line.destroy()
    assert await waiting == await line.append(1, b"again") == Channel("destroyed")


@ensureDeferred
async def test_a_channel_expires_after_a_day_and_is_then_swept_away(world):
    client, today = client_of(world)
    line, office = Line(client, "a.test", today, KEY), world.offices["a.test"].office
    (sweep,) = [part.sweep for part in office.parts if isinstance(part, Rendezvous)]
    backend, partition = office.store.space("rendezvous"), f"{today:06d}.{line.name}"
    await line.append(1, b"offer")
    world.travel(DAY - 100)
    sweep()
    assert (await line.read()).state == "open"
    world.travel(101)
    assert await line.append(2, b"answer") == Channel("expired")
    with pytest.raises(NotFound, match="day is over"):
        await Line(client, "a.test", today, SigningKey.generate()).append(1, b"offer")
    sweep()
    assert (backend.list_rows(partition), await line.read()) == (["end"], Channel("expired"))
    world.travel(2 * DAY)
    sweep()
    assert backend.list_rows(partition) == backend.list_rows("channels") == []


@ensureDeferred
async def test_two_offices_on_one_store_agree_on_the_day_and_on_who_came_first(world):
    first, today = client_of(world)
    twin = offices.Running(world.folder, "a.test").start()
    second = OfficeClient(world.reactor, {"a.test": twin.url})
    world.offices["twin"], clients = twin, [first, second] * 3
    world.clients.append(second)

    def together(requests):
        return gatherResults([Deferred.fromCoroutine(each) for each in requests])

    days = await together(recent_days(client, "a.test", world.now()) for client in clients)
    assert all(each == days[0] for each in days)
    seen = await together(
        Line(each, "a.test", today, KEY).append(1, b"%d" % n) for n, each in enumerate(clients)
    )
    assert all(each == seen[0] and len(each.messages) == 1 for each in seen)
    world.travel(DAY)
    new, old = await recent_days(second, "a.test", world.now())
    assert old == days[0][0]
    assert new.value != old.value
