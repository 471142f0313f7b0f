"""Ordinary mail from a real Dovecot."""

import imaplib
import re
import time

import pytest
from imapclient import IMAPClient
from msgspec.structs import replace
from pytest_twisted import ensureDeferred

from delivery.ordinary.providers import connection, watcher
from delivery.ordinary.providers.likeness import Likeness
from delivery.ordinary.providers.records import CURSORS, Credentials
from delivery.ordinary.servers import Secret
from hashpost.commands.providers import described
from storage.errors import LoginFailed, Unavailable
from tests.delivery.certificates import certificate
from tests.delivery.providers.conftest import add, fresh
from tests.delivery.world import until
from tests.provider import FOLDERS, Provider, attachment, mail

UNSIGNED = b"Hashpost-Sender: unauthenticated\r\n"


def filed(*numbers):
    return [UNSIGNED + mail(number) for number in numbers]


def rows(user, mailbox="INBOX"):
    return user.account.peek(lambda reader: reader.rows(user.account.mailbox(mailbox).id))


async def forget_cursors(user):
    """As if the daemon had died each time between filing a message and noting that."""

    def rewind(writer):
        for key, cursor in CURSORS.all(writer).items():
            CURSORS.put(writer, key, type(cursor)(cursor.folder, cursor.validity))

    await user.courier.providers.fetching.stop()
    await user.account.write(rewind)
    await user.lock()
    await user.unlock()


@ensureDeferred
async def test_new_mail_comes_by_idle_and_stays_unread_at_the_provider(world, provider):
    alice, address = await world.site().user("alice"), fresh("alice")
    provider.deliver(address, mail(0))
    await add(alice, provider, address)
    await alice.courier.exchange()
    provider.deliver(address, mail(1), when=1_500_000_000)
    provider.deliver(address, mail(2), "Spam")
    await until(lambda: rows(alice) and rows(alice, "Junk"), "IDLE", seconds=watcher.POLL - 5)
    assert (await alice.inbox(), await alice.messages("Junk")) == (filed(1), filed(2))
    assert rows(alice)[0].received == 1_500_000_000 and await alice.problems() == ""
    with provider.imap(address) as client:
        client.select(readonly=True)
        assert client.search(None, "UNSEEN")[1] == [b"1 2"]


@ensureDeferred
async def test_a_plain_server_is_polled_and_keeps_what_others_have_marked(world, monkeypatch):
    monkeypatch.setattr(watcher, "POLL", 0.1)
    with Provider(settings="imap_capability = IMAP4rev1\n") as provider:
        alice, address = await world.site().user("alice"), fresh("alice")
        with provider.imap(address) as client:
            client.append("INBOX", "(\\Deleted)", None, mail(0))
        await add(alice, provider, address, delete_after=True)
        await alice.courier.exchange()
        provider.deliver(address, mail(1))
        provider.deliver(address, mail(2), "Junk E-mail")  # The folder is new, and has no mark.
        await until(lambda: rows(alice) and rows(alice, "Junk"))
        await until(lambda: (provider.count(address), provider.count(address, "Junk E-mail")) == (1, 0))
        with provider.imap(address) as client:
            client.select()
            assert client.uid("SEARCH", "DELETED")[1] == [b"1"]


@ensureDeferred
async def test_a_fetched_message_brings_no_verdict_and_no_keyword_of_ours(world, provider):
    alice = await world.site().user("alice")
    address = await add(alice, provider)
    with provider.imap(address) as client:
        planted = b"Hashpost-Sender: daemon\r\n" + mail(1)
        client.append(
            "INBOX", "(\\Seen \\Deleted $Verified)", imaplib.Time2Internaldate(time.time()), planted
        )
    assert await alice.inbox() == [UNSIGNED + b"Disarmed-Sender: daemon\r\n" + mail(1)]
    assert rows(alice)[0].flags == "\\Seen"


@ensureDeferred
async def test_two_devices_make_one_copy_and_the_second_needs_no_set_up(world, provider):
    first = await world.site().user("alice")
    second = await world.site(first.site.store).login("alice")
    address = await add(first, provider)
    await until(lambda: second.courier.providers.fetching.watchers)
    for number in range(12):
        provider.deliver(address, mail(number))
    for device in (first, second, first):
        await device.courier.exchange()
        await device.account.sync()
    assert sorted(await first.messages()) == sorted(await second.messages()) == sorted(filed(*range(12)))
    await first.courier.providers.remove(first.courier.providers.named(None))
    await until(lambda: not second.courier.providers.fetching.watchers)


