"""A real replica and sync engine, driven by hand."""

from storage import generations
from storage.keys import Keys
from storage.options import Options
from storage.replica import columns, messages, places
from storage.replica.database import Sight
from storage.replica.replica import Replica
from storage.replica.uidindex import KEPT
from storage.sync.engine import Engine

KEYS = Keys(b"m" * 32, b"i" * 32, b"e" * 32)
DAY = 86400


def mail(label):
    return f"Subject: {label}\r\n\r\nThe body of {label}.\r\n".encode()


def sweep(writer, mailbox, uids, add=(), remove=(), replace=False):
    """Change flags as a STORE of many messages does. Returns the UIDs whose flags changed."""
    index, rule = columns.load(writer.db, mailbox), writer.rule(mailbox, add, remove, replace)
    spans = [range(at, at + 1) for at in index.positions(uids)]
    if not writer.sweep(mailbox, rule, [end for uid in uids for end in (uid, uid + 1)], index.census(spans)):
        return writer.set_flags(mailbox, uids, add, remove, replace)[0]
    return [uid for uid, changed in zip(index.uids, index.apply(rule, spans, 0), strict=False) if changed]


class Device:
    keys, retired = KEYS, ()

    def __init__(self, directory, link, now, cache_size=1 << 30):
        self.directory, self.link, self.now = directory, link, now
        self.options = Options(cache_size=cache_size, grace=DAY)
        self.start()

    def start(self):
        self.replica = Replica(self.directory, self.keys.subkey("replica"), self.now)
        self.engine = self.engine_for(self.replica, self.keys, self.retired)

    def engine_for(self, replica, keys, retired):
        backend = generations.of(self.link, keys, retired)
        return Engine(replica, backend, keys, self.options, self.directory.name)

    def kill(self):
        """Stop with none of the tidying that `Replica.close` does."""
        self.replica._database.close()

    def sync(self):
        self.engine.receive()
        self.engine.send()

    def query(self, sql, *parameters):
        """It is a glance, so that it leaves a shared commit open."""
        with self.replica.reading(Sight.GLANCE) as reader:
            return reader.db.execute(sql, parameters).fetchall()

    def rows(self):
        """Each shown entry, after its mailbox."""
        with self.replica.reading(Sight.GLANCE) as reader:
            return [(box, row) for box in reader.mailboxes() for row in reader.rows(box)]

    def mailboxes(self):
        return dict(self.query("SELECT name, id FROM mailbox WHERE id > ?", KEPT))

    def uids(self, name):
        return [
            uid for (uid,) in self.query("SELECT uid FROM entry WHERE mailbox = ?", self.mailboxes()[name])
        ]

    def do(self, deed, *arguments, **options):
        """Call a method of `Writer`, with mailboxes given as `[name]`."""
        boxes = self.mailboxes()
        given = [boxes[a[0]] if isinstance(a, list) and a and a[0] in boxes else a for a in arguments]
        with self.replica.writing() as writer:
            return getattr(writer, deed)(*given, **options)

    def append(self, name, label, **options):
        return self.do("append", [name], messages.prepare(mail(label)), **options)

    def bodies(self, nums):
        self.engine.downloader.describe_packs(lambda db: places.packs_describing(db, nums), self.engine.check)
        self.engine.cache.fetch(nums)
        with self.replica.reading() as reader:
            return reader.bodies(nums)

    def view(self):
        """Each mailbox's entries as id: (body, flags)."""
        rows = [(box, row.id, row.message, row.flags) for box, row in self.rows()]
        bodies = self.bodies([row[2] for row in rows])
        return {
            name: {entry: (bodies[num], flags) for mailbox, entry, num, flags in rows if mailbox == box}
            for name, box in self.mailboxes().items()
        }

    def holds(self, name):
        """The labels of a mailbox's messages, in UID order."""
        return [body.split(b"\r\n")[0].decode()[9:] for body, _ in self.view()[name].values()]
