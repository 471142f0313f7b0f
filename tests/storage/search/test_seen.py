"""A search finds what the reader of a message sees."""

import random

import pytest
from pytest_twisted import ensureDeferred

from storage.replica import bodies
from storage.search import index, seen, text
from storage.search.query import Body, Header, Text
from tests.daemon import PASSWORD, Daemon, append
from tests.released import program
from tests.storage.search.mailbox import fill, find, index_all, until, values

HTML = (
    "<style>p {}</style><p title='a > b'>M&uuml;n<!-- x > y -->chen &amp; K&#xF6;ln, <b>Ham</b>burg"
    "&nbsp;Altona<br>Gr&ouml&szlige</p><td>left</td><td>right</td>Donau&shy;dampf &lt;tag&gt;"
    " &#1052;&#1080;&#1088; &eacute"
)
FLOWED = "the quarterly \r\nreport\r\n> > annual \r\n> > summary\r\n"
DELSP = "Schiff \r\nfahrt  \r\nheute\r\n> 東京 \r\n> 都庁\r\n"
MESSAGES = [
    f"{header}\r\n\r\n{body}\r\n".encode()
    for header, body in [
        ("Subject: Zürich\r\nFrom: Søren <s@example.org>\r\nX-Town: Łódź", "In Zürich it’s Tiếng Việt が"),
        ("Subject: Zurich\r\nContent-Type: text/html", HTML),
        ("Content-Type: text/plain;\r\n format=flowed", FLOWED),
        ('Content-Type: text/plain; Format="Flowed"; DelSp=yes', DELSP),
        (
            "Content-Disposition: inline; filename*0*=iso-8859-1''Gen%E8;\r\n filename*1=ve.txt",
            "&uuml; a\r\nb",
        ),
    ]
]
CASES = [
    (Body("Zurich"), [1]),
    (Body("in ZÜRICH it's tieng viet"), [1]),
    (Body("が"), [1]),
    (Body("ぱ"), []),
    (Header("subject", "zurich"), [1, 2]),
    (Header("subject", "zürich"), [1, 2]),
    (Header("from", "soren"), [1]),
    (Header("x-town", "Lodz"), [1]),
    (Text("lodz"), [1]),
    (Body("lodz"), []),
    (Body("München & Koln, Hamburg Altona Größe"), [2]),
    (Body("Donaudampf <tag> мир é"), [2]),
    (Body("left right"), [2]),
    (Body("leftright"), []),
    (Body("M&uuml;n<!--"), [2]),
    (Body("quarterly report"), [3]),
    (Body("quarterly \r\nreport"), [3]),
    (Body("quarterlyreport"), []),
    (Body("annual summary"), [3]),
    (Body("Schifffahrt heute"), [4]),
    (Body("東京都庁"), [4]),
    (Text("Genève.txt"), [5]),
    (Body("ü a b"), []),
    (Body("&uuml; a b"), [5]),
]


async def answers(account):
    return [(key, await find(account, key)) for key, _ in CASES]


@ensureDeferred
async def test_with_and_without_the_index(paused, account):
    await until(account, lambda reader: index.renewed(reader) > 1000)
    await fill(account, MESSAGES)
    assert await answers(account) == CASES
    await index_all(account)
    assert await answers(account) == CASES


@ensureDeferred
async def test_an_old_index_is_renewed_without_bodies_and_is_exact_meanwhile(paused, account, monkeypatch):
    await until(account, lambda reader: index.renewed(reader) > 1000)
    monkeypatch.setattr("storage.sync.cache.Cache.prefetch", lambda self: False)
    await fill(account, MESSAGES)
    with monkeypatch.context() as earlier:
        earlier.setattr(text, "with_readings", lambda whole, root: whole)
        await index_all(account)
    await account.flush()
    messages = await values(account, "SELECT message FROM entry")
    await account.write(lambda writer: bodies.drop(writer.db, messages))
    monkeypatch.setattr(account.backend, "get_blob", None)
    assert await find(account, Body("München")) == []

    with monkeypatch.context() as waiting:
        waiting.setattr(index, "_ALL", 0)
        await account.write(lambda writer: writer.set_meta("index renewed", 0))
        assert await answers(account) == CASES
    monkeypatch.setattr(index, "_BATCH", 2)
    await until(account, lambda reader: index.renewed(reader) > 1000)
    assert await answers(account) == CASES


def test_an_index_of_the_first_release_gains_the_readings(tmp_path):
    def found(*words):
        with daemon, daemon.imap("alice") as imap:
            imap.select()
            results = []
            for word in words:
                imap.literal = word.encode()
                results += imap.search("UTF-8", "BODY")[1]
            return results

    daemon = Daemon(tmp_path, program=program.released(), cache_size=0)
    with daemon:
        daemon.create("alice")
        with daemon.imap("alice") as imap:
            for message in MESSAGES:
                append(imap, "INBOX", message)
        daemon.run("sync", "alice", password=PASSWORD)
    assert found("Zürich", "Zurich", "München") == [b"1", b"", b""]
    daemon.use(None)
    assert found("Zürich", "Zurich", "München") == [b"1", b"1", b"2"]


@pytest.mark.parametrize(
    ("kind", "content"),
    [
        ("text/html", HTML),
        ("text/html", f"a<img src='{'x' * 9000}'>b<!--{'>' * 9000}-->c"),
        ("text/plain", DELSP),
    ],
    ids=["markup", "long markup", "flowed"],
)
def test_where_a_long_text_is_cut_changes_nothing(kind, content):
    def shown(pieces):
        return b"".join(seen.shown(kind, b"FORMAT=FLOWED; DELSP=YES", map(text.needle, pieces))).split()

    chance = random.Random(3)
    for _ in range(200):
        first, second = sorted(chance.choices(range(len(content)), k=2))
        assert shown([content[:first], content[first:second], content[second:]]) == shown([content])
