"""One seeded history: three devices act, sync, crash and fall out of touch, and must then agree.

The devices' steps interleave at every request to the store. What they must agree on comes from a model that
is kept beside them: the entries that users made, less those that users removed, with the last flags set.
A flag follows a move that its device had not heard of, and may follow a copy.
"""

import random
import tempfile
from collections import Counter
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from storage.errors import Invalid, Unavailable
from storage.log import layers
from storage.log.stamps import is_stamp
from storage.replica import expunged, messages, operations, sharing, stages
from storage.replica.stages import Stage
from storage.replica.transaction import Transaction
from storage.replica.uidindex import KEPT
from storage.sealing import Sealer
from storage.sync import audit, collect, joining
from storage.sync.packs import PackReader
from tests.storage.simulation.device import DAY, KEYS, Device, mail, sweep
from tests.storage.simulation.memory import Link, Memory

NAMES = ["a", "b", "a/c", "Trash"]
FLAGS = ["\\Seen", "\\Flagged", "work"]
DEEDS = ["append"] * 4 + ["flag", "move", "copy", "expunge"] * 3 + ["create", "rename", "delete", "subscribe"]
CHORES = ["sync"] * 6 + ["collect", "fold"] * 3 + ["checkpoint", "audit", "read", "prefetch", "trim", "trim"]


class Crash(BaseException):
    pass


class Actor(Device):
    """A device that checks, at every commit, what its mail clients would see."""

    def __init__(self, history, directory, skew, cache_size):
        self.history, self.busy = history, False
        self.numbered, self.highest, self.housed = {}, {}, {}
        link = Link(history.store, history.pause, lambda: history.fault(Unavailable("the reply was lost")))
        super().__init__(directory, link, lambda: history.time + skew, cache_size)

    def start(self):
        super().start()
        self.engine.checkpoint_after = 8
        self.engine.joining.on_stage = lambda stage: self.history.counts.update([f"stage {stage.name}"])
        self.replica.on_commit = self.committed

    def committed(self, commit):
        self.history.acknowledge()
        if commit.mailboxes or commit.dropped:
            self.check_numbering()
        self.history.fault()

    def check_numbering(self):
        rows = [(box, row.uid, row.id, row.flags, row.size) for box, row in self.rows()]
        for mailbox, uid, entry, *_ in rows:
            if (mailbox, uid) not in self.numbered:
                assert uid > self.highest.get(mailbox, 0), "a UID came out of order"
                self.highest[mailbox] = uid
            assert self.numbered.setdefault((mailbox, uid), entry) == entry, "a UID was reused"
        housed = self.query(
            "SELECT folder.id, mailbox.name, mailbox FROM folder JOIN mailbox ON mailbox.id = mailbox"
        )
        for folder, name, mailbox in housed:
            assert self.housed.get((folder, name), mailbox) == mailbox, "a UIDVALIDITY changed"
        self.housed = {(folder, name): mailbox for folder, name, mailbox in housed}
        for box, *counters in self.query("SELECT id, messages, unseen, size FROM mailbox WHERE id > ?", KEPT):
            own = [row for row in rows if row[0] == box]
            assert counters == [len(own), sum("\\Seen" not in r[3] for r in own), sum(r[4] for r in own)]