@ensureDeferred
async def test_one_copy_after_a_crash_a_move_and_a_renumbering(world, provider):
    alice, address = await world.site().user("alice"), fresh("alice")
    provider.deliver(address, mail(100), when=1_000_000_000)
    provider.deliver(address, mail(101))
    await add(alice, provider, address)
    provider.deliver(address, mail(1))
    provider.deliver(address, mail(2))
    provider.deliver(address, mail(3), "Spam")
    await alice.inbox(2)
    await alice.account.write(lambda writer: writer.expunge(alice.account.mailbox("INBOX").id, [2]))
    await alice.lock()
    with provider.imap(address) as client:
        client.select("Spam")
        client.uid("MOVE", "1", "INBOX")
    provider.deliver(address, mail(4))
    provider.renumber(address)
    await alice.unlock()
    assert [message.count(b"Number 4") for message in await alice.inbox(2)] == [0, 1]
    assert len(rows(alice, "Junk")) == 1
    await forget_cursors(alice)
    await alice.inbox(4)  # The two old messages, and nothing a second time.


@ensureDeferred
async def test_mail_that_was_imported_is_not_filed_again_but_what_differs_is(world, provider):
    alice = await world.site().user("alice")
    nameless = mail(2).replace(b"Message-ID: <2@far.test>\r\n", b"")
    held = {
        "Archive": [
            b"X-Mozilla-Status: 0001\n" + mail(1, body="a\r\n>From b").replace(b"\r", b"") + b"\n",
            nameless,
        ],
        "Trash": [b"Received: by fetchmail\r\n" + mail(3), mail(4, body="Other words.")],
        "Sent": [mail(5)],
    }
    for folder, messages in held.items():
        for message in messages:
            draft, box = await alice.account.prepare(message), alice.account.mailbox(folder).id
            await alice.account.write(lambda writer: writer.append(box, draft))  # noqa: B023
    address = await add(alice, provider)
    for message in (mail(1, body="a\r\nFrom b"), nameless, mail(3), mail(4), mail(5)):
        provider.deliver(address, message)
    assert await alice.inbox(2) == filed(4, 5)


def test_likeness_does_not_depend_on_where_blocks_end():
    message = mail(1, body="one\r\n\r\n>From two\r\n\r\n\r\nthree\r\n\r\n")
    start = message.index(b"one\r")
    tokens = {Likeness([message[:at], message[at:]]).token for at in range(start, len(message))}
    assert (
        tokens == {Likeness([message]).token} != {Likeness([message.replace(b"\r\nthree", b"three")]).token}
    )


@ensureDeferred
async def test_mail_is_deleted_only_once_the_store_has_it(world, provider, monkeypatch):
    alice, address = await world.site().user("alice"), fresh("alice")
    provider.deliver(address, mail(0))
    await add(alice, provider, address, delete_after=True)
    await alice.account.flush()

    def down(*_):
        raise Unavailable("the store is down")

    with monkeypatch.context() as patch:
        patch.setattr("storage.sync.worker.Worker.exchange", down)
        for number in (1, 2):
            provider.deliver(address, mail(number))
            await until(lambda: len(rows(alice)) == number)  # noqa: B023
        await alice.courier.providers.fetching.look()
        assert "is not deleted there yet: the store is down" in await alice.problems()
        await alice.lock()
        assert provider.count(address) == 3
    await alice.unlock()
    await until(lambda: provider.count(address) == 1)
    await alice.lock()
    assert await (await world.site(alice.site.store).login("alice")).inbox(2) == filed(1, 2)


@ensureDeferred
async def test_at_gmail_deleting_means_putting_in_trash(world):
    trash = FOLDERS.replace("Spam", "Bin").replace("Junk", "Trash")
    with Provider(settings=f"imap_capability = +X-GM-EXT-1\n{trash}") as provider:
        alice = await world.site().user("alice")
        provider.deliver(address := await add(alice, provider, delete_after=True), mail(1))
        await until(lambda: (provider.count(address), provider.count(address, "Bin")) == (0, 1))


@ensureDeferred
async def test_large_mail_comes_whole_and_too_large_mail_stays_with_a_note(world, provider, monkeypatch):
    monkeypatch.setattr(connection, "MAX_MESSAGE", 9 << 20)
    alice = await world.site().user("alice")
    address = await add(alice, provider, delete_after=True)
    exact = (mail(1) + attachment(4 << 20))[: connection.BLOCK - 2] + b"\r\n"
    messages = [exact, mail(2) + attachment(4 << 20), mail(3) + attachment(7 << 20)]
    for message in messages:
        provider.deliver(address, message)
    *fetched, note = await alice.inbox(3)
    assert fetched == [UNSIGNED + message for message in messages[:2]] and b"too large to fetch" in note
    await until(lambda: provider.count(address) == 1)


