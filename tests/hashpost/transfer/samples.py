"""Small mail files, and ways to look at what came of them."""

import io
import os
import plistlib
import tarfile
import zipfile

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


def zip_of(files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data or b"")
    return packed.getvalue()


def tar_of(files, compression="gz"):
    """Text in place of bytes is the target of a hard link."""
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode=f"w:{compression}") as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.mtime = ARRIVED
            if isinstance(data, bytes):
                member.size = len(data)
            else:
                member.type, member.linkname = (tarfile.LNKTYPE, data) if data else (tarfile.DIRTYPE, "")
            archive.addfile(member, io.BytesIO(data) if member.size else None)
    return packed.getvalue()


def emlx_of(data, **facts):
    return b"%-10d\n%s%s" % (
        len(data),
        data,
        plistlib.dumps({k.replace("_", "-"): v for k, v in facts.items()}),
    )


def counted(data):
    """With a Content-Length, as Dovecot and mutt keep a message in an mbox."""
    header, _, body = data.partition(b"\n\n")
    return b"%s\nContent-Length: %d\n\n%s" % (header, len(body), body)


PATCH = "See:\n\nFrom 0123abc Mon Sep 17 00:00:00 2001\nFrom: b@example.org\nSubject: [PATCH]\n\n>From x\n"
OLE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600)
