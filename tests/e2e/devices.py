"""For tests of one account on several daemons."""

import random
import secrets
from contextlib import ExitStack, contextmanager

from imapclient import IMAPClient

from tests import stores
from tests.daemon import DEADLINE, PASSWORD, Daemon


def settings_for(kind):
    """What a daemon needs to use a real store of that kind."""
    if kind == "hosted":
        return {
            "store": {"kind": kind, "domain": "example.org"},
            "peers": {"example.org": stores.office().url},
        }
    return {"store": getattr(stores, kind)()}


def new_name():
    """The post office is shared between tests."""
    return "user" + secrets.token_hex(4)


def message(subject, size=0):
    """Always the same for a subject."""
    filler = random.Random(str(subject)).randbytes(size // 2).hex("\n", 38).replace("\n", "\r\n")
    return (
        f"From: ann@example.org\r\nSubject: {subject}\r\n\r\nThe text of {subject}.\r\n{filler}\r\n".encode()
    )


@contextmanager
def running(folder, count=2, **settings):
    with ExitStack() as stack:
        settings.setdefault("poll", 0.2)
        yield [stack.enter_context(Daemon(folder / f"device{n}", **settings)) for n in range(count)]


@contextmanager
def session(daemon, name, folder="INBOX", password=PASSWORD):
    with IMAPClient("127.0.0.1", daemon.imap_port, ssl=False, timeout=DEADLINE) as client:
        client.login(name, password)
        client.selected = client.select_folder(folder)
        yield client


def held(client):
    """The selected folder's messages, each with its flags, in an order that is the same on all devices."""
    client.noop()
    fetched = client.fetch(client.search(), ["BODY.PEEK[]", "FLAGS"]).values()
    return sorted((facts[b"BODY[]"], sorted(set(facts[b"FLAGS"]) - {b"\\Recent"})) for facts in fetched)


def status(daemon):
    (account,) = daemon.json("status")["accounts"]
    return account
