"""Measure delivery with real daemons and offices on loopback: `python -m bench.delivery`. Needs Linux."""

import base64
import os
import re
import statistics
import tempfile
import time
from pathlib import Path

from tests.daemon import Daemon
from tests.offices import PostOffice


def message(sender, recipient, attachment):
    start = (
        f"From: {sender}\nTo: {recipient}\nContent-Type: multipart/mixed; boundary=b\n\n"
        "--b\n\nAttached.\n--b\nContent-Type: application/zip\nContent-Transfer-Encoding: base64\n\n"
    )
    return (start.encode() + base64.encodebytes(os.urandom(attachment)) + b"--b--\n").replace(b"\n", b"\r\n")


def until_idle_wakes(here, there, sender, recipients, data):
    """Seconds from the message's last byte to the 250, and to EXISTS at the first recipient."""
    with there.imap("bob") as imap, here.smtp("alice") as smtp:
        imap.select("INBOX")
        imap.send(b"i IDLE\r\n")
        imap.readline()
        smtp.mail(sender)
        for recipient in recipients:
            smtp.rcpt(recipient)
        smtp.docmd("DATA")
        smtp.send(data + b".\r\n")
        began = time.monotonic()
        assert smtp.getreply()[0] == 250
        accepted = time.monotonic() - began
        while b"EXISTS" not in imap.readline():
            pass
        woken = time.monotonic() - began
        imap.send(b"DONE\r\n")
        while not imap.readline().startswith(b"i OK"):
            pass
    return accepted, woken


def peak(process):
    return (
        int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.process.pid}/status").read_text())[1]) / 1000
    )


def main(folder):
    a, b = PostOffice(folder / "a", "a.example"), PostOffice(folder / "b", "b.example")
    peers = {"a.example": a.url, "b.example": b.url}
    a.configure(peers=peers)
    here, there = (Daemon(folder / name, home=name, peers=peers) for name in peers)
    with a, b, here, there:
        alice = here.create("alice")["address"]
        others = [there.create(name)["address"] for name in ("bob", "carol", "dave")]
        print("| Attachment | Recipients | Last byte to 250 | Last byte to IDLE |\n|---|---|---|---|")
        for size, count, rounds in (
            (2000, 1, 15),
            (25_000_000, 1, 3),
            (25_000_000, 3, 3),
            (73_100_000, 1, 1),
        ):
            data, times = message(alice, others[0], size), []
            for _ in range(rounds):
                times.append(until_idle_wakes(here, there, alice, others[:count], data))
                time.sleep(size * count / 12e6)  # Let uploads and indexing end.
            accepted, woken = map(statistics.median, zip(*times, strict=True))
            print(f"| {size / 1e6:g} MB | {count} | {accepted:.2f} s | {woken:.2f} s |", flush=True)
        print(f"\nPeak MB, after a message of {len(data) / 1e6:.0f} MB:")
        for name, process in (("sender", here), ("recipient", there), ("home", a), ("their office", b)):
            print(f"  {name}: {peak(process):.0f}")
    with Daemon(folder / "alone") as both:
        alice, bob = (both.create(name)["address"] for name in ("alice", "bob"))
        until_idle_wakes(both, both, alice, [bob], data)
        print(f"  one daemon at both ends: {peak(both):.0f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        main(Path(directory))
