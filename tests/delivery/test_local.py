"""Mail between the accounts of one store."""

import errno
import io
import os
import smtplib
from contextlib import suppress

import pytest
from pytest_twisted import ensureDeferred

from delivery import entries
from delivery.outgoing import dockets, outbox
from delivery.transport.dropbox import Directory, DropBox
from delivery.wire.addresses import box_of
from delivery.wire.records import KeyRecord
from storage.errors import DiskFull, Invalid, Unavailable
from storage.keys import Keys
from storage.replica.writer import Writer
from storage.threads import in_thread
from tests.delivery.world import letter, until


def stamp(sender, verdict="match"):
    return f"Hashpost-Sender: {sender.address}; from={verdict}; seal=post-quantum\r\n".encode()


def waiting_for(user):
    return DropBox.of(user.site.store, box_of(user.public.fingerprint)).items()


def failing(error):
    def fail(*arguments, **keywords):
        raise error

    return fail


async def pair(world):
    site = world.site()
    return await site.user("alice"), await site.user("bob")


@pytest.mark.parametrize("size", [0, 100, 5_000_000])
@ensureDeferred
async def test_message_arrives_unchanged_below_its_verdict(world, size):
    alice, bob = await pair(world)
    body = os.urandom(size).replace(b"\r\n", b"..") + b"\r\n.\r\n..\r\n"
    message = (
        letter(alice.address, bob.address, body=body).replace(b"\n.", b"\n:").replace(b"\r\n:", b"\r\n.")
    )
    await alice.send(bob.address.upper(), message)
    assert await bob.inbox() == [stamp(alice) + message]
    assert await alice.messages("Sent") == [message]
    await alice.sent_all()
    await until(lambda: os.listdir(alice.site.folder / "outbox") == ["device"])
    assert waiting_for(bob) == []
    assert alice.account.peek(lambda r: r.db.execute("SELECT count(*) FROM entry").fetchone()) == (1,)


@ensureDeferred
async def test_mail_waits_sealed_for_a_locked_account(world):
    alice, bob = await pair(world)
    await bob.lock()
    await alice.send(bob.address, letter(alice.address, bob.address, "Quince", b"marmalade\r\n"))
    await until(lambda: waiting_for(bob))
    for path in filter(os.path.isfile, alice.site.folder.rglob("*")):
        with suppress(FileNotFoundError):
            data = path.read_bytes()
        for secret in ("Quince", "marmalade", alice.public.fingerprint + "@", bob.public.fingerprint + "@"):
            assert secret.encode() not in data, path
    await bob.unlock()
    assert b"marmalade" in (await bob.inbox())[0]


@ensureDeferred
async def test_bcc_is_hidden_even_if_the_client_leaves_it_in(world):
    alice, bob = await pair(world)
    carol = await alice.site.user("carol")
    hidden = f"BCC :\r\n {carol.address}\r\nResent-Bcc: {carol.address}\r\n"
    message = letter(
        alice.address, bob.address, body=b"Bcc: is only text here\r\n", extra=hidden + "X-After: 1\r\n"
    )
    await alice.send([bob.address, carol.address], message)
    expected = [stamp(alice) + message.replace(hidden.encode(), b"")]
    assert (await bob.inbox(), await carol.inbox()) == (expected, expected)
    assert await alice.messages("Sent") == [message]


@ensureDeferred
async def test_one_key_written_twice_gets_one_copy_and_a_message_sent_twice_two(world):
    alice, bob = await pair(world)
    for _ in range(2):
        await alice.send(
            [bob.address, bob.address.upper()], letter(alice.address, "x@y", extra="Message-ID: <1@x>\r\n")
        )
    await alice.sent_all()
    await bob.inbox(2)


@ensureDeferred
async def test_from_and_a_claimed_verdict_are_not_believed(world):
    alice, bob = await pair(world)
    await alice.send(bob.address, letter(bob.address, bob.address, extra=stamp(bob).decode()))
    (message,) = await bob.inbox(1, "Junk")
    assert message.startswith(stamp(alice, "mismatch")) and message.count(b"Hashpost-Sender") == 1