class History:
    actor, newcomer = Actor, Device

    def __init__(self, seed, directory, crash_at=None):
        self.random = random.Random(seed)
        self.directory, self.crash_at = directory, crash_at
        self.store, self.time = Memory(), 1_800_000_000.0
        self.counts = Counter()
        self.calm = True
        self.bodies, self.removed, self.first_flags, self.flag_changes = {}, set(), {}, {}
        self.sources, self.removals = {}, Counter()  # Where each moved entry was; how often each was removed.
        self.changes = []  # Each change of a flag, with the entries that its device had heard of.
        self.pending = None
        self.devices = []

    # Faults

    def fault(self, error=None):
        if self.calm:
            return
        self.counts["writes"] += 1
        roll = self.random.random()
        if self.counts["writes"] == self.crash_at or roll < 0.005:
            raise Crash
        if error and roll < 0.02:
            raise error

    def pause(self):
        if not self.calm and self.counts["steps"] < 300 and self.random.random() < 0.05:
            self.counts["interleavings"] += 1
            for _ in range(self.random.choice([1, 1, 1, 4])):
                self.step()

    # Steps

    def step(self):
        self.counts["steps"] += 1
        self.time += self.random.choice(
            [0, 0.001, 1, 30, 30, DAY, 90 * DAY if self.random.random() < 0.1 else 0]
        )
        device, roll = self.random.choice(self.devices), self.random.random()
        if roll < 0.06:
            device.link.online = not device.link.online or self.random.random() < 0.3
            self.counts["partitions"] += not device.link.online
        elif device.busy:
            # A client acts while its own device is in the middle of syncing. A crash now would end both.
            calm, self.calm = self.calm, True
            self.act(device)
            self.calm = calm
        else:
            device.busy = True
            try:
                self.act(device) if roll < 0.55 else self.work(device)
            except Unavailable:
                pass
            except Crash:
                self.counts["crashes"] += 1
                self.pending, self.calm = None, True
                device.kill()
                device.start()
                self.calm = False
            device.busy = False

    def work(self, device):
        chore, engine = self.random.choice(CHORES), device.engine
        if chore in ("sync", "collect", "checkpoint", "fold"):
            device.sync()
        if chore in ("collect", "checkpoint", "fold"):
            getattr(engine, chore)()
            self.counts[chore] += 1
            self.counts["layers"] += len(device.replica.ledger().checkpoints) > 4
        elif chore == "audit":
            audit.audit(engine)
        elif chore in ("prefetch", "trim"):
            getattr(engine.cache, chore)()
        elif chore == "read":
            self.read(device)

    def read(self, device):
        """Whatever a device shows must be there to be read, however long it has been away."""
        rows = device.query("SELECT id, message FROM entry WHERE mailbox > ?", KEPT)
        for entry, num in self.random.sample(rows, min(2, len(rows))):
            body = device.bodies([num]).get(num)
            assert body == self.bodies[entry] or entry in self.removed

    def act(self, device, deeds=None):
        if boxes := device.mailboxes():
            with suppress(Invalid), device.replica.writing(small=True) as writer:
                deed = self.random.choice(deeds or self.deeds)
                # As IMAP has it.
                if stages.of(writer) >= (Stage.LISTED if deed in ("rename", "delete") else Stage.FOLDERS):
                    self.deed(writer, deed, boxes)

    def deed(self, writer, deed, boxes):
        def entries(mailbox):
            return {row.uid: (row.id, row.flags) for row in writer.rows(mailbox)}

        choose = self.random.choice
        near = [
            box for name, box in sorted(boxes.items()) if name not in ("Sent", "Drafts", "Junk", "Archive")
        ]
        source, target = choose([box for box in near if entries(box)] or near), choose(near)
        before = entries(source)
        uids = sorted(self.random.sample(sorted(before), min(len(before), choose([1, 1, 2, 5]))))
        made, removed, changes = {}, [], []
        if deed == "append":
            self.counts["appends"] += 1
            body = mail(self.counts["appends"])
            uid = writer.append(target, messages.prepare(body), self.random.sample(FLAGS, choose([0, 1])))
            made[entries(target)[uid]] = body
        elif deed == "flag":
            flag, on = choose(FLAGS), choose([True, False])
            if sum(uids) % 2:
                changed = sweep(writer, source, uids, [flag] * on, [flag] * (not on))
            else:
                changed, _ = writer.set_flags(source, uids, [flag] * on, [flag] * (not on))
            assert all((flag in entries(source)[uid][1]) == on for uid in uids), (
                "a change of flags did not show"
            )
            heard = {
                entry for (entry,) in writer.db.execute("SELECT id FROM entry UNION SELECT id FROM gone")
            }
            changes = [(before[uid][0], flag, writer.meta("clock"), on, heard) for uid in changed]
        elif deed in ("copy", "move"):
            carried = {row.uid: row.stamps for row in writer.rows(source)}
            old, new = getattr(writer, deed)(source, uids, target)
            assert old == uids
            made = {entries(target)[n]: self.bodies[before[o][0]] for o, n in zip(old, new, strict=True)}
            for (entry, text), uid in zip(made, old, strict=True):
                stamps = carried[uid].split()
                pairs = [
                    (flag, stamps[stamps.index(flag.lower()) + 1]) for flag in FLAGS if flag.lower() in stamps
                ]
                changes += [(entry, flag, stamp, flag in text, None) for flag, stamp in pairs]
                if deed == "move":
                    self.sources[entry] = before[uid][0]
            removed = uids * (deed == "move")
        elif deed == "expunge":
            removed = writer.expunge(source, uids)
        elif deed == "delete":
            before = entries(target)
            writer.delete(target)
            removed = list(before)
        elif deed == "rename":
            writer.rename(choose(NAMES), choose(NAMES))
        elif deed == "create":
            writer.create(choose(NAMES))
        else:
            writer.subscribe(choose(NAMES), choose([True, False]))
        self.pending = made, [before[uid][0] for uid in removed], changes

    def acknowledge(self):
        if self.pending:
            (made, removed, changes), self.pending = self.pending, None
            for (entry, flags), body in made.items():
                self.bodies[entry] = body
                self.first_flags.setdefault(entry, set()).update(flags.split())
            self.removed.update(removed)
            self.removals.update(removed)
            self.changes += [change for change in changes if change[-1]]
            for entry, flag, stamp, on, _ in changes:
                self.flag_changes[entry, flag] = max(self.flag_changes.get((entry, flag), ("",)), (stamp, on))

    # The whole

    def run(self, steps, stack):
        self.begin(stack)
        for _ in range(steps):
            self.step()
        self.calm = True
        for device in self.devices:
            device.link.online = True
        self.end()

    def begin(self, stack):
        skews = self.random.sample([-DAY, 0, DAY], 3)
        for number, skew in enumerate(skews):
            actor = self.actor(self, self.directory / str(number), skew, self.random.choice([0, 0, 1 << 30]))
            stack.callback(actor.kill)
            self.devices.append(actor)
        self.devices[0].sync()
        for _ in range(3):
            self.act(self.devices[0], ["append"])
        for device in self.devices[: self.random.choice([1, 2, 2, 3, 3])]:
            device.sync()
        # Each history dwells on a few deeds, which makes conflicts between them likely.
        self.deeds = DEEDS + self.random.sample(DEEDS, 2) * 10
        self.calm = False

    def settle(self):
        """A flag that follows a move is a change of its own, and may have several moves to follow."""
        for _ in range(8):
            before = self.store.snapshot()
            for device in self.devices:
                device.sync()
            if self.store.snapshot() == before:
                return
        raise AssertionError("the devices never fall quiet")

    def end(self):
        self.settle()
        self.check(self.devices)
        self.collect_everything()
        newcomer = self.newcomer(self.directory / "new", Link(self.store), lambda: self.time)
        with closing(newcomer.replica):
            self.join(newcomer)
            self.check([newcomer, self.devices[0]])
        assert not any(device.engine.problems.standing for device in self.devices), (
            "an honest store was blamed"
        )

    def join(self, newcomer):
        """All that it ever shows must be in the end what it was, and the folders be there from the first."""
        shown = []

        def look(commit):
            with newcomer.replica.reading() as reader:
                if stages.of(reader) >= Stage.FOLDERS:
                    entries = newcomer.query("SELECT mailbox, uid, id, flags FROM entry WHERE mailbox > 1")
                    shown.append((newcomer.mailboxes(), set(entries)))

        newcomer.replica.on_commit = look
        newcomer.sync()
        for mailboxes, entries in shown:
            assert mailboxes.items() >= shown[-1][0].items(), "a new device left a folder out"
            assert entries <= shown[-1][1], "a new device showed mail that it then took back"

    def expected(self):
        return {entry: body for entry, body in self.bodies.items() if entry not in self.removed}

    def possible(self, entry, flag):
        """The values it may have: a change to another entry of the message may or may not follow."""
        last = self.flag_changes.get((entry, flag), ("", flag in self.first_flags[entry]))
        related = [
            one for one in self.changes if one[1] == flag and self.bodies[one[0]] == self.bodies[entry]
        ]
        source = self.sources.get(entry)
        for changed, _, stamp, on, heard in related:
            if changed == source and self.removals[source] == 1 and entry not in heard and (stamp, on) > last:
                last = stamp, on
                self.counts["flags that followed a move"] += 1
        return {last[1], *(on for _, _, stamp, on, _ in related if stamp > last[0])}

    def check(self, devices):
        views = [device.view() for device in devices]
        assert all(view == views[0] for view in views), "the devices disagree"
        subscriptions = [
            d.query("SELECT key, value FROM record WHERE space = 'subscriptions'") for d in devices
        ]
        assert all(one == subscriptions[0] for one in subscriptions), "the devices disagree"
        found = {entry: value for entries in views[0].values() for entry, value in entries.items()}
        assert found.keys() == self.expected().keys(), "mail was lost, or came back"
        for entry, (body, text) in found.items():
            right = all((flag in text) in self.possible(entry, flag) for flag in FLAGS)
            assert right and body == self.bodies[entry], "an entry has the wrong body or flags"

    def stored(self):
        link, sealer = Link(self.store), Sealer(KEYS.subkey("store objects"))
        packs = [name[8:] for name in self.store.blobs if name.startswith("summary/")]
        if {name[5:] for name in self.store.blobs if name.startswith("blob/")} != set(packs):
            return "half of a pack"
        members = [member for pack in packs for member in PackReader(link, sealer, pack).members()]
        return sorted(member.summary.header for member in members)

    def collect(self, device):
        device.engine.collect()

    def collect_everything(self):
        """Expunged mail must leave the store, and the rest be there exactly once."""
        wanted = sorted({body[: body.index(b"The body")] for body in self.expected().values()})
        self.counts["collected"] = self.counts["appends"] - len(wanted)
        for _ in range(6):
            if self.stored() == wanted:
                break
            self.time += 2 * DAY
            for device in self.devices:
                device.sync()
                self.collect(device)
        assert self.stored() == wanted, "the store does not hold exactly the live mail"
        assert sum(is_stamp(key) for _, key in self.store.rows) <= 30, "the log is not kept short"


