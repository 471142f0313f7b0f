"""One seeded history of three offices and five accounts, and the check of what became of each message.

The couriers, queues and offices' handlers are the real ones, and so is the cryptography.
"""

import logging
import os
import random
import re
import shutil
import tempfile
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

from msgspec.structs import replace
from nacl.signing import SigningKey
from twisted.internet.defer import CancelledError, maybeDeferred

from delivery.contacts import cards, pairs, phrases, ratchet
from delivery.courier import Courier
from delivery.outgoing.queue import Queue
from delivery.settings import DeliverySettings
from delivery.state import peers
from delivery.state.reports import ReturnNote
from delivery.transport.dropbox import LocalPost
from delivery.wire.records import KeyRecord
from postoffice.forwarding import Forwarding
from storage.errors import HashpostError
from storage.keys import Keys
from tests.delivery.simulation import account as model
from tests.delivery.simulation.clock import Clock
from tests.delivery.simulation.network import NEVER, Client, Server, Store

HOUR, DAY = 3600, 86400
DOMAINS = ("a.test", "b.test", "c.test")
STEPS = 30
_SUBJECT = re.compile(rb"^Subject: (m[0-9]+)\r$", re.MULTILINE)
_REPORT = re.compile(rb"Subject: (?:Undelivered mail|No receipt).*Final-Recipient: rfc822; (\w+)", re.DOTALL)


class Device:
    def __init__(self, world, person, number):
        self.world, self.person, self.home = world, person, person.home
        self.folder = world.folder / f"{person.name}{number}"
        self.replica = model.Replica(person.level, person.filed.append)
        self.queue = self.account = self.courier = None
        self.online = self.has_store = True

    def start(self):
        if self.queue is None:
            client = Client(self.world, lambda: self.online and self.queue is queue)
            local = LocalPost(self.world.clock, Store(), NEVER)
            queue = self.queue = Queue(self.world.clock, self.folder, client, local, self.home)
            queue.start()

    def open(self):
        self.start()
        if self.account is None:
            person, lease = self.person, SimpleNamespace(release=lambda: None)
            self.account = model.Account(
                self.world.clock,
                person.name,
                person.keys,
                self.replica,
                person.log,
                lambda: self.online and self.has_store,
                list(person.retired),
            )
            self.account.exchange(upload=False)
            settings = DeliverySettings(home=self.home, receipts=person.receipts)
            self.courier = Courier(self.account, settings, self.queue, {}, lambda: lease, lambda: None)

    def lock(self):
        if self.account:
            self.world.clock.finish(self.courier.stop())
            if not self.account.closed:
                self.account.exchange()
            self.account.closed, self.account = True, None

    def stop(self, crash=False):
        if queue := self.queue:
            self.queue = None
            if self.account:
                self.account.closed = crash
            self.world.clock.finish(queue.stop(0))
            self.lock()

    def backup(self):
        files = {path.name: path.read_bytes() for path in self.folder.glob("*")}
        return self.replica.copy(), files

    def restore(self, replica, files):
        self.stop(crash=True)
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir()
        for name, data in files.items():
            (self.folder / name).write_bytes(data)
        self.replica = replica.copy()


class Person:
    def __init__(self, world, name, chance):
        self.name, self.home = name, chance.choice(DOMAINS)
        self.keys, self.retired, self.fingerprints = None, [], []
        self.new_keys()
        self.receipts, self.level = chance.random() < 0.8, 2 if chance.random() < 0.9 else 1
        self.homes, self.log, self.filed, self.contacts = [self.home], [], [], []
        self.devices = [Device(world, self, number) for number in range(2 if name in "ab" else 1)]
        self.backup = None
        self.restored = []  # For each restore of the whole account, how much had been filed by then.

    def new_keys(self):
        self.retired += [self.keys] if self.keys else []
        self.keys = Keys(*(os.urandom(32) for _ in range(3)))
        self.key, self.record = self.keys.public.fingerprint, KeyRecord.of(self.keys)
        self.fingerprints.append(self.key)

    @property
    def confirms(self):
        return self.receipts and self.level > 1


