"""Filling INBOX and asking about it."""

from twisted.internet import reactor
from twisted.internet.task import deferLater

from storage.replica.sql import column
from storage.search import index, run


async def fill(account, messages, **details):
    inbox = account.mailbox("INBOX").id
    drafts = [await account.prepare(message) for message in messages]
    return await account.write(lambda w: [w.append(inbox, draft, **details) for draft in drafts])


async def find(account, key):
    return await run.search(account, account.mailbox("INBOX").id, key)


async def values(account, query):
    return await account.read(lambda reader: column(reader.db, query))


async def index_all(account):
    await index.add(account, await values(account, "SELECT message FROM unindexed"))


async def until(account, condition):
    while not await account.read(condition):  # pytest-timeout ends a wait that is in vain.
        await deferLater(reactor, 0.05)