def run(seed, steps=60, crash_at=None, kind=History):
    """Returns counts of what happened. Raises AssertionError if a guarantee broke."""
    ids, finish = random.Random(f"ids {seed}"), Transaction.finish
    with ExitStack() as stack:
        fast = Path("/dev/shm")
        directory = stack.enter_context(tempfile.TemporaryDirectory(dir=fast if fast.is_dir() else None))
        history = kind(seed, Path(directory), crash_at)

        def fault_then_finish(transaction):
            history.fault()
            return finish(transaction)

        stack.enter_context(mock.patch.object(operations, "os", SimpleNamespace(urandom=ids.randbytes)))
        stack.enter_context(mock.patch.multiple(collect, JOIN_AFTER=4, FORGOTTEN_AT_ONCE=1 + seed % 7))
        stack.enter_context(mock.patch.object(expunged, "PAGE", 3))
        stack.enter_context(mock.patch.multiple(sharing, BURST=seed % 5 // 2, GAP=float("inf")))
        # These accounts are tiny. In most histories they are treated as large ones are.
        stack.enter_context(mock.patch.object(layers, "PLAIN_SIZE", [0, 0, 900, 1 << 20][seed % 4]))
        stack.enter_context(mock.patch.object(layers, "RATIO", [0.5, 1, 2][seed % 3]))
        small = [0, joining.SMALL_LOG, 0, 0, joining.SMALL_LOG][seed % 5]
        stack.enter_context(mock.patch.multiple(joining, SMALL_LOG=small, FIRST_STEP=1, KEEP_UP=0))
        stack.enter_context(mock.patch.object(Transaction, "finish", fault_then_finish))
        history.run(steps, stack)
        return history.counts
