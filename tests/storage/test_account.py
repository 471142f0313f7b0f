import os

import pytest
from pytest_twisted import ensureDeferred

from storage.errors import TooLarge
from storage.replica import bodies
from storage.replica.sql import column


def mail(number, extra=""):
    return (
        f"Message-ID: <{number}@example.org>\r\nSubject: no {number}\r\n{extra}\r\nBody {number}\r\n".encode()
    )


async def append(account, name, data, **details):
    draft, box = await account.prepare(data), account.mailbox(name).id
    return await account.write(lambda w: w.append(box, draft, **details))


async def contents(account, name):
    box = account.mailbox(name).id
    nums = account.peek(lambda r: column(r.db, "SELECT message FROM entry WHERE mailbox = ?", box))
    return [await account.content(num) for num in nums]


@ensureDeferred
async def test_a_new_account_has_its_special_folders_subscribed(account):
    uses = {box.name: box.use for box in account.mailboxes.values()}
    assert uses == {"INBOX": ""} | {n: f"\\{n}" for n in ("Sent", "Drafts", "Trash", "Junk", "Archive")}
    assert account.peek(lambda r: r.subscriptions()) == set(uses)


@ensureDeferred
async def test_watchers_hear_of_a_write_before_it_returns(account):
    heard = []
    account.watch(lambda change: heard.append((change.mailboxes, account.mailbox("inbox").messages)))
    assert await append(account, "INBOX", mail(1)) == 1
    assert heard == [({account.mailbox("INBOX").id}, 1)]
    assert await contents(account, "INBOX") == [mail(1)]


@pytest.mark.parametrize("size", [0, bodies.SMALL + 1, 4 * bodies.CHUNK, 5 * bodies.CHUNK, (17 << 20) + 5])
@ensureDeferred
async def test_a_spooled_message_comes_back_from_the_cache_and_from_the_store(account, size):
    data, spool, inbox = os.urandom(size), account.spool(), account.mailbox("INBOX").id
    for at in range(0, size, 65536):
        await spool.write(data[at : at + 65536])
    draft = await spool.finish()
    await account.write(lambda w: [w.append(inbox, draft), w.append(inbox, draft, token=b"t")])
    spool.discard()
    assert await contents(account, "INBOX") == [data, data]
    await account.flush()
    await account.write(lambda w: bodies.drop(w.db, [1, 2]))
    assert await contents(account, "INBOX") == [data, data]
    assert await account.content(1, 262140, 600000) == data[262140:600000]


@ensureDeferred
async def test_a_discarded_spool_leaves_nothing(account):
    spool = account.spool()
    await spool.write(bytes(3 << 20))
    assert len(account.bodies.names()) == 1
    with pytest.raises(TooLarge):
        await spool.write(bytes(126 << 20))
    spool.discard()
    while account.bodies.names():  # A thread may still be writing to it.
        await account.read(lambda reader: None)


@pytest.mark.parametrize("client_first", [False, True])
@ensureDeferred
async def test_one_sent_copy_remains_and_it_is_the_clients(account, client_first):
    ours, theirs = await account.prepare(mail(1)), mail(1, "Bcc: carol@example.org\r\n")
    if client_first:
        await append(account, "Sent", theirs)
    await account.write(lambda w: w.file_sent(ours, ["$Sealed"]))
    if not client_first:
        assert await contents(account, "Sent") == [mail(1)]
        await append(account, "Sent", theirs)
    assert await contents(account, "Sent") == [theirs]
    (row,) = await account.read(lambda reader: reader.rows(account.mailbox("Sent").id))
    assert row.flags == "$Sealed"
    await append(account, "Sent", theirs)
    assert await contents(account, "Sent") == [theirs, theirs]


@ensureDeferred
async def test_a_kept_message_is_in_no_mailbox(account):
    draft = await account.prepare(mail(1))
    kept = await account.write(lambda w: w.keep(draft))
    assert await account.kept(kept) == mail(1)
    assert sum(box.messages for box in account.mailboxes.values()) == 0


@ensureDeferred
async def test_a_failed_write_changes_nothing(account):
    draft, inbox = await account.prepare(mail(1)), account.mailbox("INBOX").id
    with pytest.raises(TooLarge):
        await account.write(lambda w: [w.append(inbox, draft), w.create("x" * 2000)])
    assert account.mailbox("INBOX").messages == 0
    assert await append(account, "INBOX", mail(2)) == 1