class World:
    def __init__(self, seed, folder):
        self.chance, self.folder, self.clock = random.Random(seed), folder, Clock(1.8e9)
        self.servers = {domain: Server(self, domain) for domain in DOMAINS}
        self.people = [Person(self, name, self.chance) for name in "abcde"]
        self.devices = [device for person in self.people for device in person.devices]
        self.messages, self.errors, self.told, self.loss = [], [], [], 0
        self.names = {}  # For each envelope's id, what else stands for it at an office.
        self.lost, self.rekeys = set(), seed % 4 == 2  # They leave fewer addresses to write to.

    def loses_answer(self):
        return self.chance.random() < self.loss

    def unless_cancelled(self, failure):
        if not failure.check(CancelledError):
            self.errors.append(failure.getTraceback())

    def settle(self, seconds=0):
        assert self.clock.run(seconds), "something spins"
        for device in self.devices:
            if device.account and self.chance.random() < 0.8:
                device.account.exchange()
        assert self.clock.run(), "something spins"

    def begin(self):
        """Everybody is registered, and some are invited contacts."""
        for server in self.servers.values():
            server.start()
        for person in self.people:
            person.devices[0].open()
            self.clock.run()
            person.devices[0].stop()
        for _ in range(3):
            self.introduce(*self.chance.sample(self.people, 2))
        for person in self.people:
            person.log += person.devices[0].replica.unsent
            person.devices[0].replica.unsent = []
            for device in person.devices:
                for operation in person.log:
                    device.replica.apply(*operation)
            person.backup = len(person.log), [device.backup() for device in person.devices]
        for server in self.servers.values():
            server.backup = server.store.copy()

    def introduce(self, *two):
        """What an invitation leaves behind."""
        if two[1] in two[0].contacts:
            return
        now, pair_id = self.clock.now, os.urandom(16).hex()
        seeds, keys = [os.urandom(32) for _ in two], [ratchet.own_key(0, now) for _ in two]
        for at, (me, other) in enumerate([two, two[::-1]]):
            me.contacts.append(other)
            writer, theirs = me.devices[0].replica, bytes(SigningKey(seeds[1 - at]).verify_key)
            pair = ratchet.Pair(other.key, other.record.signed, seeds[at], theirs, "", int(now))
            own = replace(keys[at], stored=True, mailbox=me.home)
            their = ratchet.TheirKey(0, keys[1 - at].public, other.home, now)
            pairs.store(writer, pair_id, ratchet.Ring(pair_id, pair, [own], [their]))
            cards.CONTACTS.put(writer, other.key, cards.Contact(other.name, other.home, other.record.signed))
            peers.HEARD.put(
                writer,
                other.key,
                peers.Heard(other.home, other.record.signed, other.level > 1, other.confirms, 0),
            )
            peers.TOLD.put(writer, other.key, peers.Told(receipts=me.confirms))

    # What may happen

    def send(self):
        device = self.chance.choice(self.devices)
        sender, others = device.person, [one for one in self.people if one is not device.person]
        to = dict.fromkeys(
            self.chance.choice(others + 3 * sender.contacts) for _ in range(self.chance.choice([1, 1, 2]))
        )
        for one in to:  # An address is given out once its office has taken the account.
            one.homes = sorted(
                {*one.homes, *(home for each in one.devices for home in each.replica.values["homes"])}
            )
        typed = [
            f"{one.name}@contact.hashpost.alt"
            if one in sender.contacts and self.chance.random() < 0.5
            else f"{self.known_key(one)}@{self.chance.choice(one.homes)}"
            for one in to
        ]
        device.open()
        subject = f"m{len(self.told)}"
        self.told.append(
            f"  {sender.name} sends {subject} to {[one.name for one in to]} {[one[-6:] for one in typed]}"
        )

        async def submit():
            submission = device.courier.submission([await device.courier.recipient(one) for one in typed])
            try:
                header = f"From: {device.courier.address}\r\nTo: {', '.join(typed)}\r\nSubject: {subject}\r\n"
                await submission.write(f"{header}\r\nHello\r\n".encode())
                await submission.finish()
            finally:
                submission.discard()

        expects = {one: self.expects_receipts(device, one) for one in to}
        with suppress(HashpostError):
            self.clock.finish(submit())
            for one in to:
                self.messages.append(
                    SimpleNamespace(subject=subject, sender=sender, to=one, expects=expects[one])
                )

    def known_key(self, person):
        return self.chance.choice([*person.fingerprints, person.key]) if person.retired else person.key

    def expects_receipts(self, device, to):
        """By the documented rule, and not by what the code has recorded."""
        if not (to.confirms and device.person.level > 1) or to.retired or device.person.retired:
            return False
        theirs = {one.subject for one in self.messages if one.sender is to and one.to is device.person}
        return to in device.person.contacts or any(
            _subject(one) in theirs for one in device.replica.messages(model.MAIL)
        )

    def open(self):
        self.chance.choice(self.devices).open()

    def lock(self):
        for device in self.devices:
            if self.chance.random() < 0.6:
                device.lock()

    def crash(self):
        """In the middle of whatever follows a message."""
        self.send()
        self.clock.run(turns=self.chance.randrange(1, 40))
        if self.chance.random() < 0.3:
            server = self.chance.choice(list(self.servers.values()))
            server.stop()
            server.start()
        else:
            self.chance.choice([one for one in self.devices if one.account]).stop(crash=True)

    def go_away(self):
        for device in self.chance.choice(self.people).devices:
            device.stop()

    def outage(self):
        server = self.chance.choice(list(self.servers.values()))
        server.stop()

    def recover(self):
        for server in self.servers.values():
            if server.room == 1:
                server.stop()
                server.room = 1000
            server.start()
        for device in self.devices:
            device.online = device.has_store = True
        self.loss = 0

    def bad_network(self):
        setattr(self.chance.choice(self.devices), self.chance.choice(["online", "has_store"]), False)
        self.loss = self.chance.choice([0, 0.2])

    def fill(self):
        server = self.chance.choice(list(self.servers.values()))
        server.stop()
        server.room = 1
        server.start()

    def move(self):
        person = self.chance.choice(self.people)
        person.home = self.chance.choice([one for one in DOMAINS if one != person.home])
        for device in person.devices:
            if device is person.devices[0] or self.chance.random() < 0.7:
                device.stop()
                device.home = person.home
        person.devices[0].open()
        self.told.append(f"  {person.name} to {person.home}")

    def rekey(self):
        """Other devices join later, with what they had not uploaded. An earlier backup is another account."""
        person = self.chance.choice(self.people)
        if person.level > 1:
            for device in person.devices:
                device.lock()
            person.new_keys()
            person.backup = len(person.log), [device.backup() for device in person.devices]
            self.chance.choice(person.devices).open()
            self.told.append(f"  {person.name}")

    def confirm(self):
        """Contacts talk, and type the phrases that they hear."""
        for device in self.devices:
            for other in device.person.contacts:
                if device.account and other.retired and self.chance.random() < 0.7:
                    with suppress(HashpostError):
                        phrase = phrases.of_key(other.keys.public.identity)
                        self.clock.finish(device.courier.book.confirm(other.name, phrase))
                        self.told.append(f"  {device.person.name} confirms {other.name}")

    def back_up(self):
        for server in self.servers.values():
            if self.chance.random() < 0.4:
                server.backup = server.store.copy()
        for person in self.people:
            if self.chance.random() < 0.4:
                person.backup = len(person.log), [device.backup() for device in person.devices]

    def restore_office(self):
        server = self.chance.choice(list(self.servers.values()))
        server.stop()
        self.lost |= server.store.envelopes() - server.backup.envelopes()
        server.store = server.backup.copy()
        server.start()
        self.told.append(f"  {server.domain}")

    def restore_daemon(self):
        """One device's data directory, or all that the account has."""
        person = self.chance.choice(self.people)
        length, saved = person.backup
        if self.chance.random() < 0.3:
            at = self.chance.randrange(len(saved))
            person.devices[at].restore(*saved[at])
            self.told.append(f"  device {at} of {person.name}")
            return
        for device, backup in zip(person.devices, saved, strict=True):
            device.restore(*backup)
        del person.log[length:]
        person.restored.append(len(person.filed))
        self.told.append(f"  {person.name}")

    def wait(self):
        seconds = self.chance.choice([60, HOUR, 5 * HOUR, DAY + HOUR, 3 * DAY, 7 * DAY, 40 * DAY])
        self.told.append(f"  {seconds / DAY:.2f} days")
        self.settle(11)
        self.settle(seconds)

    def happen(self):
        weights = {
            self.send: 18,
            self.open: 8,
            self.lock: 6,
            self.crash: 3,
            self.go_away: 3,
            self.outage: 2,
            self.recover: 4,
            self.bad_network: 2,
            self.fill: 1,
            self.move: 2,
            self.rekey: 3 * self.rekeys,
            self.confirm: 5 * self.rekeys,
            self.back_up: 2,
            self.restore_office: 3,
            self.restore_daemon: 3,
            self.wait: 8,
        }
        (event,) = self.chance.choices(list(weights), list(weights.values()))
        self.told.append(event.__name__)
        event()
        self.settle()

    def end(self):
        """All works again and everybody logs in, until all is accounted for or a fortnight has passed."""
        self.recover()
        for device in self.devices:
            device.open()
        for number, seconds in enumerate([0, 11, *[1.1 * DAY, 700] * 14]):
            self.settle(seconds)
            for device in self.devices * 2:
                device.account.exchange()
            self.clock.run()
            if (
                number > 1
                and not any(server.store.envelopes() for server in self.servers.values())
                and all(self.fate(one) != "missing" for one in self.messages)
            ):
                break

    # The check

    def fate(self, message):
        to, sender, subject = message.to, message.sender, message.subject
        copies = [_subject(one) for one in to.devices[0].replica.messages(model.MAIL)].count(subject)
        if copies:
            return "arrived" if copies == 1 else "doubled"
        if any(_subject(one) == subject for one in to.filed[: max(to.restored, default=0)]):
            return "arrived, and undone by its recipient's restore"
        reports = (
            one
            for one in sender.filed
            if (found := _REPORT.search(one)) and found[1].decode() in (*to.fingerprints, to.name)
        )
        if any(
            subject.encode() in _SUBJECT.findall(one) or (b"5.7.5" in one and not _SUBJECT.search(one))
            for one in reports
        ):
            return "reported"
        if sender.level == 1 and any(b"asked to, by mail" in one.replace(b"\r\n", b" ") for one in to.filed):
            return "kept unopened, and its sender, who reads no notices, asked for it by mail"
        if subject not in map(_subject, sender.devices[0].replica.messages(model.SENT)):
            return "undone by its sender's restore"
        if not message.expects and any(
            self.names.get((subject, key), set()) & self.lost for key in to.fingerprints
        ):
            return "lost by an office, with no receipts"
        return "missing"

    def check(self):
        assert not self.errors, self.errors[0]
        fates = {(one.subject, one.to.name): self.fate(one) for one in self.messages}
        wrong = {name: fate for name, fate in fates.items() if fate in ("missing", "doubled")}
        assert not wrong, wrong
        accepted = {one.subject for one in self.messages}
        for person in self.people:
            strays = {
                name
                for name in map(_subject, person.filed)
                if name in accepted and (name, person.name) not in fates
            }
            assert not strays, f"{person.name} got {strays}"
        return Counter(fates.values())


