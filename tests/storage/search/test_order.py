import random

import pytest
from pytest_twisted import ensureDeferred

from storage.search import ordering, run, threads
from storage.search.query import And, Body, Criterion, Larger, Not, Uids
from storage.search.threads import Letter, by_references, by_subject, render
from tests.storage.mime.samples import DIGEST, NESTED, PLAIN
from tests.storage.search.mailbox import fill, index_all, values


def letters(*described):
    """Each is "id ancestors | subject", and they were sent in this order."""
    for uid, text in enumerate(described, 1):
        ids, _, subject = text.partition(" | ")
        own, _, ancestors = ids.partition(" ")
        yield Letter(uid, uid, subject.removeprefix("re "), subject.startswith("re "), own, ancestors)


@pytest.mark.parametrize(
    ("described", "expected"),
    [
        ([], b""),
        (["a", "b a", "c a b", "d a", "e"], b"(1 (2 3)(4))(5)"),
        (["b a", "a"], b"(2 1)"),
        (["a", "d a b c"], b"(1 2)"),
        (["b x"], b"(1)"),
        (["b x", "c x y"], b"((1)(2))"),
        (["a", "a", "b a"], b"(1 3)(2)"),
        (["a a"], b"(1)"),
        (["a b", "b a"], b"(2 1)"),
        (["a", "c a b", "b"], b"(1)(3 2)"),
        (["a | re s", "b | s"], b"(2 1)"),
        (["a | s", "b | s", "c | re s", "d | t"], b"((1)(2)(3))(4)"),
        (["a | s", "b x | s", "c x | t", "d y | s", "e y | u"], b"((1)(2)(3)(4)(5))"),
    ],
)
def test_references(described, expected):
    assert render(by_references(letters(*described))) == expected


def test_ordered_subject():
    threads = by_subject(letters("a | s", "b | t", "c | re s", "d | s", "e | t"))
    assert render(threads, lambda uid: uid * 10) == b"(10 (30)(40))(20 50)"


def test_a_thread_may_be_any_depth():
    count = 30_000
    trunk = [f"{n} {n - 1}" for n in range(count)]
    assert render(by_references(letters(*trunk))) == b"(%s)" % b" ".join(
        b"%d" % (n + 1) for n in range(count)
    )
    twigs = [f"twig{n} {n}" for n in range(count)]
    assert b"(" * 3 not in (written := render(by_references(letters(*trunk, *twigs))))
    assert written.count(b"(") == 2 * count - 1


def test_tangled_references_list_each_message_once():
    chance = random.Random(3)
    for _ in range(300):
        described = [
            " ".join(chance.choices("abcdefgh", k=chance.randrange(1, 5)))
            + chance.choice(["", " | s", " | re s"])
            for _ in range(10)
        ]
        written = render(by_references(letters(*described))).replace(b"(", b" ").replace(b")", b" ")
        assert sorted(map(int, written.split())) == list(range(1, 11))


@ensureDeferred
async def test_sort_and_thread_read_the_replica(account):
    await fill(account, [NESTED, DIGEST, PLAIN], received=2000)
    await fill(account, ["Subject: ärende\r\nFrom: Zed <aa@x>\r\n\r\n".encode()], received=1000)
    inbox = account.mailbox("INBOX").id
    cases = {
        "ARRIVAL": [4, 1, 2, 3],
        "-ARRIVAL": [1, 2, 3, 4],
        "DATE": [4, 3, 1, 2],
        "SIZE": [4, 3, 2, 1],
        "SUBJECT": [4, 1, 2, 3],
        "SUBJECT -DATE SUBJECT": [4, 2, 1, 3],
        "FROM": [4, 3, 1, 2],
        "DISPLAYFROM": [1, 2, 3, 4],
        "TO": [2, 4, 1, 3],
        "-DISPLAYTO": [3, 1, 2, 4],
        "-CC": [3, 1, 2, 4],
    }
    for written, expected in cases.items():
        criteria = [Criterion(word.lstrip("-"), word[0] == "-") for word in written.split()]
        assert await run.sort(account, inbox, And(), criteria) == expected, written
    assert await run.sort(account, inbox, Larger(10**6), [Criterion("DATE")]) == []
    assert render(await run.thread(account, inbox, And(), "REFERENCES")) == b"(4)(3 (1)(2))"
    assert render(await run.thread(account, inbox, Not(Uids(((3, 3),))), "ORDEREDSUBJECT")) == b"(4)(1 2)"


