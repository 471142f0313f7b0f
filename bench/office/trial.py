"""All that is measured on one kind of store."""

import asyncio
import io
import itertools
import re
import statistics
import time
import urllib.request
from contextlib import ExitStack, closing
from types import SimpleNamespace

import msgspec
import psutil

from bench.office.clients import DOMAIN, ENVELOPE, Connection, Lmtp, Waiter
from delivery.transport.dropbox import DropBox
from delivery.wire.envelope import new_id
from postoffice import roll
from storage.backends.settings import StoreSettings, open_store
from tests import stores
from tests.daemon import free_port
from tests.dovecot import Dovecot
from tests.offices import PostOffice

PARALLEL = 16
FEW = 20
_LMTP = """
protocols = imap lmtp
postmaster_address = postmaster@example.org
service lmtp {{
  inet_listener lmtp {{
    port = {port}
  }}
}}
"""


async def repeat(seconds, workers, work):
    """How often `work(worker)` was done, and how many seconds that took."""
    began, done = time.monotonic(), itertools.count()

    async def keep_on(worker):
        while time.monotonic() < began + seconds:
            await work(worker)
            next(done)

    await asyncio.gather(*map(keep_on, workers))
    return next(done), time.monotonic() - began


class Trial:
    """The first of `users` wait, the last has the full box, and the rest are away."""

    def __init__(self, kind, folder, users, options, say):
        self.options, self.users, self.say, self.is_local = options, users, say, kind == "local"
        self.store = (
            {"kind": "local", "path": str(folder / "store")} if self.is_local else getattr(stores, kind)()
        )
        unlimited = ["connections", "connections_per_address", "box_envelopes"]
        limits = dict.fromkeys(unlimited, 100_000) | dict.fromkeys(
            ["requests_per_minute", "drops_per_minute"], 10**9
        )
        self.offices = [
            PostOffice(
                folder / name, DOMAIN, store=self.store, limits=limits, metrics=f"127.0.0.1:{free_port()}"
            )
            for name in ("one", "two")[: 1 if self.is_local else 2]
        ]
        self.away = [user.box for user in users[options.waiting : -1]]
        self.figures = SimpleNamespace(processes=len(self.offices))

    def run(self):
        self.say("filling the store")
        self._fill()
        with ExitStack() as stack:
            for office in self.offices:
                office.configure(log_level="warning")
                stack.enter_context(office)
            if self.is_local:
                self.lmtp_port = free_port()
                stack.enter_context(Dovecot(settings=_LMTP.format(port=self.lmtp_port)))
            asyncio.run(asyncio.wait_for(self._measure(), self.options.limit))
        return self.figures

    def _fill(self):
        settings = msgspec.convert(self.store, StoreSettings, dec_hook=lambda kind, text: kind(text))
        with closing(open_store(settings, None)) as store:
            store.space(roll.SPACE).put_rows(roll.KEYS, {user.box: user.record for user in self.users})
            if self.is_local:
                with store.together():
                    for _ in range(self.options.full):
                        DropBox.of(store, self.users[-1].box).put(new_id(), io.BytesIO(ENVELOPE))
                store.settle()

    def _port(self, number):
        return self.offices[number % len(self.offices)].port

    def _metric(self, name):
        opener, total = urllib.request.build_opener(urllib.request.ProxyHandler({})), 0
        for office in self.offices:
            with opener.open(f"http://{office.settings['post_office']['metrics']}/metrics") as answer:
                total += float(re.search(rf"(?m)^hashpost_office_{name} (\S+)", answer.read().decode())[1])
        return total

    def _used(self):
        """CPU seconds and requests to the store so far, of all the processes together."""
        times = (psutil.Process(office.process.pid).cpu_times() for office in self.offices)
        return sum(each.user + each.system for each in times), self._metric("store_requests_total")

    def _memory(self):
        return sum(psutil.Process(office.process.pid).memory_info().rss for office in self.offices)

    async def _cost(self, work):
        """`work` gives a count and its seconds. Adds the CPU seconds and the requests for each."""
        before = self._used()
        count, seconds = await work
        cpu, requests = (now - then for now, then in zip(self._used(), before, strict=True))
        return SimpleNamespace(
            count=count, seconds=seconds, rate=count / seconds, cpu=cpu / count, requests=requests / count
        )

    async def _measure(self):
        figures = self.figures
        empty = (await Connection(self._port(0)).list(self.users[0].key)).state
        waiters = [
            Waiter(user, self._port(n), empty) for n, user in enumerate(self.users[: self.options.waiting])
        ]
        self.say("idle, with few waiting")
        await self._introduce(waiters[:FEW])
        figures.few = await self._cost(self._idle(waiters[:FEW]))
        figures.memory_before = self._memory()
        self.say("connecting")
        await self._introduce(waiters[FEW:])
        self.say("idle, with all waiting")
        figures.idle = await self._cost(self._idle(waiters))
        async with asyncio.TaskGroup() as group:
            running = [group.create_task(waiter.run()) for waiter in waiters]
            while self._metric("waiting_clients") < len(waiters):
                await asyncio.sleep(0.2)
            figures.memory = self._memory()
            for step in (self._delays, self._messages):
                self.say(step.__name__.strip("_"))
                await step(waiters)
            self.say("drops")
            await self._drops()
            if self.is_local:
                await self._full_box()
            figures.memory_after = self._memory()
            for task in running:
                task.cancel()

    async def _introduce(self, waiters):
        """The office reads what it will remember of them."""
        turns = asyncio.Semaphore(200)

        async def one(waiter):
            async with turns:
                await waiter.poll(1)
            waiter.connection.close()

        await asyncio.gather(*map(one, waiters))
        while self._metric("store_requests_total") + 10 < await self._requests_soon():
            pass

    async def _requests_soon(self):
        await asyncio.sleep(0.5)
        return self._metric("store_requests_total")

    async def _idle(self, waiters):
        """Each opens a connection, and waits out one poll. They begin one after another, as real ones do."""
        began, wait = time.monotonic(), 2 * self.options.seconds

        async def one(number, waiter):
            await asyncio.sleep(number / len(waiters) * wait / 2)
            await waiter.poll(wait)

        await asyncio.gather(*itertools.starmap(one, enumerate(waiters)))
        return len(waiters), time.monotonic() - began

    async def _delays(self, waiters):
        async def one(number, waiter, shift):
            await asyncio.sleep(number * 0.2)
            with closing(Connection(self._port(number + shift))) as sender:
                return await waiter.deliver(sender)

        self.figures.delays = [
            sorted(await asyncio.gather(*(one(*each, shift) for each in enumerate(waiters[:FEW]))))
            for shift in range(len(self.offices))
        ]

    async def _messages(self, waiters):
        """Each is dropped at the process where its recipient waits."""
        shares = [(Connection(self._port(n)), itertools.cycle(waiters[n::PARALLEL])) for n in range(PARALLEL)]
        work = repeat(self.options.seconds, shares, lambda share: next(share[1]).deliver(share[0]))
        self.figures.messages = await self._cost(work)

    async def _drops(self):
        figures, seconds, boxes = self.figures, self.options.seconds, itertools.cycle(self.away[200:])
        senders = [Connection(self._port(number)) for number in range(PARALLEL)]
        known = {sender: [] for sender in senders}

        async def to_the_next(sender):
            known[sender].append(box := next(boxes))
            await sender.drop(box)

        async def to_a_known_one(sender):
            known[sender].append(box := known[sender].pop(0))
            await sender.drop(box)

        figures.drops = await self._cost(repeat(seconds, senders, to_the_next))
        figures.known = await self._cost(repeat(seconds, senders, to_a_known_one))
        if self.is_local:
            rivals = [Lmtp(self.lmtp_port) for _ in senders]
            await asyncio.gather(*(rival.drop(None) for rival in rivals))  # Makes the mailboxes.
            figures.race = {
                count: await self._race(senders[:count], rivals[:count], boxes) for count in (1, PARALLEL)
            }

    async def _race(self, senders, rivals, boxes):
        """The medians of three turns each."""
        rates = [], []
        for _ in range(3):
            for side, workers in zip(rates, (senders, rivals), strict=True):
                count, seconds = await repeat(
                    self.options.seconds / 3, workers, lambda one: one.drop(next(boxes))
                )
                side.append(count / seconds)
        return [statistics.median(side) for side in rates]

    async def _full_box(self):
        sender, full = Connection(self._port(0)), self.users[-1].box

        async def timed(box):
            began = time.monotonic()
            await sender.drop(box)
            return time.monotonic() - began

        self.figures.first_full, times = await timed(full), []
        for user in self.users[self.options.waiting :][:200]:
            assert not (await sender.list(user.key)).names  # The office now remembers this box too.
            await asyncio.sleep(0.002)
            times.append((await timed(user.box), await timed(full)))
        self.figures.empty, self.figures.full = map(statistics.median, zip(*times, strict=True))
