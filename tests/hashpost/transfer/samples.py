"""Small mail files, and ways to look at what came of them."""

import os

from hashpost.transfer.mail import Failure, Mail
from hashpost.transfer.tree import Tree

SENT = 1_700_000_000  # Tue, 14 Nov 2023 22:13:20 UTC
ARRIVED = SENT + 100
SEPARATOR = b"From ann@example.org Tue Nov 14 22:15:00 2023\n"


def message(subject, *fields, body="Hello.\n"):
    header = [
        "From: ann@example.org",
        f"Subject: {subject}",
        "Date: Tue, 14 Nov 2023 23:13:20 +0100",
        *fields,
    ]
    return "\n".join([*header, "", body]).encode()


def mbox_of(*messages, separator=SEPARATOR):
    return b"".join(separator + data + b"\n" for data in messages)


def lay_out(root, files):
    """A name that ends with "/" is a directory."""
    for name, data in files.items():
        path = root / name
        (path if name.endswith("/") else path.parent).mkdir(parents=True, exist_ok=True)
        if not name.endswith("/"):
            path.write_bytes(data)
            os.utime(path, (ARRIVED, ARRIVED))
    return root


def found(path, **options):
    """The mail under a path as (folder, bytes, flags, seconds), and the failures."""
    tree = Tree(path, **options)
    read = list(tree.read())
    assert len(read) == tree.total
    mail = [
        (folder, item.data, set(item.flags), item.date.seconds)
        for item in read
        if isinstance(item, Mail)
        for folder in item.folders
    ]
    return mail, [item for item in read if isinstance(item, Failure)]


def ignore(*_):
    pass


async def put(account, folder, data, flags=()):
    draft, box = await account.prepare(data), account.mailbox(folder)
    await account.write(lambda w: w.append(box.id if box else w.create(folder), draft, flags, ARRIVED))
