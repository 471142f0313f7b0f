"""Sent keeps one copy of each message, and a Message-ID alone does not make two the same."""

import base64

import pytest
from pytest_twisted import ensureDeferred

from storage.replica import bodies
from tests.daemon import Daemon, append
from tests.storage import test_account
from tests.storage.search.mailbox import values

TEXT = "A long opening, which fills any preview. " * 9


def letter(text=TEXT + "Yes.", subject="Plan", to="bob@example.org", boundary="b", encoded=False, extra=""):
    content = base64.b64encode(text.encode()).decode() if encoded else text
    return (
        f"Message-ID: <1@example.org>\r\nSubject: {subject}\r\nTo: {to}\r\n{extra}"
        f"Content-Type: multipart/mixed; boundary={boundary}\r\n\r\n--{boundary}\r\n"
        f"Content-Transfer-Encoding: {'base64' if encoded else '7bit'}\r\n\r\n{content}\r\n--{boundary}--\r\n"
    ).encode()


async def submit(account, data):
    draft = await account.prepare(data)
    await account.write(lambda writer: writer.file_sent(draft))


@pytest.mark.parametrize(
    ("theirs", "same"),
    [
        (letter(extra="Bcc: carol@example.org\r\n").replace(b"\r\n", b"\n"), True),
        (letter(boundary="other", encoded=True), True),
        (letter(TEXT + "Not."), False),
        (letter(subject="Plan B"), False),
        (letter(to="carol@example.org"), False),
    ],
    ids=["bcc", "written afresh", "text", "subject", "recipient"],
)
@pytest.mark.parametrize("client_first", [False, True])
@ensureDeferred
async def test_a_clients_copy_stands_only_for_the_same_message(account, theirs, same, client_first):
    if client_first:
        await test_account.append(account, "Sent", theirs)
    await submit(account, letter())
    if not client_first:
        await test_account.append(account, "Sent", theirs)
    assert sorted(await test_account.contents(account, "Sent")) == sorted([theirs] + [letter()] * (not same))


@ensureDeferred
async def test_a_copy_that_has_left_the_cache_is_replaced_too(account, monkeypatch):
    monkeypatch.setattr("storage.sync.cache.Cache.prefetch", lambda self: False)
    await submit(account, letter())
    await account.flush()
    messages = await values(account, "SELECT message FROM entry")
    await account.write(lambda writer: bodies.drop(writer.db, messages))
    for data in (letter("Other."), letter(extra="Bcc: carol@example.org\r\n")):
        await test_account.append(account, "Sent", data)
    assert account.mailbox("Sent").messages == 2


def test_different_messages_with_one_id_are_all_kept(tmp_path):
    large = letter(TEXT + "Long.\r\n" * 400_000)
    sent = [letter(), letter(TEXT + "Not."), letter(extra="Date: 3 Mar 2015 10:00 +0000\r\n"), large]
    with Daemon(tmp_path) as daemon:
        address = daemon.create("alice")["address"]
        with daemon.smtp("alice") as smtp:
            for data in [*sent, sent[0]]:
                smtp.sendmail(address, [address], data)
        assert daemon.messages("alice", "Sent") == sent
        own = [b"Bcc: carol@example.org\r\n" + data for data in sent]
        with daemon.imap("alice") as imap:
            for data in own:
                append(imap, "Sent", data)
        assert daemon.messages("alice", "Sent") == own
