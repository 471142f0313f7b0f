"""Commands on many messages at once, which take other paths than those on a few."""

import random
import re
import threading
from unittest import mock

from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.threads import deferToThread

from imapproxy import waiting
from imapproxy.commands import messages
from imapproxy.server import ImapFactory
from imapproxy.state import view
from storage.replica.sql import scalar
from storage.search import selection
from tests.conftest import PASSWORD
from tests.daemon import wait_until
from tests.imapproxy.client import Client, mail

FLAGS = ["\\Seen", "\\Flagged", "Work"]


async def converse(accounts, talk):
    """`talk` runs in a thread, and is given a function that logs in."""
    factory, clients = ImapFactory(accounts, None, require_tls=False), []
    listening = reactor.listenTCP(0, factory, interface="127.0.0.1")

    def connect(*commands):
        clients.append(client := Client(listening.getHost().port))
        for command in (f'LOGIN alice "{PASSWORD}"', *commands):
            client.ok(command)
        return client

    try:
        await deferToThread(talk, connect)
    finally:
        for client in clients:
            client.close()
        await listening.stopListening()
        await factory.shutdown()


class Mirror:
    """A client that knows the flags only from what it is told, and from what it stores silently."""

    def __init__(self, client):
        self.client, self.flags = client, []
        self.run("SELECT INBOX")
        self.run("FETCH 1:* FLAGS")

    def run(self, command):
        for response in self.client.ok(command):
            if found := re.match(r"(\d+) EXISTS", response):
                self.flags += [set() for _ in range(int(found[1]) - len(self.flags))]
            elif found := re.match(r"(\d+) EXPUNGE", response):
                del self.flags[int(found[1]) - 1]
            elif found := re.match(r"(\d+) FETCH .*FLAGS \((.*?)\)", response):
                self.flags[int(found[1]) - 1] = set(found[2].split()) - {"\\Recent"}

    def store(self, numbers, sign, flag, silent):
        for flags in (self.flags[number - 1] for number in numbers if silent):
            if not sign:
                flags.clear()
            (flags.discard if sign == "-" else flags.add)(flag)
        self.run(f"STORE {','.join(map(str, numbers))} {sign}FLAGS{'.SILENT' * silent} ({flag})")


@ensureDeferred
async def test_every_client_hears_of_every_change(accounts, account, monkeypatch):
    monkeypatch.setattr(view, "_LARGE", 20)
    monkeypatch.setattr(messages, "_STEP", 2)
    monkeypatch.setattr(selection, "_WINDOW", 16)
    chance = random.Random(2)

    def talk(connect):
        judge = connect()
        judge.append("INBOX", *(mail(f"number {number}") for number in range(120)))
        mirrors = [Mirror(connect()), Mirror(connect("ENABLE CONDSTORE"))]
        for _ in range(60):
            mirror, flag = chance.choice(mirrors), chance.choice(FLAGS)
            share = chance.choice([0.05, 0.6, 1])
            numbers = [1, *(n for n in range(2, len(mirror.flags) + 1) if chance.random() < share)]
            mirror.store(numbers, chance.choice(["+", "-", ""]), flag, silent=chance.random() < 0.7)
            if chance.random() < 0.2:
                mirror.run("NOOP")
                mirror.run("MOVE 3,5:6 Archive")
            if chance.random() < 0.5:
                mirror.run("NOOP")
                truth = Mirror(judge).flags
                assert mirror.flags == truth
                having = [number for number, flags in enumerate(truth, 1) if flag in flags]
                key = f"KEYWORD {flag}" if flag == "Work" else flag[1:].upper()
                assert mirror.client.search(key) == having
                assert mirror.client.search(f"OR {key} (LARGER 999 NOT 1)") == having
                assert judge.number("INBOX", "UNSEEN") == sum("\\Seen" not in flags for flags in truth)

    await converse(accounts, talk)