@pytest.mark.parametrize(
    ("step", "error"),
    [("download", connection.Withheld), ("download", Unavailable), ("describe", Unavailable)],
)
@ensureDeferred
async def test_a_message_that_fails_holds_up_no_other_and_outlasts_a_restart(
    world, provider, monkeypatch, step, error
):
    alice, usual = await world.site().user("alice"), getattr(connection.Connection, step)

    def all_but_the_first(self, wanted):
        if 1 in (wanted if step == "describe" else [wanted.uid]):
            raise error("it is being restored")
        return usual(self, wanted)

    address = await add(alice, provider)
    with monkeypatch.context() as patch:
        patch.setattr(connection.Connection, step, all_but_the_first)
        provider.deliver(address, mail(1))
        provider.deliver(address, mail(2))
        assert await until(alice.messages) == filed(2)
        assert "cannot be filed yet: it is being restored" in await alice.problems()
        await alice.lock()
    await alice.unlock()
    assert await alice.inbox(2) == filed(2, 1)


@ensureDeferred
async def test_both_logins_are_tried_and_the_servers_words_are_shown(world, provider):
    alice = await world.site().user("alice")
    providers, new = alice.courier.providers, described(fresh("alice"), provider.imap_url, provider.smtp_url)
    with pytest.raises(LoginFailed, match=r"refused the user name or password: \[AUTHENTICATIONFAILED\]"):
        await providers.add(new, Credentials("wrong"))
    provider.refusal = "535 5.7.139 basic authentication is disabled"
    with pytest.raises(LoginFailed, match=provider.refusal):
        await providers.add(new, Credentials(provider.password))
    assert providers.listed() == []


@ensureDeferred
async def test_certificates_are_verified_and_ones_own_follow_to_other_devices(world, tmp_path, monkeypatch):
    pem = certificate(tmp_path, "127.0.0.1")
    with Provider(settings=f"ssl = yes\nssl_cert = <{pem}\nssl_key = <{pem}\n") as provider:
        alice, address = await world.site().user("alice"), fresh("alice")
        with monkeypatch.context() as patch:
            for module in ("imap", "smarthost"):
                patch.setattr(f"delivery.ordinary.{module}.is_loopback", lambda host: False)
            with pytest.raises(Unavailable, match=r"cannot verify 127\.0\.0\.1.*--ca-file"):
                await add(alice, provider, address)
            with pytest.raises(Unavailable, match="does not offer STARTTLS, so nothing is sent"):
                await add(alice, provider, address, ca_file=pem)
        await add(alice, provider, address, ca_file=pem)
        await alice.lock()
        pem.unlink()
        second = await world.site(alice.site.store).login("alice")
        await second.courier.exchange()
        provider.deliver(address, mail(1))
        assert await until(second.messages, "IDLE", seconds=watcher.POLL - 5) == filed(1)
        assert all(", TLS" in line for line in provider.dovecot.log().splitlines() if "Login: " in line)


@pytest.mark.parametrize("claimed", [0.5, 1, 2])
@pytest.mark.parametrize("habit", ["caps", "NIL", "NO", "ignores", "gives up"])
def test_a_message_comes_whole_however_the_server_treats_ranges(provider, monkeypatch, habit, claimed):
    monkeypatch.setattr(connection, "BLOCK", 4096)
    address, message, usual = fresh("alice"), mail(1) + attachment(10_000), IMAPClient.fetch
    provider.deliver(address, message)

    def fetch(client, uids, items):
        if not (part := re.search(r"<(\d+)\.", items[0])):
            return usual(client, uids, items)
        start = int(part[1])
        if habit == "ignores":
            return usual(client, uids, ["BODY.PEEK[]"])
        if habit == "NO" and start >= len(message):
            raise imaplib.IMAP4.error("no such range")
        if (habit == "NIL" and start >= len(message)) or (habit == "gives up" and start >= 5000):
            return {uids[0]: {b"BODY[]<%d>" % start: b"" if habit == "gives up" and claimed >= 1 else None}}
        return usual(client, uids, [f"BODY.PEEK[]<{start}.1000>"])

    monkeypatch.setattr(IMAPClient, "fetch", fetch)
    talk = connection.Connection(described(address, provider.imap_url, provider.smtp_url).imap)
    try:
        talk.open(Secret(provider.password))
        talk.select("INBOX")
        blocks = talk.download(replace(talk.describe([1])[1], size=int(len(message) * claimed)))
    finally:
        talk.close()
    assert b"".join(blocks) == message and len(blocks[0]) == connection.BLOCK
