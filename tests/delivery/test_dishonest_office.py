"""A real office whose operator meddles with keys, envelopes and answers."""

import io
import os

import msgspec
import zstandard
from pytest_twisted import ensureDeferred

from delivery.incoming import opening
from delivery.transport.dropbox import DropBox
from delivery.wire import envelope, requests
from delivery.wire.addresses import box_of
from delivery.wire.envelope import Label, new_id
from delivery.wire.records import KeyRecord
from delivery.wire.requests import Failure, Refusal
from storage.errors import Unavailable
from storage.keys import Keys
from tests.delivery import properties
from tests.delivery.world import letter, until

MALLORY = Keys.generate()


class Operator:
    def __init__(self, running):
        self.office = running.office

    def box(self, user):
        return DropBox.of(self.office.store, box_of(user.public.fingerprint))

    def plant(self, user, data):
        self.box(user).put(new_id(), io.BytesIO(data))

    async def intercept(self, sender, recipient, subject="Hello"):
        await recipient.lock()
        await sender.send(recipient.address, letter(sender.address, recipient.address, subject))
        (item,), taken = await until(self.box(recipient).items), io.BytesIO()
        self.box(recipient).get(item, taken)
        self.box(recipient).delete([item])
        await recipient.unlock()
        return taken.getvalue()

    def supply(self, user, record):
        for partition in ("keys", "newer-keys"):
            self.office.store.space("directory").put_rows(
                partition, {box_of(user.public.fingerprint): record}
            )


async def scene(world):
    world.office("a.example")
    b = world.office("b.example")
    alice, bob = (
        await world.site(home="a.example").user("alice"),
        await world.site(home="b.example").user("bob"),
    )
    return Operator(b), alice, bob


def forged(to, signer, message, **changes):
    frame = zstandard.compress(message)
    label = properties.label(message, frame, id=new_id(), recipient=to.public.fingerprint, **changes)
    text = label.signed(signer.identity) if signer else msgspec.msgpack.encode(label)
    return properties.made(text, bool(signer), frame, to.public)


@ensureDeferred
async def test_swapped_key_is_refused(world):
    operator, alice, bob = await scene(world)
    await bob.lock()
    genuine, own = (
        (await operator.office.users.record(box_of(bob.public.fingerprint))).signed,
        KeyRecord.of(MALLORY),
    )
    with_own_key = genuine.replace(bob.public.encryption, MALLORY.public.encryption)
    for record in (
        own.signed,
        with_own_key,
        own.signed.replace(own.public.identity, bob.public.identity),
        b"\1",
    ):
        operator.supply(bob, record)
        assert (await alice.rcpt(bob.address)).startswith("550 5.7.5 wrong key")
    operator.supply(bob, genuine)
    await alice.send(bob.address)
    await alice.sent_all()
    operator.supply(bob, own.signed)
    assert (await alice.rcpt(bob.address)).startswith("250")  # With the key that she has checked.


@ensureDeferred
async def test_forged_and_altered_envelopes_are_discarded_and_block_nothing(world):
    operator, alice, bob = await scene(world)
    genuine, lie = await operator.intercept(alice, bob), letter(alice.address, bob.address, "Forged")
    claim = {"sender": alice.address, "record": alice.courier.key_record()}
    notice = msgspec.msgpack.encode(Failure(os.urandom(100), Refusal("5.1.1", "made up")))
    bad = [
        forged(bob, MALLORY, lie, **claim),
        forged(bob, MALLORY, lie, sender=alice.address, record=KeyRecord.of(MALLORY).signed),
        forged(bob, None, lie, **claim),
        forged(bob, None, notice, sender="", record=b"", kind="failure"),
        forged(bob, properties.ALICE, lie, lock=b"\1" + os.urandom(100)),
        forged(bob, properties.ALICE, bytes(50_000_000), size=10),
        *(genuine[:at] + bytes([genuine[at] ^ 1]) + genuine[at + 1 :] for at in (5, 100, len(genuine) - 1)),
        genuine[:-1],
        genuine + b"\0",
        b"junk",
    ]
    for data in [*bad, genuine]:
        operator.plant(bob, data)
    await bob.courier.exchange()
    (message,) = await bob.inbox(1)
    assert b"Subject: Hello" in message and operator.box(bob).items() == []
    assert f"{len(bad)} envelope(s) from b.example were discarded" in await bob.problems()


