"""A new device of a large account, held at each stage while real clients look at it."""

import re
import smtplib
import subprocess
import threading
import time

import pytest
import pytest_twisted
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.internet.task import deferLater
from twisted.internet.threads import deferToThread

from imapproxy import waiting
from imapproxy.server import ImapFactory
from smtpsubmit.server import SubmissionFactory
from storage.accounts import Accounts
from storage.errors import LoginFailed
from storage.log import layers
from storage.options import Options
from storage.readiness import Stage
from storage.replica import folders
from storage.sync import joining, problems
from tests import programs
from tests.imapproxy.client import Client, literal
from tests.storage.test_account import append, mail
from tests.storage.test_accounts import Faulty

PASSWORD = "a good password"
FOLDERS = {"INBOX", "Sent", "Drafts", "Trash", "Archive", "Work"}
# The first 30 came in the order of their dates, the others against it.
DATES = {number: 1_600_000_000 + 86400 * (number if number < 30 else 100 - number) for number in range(50)}
BY_DATE = [number for number in sorted(DATES, key=DATES.get) if number != 45]


class Device:
    """Its sync thread stands still, at its next request, while the account is at the stage `held`."""

    def __init__(self, directory, store):
        self.accounts, self.held = Accounts(reactor, directory, store, Options(poll=0.05)), None
        self.port = reactor.listenTCP(0, ImapFactory(self.accounts, None, False), interface="127.0.0.1")
        self.clients, self.served, self.stood = [], [], set()
        self.accounts.attach(lambda account: self.served.append(account.mailbox("INBOX").messages) or self)
        store.alice.pause = self._pause

    async def stop(self):
        """As a service."""

    def _pause(self):
        for held in list(self.accounts._open.values()) if threading.current_thread().name == "sync" else ():
            engine = held.account._engine
            while not engine.stopping and engine.joining.stage is self.held:
                self.stood.add(self.held)
                time.sleep(0.02)

    async def imap(self, *commands):
        self.clients.append(client := await deferToThread(Client, self.port.getHost().port))
        for command in (f'LOGIN alice "{PASSWORD}"', *commands):
            await ok(client, command)
        return client

    async def at(self, stage):
        self.held = stage
        (held,) = self.accounts._open.values()
        while stage not in self.stood or held.account.readiness.stage < stage:
            await deferLater(reactor, 0.02)
        return held.account

    async def close(self):
        for client in self.clients:
            client.close()
        self.port.stopListening()
        await self.accounts.close()


async def ok(client, command):
    return await deferToThread(client.ok, command)


async def names(client, command="LIST"):
    return {line.split()[-1].strip('"') for line in await ok(client, f'{command} "" *') if command in line}


async def subjects(client):
    found = await ok(client, "UID FETCH 1:* (BODY.PEEK[HEADER.FIELDS (Subject)])")
    return {int(m[1]): int(m[2]) for one in found if (m := re.search(r"UID (\d+).*no (\d+)", one, re.S))}


async def validity(client):
    return await deferToThread(client.number, "INBOX", "UIDVALIDITY")


@pytest.fixture
def store():
    return Faulty()


@pytest_twisted.async_yield_fixture()
async def device(tmp_path, store, cheap_keys, monkeypatch):
    for name, value in {"SMALL_LOG": 2000, "FIRST_STEP": 25, "KEEP_UP": 0}.items():
        monkeypatch.setattr(joining, name, value)
    monkeypatch.setattr(layers, "PLAIN_SIZE", 0)
    started = []

    def start(name):
        started.append(Device(tmp_path / name, store))
        return started[-1]

    yield start
    for one in started:
        await one.close()


@pytest_twisted.async_fixture()
async def laptop(device):
    laptop = device("laptop")
    await laptop.accounts.create("alice", PASSWORD)
    account = laptop.account = (await laptop.accounts.login("alice", PASSWORD)).account
    for number, date in DATES.items():
        await append(account, "INBOX", mail(number), received=date)
        if number % 10 == 9:
            await account.flush()
    inbox, junk = (account.mailbox(name).id for name in ("INBOX", "Junk"))
    await account.write(lambda writer: (writer.delete(junk), writer.subscribe("Junk", False)))
    await account.compact()
    # These are not in the checkpoint.
    await account.write(lambda writer: (writer.create("Work"), writer.expunge(inbox, [46])))
    await account.flush()
    return laptop


@ensureDeferred
async def test_mail_appears_by_date_and_nothing_is_taken_back_even_by_a_restart(device, laptop):
    await laptop.close()
    phone = device("phone")
    phone.held = Stage.FOLDERS
    client = await phone.imap()
    assert await names(client) == FOLDERS and await names(client, "LSUB") == FOLDERS - {"Work"}
    assert "0 EXISTS" in await ok(client, "SELECT INBOX")
    assert (await phone.accounts.status("alice")).learning.step == "log"
    whole, first = Deferred.fromCoroutine(phone.accounts.login("alice", PASSWORD)), await validity(client)

    await phone.at(Stage.READ)
    early = await subjects(client)
    assert list(early.values()) == BY_DATE[:25]
    assert not whole.called and not phone.served
    whole.addErrback(lambda failure: None)
    await phone.close()
    assert (await phone.accounts.status("alice")).learning.step == "messages"

    phone = device("phone")
    phone.held = Stage.READ
    client = await phone.imap("SELECT INBOX")
    assert (await subjects(client), await validity(client)) == (early, first)

    account = await phone.at(Stage.LISTED)
    assert "49 EXISTS" in await ok(client, "NOOP")
    assert len(await deferToThread(client.search, "UNSEEN")) == 49
    assert account.peek(lambda r: r.db.execute("SELECT count(*) FROM summary").fetchone()[0]) < 49
    assert "Body 30" in "".join(await ok(client, "FETCH 49 (BODY[])"))
    assert await deferToThread(client.search, 'SUBJECT "no 49"') == [31]
    await ok(client, f"APPEND Drafts {literal(mail(99))}")
    assert not phone.served

    phone.held = None
    await phone.accounts.login("alice", PASSWORD)
    assert phone.served == [49] and (await phone.accounts.status("alice")).learning is None
    late = await subjects(client)
    assert list(late.values()) == BY_DATE and late.items() > early.items()
    assert await validity(client) == first and not account.problems()