def _subject(message):
    found = _SUBJECT.search(message.partition(b"\r\n\r\n")[0] + b"\r\n")
    return found and found[1].decode()


class _Errors(logging.Handler):
    def __init__(self, errors):
        super().__init__(logging.ERROR)
        self._errors = errors

    def emit(self, record):
        self._errors.append(self.format(record))


def _trace(stack, world):
    """Learn the names under which offices hold each message, or the notice of its failure."""
    add, report, by_envelope = Queue.add, Forwarding._report, {}

    async def adding(queue, unsealed, *arguments):
        await add(queue, unsealed, *arguments)
        if unsealed.note:
            sender = next(one for one in world.people if unsealed.sender.address[:26] in one.fingerprints)
            subject = _subject(ReturnNote.opened(unsealed.note, sender.keys, *sender.retired).header)
            names = by_envelope[unsealed.id] = world.names.setdefault(
                (subject, unsealed.to.fingerprint), set()
            )
            names |= {unsealed.id, queue.job(unsealed.id).slip.name}

    async def reporting(forwarding, user, slip, refusal):
        before = {domain: server.store.envelopes() for domain, server in world.servers.items()}
        await report(forwarding, user, slip, refusal)
        for domain, server in world.servers.items():
            by_envelope.get(slip.id, set()).update(server.store.envelopes() - before[domain])

    stack.enter_context(patch.object(Queue, "add", adding))
    stack.enter_context(patch.object(Forwarding, "_report", reporting))


def run(seed):
    """Returns the count of each fate. Raises `AssertionError`, with the history, if a rule is broken."""
    with ExitStack() as stack:
        memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=memory)))
        stack.enter_context(patch("os.urandom", random.Random(f"bytes {seed}").randbytes))
        world = World(seed, folder)
        for name, replacement in {
            "os.fsync": lambda descriptor: None,
            "storage.threads.deferToThread": maybeDeferred,
            "storage.replica.folders.home": model.folder,
            "delivery.state.notes.load_rows": model.load_rows,
            "delivery.transport.dropbox.time": world.clock,
            "delivery.transport.tasks.deferLater": lambda reactor, delay: world.clock.turn(),
        }.items():
            stack.enter_context(patch(name, replacement))
        for package in ("delivery", "postoffice"):
            stack.enter_context(
                patch.multiple(logging.getLogger(package), handlers=[_Errors(world.errors)], propagate=False)
            )
        _trace(stack, world)
        try:
            world.begin()
            for _ in range(STEPS):
                world.happen()
            world.end()
            return world.check()
        except AssertionError as error:
            raise AssertionError("\n".join([f"seed {seed}: {error}", *world.told])) from None
        finally:
            for part in (*world.devices, *world.servers.values()):
                part.stop()