def test_a_change_of_many_flags_is_told_by_its_mod_sequence(connect, box):
    client = connect("ENABLE QRESYNC")
    client.append(box, *[mail("one")] * 50)
    client.ok(f"SELECT {box}")
    client.ok("STORE 7 +FLAGS (Work)")
    before = client.number(box, "HIGHESTMODSEQ")
    client.ok(f"STORE 1:* (UNCHANGEDSINCE {before - 1}) +FLAGS.SILENT (Work)", "MODIFIED 7")
    client.ok("STORE 1:* +FLAGS.SILENT (work)")
    assert client.number(box, "HIGHESTMODSEQ") == before + 1
    validity = client.number(box, "UIDVALIDITY")
    resync = connect("ENABLE QRESYNC").ok(f"SELECT {box} (QRESYNC ({validity} {before}))")
    assert [one for one in resync if " FETCH " in one] == [
        f"{n} FETCH (UID {n} FLAGS (Work) MODSEQ ({before + 1}))" for n in range(1, 51) if n != 7
    ]


@ensureDeferred
async def test_a_search_ends_when_its_client_goes_away(accounts, account, monkeypatch):
    begun, ended = threading.Event(), threading.Event()

    def endless(self, db, key, among, check):
        begun.set()
        try:
            db.execute("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT count(*) FROM n")
        finally:
            ended.set()

    monkeypatch.setattr(selection.Selector, "select", endless)

    def talk(connect):
        for command in ("SEARCH ALL", "SORT (DATE) UTF-8 ALL", "THREAD REFERENCES UTF-8 ALL"):
            begun.clear()
            ended.clear()
            client = connect("SELECT INBOX")
            client.send(f"t {command}")
            wait_until(begun.is_set)
            assert not ended.is_set()
            client.close()
            wait_until(ended.is_set)

    await converse(accounts, talk)


@ensureDeferred
async def test_a_search_that_sees_an_expunge_first_says_so(accounts, account, monkeypatch):
    tell, held = account._replica.on_commit, []

    def talk(connect):
        client = connect()
        client.append("INBOX", mail("one"), mail("two"))
        client.ok("SELECT INBOX")
        monkeypatch.setattr(account._replica, "on_commit", held.append)
        with account._replica.writing() as writer:
            writer.expunge(account.mailbox("INBOX").id, [1])
        monkeypatch.setattr(account._replica, "on_commit", tell)
        client.send("t SEARCH LARGER 1")
        wait_until(searched.is_set)
        for commit in held:
            tell(commit)
        assert client.until() == ["SEARCH 2"]
        assert client.status.startswith("OK [EXPUNGEISSUED]")

    searched, refresh = threading.Event(), view.View.catch_up

    async def catch_up(*given):
        await refresh(*given)
        searched.set()

    with mock.patch.object(view.View, "catch_up", catch_up):
        await converse(accounts, talk)


@ensureDeferred
async def test_a_long_move_ends_its_transaction_only_for_a_write_that_waits(accounts, account, monkeypatch):
    monkeypatch.setattr(messages, "_STEP", 2)
    monkeypatch.setattr(messages, "_MOST_STEPS", 3)

    def talk(connect):
        client = connect("ENABLE CONDSTORE")
        client.append("INBOX", *(mail(f"number {number}") for number in range(24)))
        client.ok("SELECT INBOX")
        for awaited, commits in [(False, 2), (True, 6)]:
            monkeypatch.setattr(type(account), "is_writer_awaited", awaited)
            before = client.number("Archive", "HIGHESTMODSEQ")
            client.ok("MOVE 1:12 Archive")
            assert client.number("Archive", "HIGHESTMODSEQ") == before + commits
        assert client.number("Archive", "MESSAGES") == 24

    await converse(accounts, talk)


@ensureDeferred
async def test_bulk_work_shows_life(accounts, account, monkeypatch):
    monkeypatch.setattr(waiting, "_SIGN_OF_LIFE", 0.01)

    def talk(connect):
        client = connect("CREATE Old")
        client.append("INBOX", *(mail(f"number {number}") for number in range(5)))
        client.ok("SELECT INBOX")
        for command in ("COPY 1:* Old", "DELETE Old"):
            with account._replica._database.write_lock:
                client.send(f"t {command}")
                assert [client.read(), client.read()] == ["* OK Still working"] * 2
            client.until()
        client.no("STATUS Old (MESSAGES)", "NONEXISTENT")
        assert account.peek(lambda reader: scalar(reader.db, "SELECT count(*) FROM expunged")) == 5

    await converse(accounts, talk)
