"""A history in which the owner has accidents too: restores, a wrong or wiped store, flipped bits, undelete.

The guarantees are about bodies, since an accident may undo a move or take a folder's description with it.

- Only an accident takes the last copy of a message that nobody expunged. Repair never does.
- A store that is not the account's is never written to.
- After `verify` and what it advises, each wanted message with one good copy is in a folder of every device.
"""

import shutil
from contextlib import closing, suppress
from unittest import mock

from storage.errors import Damaged, NotInStore, Unavailable
from storage.replica import bodies
from storage.replica.replica import Replica
from storage.sealing import decompress, store_sealer
from storage.sync import audit, devices, packs, undelete
from tests.storage.simulation.device import DAY, KEYS, Device, mail
from tests.storage.simulation.history import Actor, History
from tests.storage.simulation.memory import Link, Memory

SEALER = store_sealer(KEYS)
KEY_BOX = {"public": b"ours"}
ACCIDENTS = ["restore_store", "flip_in_store", "restore_replica"] * 2 + [
    "wipe_store",
    "delete_replica",
    "flip_in_replica",
]


def quiet(done, total):
    pass


def flipped(data, random):
    changed = bytearray(data)
    changed[random.randrange(len(data))] ^= 1 << random.randrange(8)
    return bytes(changed)


class Unlucky(Actor):
    saved = None

    def start(self):
        super().start()
        self.engine.ownership.rows = KEY_BOX
        self.housed = {}

    def check_numbering(self):
        self.housed = {}  # A UIDVALIDITY may change here. A UID still never names two messages.
        super().check_numbering()