@ensureDeferred
async def test_refusals_at_rcpt_give_the_reason(world):
    alice, bob = await pair(world)
    assert (
        await alice.rcpt("a" * 26 + "@local.hashpost.alt")
        == "550 5.1.1 there is no such address at this store"
    )
    assert (await alice.rcpt("bob@local.hashpost.alt")).startswith(
        "550 5.1.1 a hash address has 26 characters"
    )
    assert "no relay is set" in await alice.rcpt("bob@example.org")
    other = KeyRecord.of(Keys.generate())
    alice.site.store.space("directory").put_rows("newer-keys", {box_of(bob.public.fingerprint): other.signed})
    assert (await alice.rcpt(bob.address)).startswith("550 5.7.5 wrong key")


@ensureDeferred
async def test_unknown_key_is_temporary_while_the_store_is_down(world, monkeypatch):
    alice, bob = await pair(world)
    monkeypatch.setattr(Directory, "get", failing(Unavailable("the store is down")))
    assert await alice.rcpt(bob.address) == "451 4.4.3 the store is down"


@ensureDeferred
async def test_another_daemon_on_the_store_finds_the_mail(world):
    alice = await world.site().user("alice")
    bob = await world.site(alice.site.store).user("bob")
    await alice.send(bob.address)
    await bob.inbox()


@ensureDeferred
async def test_two_devices_that_collect_at_once_file_one_copy(world, monkeypatch):
    alice, bob = await pair(world)
    second = await world.site(bob.site.store).login("bob")
    with monkeypatch.context() as patch:
        patch.setattr(DropBox, "delete", failing(Unavailable("not yet")))
        for number in range(5):
            await alice.send(bob.address, letter(alice.address, bob.address, str(number)))
        await until(lambda: all(one.account.mailbox("INBOX").messages >= 5 for one in (bob, second)))
    for device in (bob, second, bob):
        await device.account.flush()
    assert sorted(await bob.inbox(5)) == sorted(await second.inbox(5))


@ensureDeferred
async def test_another_device_takes_over_and_the_first_repeats_harmlessly(world, monkeypatch):
    alice, bob = await pair(world)
    first = await world.site(alice.site.store).login("alice")
    with monkeypatch.context() as patch:
        patch.setattr(first.site.delivery.local, "deposit", failing(Unavailable("offline")))
        message = await first.send(bob.address, letter(alice.address, bob.address, extra="Bcc: x@y\r\n"))
        await first.account.flush()
        assert (await alice.stuck()).error == "it waits on another device"
        patch.setattr(outbox, "TAKE_OVER", 0)
        assert await bob.inbox() == [stamp(alice) + message.replace(b"Bcc: x@y\r\n", b"")]
    await first.courier.exchange()
    await bob.inbox(1)
    await first.sent_all()


@ensureDeferred
async def test_envelope_stays_in_the_box_until_the_store_has_the_message(world, monkeypatch):
    alice, bob = await pair(world)
    with monkeypatch.context() as patch:
        patch.setattr(bob.account.backend, "put_rows", failing(Unavailable("the store is down")))
        await alice.send(bob.address)
        await until(lambda: bob.account.mailbox("INBOX").messages)
        with pytest.raises(Unavailable):
            await bob.courier.exchange()
        assert len(waiting_for(bob)) == 1
    await bob.inbox(1)
    assert waiting_for(bob) == []


@ensureDeferred
async def test_crash_before_sealing_and_the_clients_retry_make_one_copy(world, monkeypatch):
    alice, bob = await pair(world)
    message = letter(alice.address, bob.address, extra="Message-ID: <1@x>\r\n")
    with monkeypatch.context() as patch:
        patch.setattr(dockets, "store", failing(DiskFull("the disk is full")))
        await alice.send(bob.address, message)
        assert (await alice.stuck()).error == "the disk is full"
        await alice.site.stop()
    site = alice.site.start()
    alice, bob = await site.login("alice"), await site.login("bob")
    await alice.send(bob.address, message)
    await alice.sent_all()
    assert await bob.inbox() == [stamp(alice) + message]


