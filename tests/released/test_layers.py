"""The first release in a store whose log lies in layers, of which it knows nothing."""

from contextlib import closing

from storage import unlock
from storage.backends.local import LocalStore
from storage.log import checkpoints, layers
from storage.names import space_of
from storage.options import Options
from storage.replica import messages
from storage.replica.replica import Replica
from storage.sync.engine import Engine
from tests.daemon import PASSWORD, Daemon, append
from tests.released import program
from tests.storage.simulation.device import Device, mail


class Laptop(Device):
    """Of this release, and driven by hand."""

    def start(self):
        keys = unlock.from_store(self.link, space_of("alice"), "password", PASSWORD).keys
        self.replica = Replica(self.directory, keys.subkey("replica"))
        self.engine = Engine(self.replica, self.link, keys, Options(), "laptop")

    def fold_after(self, *labels):
        self.sync()
        inbox = self.mailboxes()["INBOX"]
        with self.replica.writing() as writer:
            uids = [writer.append(inbox, messages.prepare(mail(label))) for label in labels]
            writer.set_flags(inbox, uids[:1], ["\\Flagged"])
            writer.expunge(inbox, writer.uids(inbox)[1:2])
        self.sync()
        self.engine.fold()

    def heads(self):
        return checkpoints.heads(self.link.list_rows("log"))


def agree(laptop, old):
    synced = old.json("sync", "alice", password=PASSWORD)
    laptop.sync()
    assert synced["problems"] == [] and not laptop.engine.problems.standing
    with old.imap("alice") as imap:
        imap.select("INBOX", readonly=True)
        found = [one for one in imap.fetch("1:*", "(FLAGS BODY.PEEK[])")[1] if isinstance(one, tuple)]
    ours = [(body, "\\Flagged" in flags) for body, flags in laptop.view()["INBOX"].values()]
    assert sorted((body, b"\\Flagged" in line) for line, body in found) == sorted(ours)


def test_it_follows_layers_and_joins_from_them_and_its_own_checkpoint_replaces_them(tmp_path, monkeypatch):
    monkeypatch.setattr(layers, "PLAIN_SIZE", 0)
    path = tmp_path / "store.sqlite"
    early, late = (
        Daemon(tmp_path / name, program=program.released(), store={"kind": "local", "path": str(path)})
        for name in ("early", "late")
    )
    with early:
        early.create("alice")
        with closing(LocalStore(path)) as store:
            laptop = Laptop(tmp_path / "laptop", store.space(space_of("alice")), None)
            with closing(laptop.replica):
                story(laptop, early, late)


def story(laptop, early, late):
    laptop.fold_after(*range(200))
    base = laptop.heads()[-2:]
    for number in range(3):
        laptop.fold_after(f"while it looks {number}")
        with early.imap("alice") as imap:
            append(imap, "INBOX", mail(f"its own {number}"))
        agree(laptop, early)
    early.stop()
    laptop.fold_after(*(f"while it is away {number}" for number in range(30)))
    laptop.fold_after("the last")
    assert set(base) < set(laptop.heads()) and len(laptop.heads()) >= 8
    with late:
        agree(laptop, late)
        assert late.json("verify", "alice", password=PASSWORD)["ok"]
    early.start()
    agree(laptop, early)

    # It answers a device that lacks something with a checkpoint of its own.
    laptop.engine.findings.gaps = ["0" * 32]
    laptop.engine.speak()
    laptop.engine.push()
    early.json("sync", "alice", password=PASSWORD)
    assert not set(base) & set(laptop.heads())
    laptop.fold_after("after its checkpoint")
    laptop.fold_after("and a layer on that")
    agree(laptop, early)
    with late:
        agree(laptop, late)
