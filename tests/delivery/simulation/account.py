"""An account in memory, in place of the replica and its log, which have a simulation of their own.

All of it is records, of which the last writer wins. A device's changes reach the others only through `log`.
"""

import itertools
import os
from collections import defaultdict
from contextlib import nullcontext
from types import SimpleNamespace

from storage.account import Change
from storage.errors import Locked, NotFound, Unavailable
from storage.replica import bodies
from storage.replica.operations import derived_id
from storage.spool import Spool

MAIL, SENT, KEPT, GONE = "@mail", "@sent", "@kept", "@gone"
_MAILBOXES = {
    number: SimpleNamespace(id=number, name=name, use=use, keywords=())
    for number, (name, use) in enumerate([("INBOX", ""), ("Sent", "\\Sent"), ("Junk", "\\Junk")], 1)
}
_stamps = itertools.count(1)


def _bytes(draft):
    return b"".join(map(bodies.decompress, draft.frames))


class Replica:
    """What a device keeps on its disk. It serves as both `Reader` and `Writer`."""

    db = None

    def __init__(self, level, filed):
        self._level, self._filed = level, filed
        self.values, self.stamps = defaultdict(dict), {}
        self.unsent, self.position, self.changed, self.now = [], 0, set(), 0

    def copy(self):
        twin = Replica(self._level, self._filed)
        twin.values.update({space: dict(records) for space, records in self.values.items()})
        twin.stamps, twin.unsent, twin.position = dict(self.stamps), list(self.unsent), self.position
        return twin

    def apply(self, stamp, space, key, value):
        if stamp > self.stamps.get((space, key), 0):
            self.stamps[space, key] = stamp
            self.changed.add(space)
            if value is None:
                self.values[space].pop(key, None)
            else:
                self.values[space][key] = value

    def put_record(self, space, key, value):
        self.unsent.append((next(_stamps), space, key, value))
        self.apply(*self.unsent[-1])

    def record(self, space, key):
        return self.values[space].get(key)

    def records(self, space):
        return dict(self.values[space])

    def crowded_spaces(self, prefix):
        return [name for name, found in self.values.items() if name.startswith(prefix) and len(found) > 1]

    def level(self):
        return self._level

    def mailboxes(self):
        return _MAILBOXES

    def fitting(self, mailbox, keywords):
        return list(keywords)

    def entry_id(self, mailbox, token, digest):
        return derived_id("entry", str(mailbox), token.hex(), digest.hex())

    def append(self, mailbox, draft, flags=(), received=None, zone=0, token=None):
        """Returns the entry's id in place of a UID."""
        message = _bytes(draft)
        entry = self.entry_id(mailbox, token, draft.summary.digest)
        if self.record(MAIL, entry) is not None:
            return None
        self.put_record(MAIL, entry, message)
        self._filed(message)
        return entry

    def file_sent(self, draft, keywords=()):
        self.put_record(SENT, draft.id, _bytes(draft))

    def keep(self, draft):
        self.put_record(KEPT, kept := os.urandom(16).hex(), _bytes(draft))
        return kept

    def release(self, entry):
        self.put_record(GONE, entry, b"")

    def is_removed(self, entry):
        return entry in self.values[GONE]

    def content(self, kept, start, end):
        return self.values[KEPT][kept][start:end]

    def messages(self, space):
        return [message for entry, message in self.values[space].items() if not self.is_removed(entry)]


def folder(writer, mailbox):
    return mailbox, SimpleNamespace(id=str(mailbox))


def load_rows(db, mailbox, entries):
    return [SimpleNamespace(id=entry) for entry in entries]


class Account:
    """An open account on one device. `online` says whether the store can be reached."""

    complete = True
    urgently = staticmethod(nullcontext)

    def __init__(self, clock, name, keys, replica, log, online, retired=()):
        self.retired = retired
        self.reactor, self.name, self.keys, self.public = clock, name, keys, keys.public
        self.replica, self._log, self._online = replica, log, online
        self._watchers, self.closed, self.mailboxes = [], False, _MAILBOXES

    def watch(self, watcher):
        self._watchers.append(watcher)

    def mailbox(self, name):
        return next((box for box in _MAILBOXES.values() if box.name == name), None)

    def spool(self):
        return Spool(None)  # Nothing here is large enough for a file.

    def peek(self, work):
        return work(self.replica)

    async def read(self, work):
        self._check()
        return work(self.replica)

    async def write(self, work, durable=True):
        await self.reactor.turn()
        self._check()
        self.replica.now = self.reactor.seconds()
        result = work(self.replica)
        self.reactor.callLater(0, self._tell)
        await self.reactor.turn()
        return result

    def _check(self):
        if self.closed:
            raise Locked("the account is locked")

    def _tell(self):
        spaces, self.replica.changed = frozenset(self.replica.changed), set()
        for watcher in self._watchers if spaces and not self.closed else ():
            watcher(Change(spaces=spaces))

    def exchange(self, upload=True):
        if self._online():
            for operation in self._log[self.replica.position :]:
                self.replica.apply(*operation)
            if upload:
                self._log += self.replica.unsent
                self.replica.unsent = []
            self.replica.position = len(self._log)
            if self.replica.changed:
                self.reactor.callLater(0, self._tell)

    async def _visit_store(self, upload):
        await self.reactor.turn()
        self._check()
        if not self._online():
            raise Unavailable("the store cannot be reached")
        self.exchange(upload)
        await self.reactor.turn()

    def receive(self):
        return self._visit_store(False)

    def flush(self):
        return self._visit_store(True)

    compact = flush

    def kept_message(self, kept):
        if kept not in self.replica.values[KEPT] or self.replica.is_removed(kept):
            raise NotFound("the message has been released, or has not reached this device yet")
        return kept

    async def fetch(self, numbers):
        pass
