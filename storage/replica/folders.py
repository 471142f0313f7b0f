"""Making, renaming and deleting the folders behind a mailbox."""

import re

import msgspec

from storage.errors import AlreadyExists, Invalid, NoSuchMailbox, TooLarge
from storage.limits import MAX_MAILBOX_NAME
from storage.replica import numbering
from storage.replica.merge import merge_folder
from storage.replica.operations import Folder, random_id
from storage.replica.sql import Connection
from storage.replica.transaction import Transaction

_FORBIDDEN = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")  # RFC 9051, section 5.1.


def canonical(name: str) -> str:
    top, slash, rest = name.partition("/")
    return "INBOX" + slash + rest if top.isascii() and top.upper() == "INBOX" else name


def checked(name: str) -> str:
    if len(name) > MAX_MAILBOX_NAME:
        raise TooLarge(f"a mailbox name has at most {MAX_MAILBOX_NAME} characters")
    if "" in name.split("/") or _FORBIDDEN.search(name):
        raise Invalid("a mailbox name has no empty level and no control characters")
    return canonical(name)


def checked_new(name: str) -> str:
    """Clients make directories of the levels. A name that an account has from before keeps working."""
    if not {".", ".."}.isdisjoint(name.split("/")):
        raise Invalid('no level of a mailbox name can be "." or ".."')
    return checked(name)


def named(tx: Transaction, name: str) -> int:
    for box in tx.mailboxes().values():
        if box.name == name:
            return box.id
    raise NoSuchMailbox("the mailbox does not exist")


def known(db: Connection, where: str = "1", *parameters: object) -> dict[int, Folder]:
    """Every folder there has been, or those that `where` picks, by this device's number for it."""
    found = db.execute(f"SELECT num, id, stamp, name, use, live FROM folder WHERE {where}", parameters)
    return {row[0]: Folder(row[1], row[2], row[3], row[4], bool(row[5])) for row in found}


def revive(tx: Transaction, folder: Folder) -> Folder:
    """The folder as it is now, brought back if it was deleted."""
    (folder,) = known(tx.db, "num = ?", merge_folder(tx, folder)).values()
    if not folder.live:
        folder = _change(tx, folder, folder.name, live=True)
        tx.emit(folder)
    return folder


def _behind(tx: Transaction, mailbox: int) -> list[tuple[int, Folder]]:
    found = list(known(tx.db, "mailbox = ? ORDER BY id", mailbox).items())
    if not found:
        raise NoSuchMailbox("the mailbox does not exist")
    return found


def _change(tx: Transaction, folder: Folder, name: str, live: bool) -> Folder:
    changed = msgspec.structs.replace(folder, stamp=tx.stamp(), name=name, live=live)
    merge_folder(tx, changed)
    return changed


def home(tx: Transaction, mailbox: int) -> tuple[int, Folder]:
    """The folder that takes a mailbox's new entries.

    One that was deleted elsewhere shows only while it holds mail. Using it brings it back for good.
    """
    behind = _behind(tx, mailbox)
    for num, folder in behind:
        if folder.live:
            return num, folder
    return behind[0][0], revive(tx, behind[0][1])


def create(tx: Transaction, name: str, use: str) -> int:
    name = checked(name)
    if any(box.name == name for box in tx.mailboxes().values()):
        raise AlreadyExists("a mailbox of that name exists")
    tx.emit(_change(tx, Folder(random_id(), "", name, use, True), name, live=True))
    numbering.arrange(tx)
    return named(tx, name)


def rename(tx: Transaction, old: str, new: str) -> None:
    old, new = canonical(old), checked(new)
    boxes = tx.mailboxes().values()
    moving = {b.id: checked(new + b.name[len(old) :]) for b in boxes if f"{b.name}/".startswith(f"{old}/")}
    if not moving:
        raise NoSuchMailbox("the mailbox does not exist")
    taken = {box.name for box in boxes if box.id not in moving}
    if any(box.name == new for box in boxes) or not taken.isdisjoint(moving.values()):
        raise AlreadyExists("a mailbox of that name exists")
    for mailbox, name in moving.items():
        tx.emit(*[_change(tx, folder, name, live=True) for _, folder in _behind(tx, mailbox)])
    numbering.settle(tx)


def delete(tx: Transaction, mailbox: int) -> None:
    """The mailbox must be empty. Mail that is on its way to it, unseen by the user, keeps it in being."""
    tx.emit(*[_change(tx, folder, folder.name, live=False) for _, folder in _behind(tx, mailbox)])
    numbering.settle(tx)
