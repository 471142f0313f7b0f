"""The arguments of STORE, COPY, MOVE and UID EXPUNGE."""

import re

from msgspec import Struct

from imapproxy.wire import sets
from imapproxy.wire.scanner import Scanner

_ACTION = re.compile(rb"([+-]?)FLAGS(\.SILENT)?", re.IGNORECASE)


class Store(Struct, frozen=True):
    messages: sets.MessageSet
    unchanged_since: int | None
    sign: str  # "+", "-", or "" to replace.
    silent: bool
    flags: list[str]


class Transfer(Struct, frozen=True):
    messages: sets.MessageSet
    target: str


def store(scanner: Scanner, by_uid: bool) -> Store:
    messages, unchanged_since = sets.parse(scanner.space(), by_uid), None
    if scanner.takes(b" ("):
        scanner.word("STORE modifier", ["UNCHANGEDSINCE"])
        unchanged_since = scanner.space().number64()
        scanner.expect(b")")
    action = scanner.space().match(_ACTION, "FLAGS, +FLAGS or -FLAGS")
    return Store(messages, unchanged_since, action[1].decode(), bool(action[2]), scanner.space().flags())


def transfer(scanner: Scanner, by_uid: bool) -> Transfer:
    return Transfer(sets.parse(scanner.space(), by_uid), scanner.space().mailbox())


def uids(scanner: Scanner) -> sets.MessageSet:
    return sets.parse(scanner.space(), by_uid=True)
