"""Measurements of Hashpost by itself."""

import base64
import multiprocessing
import os
import statistics
import time

from bench.speed import actions
from bench.speed.client import Client, literals
from bench.speed.servers import hashpost, settle
from storage import keybox
from tests.daemon import PASSWORD, wait_until


def _noops(port, mailbox, pipe):
    with Client(port, "alice", PASSWORD) as client:
        client.run(f"SELECT {mailbox}")
        pipe.send(None)
        times = []
        while not pipe.poll(0.002):
            times.append(client.timed("NOOP")[0])
    pipe.send(times)


def noop_during(daemon, mailbox, messages):
    """The 99th percentile of NOOP in another process, on the mailbox that the bulk work is done on."""
    bulk = {
        "a download": lambda client: actions.download(client),
        "searches": lambda client: [client.run(f"SEARCH {key}") for key in ("BODY the", "TEXT mortgage") * 2],
        "APPENDs": lambda client: [client.append(mailbox, message) for message in messages[:2000]],
        "MULTIAPPENDs": lambda client: client.load(mailbox, messages[:3000]),
    }
    result = {}
    with daemon.connect() as client:
        client.run(f"SELECT {mailbox}")
        for name, work in bulk.items():
            ours, theirs = multiprocessing.Pipe()
            watcher = multiprocessing.get_context("spawn").Process(
                target=_noops, args=(daemon.imap_port, mailbox, theirs)
            )
            watcher.start()
            ours.recv()
            work(client)
            ours.send(None)
            result[name] = statistics.quantiles(ours.recv(), n=100, method="inclusive")[98]
            watcher.join()
            settle()
    return result


def logins(daemon):
    """Seconds for two runs of Argon2, a first login and a further one."""
    salt, stretches, first = keybox.new_salt(), [], []
    for _ in range(3):
        began = time.perf_counter()
        salt.stretch(PASSWORD, salt.slot("password", PASSWORD).encode())
        stretches.append(time.perf_counter() - began)
        daemon.stop()
        daemon.start()
        settle()
        with daemon.connect() as client:
            first.append(client.login_seconds)
    further = []
    for _ in range(20):
        with daemon.connect() as client:
            further.append(client.login_seconds)
    figures = {"Two Argon2 runs": stretches, "First login": first, "Further logins": further}
    return {name: statistics.median(times) for name, times in figures.items()}


def memory(daemon, mailbox):
    """Megabytes resident. The daemon is restarted, so that each peak is that of its own step."""
    result = {"Peak through all of the above": daemon.peak()}
    daemon.stop()
    daemon.configure(lock_after=1)
    daemon.start()
    result["Idle and locked, after starting"] = daemon.megabytes()
    with daemon.connect() as client:
        client.run(f"SELECT {mailbox}")
        actions.download(client)
        result["Peak through login and a full download"] = daemon.peak()
        large = (
            b"Subject: large\r\nContent-Type: application/zip\r\nContent-Transfer-Encoding: base64\r\n\r\n"
        )
        large += base64.encodebytes(os.urandom(73_100_000)).replace(b"\n", b"\r\n")
        client.append(mailbox, large)
        settle()
        assert list(literals(client.run("FETCH * (BODY.PEEK[])"))) == [large]
        result["Peak through a 100 MB message after that"] = daemon.peak()
    wait_until(lambda: not daemon.json("status")["accounts"][0]["open"])
    settle()
    result["Idle and locked again"] = daemon.megabytes()
    return result


def sends_a_second(messages):
    """From the first MAIL to the last message's arrival in the INBOX of another account in the same store."""
    with hashpost() as daemon:
        alice, bob = daemon.json("account", "show", "alice")["address"], daemon.create("bob")["address"]
        head = f"From: {alice}\r\nTo: {bob}\r\nSubject: bench\r\n\r\n".encode()
        with daemon.smtp("alice") as smtp, daemon.connect("bob") as reader:
            settle()
            began = time.perf_counter()
            for message in messages:
                smtp.sendmail(alice, [bob], head + message.partition(b"\r\n\r\n")[2])
            accepted = time.perf_counter() - began
            wait_until(
                lambda: b"MESSAGES %d" % len(messages) in reader.run("STATUS INBOX (MESSAGES)"), deadline=600
            )
            delivered = time.perf_counter() - began
    return {"Accepted": len(messages) / accepted, "Delivered": len(messages) / delivered}
