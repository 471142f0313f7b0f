"""`python -m tests.released.make FOLDER` writes a sample of all that this version stores.

Run it once for each new format version. A sample that is committed is never made again or changed.
"""

import base64
import json
import random
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from storage import keybox
from storage.accounts import Accounts
from storage.backends.local import LocalStore
from storage.names import space_of
from storage.options import Options
from storage.rekey.resealing import Resealer
from storage.replica import messages
from storage.replica.replica import Replica
from storage.sync.engine import Engine
from tests.daemon import PASSWORD, Daemon, wait_until
from tests.e2e.devices import session
from tests.offices import PostOffice
from tests.storage.test_account import append

DOMAIN = "example.org"
PLAIN = b"From: ann@example.net\r\nSubject: Plain\r\nDate: Mon, 2 Feb 2026 10:00:00 +0100\r\n\r\nHello.\r\n"
PARTS = (
    b"From: =?utf-8?q?Zo=C3=AB?= <zoe@example.net>\r\nSubject: Parts\r\n"
    b"Content-Type: multipart/mixed; boundary=b\r\n\r\n--b\r\n\r\nThe marmalade recipe.\r\n--b\r\n"
    b"Content-Type: application/octet-stream\r\nContent-Transfer-Encoding: base64\r\n\r\nAAEC\r\n--b--\r\n"
)
CHUNKED = b"Subject: Two chunks\r\n\r\n" + b"The same line again.\r\n" * 15000
UNSENT = b"Subject: Not uploaded yet\r\n\r\nOnly the replica has this.\r\n"
ATTACHED = (  # Large enough for a body file.
    b"Subject: Attached\r\nContent-Type: image/png\r\nContent-Transfer-Encoding: base64\r\n\r\n"
    + base64.encodebytes(random.Random(0).randbytes(60_000)).replace(b"\n", b"\r\n")
)
STOLEN = ("the first password", "the second password")


def daemons(folder, office):
    """Alice has a local store. Bob's account is hosted at the office, and from format 3 on rekeyed."""
    shared = {"home": DOMAIN, "peers": {DOMAIN: office.url}}
    hosted = {"kind": "hosted", "domain": DOMAIN}
    return Daemon(folder / "alice", **shared), Daemon(folder / "bob", store=hosted, **shared)


def snapshot(daemon, name):
    """All that a client can see of an account, apart from UIDs."""
    found = {}
    with session(daemon, name) as client:
        subscribed = {folder for _, _, folder in client.list_sub_folders()}
        for attributes, _, folder in client.list_folders():
            client.select_folder(folder, readonly=True)
            client.normalise_times = False
            items = ["FLAGS", "INTERNALDATE", "RFC822.SIZE", "EMAILID", "BODY.PEEK[HEADER]"]
            fetched = client.fetch(client.search(), items).values()
            found[folder] = {
                "attributes": sorted(attribute.decode() for attribute in attributes),
                "subscribed": folder in subscribed,
                "messages": [
                    {
                        "flags": sorted(flag.decode() for flag in one[b"FLAGS"] if flag != b"\\Recent"),
                        "received": one[b"INTERNALDATE"].isoformat(),
                        "size": one[b"RFC822.SIZE"],
                        "id": one[b"EMAILID"][0].decode(),
                        "header": one[b"BODY[HEADER]"].decode(),
                    }
                    for one in fetched
                ],
            }
    return found


def _file_mail(daemon, name):
    with session(daemon, name) as client:
        for folder in ("Entwürfe", "Entwürfe/2026", "Old name", "Deleted"):
            client.create_folder(folder)
        client.append("Entwürfe/2026", PARTS, ["\\Flagged", "$Label1"])
        for message in (PLAIN, CHUNKED, PLAIN.replace(b"Plain", b"Expunged")):
            client.append("Old name", message)
        client.select_folder("Old name")
        client.add_flags([1], ["\\Seen"])
        client.copy([1], "Archive")
        client.add_flags([3], ["\\Deleted"])
        client.close_folder()
        client.rename_folder("Old name", "Kept")
        client.delete_folder("Deleted")
        client.unsubscribe_folder("Junk")


def _behind_the_daemon(daemon, work):
    store, space = LocalStore(daemon.data_dir / "store.sqlite"), space_of("alice")
    backend = store.space(space)
    keys = keybox.open_box(lambda rows: backend.get_rows("keys", rows), space, "password", PASSWORD).keys
    replica = Replica(daemon.data_dir / "accounts" / space, keys.subkey("replica"))
    work(replica, Engine(replica, backend, keys, Options(), "laptop"))
    replica.close()
    store.close()


