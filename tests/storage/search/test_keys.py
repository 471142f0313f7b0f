import random
import re
import time
from datetime import UTC, date, datetime

import pytest
from pytest_twisted import ensureDeferred

from storage.errors import NoSuchMailbox, TooLarge
from storage.search import run
from storage.search.conditions import MAX_DEPTH, MAX_KEYS, MAX_STRING
from storage.search.query import (
    And,
    Body,
    Day,
    EmailId,
    Flag,
    Header,
    Larger,
    ModSeq,
    Not,
    Older,
    Or,
    Smaller,
    Text,
    Uids,
    Younger,
)
from tests.storage.mime.samples import DIGEST, NESTED, PLAIN
from tests.storage.search.mailbox import fill, find, index_all, values

JAPANESE = b"Content-Type: text/plain; charset=iso-2022-jp\r\n\r\n" + "灯台の地図".encode("iso-2022-jp")

TEXT_CASES = [
    (Body("FERRY leaves"), [1, 2]),
    (Body("err"), [1, 2]),
    (Body("leaves ferry"), []),
    (Body("SMÖRGÅSBORD ABOARD"), [2]),
    (Body("Sm=F6"), []),
    (Body("маяк"), [3]),
    (Body("地図"), [4]),
    (Body("台の地"), [4]),
    (Body("berth four"), [2]),
    (Body("lighthouse"), []),
    (Body("harbour"), []),
    (Body("aboard.<p>"), []),
    (Body('" OR *'), []),
    (Body("\0"), []),
    (Body(""), [1, 2, 3, 4]),
    (Text("harbour timetable"), [1, 2, 3]),
    (Text("lindström"), [2]),
    (Text("tide.bin"), [2]),
    (Text("subject: notice"), [2]),
    (Text("knots"), [3]),
    (Header("Subject", "R  TIME"), [1, 2, 3]),
    (Header("subject", ""), [1, 2, 3]),
    (Header("subject", "notice"), []),
    (Header("from", "STRÖM <bo"), [2]),
    (Header("to", "(cy)"), [1]),
    (Header("cc", "e f@example"), [1]),
    (Not(Header("bcc", "")), [1, 2, 3, 4]),
    (Header("References", ""), [2]),
    (Header("MESSAGE-ID", "<ONE@"), [1]),
    (Header("Date", "26"), [1, 2, 3]),
    (Header("no such: ñame", ""), []),
    (Not(Body("ferry")), [3, 4]),
    (Or((Body("knots"), Body("nine"), Header("content-type", "2022"))), [1, 2, 3, 4]),
    (And((Body("ferry"), Not(Text("berth")), Larger(10))), [1]),
]


@pytest.mark.parametrize("indexed", ["", "some", "all"])
@ensureDeferred
async def test_text_is_found_whatever_the_index_holds(paused, account, indexed):
    await fill(account, [PLAIN, NESTED])
    if indexed:
        await index_all(account)
    await fill(account, [DIGEST, JAPANESE])
    if indexed == "all":
        await index_all(account)
    assert (
        len(await values(account, "SELECT message FROM unindexed")) == {"": 4, "some": 2, "all": 0}[indexed]
    )
    assert [(key, await find(account, key)) for key, _ in TEXT_CASES] == TEXT_CASES


@ensureDeferred
async def test_the_index_loses_no_substring(paused, account):
    def spaced(text):
        return re.sub(" +", " ", text)

    chance = random.Random(7)
    texts = ["".join(chance.choices('abcd01жя語 ."-', k=chance.randrange(200))) for _ in range(60)]
    await fill(account, [b"\r\n" + text.encode() for text in texts])
    await index_all(account)
    for _ in range(300):
        wanted = chance.choice(texts)[chance.randrange(20) :][: chance.randrange(1, 9)]
        assert await find(account, Body(wanted.upper())) == [
            n for n, t in enumerate(texts, 1) if spaced(wanted) in spaced(t)
        ]


@ensureDeferred
async def test_keys_that_need_no_text(account):
    late = int(datetime(2020, 3, 1, 23, 30, tzinfo=UTC).timestamp())
    await fill(account, [PLAIN], flags=["\\Seen", "$Work"], received=late, zone=60)
    await fill(account, [NESTED], flags=["$Workshop"], received=late, zone=0)
    await fill(account, [JAPANESE], received=int(time.time()) - 600)
    modseqs = await values(account, "SELECT modseq FROM entry ORDER BY uid")
    [email_id] = await values(
        account, "SELECT message.id FROM message JOIN entry ON num = message WHERE uid = 2"
    )
    cases = [
        (And(), [1, 2, 3]),
        (Or(), []),
        (Flag("\\SEEN"), [1]),
        (Flag("$work"), [1]),
        (Not(Flag("\\Seen")), [2, 3]),
        (Larger(len(PLAIN)), [2]),
        (Smaller(len(PLAIN)), [3]),
        (Smaller(2**64), [1, 2, 3]),
        (Day("received", "on", date(2020, 3, 2)), [1]),
        (Day("received", "before", date(2020, 3, 2)), [2]),
        (Day("received", "since", date(2020, 3, 2)), [1, 3]),
        (Day("sent", "on", date(2026, 7, 14)), [1]),
        (Day("sent", "since", date(2026, 7, 15)), [2]),
        (Day("sent", "before", date(2026, 7, 15)), [1, 3]),
        (Day("saved", "since", date(2021, 1, 1)), [1, 2, 3]),
        (Younger(60), []),
        (Younger(3600), [3]),
        (Older(3600), [1, 2]),
        (ModSeq(modseqs[1]), [2, 3]),
        (EmailId(email_id), [2]),
        (Uids(()), []),
        (Uids(((2, 2**32 - 1), (2, 2))), [2, 3]),
        (Uids(tuple((n, n) for n in range(1, 5000, 2))), [1, 3]),
    ]
    assert [(key, await find(account, key)) for key, _ in cases] == cases


@ensureDeferred
async def test_only_the_mailbox_is_searched(account):
    await fill(account, [PLAIN, NESTED, PLAIN])
    inbox, trash = account.mailbox("INBOX").id, account.special("\\Trash").id
    await index_all(account)
    await account.write(lambda w: (w.move(inbox, [2], trash), w.copy(trash, [1], trash)))
    assert await find(account, Body("ferry")) == [1, 3]
    assert await run.search(account, trash, Body("ferry")) == [1, 2]
    with pytest.raises(NoSuchMailbox):
        await run.search(account, 12345, And())


@ensureDeferred
async def test_searches_up_to_the_limits_work_and_larger_ones_are_refused(account):
    await fill(account, [PLAIN, NESTED])
    chain = deep = Header("Message-ID", "<two@")
    for number in range(MAX_KEYS - 1):
        chain = Or((Header("Message-ID" if number % 2 else "Subject", f"<{number}@"), chain))
    for number in range(MAX_DEPTH):
        deep = And((Larger(1), deep)) if number % 2 else Or((Smaller(1), deep))
    assert await find(account, chain) == await find(account, deep) == [2]
    for key in (Or((chain, Larger(1))), Not(deep), Body("x" * (MAX_STRING + 1))):
        with pytest.raises(TooLarge):
            await find(account, key)
