"""Daemons and offices in this process, reached through real sockets."""

import smtplib
import socket
from contextlib import suppress

import pytest_twisted
from twisted.internet import reactor
from twisted.internet.task import deferLater

from delivery.service import Delivery
from delivery.settings import DeliverySettings
from smtpsubmit.server import LmtpFactory, SubmissionFactory
from storage.accounts import Accounts
from storage.backends.local import LocalStore
from storage.backends.remote import is_loopback
from storage.errors import HashpostError
from storage.options import Options
from storage.threads import in_thread
from tests.offices import Running

PASSWORD = "correct horse battery"


async def until(condition, what="the condition", seconds=60):
    """Poll a function or a coroutine function until it gives something true, and return that."""
    deadline = reactor.seconds() + seconds
    while True:
        value = condition()
        if value := await value if hasattr(value, "__await__") else value:
            return value
        assert reactor.seconds() < deadline, f"gave up waiting for {what}"
        await deferLater(reactor, 0.02)


def letter(sender, to, subject="Hello", body=b"A secret.\r\n", extra=""):
    header = f"From: Someone <{sender}>\r\nTo: {to}\r\nSubject: {subject}\r\n{extra}\r\n"
    return header.encode() + body


class User:
    def __init__(self, site, name, lease):
        self.site, self.name, self.lease = site, name, lease
        self.public = lease.account.public
        self.address = str(site.delivery.address(self.public))

    @property
    def account(self):
        return self.lease.account

    @property
    def courier(self):
        return self.site.delivery.courier(self.account)

    async def lock(self):
        account = self.account
        self.lease.release()
        await until(lambda: account not in self.site.delivery._couriers, "the account to lock")

    async def unlock(self):
        self.lease = await self.site.accounts.login(self.name, PASSWORD)

    async def smtp(self, work):
        """Run `work(client)` in a thread, logged in."""

        def session():
            with smtplib.SMTP("127.0.0.1", self.site.smtp_port, "localhost", timeout=60) as client:
                client.login(self.name, PASSWORD)
                return work(client)

        return await in_thread(session)

    async def send(self, to, message=None, options=()):
        to = [to] if isinstance(to, str) else to
        message = letter(self.address, to[0]) if message is None else message
        assert await self.smtp(lambda client: client.sendmail(self.address, to, message, options)) == {}
        return message

    async def rcpt(self, address):
        """The reply to RCPT, as one string."""

        def ask(client):
            client.command_encoding = "utf-8"
            client.docmd(f"MAIL FROM:<{self.address}> SMTPUTF8")
            code, text = client.docmd(f"RCPT TO:<{address}>")
            return f"{code} {text.decode()}"

        return await self.smtp(ask)

    async def messages(self, mailbox="INBOX"):
        query, box = (
            "SELECT message FROM entry WHERE mailbox = ? ORDER BY uid",
            self.account.mailbox(mailbox).id,
        )
        numbers = self.account.peek(lambda reader: reader.db.execute(query, (box,)).fetchall())
        return [await self.account.content(number) for (number,) in numbers]

    async def inbox(self, count=1, mailbox="INBOX"):
        """Wait for that many messages, and for the drop boxes to be empty."""
        await until(lambda: self.account.mailbox(mailbox).messages >= count, f"{count} message(s)")
        await self.courier.exchange()
        messages = await self.messages(mailbox)
        assert len(messages) == count
        return messages

    async def outbox(self):
        return (await self.courier.status()).outbox

    async def problems(self):
        return " ".join(problem.text for problem in (await self.courier.status()).problems)

    async def sent_all(self):
        async def empty():
            return not await self.outbox()

        await until(empty, "the outbox to empty")

    async def stuck(self):
        """Wait until something in the outbox has failed once, and return it."""

        async def failed():
            return next((one for one in await self.outbox() if one.error), None)

        return await until(failed, "an attempt to fail")


class Site:
    """A daemon without IMAP."""

    def __init__(self, folder, store, settings, tls=None, require_tls=False):
        self.folder, self.store, self.settings = folder, store, settings
        self._tls, self._ports = (tls, require_tls), []

    def start(self):
        self.accounts = Accounts(reactor, self.folder, self.store, Options(lock_after=0.05, poll=0.1))
        self.delivery = Delivery(reactor, self.accounts, self.settings, self.folder, poll=0.05)
        self.smtp = SubmissionFactory(self.accounts, self.delivery, *self._tls)
        self.lmtp = LmtpFactory(reactor, self.delivery.intake)
        self._ports = [reactor.listenTCP(0, one, interface="127.0.0.1") for one in (self.smtp, self.lmtp)]
        self.smtp_port, self.lmtp_port = (port.getHost().port for port in self._ports)
        return self

    async def stop(self):
        ports, self._ports = self._ports, []
        for port in ports:
            await port.stopListening()
            await port.factory.shutdown()
        if ports:
            await self.delivery.stop()
            await self.accounts.close()

    async def user(self, name):
        await self.accounts.create(name, PASSWORD)
        user = await self.login(name)
        with suppress(HashpostError):
            await self.delivery.publish(user.account)
        return user

    async def login(self, name):
        return User(self, name, await self.accounts.login(name, PASSWORD))


class World:
    def __init__(self, folder):
        self.folder, self.peers, self._sites, self._offices = folder, {}, [], []

    def office(self, domain, **settings):
        """Make all offices before any site. Each is a peer of the others."""
        office = Running(self.folder / "offices", domain, self.peers, **settings)
        self.peers[domain] = office.url
        self._offices.append(office)
        return office

    def site(self, store=None, tls=None, require_tls=False, **settings):
        for office in self._offices:
            if office.office is None:
                office.start()
        folder = self.folder / f"site{len(self._sites)}"
        store = store or LocalStore(folder / "store.sqlite")
        settings = DeliverySettings(**{"peers": self.peers} | settings)
        self._sites.append(Site(folder, store, settings, tls, require_tls).start())
        return self._sites[-1]

    async def close(self):
        for part in (*self._sites, *self._offices):
            await part.stop()
        for site in self._sites:
            site.store.close()


@pytest_twisted.async_yield_fixture(name="world")
async def world_fixture(tmp_path, cheap_keys, monkeypatch):
    resolve = socket.getaddrinfo

    def loopback_only(host, *arguments, **keywords):
        if not is_loopback(host):
            raise socket.gaierror("these tests use no DNS")
        return resolve(host, *arguments, **keywords)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
    world = World(tmp_path)
    yield world
    await world.close()