def test_many_messages_are_threaded_in_parts_as_few_are_at_once(monkeypatch):
    chance = random.Random(5)
    some = [
        Letter(
            uid,
            chance.randrange(50),
            f"s{chance.randrange(200)}",
            uid % 2,
            f"i{uid}",
            f"i{chance.randrange(900)}",
        )
        for uid in range(1, 300)
    ]
    expected = render(by_references(some)), render(by_subject(some))
    for name in ("STEP", "_AT_ONCE", "_LETTERS"):
        monkeypatch.setattr(threads, name, 70)
    monkeypatch.setattr("storage.search.forest.STEP", 10)
    assert (render(by_references(some)), render(by_subject(some))) == expected


@ensureDeferred
async def test_a_kept_order_follows_the_mail_that_comes_and_goes(paused, account, monkeypatch):
    chance, inbox = random.Random(7), account.mailbox("INBOX").id

    def message():
        own, *ancestors = (f"<{chance.randrange(2500)}@x>" for _ in range(chance.choice([1, 2, 2, 3])))
        subject = chance.choice(["", "Re: "]) + chance.choice(["", *[f"é{chance.randrange(400)}"] * 20])
        return (
            f"Message-ID: {own}\r\nReferences: {' '.join(ancestors)}\r\nSubject: {subject}\r\n"
            f"Date: {chance.randint(1, 28)} Feb 2020 00:00 +0000\r\n\r\n"
        ).encode()

    async def answers():
        criteria = [Criterion("DATE", reverse=True), Criterion("SUBJECT")]
        forests = [await run.thread(account, inbox, And(), way) for way in ("REFERENCES", "ORDEREDSUBJECT")]
        return [*map(render, forests), await run.sort(account, inbox, And(), criteria)]

    updates = []
    for kind in (ordering.Sorting, ordering.Threading):
        monkeypatch.setattr(
            kind, "update", lambda *given, real=kind.update: updates.append(real(*given)) or updates[-1]
        )
    monkeypatch.setattr(ordering, "_WORTH_SAVING", 1)
    monkeypatch.setattr(ordering, "_INSERTION", 1)
    await fill(account, [message() for _ in range(400)])
    for _ in range(25):
        monkeypatch.setattr(ordering, "WORTH_KEEPING", 1000)
        monkeypatch.setattr(ordering, "LETTERS_AT_ONCE", 8192)
        expected = await answers()
        monkeypatch.setattr(ordering, "WORTH_KEEPING", 10)
        monkeypatch.setattr(ordering, "LETTERS_AT_ONCE", 7)
        assert await answers() == expected
        gone = chance.sample(await values(account, "SELECT uid FROM entry"), chance.randrange(3))
        await account.write(lambda writer, gone=gone: writer.expunge(inbox, gone), durable=False)
        await fill(account, [message() for _ in range(chance.randrange(4))])
    assert sum(one is not None for one in updates) > 50


@ensureDeferred
async def test_a_search_ends_when_its_check_raises(paused, account, monkeypatch):
    class Left(Exception):
        pass

    def check():
        calls.append(None)
        if len(calls) > patience:
            raise Left

    monkeypatch.setattr(run, "_CHECK_EVERY", 200)
    monkeypatch.setattr(run, "_VERY_MANY", 10)
    await fill(account, [PLAIN] * 40)
    await index_all(account)
    scope = await run.whole(account, account.mailbox("INBOX").id)
    scope.check = check
    for ask in (
        lambda: scope.search(Body("e")),
        lambda: scope.sort(And(), [Criterion("DATE")]),
        lambda: scope.thread(And(), "REFERENCES"),
    ):
        for _ in range(2):  # The first time, SQLite has more to do.
            calls, patience = [], 1000
            assert await ask()
        for patience in range(len(calls) // 2 + 1):  # noqa: B007
            calls = []
            with pytest.raises(Left):
                await ask()
