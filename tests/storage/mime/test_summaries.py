import pytest
from pytest_twisted import ensureDeferred

from storage.errors import NotFound
from storage.mime.summary import summarise
from storage.replica import summaries
from tests.storage.mime import samples


@ensureDeferred
async def test_summaries_come_back_as_they_went_in(account):
    described = list(enumerate(map(summarise, [b"", *samples.ALL]), 1000))
    await account.write(lambda w: summaries.put(w.db, described))
    assert account.peek(lambda r: [(n, summaries.get(r.db, n)) for n, _ in described]) == described
    assert account.peek(lambda r: summaries.with_message_id(r.db, "<two@example.net>")) == [1002]
    assert account.peek(lambda r: summaries.with_message_id(r.db, "")) == []

    await account.write(lambda w: summaries.drop(w.db, [1002]))
    with pytest.raises(NotFound):
        account.peek(lambda r: summaries.get(r.db, 1002))