@ensureDeferred
async def test_the_same_message_after_a_report_of_failure_is_sent(world, monkeypatch):
    alice, bob = await pair(world)
    message = letter(alice.address, bob.address, extra="Message-ID: <1@x>\r\n")
    with monkeypatch.context() as patch:
        patch.setattr(dockets, "store", failing(DiskFull("the disk is full")))
        await alice.send(bob.address, message)
        await alice.site.stop()
        patch.setattr(dockets, "store", failing(Invalid("never")))
        site = alice.site.start()
        alice, bob = await site.login("alice"), await site.login("bob")
        assert b"Undelivered mail" in (await alice.inbox())[0]
    await alice.send(bob.address, message)
    assert await bob.inbox() == [stamp(alice) + message]


@ensureDeferred
async def test_one_recipient_that_cannot_be_sealed_for_fails_alone(world, monkeypatch):
    alice, bob = await pair(world)
    carol, dave = await alice.site.user("carol"), await alice.site.user("dave")

    async def lock(contact, key):
        if contact == carol.public.fingerprint:
            raise Invalid("the contact's rotating key is not a usable key")

    monkeypatch.setattr(alice.courier.book, "lock", lock)
    await alice.send([bob.address, carol.address, dave.address])
    await alice.sent_all()
    await bob.inbox()
    await dave.inbox()
    assert f"Final-Recipient: rfc822; {carol.address}".encode() in (await alice.inbox(1))[0]


@ensureDeferred
async def test_an_envelope_that_half_fits_on_the_disk_stays_in_its_box(world, monkeypatch):
    alice, bob = await pair(world)
    await bob.lock()
    message = await alice.send(
        bob.address, letter(alice.address, bob.address, body=os.urandom(500_000).hex().encode() + b"\r\n")
    )
    await alice.sent_all()

    class NearlyFull(io.BytesIO):
        def write(self, data):
            return super().write(data[:300_000])

    with monkeypatch.context() as patch:
        patch.setattr("tempfile.TemporaryFile", lambda **options: NearlyFull())
        await bob.unlock()
        assert "cannot be filed yet: the disk is full" in await until(bob.problems)
    await bob.courier.exchange()
    assert await bob.inbox() == [stamp(alice) + message]


@pytest.mark.parametrize("where", ["replica", "scratch"])
@ensureDeferred
async def test_full_disk_is_452_and_nothing_is_sent(world, monkeypatch, where):
    alice, bob = await pair(world)
    message = letter(alice.address, bob.address, body=os.urandom(3_000_000).hex().encode() + b"\r\n")

    def attempt(client):
        with pytest.raises(smtplib.SMTPDataError) as refusal:
            client.sendmail(alice.address, [bob.address], message)
        return refusal.value.smtp_code, client.noop()[0]

    with monkeypatch.context() as patch:
        if where == "replica":
            patch.setattr(Writer, "keep", failing(DiskFull("the disk is full")))
        else:
            patch.setattr("tempfile.TemporaryFile", failing(OSError(errno.ENOSPC, "No space left")))
        assert await alice.smtp(attempt) == (452, 250)
    assert await alice.messages("Sent") == [] and alice.account.peek(entries.load) == []


@ensureDeferred
async def test_lmtp_seals_for_a_locked_account_and_vouches_for_nothing(world):
    alice, bob = await pair(world)
    await bob.lock()
    message = letter(alice.address, "bob@example.org", extra=stamp(alice).decode())

    def deliver():
        with smtplib.LMTP("127.0.0.1", bob.site.lmtp_port, "localhost", timeout=60) as client:
            client.ehlo()
            client.mail("x@example.org")
            codes = [
                client.rcpt(one)[0] for one in ("bob@localhost", "nobody@localhost", bob.address, "alice")
            ]
            return codes, [client.data(message)[0], client.getreply()[0], client.getreply()[0]]

    assert await in_thread(deliver) == ([250, 550, 250, 250], [250, 250, 250])
    await bob.unlock()
    added = b"Hashpost-Sender: unauthenticated\r\nReturn-Path: <x@example.org>\r\n"
    expected = [added + message.replace(b"Hashpost-Sender", b"Disarmed-Sender")]
    assert (await bob.inbox(1, "Junk"), await alice.inbox(1, "Junk")) == (expected, expected)