@ensureDeferred
async def test_mbsync_keeps_its_copies_when_it_meets_a_folder_that_is_half_full(tmp_path, device, laptop):
    mbsync, local = programs.require("mbsync"), tmp_path / "mail"
    local.mkdir()

    async def sync(one):
        (tmp_path / "rc").write_text(
            f"IMAPStore far\nHost 127.0.0.1\nPort {one.port.getHost().port}\nUser alice\n"
            f'Pass "{PASSWORD}"\nSSLType None\nAuthMechs LOGIN\n\n'
            f"MaildirStore near\nPath {local}/\nInbox {local}/INBOX\n\nChannel all\nFar :far:\n"
            "Near :near:\nPatterns *\nCreate Both\nRemove Both\nExpunge Both\nSyncState *\n"
        )
        await deferToThread(subprocess.run, [mbsync, "--config", tmp_path / "rc", "--all"], timeout=60)
        return sorted(str(path.relative_to(local)) for path in [*local.iterdir(), *local.glob("*/*/*")])

    before = await sync(laptop)
    assert len(before) == len(FOLDERS) + 49
    await laptop.close()
    phone = device("phone")
    phone.held = Stage.FOLDERS
    assert await sync(phone) == before
    await phone.at(Stage.READ)
    assert await sync(phone) == before


@pytest.mark.parametrize("folded", [False, True])
@ensureDeferred
async def test_folders_are_not_listed_while_a_deleted_one_may_have_mail(device, laptop, monkeypatch, folded):
    monkeypatch.setattr(waiting, "_SIGN_OF_LIFE", 0.05)
    account = laptop.account
    await append(account, "Work", mail(99))
    with account._replica.writing() as writer:  # As a device does that has not heard of the message.
        folders.delete(writer, account.mailbox("Work").id)
    await (account.compact() if folded else account.flush())
    await laptop.close()
    phone = device("phone")
    phone.held = Stage.RECORDS
    client = await phone.imap()
    client.send('t LIST "" *')
    assert (await deferToThread(client.read)).startswith("* OK Still learning the account: reading the log")
    phone.held = None
    assert {
        line.split()[-1].strip('"') for line in await deferToThread(client.until) if "LIST" in line
    } == FOLDERS


@ensureDeferred
async def test_a_folder_is_not_deleted_before_its_mail_is_listed(device, laptop, monkeypatch):
    monkeypatch.setattr(waiting, "_SIGN_OF_LIFE", 0.05)
    await append(laptop.account, "Work", mail(99))
    await laptop.close()
    phone = device("phone")
    phone.held = Stage.FOLDERS
    client = await phone.imap()
    client.send("t DELETE Work")
    assert "Still learning" in await deferToThread(client.read)
    phone.held = None
    await deferToThread(client.until)
    await phone.accounts.login("alice", PASSWORD)
    assert await names(client) == FOLDERS - {"Work"}


@ensureDeferred
async def test_an_early_login_refuses_a_password_that_the_store_brought_back(store, device, laptop):
    rows = dict(store.alice.memory.rows)
    await laptop.accounts.change_password("alice", PASSWORD, "another password")
    await laptop.account.compact()
    await laptop.close()
    store.alice.memory.rows |= {key: row for key, row in rows.items() if key[0] == "keys"}
    phone = device("phone")
    phone.held = Stage.FOLDERS
    with pytest.raises(LoginFailed):
        await phone.accounts.login("alice", PASSWORD, early=True)


@ensureDeferred
async def test_a_small_account_is_whole_when_the_login_answers(device, laptop, monkeypatch):
    monkeypatch.setattr(joining, "SMALL_LOG", 800 << 10)
    await laptop.close()
    phone = device("phone")
    client = await phone.imap("SELECT INBOX")
    assert phone.served == [49] and list(await subjects(client)) == list(range(1, 50))


@ensureDeferred
async def test_a_message_whose_summary_is_lost_is_the_only_one_that_goes(store, device, laptop):
    before = set(store.alice.memory.blobs)
    await append(laptop.account, "INBOX", mail(99))
    await laptop.close()
    for name in store.alice.memory.blobs.keys() - before:
        del store.alice.memory.blobs[name]
    phone = device("phone")
    client = await phone.imap("SELECT INBOX")
    account = (await phone.accounts.login("alice", PASSWORD)).account
    assert list((await subjects(client)).values()) == BY_DATE
    assert account.mailbox("INBOX").messages == 49 and problems.MESSAGES in account.problems()


@ensureDeferred
async def test_smtp_logs_in_and_asks_the_client_to_send_later(device, laptop):
    await laptop.close()
    phone = device("phone")
    phone.held = Stage.FOLDERS
    port = reactor.listenTCP(0, SubmissionFactory(phone.accounts, None, None, False), interface="127.0.0.1")

    def send():
        with smtplib.SMTP("127.0.0.1", port.getHost().port, "localhost") as smtp:
            smtp.login("alice", PASSWORD)
            return smtp.mail("")

    code, text = await deferToThread(send)
    await port.stopListening()
    assert code == 451 and b"still learning the account (reading the log, " in text