@ensureDeferred
async def test_office_can_write_only_as_itself_or_as_nobody(world):
    operator, alice, bob = await scene(world)
    lie = f"Hashpost-Sender: {alice.address}; from=match\r\n".encode() + letter(alice.address, bob.address)
    operator.plant(bob, forged(bob, None, lie, sender="", record=b""))
    operator.plant(bob, forged(bob, properties.ALICE, lie))
    await bob.courier.exchange()
    disarmed = lie.replace(b"Hashpost-Sender", b"Disarmed-Sender")
    assert await bob.inbox(2, "Junk") == [
        b"Hashpost-Sender: unauthenticated\r\n" + disarmed,
        f"Hashpost-Sender: {properties.FROM_ALICE}; from=mismatch\r\n".encode() + disarmed,
    ]


@ensureDeferred
async def test_replay_is_ignored_even_after_the_message_is_expunged(world):
    operator, alice, bob = await scene(world)
    genuine = await operator.intercept(alice, bob)
    operator.plant(bob, genuine)
    operator.plant(bob, genuine)
    await bob.courier.exchange()
    await bob.inbox(1)
    inbox = bob.account.mailbox("INBOX").id
    await bob.account.write(lambda writer: writer.expunge(inbox, [1]))
    await bob.account.compact()
    await bob.lock()
    operator.plant(bob, genuine)
    await (await world.site(bob.site.store, home="b.example").login("bob")).inbox(0)
    assert operator.box(bob).items() == []


@ensureDeferred
async def test_readdressed_envelope_is_discarded_even_with_the_recipients_help(world):
    operator, alice, bob = await scene(world)
    carol = await world.site(home="b.example").user("carol")
    genuine = await operator.intercept(alice, bob)
    file = io.BytesIO(genuine)
    label, _ = opening.read_label(file, bob.account.keys)
    signed, segments = (
        Label.signed(label, alice.account.keys.identity),
        file.read(),
    )  # As Bob found it inside.
    renamed = signed.replace(bob.public.fingerprint.encode(), carol.public.fingerprint.encode())
    for data in (
        genuine,
        *(envelope.sealed_label(text, True, carol.public) + segments for text in (signed, renamed)),
    ):
        operator.plant(carol, data)
    await carol.inbox(0)
    assert "3 envelope(s)" in await carol.problems()
    operator.plant(bob, envelope.sealed_label(signed, True, bob.public) + segments)
    await bob.courier.exchange()
    await bob.inbox(1)


@ensureDeferred
async def test_withheld_short_overlong_and_newer_envelopes_stay_and_block_nothing(world):
    operator, alice, bob = await scene(world)
    genuine = await operator.intercept(alice, bob)
    honest = operator.office.web.routes[requests.FETCH].handler

    async def fetch(call):
        name = call.decode(requests.Fetch).name
        if name.endswith(".4"):
            raise Unavailable("withheld")
        if name.endswith(".3"):
            return b"th"
        return bytes(1 << 20) if name.endswith(".5") else await honest(call)

    operator.office.route(requests.FETCH, fetch)
    await bob.lock()
    for data in (b"thr", *[b"four"] * 3, b"five!", b"HPE\4 from the future", genuine):
        operator.plant(bob, data)
    await bob.unlock()
    await until(lambda: len(operator.box(bob).items()) == 6)
    assert len(await bob.messages()) == 1
    assert "6 envelope(s) at b.example cannot be filed yet" in await bob.problems()