class Accidents(History):
    actor = Unlucky

    def begin(self, stack):
        self.expunged, self.excused, self.members = set(), set(), {}
        self.store.rows["keys", "public"] = KEY_BOX["public"]
        self.backup = self.store.snapshot()
        # All bodies, all but the first nine or none go into files.
        small = self.random.choice([0, len(bodies.split(mail(9))[0]), bodies.SMALL])
        stack.enter_context(mock.patch.object(bodies, "SMALL", small))
        super().begin(stack)

    # What exists

    def in_store(self, listed_only):
        """The bodies in packs. Unless `listed_only`, even in one whose own list of members is damaged."""
        link, found = Link(self.store), set()
        for pack in packs.named(name for name in self.store.blobs if name.startswith("blob/")):
            source = packs.PackReader(link, SEALER, pack, 1 << 20)
            try:
                self.members[pack] = source.members()
            except Damaged:
                if listed_only:
                    continue
            for member in self.members.get(pack, ()):
                with suppress(Damaged):
                    found.add(
                        b"".join(map(decompress, source.frames(member.message, member.start, member.length)))
                    )
        return found

    def copies(self, listed_only):
        held = (
            device.replica.query(bodies.read_whole, [n for (n,) in device.query("SELECT num FROM message")])
            for device in self.devices
        )
        return self.in_store(listed_only).union(*(found.values() for found in held))

    def kept(self):
        return set(self.bodies.values()) - self.expunged

    def check_copies(self):
        copies = self.copies(listed_only=False)
        assert self.kept() - self.excused <= copies, "the last copy of a message was destroyed"
        return copies

    # Steps

    def step(self):
        if any(device.busy for device in self.devices) or self.random.random() > 0.2:
            return super().step()
        calm, self.calm = self.calm, True
        self.time += 100
        device, roll = self.random.choice(self.devices), self.random.random()
        if roll < 0.4:
            before, accident = self.check_copies(), self.random.choice(ACCIDENTS)
            self.counts[accident.replace("_", " ")] += 1
            getattr(self, accident)(device)
            if accident.startswith("flip"):
                assert len(before - self.copies(listed_only=False)) <= 2, "a bit cost more than it was in"
            self.excused |= set(self.bodies.values()) - self.copies(listed_only=True)
        elif roll < 0.6:
            self.backup = self.store.snapshot()
            device.saved = {path: path.read_bytes() for path in device.directory.rglob("*") if path.is_file()}
        elif roll < 0.7:
            self.wrong_store(device)
        else:
            with suppress(Unavailable):
                self.random.choice([self.undelete, self.undelete, self.verify])(device)
        self.calm = calm

    def learn(self, device):
        """Repair and undelete make entries too."""
        for entry, header in device.query("SELECT id, header FROM entry JOIN summary_header USING (message)"):
            self.bodies.setdefault(entry, mail(header.decode().split()[1]))

    def act(self, device, deeds=None):
        self.learn(device)
        super().act(device, deeds)

    def deed(self, writer, deed, boxes):
        super().deed(writer, deed, boxes)
        if deed in ("expunge", "delete"):
            self.expunged.update(self.bodies[entry] for entry in self.pending[1])

    def work(self, device):
        with suppress(Damaged):  # For a body that is gone.
            super().work(device)

    def read(self, device):
        self.learn(device)
        super().read(device)

    def undelete(self, device):
        done = undelete.undelete(device.engine, self.random.choice([3600, 9 * DAY]), None, False, quiet)
        self.counts["undeleted"] += sum(one.back for one in done.messages)

    def verify(self, device):
        report = audit.verify(device.engine, quiet)
        self.counts["recovered"] += report.recovered
        return report

    def wrong_store(self, device):
        other = Memory()
        if self.random.random() < 0.5:
            other.rows = {("keys", "public"): b"theirs", ("log", "0" * 32): bytes(400)}
        before, device.link.memory, device.link.online = other.snapshot(), other, True
        device.kill()
        device.start()
        self.act(device)
        self.counts["wrong store"] += 1
        for work in (device.sync, device.engine.audit, device.engine.collect, device.engine.cache.trim):
            with suppress(NotInStore):
                work()
        assert other.snapshot() == before, "a store that is not the account's was written to"
        device.link.memory = self.store

    # Accidents

    def restore_store(self, device):
        self.store.restore(self.backup)

    def wipe_store(self, device):
        self.store.restore(({}, {}))

    def flip_in_store(self, device):
        place = self.random.choice([self.store.blobs, self.store.rows])
        if names := sorted(name for name in place if name[0] != "keys"):
            name = self.random.choice(names)
            place[name] = flipped(place[name], self.random)

    def restore_replica(self, device):
        if device.saved:
            self.delete_replica(device, device.saved)

    def delete_replica(self, device, instead=()):
        device.kill()
        shutil.rmtree(device.directory)
        device.directory.mkdir()
        for path in instead:
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(instead[path])
        device.start()

    def flip_in_replica(self, device):
        # A file's name is random, so the choice goes by its message.
        files = sorted(device.replica.query(bodies.in_files).items()) if self.random.random() < 0.5 else []
        path = (
            device.replica.bodies.path / self.random.choice(files)[1].name
            if files
            else device.directory / "replica.db"
        )
        device.kill()
        path.write_bytes(flipped(path.read_bytes(), self.random))
        with closing(Replica(device.directory, KEYS.subkey("replica"), device.now)) as replica:
            replica.mending(replica.check)
        device.start()

    # The end

    def end(self):
        copies = self.check_copies() & self.copies(listed_only=True)
        shown = "SELECT id FROM entry WHERE mailbox > 1"
        held = {entry for device in self.devices for (entry,) in device.query(shown)}
        wanted = (
            self.kept() | {self.bodies[entry] for entry in (held & self.bodies.keys()) - self.removed}
        ) & copies
        for device in self.devices * 2:
            try:
                device.sync()
            except NotInStore:
                self.counts["reseeds"] += device.engine.reseed(KEY_BOX)
        for turn in range(5):
            reports = [self.verify(device) for device in self.devices]
            if all(report.ok for report in reports):
                break
            if turn:
                self.follow_advice(self.devices[0], reports[0], last=turn == 3)
        else:
            assert all(report.ok for report in reports), f"verify never passes: {reports}"
        self.settle()
        newcomer = Device(self.directory / "new", Link(self.store), lambda: self.time)
        with closing(newcomer.replica):
            newcomer.sync()
            views = [device.view() for device in (*self.devices, newcomer)]
        assert all(view == views[0] for view in views), "the devices disagree"
        found = {entry: body for entries in views[0].values() for entry, (body, _) in entries.items()}
        assert all(self.bodies.get(entry, body) == body for entry, body in found.items()), "wrong bytes"
        assert wanted <= set(found.values()), "a message with a good copy cannot be read"
        self.counts["lost with their last copy"] = len(self.kept() - set(found.values()))

    def follow_advice(self, device, report, last):
        for writer in report.unheard:
            with device.replica.writing() as tx:
                devices.forget(tx, writer)
        if last:
            audit.give_up_lost(device.engine)
        device.sync()