def _checkpoint(replica, engine):
    engine.receive()
    engine.checkpoint()


def _append_unsent(replica, engine):
    with replica.writing() as writer:
        drafts = next(box.id for box in writer.mailboxes().values() if box.name == "Drafts")
        writer.append(drafts, messages.prepare(UNSENT), ["\\Draft"])


async def _rekey_twice(carol):
    store, facts = LocalStore(carol.data_dir / "store.sqlite"), {}
    accounts = Accounts(reactor, carol.data_dir, store)
    for old, new, message in zip(STOLEN, (STOLEN[1], PASSWORD), (ATTACHED, PARTS), strict=True):
        done = await accounts.rekey("carol", old, new)
        account, facts["recovery_code"] = done.lease.account, done.recovery_code
        await append(account, "INBOX", message)
        await account.flush()
    await accounts.close()
    store.close()
    return facts


def _rekeyed(folder):
    """Carol has a pack under each of her three keys, and a body file. Her backup is of her first keys."""
    carol, results = Daemon(folder / "carol"), []
    carol.create("carol", STOLEN[0])
    with carol, session(carol, "carol", password=STOLEN[0]) as client:
        client.append("INBOX", PLAIN)
    carol.run("backup", "carol", folder / "backup-of-carol", password=STOLEN[0])
    with mock.patch.object(Resealer, "step", return_value=False):
        work = (
            Deferred()
            .addCallback(lambda _: Deferred.fromCoroutine(_rekey_twice(carol)))
            .addBoth(results.append)
        )
        reactor.callWhenRunning(work.addBoth(lambda _: reactor.stop()).callback, None)
        reactor.run()
    return results[0].raiseException() if isinstance(results[0], Failure) else results[0]


def make(folder, target):
    with PostOffice(folder / "office", DOMAIN, name_difficulty=8) as office:
        alice, bob = daemons(folder, office)
        with alice, bob:
            facts = {"alice": alice.create("alice"), "bob": bob.create("bob", STOLEN[0])}
            facts["bob"] = bob.json("account", "rekey", "bob", password=[STOLEN[0], PASSWORD])
            _file_mail(alice, "alice")
            _file_mail(bob, "bob")
        _behind_the_daemon(alice, _checkpoint)
        with alice, bob:
            alice.json("name", "register", "alice", "alice", password=PASSWORD)
            alice.json("org", "register", "alice", "acme", password=PASSWORD)
            token = alice.json("org", "invite", "alice", "acme", "bob", password=PASSWORD)["token"]
            bob.json("name", "register", "bob", "bob@acme", "--token", token, password=PASSWORD)
            code = alice.json("invite", "alice", "bob", password=PASSWORD)["code"]
            bob.json("accept", "bob", "alice", code, password=PASSWORD)
            wait_until(lambda: alice.messages("alice") and bob.messages("bob"), "the notes of the invitation")
            for daemon, name in ((bob, "bob"), (alice, "alice")):
                daemon.json("sync", name, password=PASSWORD)
            alice.run("backup", "alice", folder / "backup", password=PASSWORD)
            facts["alice"]["mail"] = snapshot(alice, "alice")
            alice.stop()
            with bob.smtp("bob") as smtp:
                waiting = b"From: bob@acme.hashpost.alt\r\nSubject: Waiting\r\n\r\nIn the drop box.\r\n"
                smtp.sendmail("", ["alice@contact.hashpost.alt"], waiting)
            bob.json("sync", "bob", password=PASSWORD)
            facts["bob"]["mail"] = snapshot(bob, "bob")
        _behind_the_daemon(alice, _append_unsent)
    facts["carol"] = _rekeyed(folder)
    passing = shutil.ignore_patterns("tls", "*.lock", "*.sock")
    for name in ("alice", "carol", "office"):
        shutil.copytree(folder / name / "data", target / name, ignore=passing)
    for name in ("backup", "backup-of-carol"):
        shutil.copy(folder / name, target / name)
    (target / "facts.json").write_text(
        json.dumps(facts, indent=1, ensure_ascii=False) + "\n", encoding="utf-8"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        make(Path(scratch), Path(sys.argv[1]))
