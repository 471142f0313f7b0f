"""Post offices and devices in this process, speaking over real sockets."""

import email
import itertools
import time

import pytest_twisted
from twisted.internet import reactor
from twisted.internet.task import deferLater

from delivery.invitations import codes
from delivery.names import spelling
from delivery.service import Delivery
from delivery.settings import DeliverySettings
from storage.accounts import Accounts
from storage.backends.local import LocalStore
from storage.options import Options
from storage.sealing import Sealer, decompress
from tests import offices
from tests.conftest import PASSWORD
from tests.daemon import free_port

DOMAINS = ("keys.test", "a.test", "b.test", "c.test")
_numbers = itertools.count()


def quietly(*progress):
    pass


async def until(condition, what="the condition"):
    for _ in range(3000):
        if value := condition():
            return value
        await deferLater(reactor, 0.01)
    raise AssertionError(f"gave up waiting for {what}")


class Shifted:
    """The reactor, but for the time of day."""

    def __init__(self, seconds):
        self.seconds = seconds

    def __getattr__(self, name):
        return getattr(reactor, name)


class Device:
    def __init__(self, world, name, home, key_server, folder, store):
        self.name, self.folder, self.store_path = name, folder, store
        self.settings = DeliverySettings(home=home, key_server=key_server, peers=world.peers)
        self.reactor, self.accounts, self.password = world.reactor, None, PASSWORD

    async def start(self, create=False):
        self.folder.mkdir(exist_ok=True)
        self.store = LocalStore(self.store_path)
        self.accounts = Accounts(self.reactor, self.folder, self.store, Options())
        self.delivery = Delivery(self.reactor, self.accounts, self.settings, self.folder, 2)
        if create:
            await self.accounts.create(self.name, PASSWORD)
        return await self.log_in()

    async def log_in(self):
        self.account = (await self.accounts.login(self.name, self.password)).account
        self.courier, self.book = self.delivery.courier(self.account), self.delivery.book(self.account)
        self.key, self.address = self.account.public.fingerprint, str(self.courier.address)
        return self

    async def stop(self):
        if self.accounts:
            await self.delivery.stop()
            await self.accounts.close()
            self.store.close()
            self.accounts = None

    async def send(self, to, sender=None):
        """Returns the subject, which is new each time."""
        subject = f"message {next(_numbers)}"
        submission = self.courier.submission([await self.courier.recipient(to)])
        try:
            await submission.write(
                f"From: {sender or self.address}\r\nTo: {to}\r\nSubject: {subject}\r\n\r\nHi\r\n".encode()
            )
            await submission.finish()
        finally:
            submission.discard()
        await self.delivery.queue.tried(self.courier.address.box, 30)
        return subject

    def inbox(self, mailbox="INBOX"):
        def read(reader):
            query = "SELECT message FROM entry WHERE mailbox = ? ORDER BY uid"
            numbers = [row[0] for row in reader.db.execute(query, (self.account.mailbox(mailbox).id,))]
            return [email.message_from_bytes(body) for body in reader.bodies(numbers).values()]

        return self.account.peek(read)

    def stored(self):
        """All of the log that the store holds, as whoever has the account's password could read it."""
        backend, sealer = self.account.backend, Sealer(self.account.keys.subkey("store objects"))
        objects = {
            f"log/{key}": row for key, row in backend.get_rows("log", backend.list_rows("log")).items()
        }
        objects |= {name: backend.get_blob(name) for name in backend.list_blobs("checkpoint/")}
        return b"".join(decompress(sealer.open_frame(name, sealed)) for name, sealed in objects.items())

    async def gets(self, subject, mailbox="INBOX"):
        return await until(
            lambda: next((m for m in self.inbox(mailbox) if m["Subject"] == subject), None), subject
        )

    async def register(self, name, token=None):
        return await self.book.names.register(spelling.person(name), token, quietly)

    async def found(self, name="acme", route="a.test"):
        return await self.book.organisations.register(spelling.organisation(name), route, [], quietly)

    async def token_for(self, name, route=None):
        return await self.book.organisations.invite(spelling.person(name), route)

    async def invite(self, name, server="a.test"):
        code = codes.read(codes.random_code())
        await self.book.invitations.invite(name, code, server, shared=False)
        return code

    async def accept(self, name, code, server="a.test"):
        await self.book.invitations.accept(name, code, server)

    async def meet(self, other):
        await other.accept(self.name, await self.invite(other.name))
        await self.book.invitations.completion(other.name)
        await other.book.invitations.completion(self.name)


class World:
    def __init__(self, folder):
        self.folder, self.offices, self._devices, self._ahead = folder, {}, [], 0
        self.reactor, self.clients = Shifted(self.now), []
        self._ports = {domain: free_port() for domain in DOMAINS}
        self.peers = {domain: f"http://127.0.0.1:{port}" for domain, port in self._ports.items()}

    def now(self):
        return time.time() + self._ahead

    def travel(self, seconds):
        """Move the clock of every device and office. Timers still run in real time."""
        self._ahead += seconds

    def office(self, domain, **settings):
        if domain not in self.offices:
            settings = {"name_difficulty": 8} | settings
            self.offices[domain] = offices.Running(
                self.folder, domain, self.peers, self._ports[domain], **settings
            ).start()
        return self.offices[domain]

    async def user(self, name, home="a.test", key_server="keys.test", publish=True):
        for domain in filter(None, (home, key_server)):
            self.office(domain)
        device = Device(self, name, home, key_server, self.folder / name, self.folder / f"{name}.db")
        self._devices.append(device)
        await device.start(create=True)
        if publish:
            await device.courier.publish()
        return device

    async def second_device(self, first):
        await first.account.flush()
        home, key_server = first.settings.home, first.settings.key_server
        self._devices.append(
            Device(self, first.name, home, key_server, self.folder / f"{first.name}-2", first.store_path)
        )
        return await self._devices[-1].start()

    async def stop(self):
        for client in self.clients:
            client.close()
        for each in (*self._devices, *self.offices.values()):
            await each.stop()


@pytest_twisted.async_yield_fixture()
async def world(tmp_path, cheap_keys, monkeypatch):
    monkeypatch.setattr(codes, "MEMORY_KIB", 64)
    world = World(tmp_path)
    monkeypatch.setattr(offices, "reactor", world.reactor)
    yield world
    await world.stop()
