import pytest
import pytest_twisted
from pytest_twisted import ensureDeferred
from twisted.internet import reactor

from storage.accounts import Accounts
from storage.backends.local import LocalStore
from storage.errors import Unavailable
from storage.options import Options
from storage.replica import bodies
from storage.replica.sql import scalar
from storage.search import index
from storage.search.query import And, Body, Header, Not, Uids
from tests.storage.mime.samples import NESTED, PLAIN
from tests.storage.search.mailbox import fill, find, index_all, until, values


async def evict(account):
    await account.flush()
    messages = await values(account, "SELECT message FROM entry")
    await account.write(lambda writer: bodies.drop(writer.db, messages))


def cut_off(account, monkeypatch):
    def refuse(*_, **__):
        raise Unavailable("the store is unreachable")

    monkeypatch.setattr(account.backend, "get_blob", refuse)


@pytest_twisted.async_yield_fixture()
async def accounts(tmp_path, cheap_keys):
    store = LocalStore(tmp_path / "store.db")
    accounts = Accounts(reactor, tmp_path, store, Options(grace=0))
    yield accounts
    await accounts.close()
    store.close()


@pytest.fixture
def no_prefetch(monkeypatch):
    monkeypatch.setattr("storage.sync.cache.Cache.prefetch", lambda self: False)


@ensureDeferred
async def test_new_mail_is_indexed_in_the_background(account):
    await fill(account, [b"\r\nword%d." % number for number in range(250)])
    await until(account, lambda reader: index.lag(reader.db) == 0)
    assert len(await values(account, "SELECT message FROM search_text")) == 250
    assert await find(account, Body("word7.")) == [8]


@ensureDeferred
async def test_bodies_that_are_not_here_are_fetched_and_indexed(paused, no_prefetch, account):
    await fill(account, [PLAIN, NESTED])
    await evict(account)
    assert await find(account, Body("berth")) == [2]
    assert await values(account, "SELECT message FROM unindexed") == []


@ensureDeferred
async def test_a_body_that_cannot_be_had_fails_only_searches_that_need_it(
    paused, no_prefetch, account, monkeypatch
):
    await fill(account, [PLAIN])
    await index_all(account)
    await fill(account, [NESTED])
    cut_off(account, monkeypatch)
    await evict(account)
    for key in (Body("ferry"), Not(Body("ferry"))):
        with pytest.raises(Unavailable):
            await find(account, key)
    assert await find(account, And((Uids(((1, 1),)), Body("ferry leaves")))) == [1]
    assert await find(account, Header("References", "one@")) == [2]


@pytest.mark.parametrize("size", [index.MAX_TEXT // 2, index.MAX_TEXT * 3 // 2])
@ensureDeferred
async def test_a_match_may_span_the_pieces_of_a_long_text(paused, account, size):
    before = "." * ((256 << 10) - 4)
    await fill(account, [b"\r\n" + (before + "smörgås" + "." * size + "end").encode()])
    await index_all(account)
    assert await values(account, "SELECT too_large FROM unindexed") == [1] * (size > index.MAX_TEXT)
    assert [await find(account, Body(text)) for text in ("SMÖRGÅS", ".end", "ends")] == [[1], [1], []]


@ensureDeferred
async def test_expunged_text_leaves_no_trace(paused, account):
    def traces(reader):
        return scalar(
            reader.db, "SELECT count(*) FROM search_trigram_data WHERE instr(block, CAST('語' AS BLOB))"
        )

    for text in ("common 語語語 words", "other words"):
        await fill(account, [b"\r\n" + text.encode()])
        await index_all(account)
    await account.flush()
    assert await account.read(traces)
    inbox = account.mailbox("INBOX").id
    await account.write(lambda writer: writer.expunge(inbox, [1]))
    await account.sync()
    await until(account, lambda reader: not traces(reader))
    assert len(await values(account, "SELECT message FROM search_text")) == 1
    assert await find(account, Body("words")) == [2]
