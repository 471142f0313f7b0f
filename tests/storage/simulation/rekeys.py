"""A history with rekeys, and a thief who takes no notice of them.

Any device that has the latest keys may rekey, and may crash or lose the store while it does. The others are
given the new password at some later time, or sleep through several rekeys. After each rekey the thief appends
under the old keys, and sometimes hides the rekey for a while, so that honest devices take those writes.

All the guarantees of an ordinary history hold, with UIDs that survive. In the end no old key opens anything.
"""

from contextlib import suppress
from functools import partial

from storage import generations, keybox
from storage.errors import Damaged, NeedsRepair
from storage.keys import Keys
from storage.log.stamps import NEVER
from storage.rekey import founding, rejoining
from storage.rekey.records import Rekey
from storage.sealing import store_sealer
from storage.sync import endings, problems
from storage.sync.packs import PackReader
from tests.storage.simulation.device import DAY, KEYS, Device
from tests.storage.simulation.history import Actor, History
from tests.storage.simulation.memory import Link

MOST = 3


def opened_by(keys, memory):
    """The names of the objects that these keys open, whatever generation they are in."""
    sealer, found = store_sealer(keys), set()
    rows = {f"{partition.partition('.')[0]}/{key}": row for (partition, key), row in memory.rows.items()}
    for name, data in {**memory.blobs, **rows}.items():
        for within in (name, name.partition("/")[2]):
            with suppress(Damaged):
                if NEVER not in name:
                    sealer.open_frame(within, data)
                    found.add(name)
    return found


class Rekeying(Actor):
    is_joining = False

    def start(self):
        rejoining.move_in(self.directory, self.keys)
        super().start()


class Rekeys(History):
    actor = Rekeying

    def begin(self, stack):
        self.stack, self.lineage, self.founder, self.attempt, self.hidden = stack, [KEYS], None, None, {}
        super().begin(stack)

    def new_device(self, directory, link, now, lineage=None):
        *retired, keys = lineage or self.lineage
        return type("Late", (Device,), {"keys": keys, "retired": retired})(directory, link, now)

    newcomer = new_device

    def fault(self, error=None):
        self.look()
        super().fault(error)

    def look(self):
        """A rekey counts from its last write on, whatever becomes of the device that makes it."""
        if self.attempt and (generations.INDEX, generations.id_of(self.attempt.public)) in self.store.rows:
            self.lineage.append(self.attempt)
            self.founder = self.attempt = None
            self.counts["rekeys"] += 1

    def act(self, device, deeds=None):
        if not device.is_joining:  # The account is closed meanwhile.
            super().act(device, deeds)

    def work(self, device):
        roll = self.random.random()
        if device.keys != self.lineage[-1]:
            if roll < 0.35:
                return self.rejoin(device)
            if roll < 0.55 and not self.founder:
                return self.steal()
        elif roll < (
            0.5 if self.founder is device else 0.15 * (not self.founder and len(self.lineage) <= MOST)
        ):
            return self.rekey(device)
        elif roll < 0.4 and device.retired:
            device.sync()
            device.engine.resealer.look_again()
            return device.engine.resealer.step()
        return super().work(device)

    def read(self, device):
        """A device with old keys may show the thief's mail, and its packs may be gone."""
        if device.keys == self.lineage[-1]:
            with suppress(*[Damaged] * self.counts["hidden rekeys"]):
                super().read(device)

    def rekey(self, device):
        self.founder, self.attempt = device, None
        self.store.rows.update(self.hidden)
        self.hidden = {}
        device.sync()
        keys = Keys(*(self.random.randbytes(32) for _ in range(3)))
        rows = {generations.FOLLOWS: generations.follows(keys, self.lineage)}
        new, self.attempt = keybox.Opened("alice", keys, "", rows, retired=list(self.lineage)), keys
        self.counts["attempts to rekey"] += 1
        # By the slowest clock: a device that is behind takes the mail of that while for older than the rekey.
        founding.Founding(device.engine, new, Rekey(int(self.time) - DAY, {}, b"", [])).run(lambda: None)
        self.look()

    def rejoin(self, device):
        *retired, keys = self.lineage
        device.is_joining = True
        device.replica.on_commit = lambda commit: None
        try:
            device.kill()
            start = partial(device.engine_for, keys=keys, retired=retired)
            rejoining.build(device.directory, device.keys, keys, start, device.now)
            device.keys, device.retired = keys, retired
            self.counts["joins"] += 1
        finally:
            calm, self.calm = self.calm, True
            device.start()
            device.check_numbering()
            if any("a thief's" in problem.text for problem in device.engine.problems.standing):
                assert self.counts["thefts"]
                device.engine.problems.clear()
            self.calm, device.is_joining = calm, False
        device.sync()

    def steal(self):
        """A new device under the keys before the last, which does not heed the end of their log."""
        calm, self.calm = self.calm, True
        self.counts["thefts"] += 1
        folder = self.directory / f"thief {self.counts['thefts']}"
        thief = self.new_device(folder, Link(self.store), lambda: self.time, self.lineage[:-1])
        with founding.past_the_end(thief.engine), suppress(NeedsRepair):
            thief.sync()
            thief.append("INBOX", "forged")
            thief.engine.push()
        thief.kill()
        if self.random.random() < 0.5:
            self.counts["hidden rekeys"] += 1
            ending = endings.key_of(generations.id_of(self.lineage[-1].public))
            self.hidden |= {
                key: self.store.rows.pop(key) for key in list(self.store.rows) if key[1] == ending
            }
        self.calm = calm

    def deed(self, writer, deed, boxes):
        """The model knows nothing of the thief's mail, so a user who sees some leaves everything alone."""
        if all(entry in self.bodies for (entry,) in writer.db.execute("SELECT id FROM entry")):
            super().deed(writer, deed, boxes)
        else:
            self.counts["times that a device showed the thief's mail"] += 1

    def end(self):
        if self.founder:
            self.rekey(self.founder)
        for device in self.devices:
            if device.keys != self.lineage[-1]:
                self.rejoin(device)
        if self.counts["hidden rekeys"]:  # A device with the old keys may have collected a carried pack.
            self.settle()
            for device in self.devices * 2:
                device.sync()
                self.collect(device)
            for device in self.devices:
                assert set(device.engine.problems.standing) <= {problems.MESSAGES}
                device.engine.problems.clear()
        super().end()
        assert not any(opened_by(keys, self.store) for keys in self.lineage[:-1]), (
            "an old key opens something"
        )

    def collect(self, device):
        device.engine.resealer.look_again()
        while device.engine.resealer.step():
            pass
        super().collect(device)

    def collect_everything(self):
        for device in self.devices:  # Even if no pack is left to rewrite.
            self.collect(device)
        self.settle()
        super().collect_everything()
        for device in self.devices:
            self.collect(device)

    def stored(self):
        *retired, keys = self.lineage
        backend, sealer = generations.of(Link(self.store), keys, retired), store_sealer(keys)
        names = backend.list_blobs("summary/")
        if sum("blob/" in name for name in self.store.blobs) != len(names):
            return "half of a pack, or an old one"
        members = [member for name in names for member in PackReader(backend, sealer, name[8:]).members()]
        return sorted(member.summary.header for member in members)
