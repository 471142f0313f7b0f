"""A new device's first minutes, and a day's traffic to the store."""

import argparse
import random
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import psutil

from bench.speed import report
from bench.speed.servers import hashpost, settle
from storage.log.checkpoints import PREFIX
from storage.replica import merge, messages
from storage.replica.operations import Remove, random_id
from tests.daemon import PASSWORD
from tests.storage.simulation.device import DAY, Device
from tests.storage.simulation.memory import Link, Memory

ACCOUNTS = ((5_000, 0), (50_000, 0), (50_000, 250_000))  # Messages, and entries that were ever removed.
DAYS = 5
_ARRIVALS = 100
_STEP = 1000


def letter(number, body=""):
    return (
        f"From: person{number % 997}@example.org\r\nTo: alice@example.org\r\nSubject: Number {number}\r\n"
        f"Message-ID: <{number}@example.org>\r\n\r\nThe text of number {number}.\r\n{body}"
    ).encode()


# A new device


@contextmanager
def _store(count, given):
    """The file of a local store, which may be written to."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "store.sqlite")
        if given:
            for file in given.parent.glob(f"{given.name}*"):
                shutil.copy(file, f"{path}{file.name.removeprefix(given.name)}")
        else:
            with hashpost(store={"kind": "local", "path": str(path)}) as first, first.connect() as client:
                for start in range(0, count, _STEP):
                    client.load("INBOX", [letter(n) for n in range(start, min(start + _STEP, count))])
                first.json("sync", "alice", password=PASSWORD)
        yield path


def _count(client):
    return int(re.search(rb"MESSAGES (\d+)", client.run("STATUS INBOX (MESSAGES)"))[1])


def first_minutes(count, given=None):
    with (
        _store(count, given) as path,
        hashpost(create=False, store={"kind": "local", "path": str(path)}) as daemon,
        ThreadPoolExecutor(1) as beside,
    ):
        settle()
        process, began, marks = psutil.Process(daemon.process.pid), time.perf_counter(), {}
        idle, waits, shown = sum(process.cpu_times()[:2]), [], 0

        def mark(name):
            marks[name] = time.perf_counter() - began, sum(process.cpu_times()[:2]) - idle
            print(f"{name}: {marks[name][0]:.1f} s, {marks[name][1]:.1f} of CPU", end="\r", file=sys.stderr)

        with daemon.connect() as client:
            mark("Login")
            client.run('LIST "" *')
            mark("All folders")
            # Like every command, this one waits for the whole account.
            command = daemon.command("device", "list", "alice", "--password-stdin")
            whole = beside.submit(
                subprocess.run, command, input=f"{PASSWORD}\n".encode(), env=daemon.env, capture_output=True
            )
            while not whole.done():
                time.sleep(0.1)
                waits.append(client.timed("NOOP")[0])
                if (now := _count(client)) > shown:
                    mark("All mail")
                    if not shown:
                        mark("First mail")
                        client.run("EXAMINE INBOX")
                        client.run(f"FETCH {max(1, now - 49)}:{now} (ENVELOPE)")
                        mark("Its first 50 headers")
                        client.run("UNSELECT")
                    shown = now
            whole.result().check_returncode()
            mark("All summaries")
            shown = _count(client)
        rows = [[name, *map(report.duration, marks[name])] for name in sorted(marks, key=marks.get)]
        report.table(f"A new device, {shown:,} messages", ["Until", "Time", "CPU time"], rows)
        noop = report.duration(sorted(waits)[len(waits) * 99 // 100])
        print(f"\nMemory peaked at {daemon.peak():.0f} MB. The 99th percentile of a NOOP was {noop}.")


# A day's traffic


class Metered(Link):
    """Counts requests as S3 would have them, and the bytes of objects and of the names in listings."""

    PAGE = 1000

    def __init__(self, memory):
        super().__init__(memory)
        self.used = Counter()

    def _note(self, kind, size, requests=1):
        self.used.update({kind: size, "requests": requests})

    def put_blob(self, name, data):
        self._note("log up" if name.startswith(PREFIX) else "packs", len(data))
        super().put_blob(name, data)

    def get_blob(self, name, start=0, length=None):
        data = super().get_blob(name, start, length)
        self._note("log down" if name.startswith(PREFIX) else "packs", len(data))
        return data

    def put_rows(self, partition, rows):
        self._note("log up", sum(map(len, rows.values())), len(rows))
        super().put_rows(partition, rows)

    def get_rows(self, partition, keys):
        rows = super().get_rows(partition, keys)
        self._note("log down", sum(map(len, rows.values())), len(keys))
        return rows

    def _listed(self, names):
        self._note("listings", sum(map(len, names)), 1 + len(names) // self.PAGE)
        return names

    def list_blobs(self, prefix):
        return self._listed(super().list_blobs(prefix))

    def list_rows(self, partition):
        return self._listed(super().list_rows(partition))

    def delete_blobs(self, names):
        self.used["requests"] += -(-len(names) // self.PAGE)
        super().delete_blobs(names)

    def delete_rows(self, partition, keys):
        self.used["requests"] += -(-len(keys) // self.PAGE)
        super().delete_rows(partition, keys)


class Household:
    """A laptop that does everything, and a phone that follows it."""

    def __init__(self, folder, count, removed):
        self.time, self.chance, self.store = 1_800_000_000.0, random.Random(1), Memory()
        self.laptop = self.device(folder / "laptop")
        archive = self.laptop.mailboxes()["Archive"]
        for start in range(0, count, _STEP):
            with self.laptop.replica.writing(durable=False) as writer:
                for number in range(start, start + _STEP):
                    writer.append(archive, messages.prepare(letter(number)))
        for _ in range(0, removed, 10 * _STEP):
            with self.laptop.replica.writing(durable=False) as writer:
                merge.perform(writer, Remove([random_id() for _ in range(10 * _STEP)]))
        self.laptop.sync()
        self.laptop.engine.checkpoint()
        self.phone = self.device(folder / "phone")
        self.devices = self.laptop, self.phone

    def device(self, folder):
        device = Device(folder, Metered(self.store), lambda: self.time)
        device.sync()
        return device

    def close(self):
        for device in self.devices:
            device.kill()

    def metered(self, work):
        for device in self.devices:
            device.link.used = Counter()
        work()
        return sum((device.link.used for device in self.devices), Counter())

    def sync(self):
        for device in self.devices:
            device.sync()

    def day(self):
        """Each deed is uploaded by itself."""
        laptop = self.laptop
        for number in range(_ARRIVALS):
            self.time += DAY / _ARRIVALS
            draft = messages.prepare(letter(number, self.chance.randbytes(2500).hex()))
            with laptop.replica.writing() as writer:
                uid = writer.append(laptop.mailboxes()["INBOX"], draft)
                writer.put_record("received", random_id(), b"")  # As delivery does.
            self.sync()
            laptop.do("set_flags", ["INBOX"], [uid], ["\\Seen"])
            self.sync()
            if number % 10 < 3:
                laptop.do("move", ["INBOX"], [uid], ["Archive"])
            elif number % 10 < 5:
                laptop.do("expunge", ["INBOX"], [uid])
            self.sync()
            if number % 25 == 0:
                for device in self.devices:
                    device.engine.collect()
        laptop.engine.fold()  # As the erasing of pair keys does.
        self.sync()
        for device in self.devices:
            device.engine.audit()

    def rewrite(self):
        self.laptop.engine.checkpoint()
        self.sync()


def _log_bytes(used):
    return used["log up"] + used["log down"]


def traffic(accounts=ACCOUNTS, days=DAYS):
    columns = {}
    for count, removed in accounts:
        with (
            tempfile.TemporaryDirectory() as folder,
            closing(Household(Path(folder), count, removed)) as home,
        ):
            all_days = [home.metered(home.day) for _ in range(days)]
            total, rewrite = sum(all_days, Counter()), home.metered(home.rewrite)
        columns[f"{count:,} messages, {removed:,} removed"] = {
            "The log, up": f"{total['log up'] / days / 1e6:.2f} MB",
            "The log, down": f"{total['log down'] / days / 1e6:.2f} MB",
            "Packs": f"{total['packs'] / days / 1e6:.2f} MB",
            "Names in listings": f"{total['listings'] / days / 1e6:.2f} MB",
            "Requests": f"{total['requests'] // days:,}",
            "The log on the heaviest of these days": f"{max(map(_log_bytes, all_days)) / 1e6:.2f} MB",
            "What a new base adds to its day": f"{_log_bytes(rewrite) / 1e6:.1f} MB",
        }
    rows = [[name, *(column[name] for column in columns.values())] for name in next(iter(columns.values()))]
    report.table(f"A day's traffic of two devices, the mean of {days}", ["", *columns], rows)


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.speed.joining", description=__doc__)
    parser.add_argument("part", choices=["login", "traffic"])
    parser.add_argument("--messages", type=int, default=100_000, help="to load, for `login`")
    parser.add_argument("--store", type=Path, help="a local store with the account, in place of loading one")
    parser.add_argument("--days", type=int, default=DAYS, help="for `traffic`")
    options = parser.parse_args()
    if options.part == "login":
        first_minutes(options.messages, options.store)
    else:
        traffic(days=options.days)


if __name__ == "__main__":
    main()
