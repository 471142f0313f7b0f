"""Fuzz the mbox reader and writer: `python -m tests.fuzz.mbox -max_total_time=600`. Needs atheris."""

import io
import sys
from contextlib import suppress

import atheris

with atheris.instrument_imports(include=["hashpost.transfer", "email"], enable_loader_override=False):
    from hashpost.transfer import foldernames, mbox
    from hashpost.transfer.mail import Date
from storage.errors import Invalid
from storage.replica import flags, folders

# Coverage does not reach into regular expressions, so single bytes stand for the words that they look for.
WORDS = [
    b"\n\nFrom a@b ",
    b"\nFrom ",
    b">From ",
    b"From hashpost-2 ",
    b"Tue Nov 14 22:15:00 2023",
    b"14 Nov 2023 23:13:20 +0100",
    b"\nDate: ",
    b"\nReceived: ;",
    b"\nStatus: R",
    b"\nX-Status: F",
    b"\nX-Keywords: ",
    b"\nX-Mozilla-Status: 000",
    b"\nX-Mozilla-Keys: ",
    b"\nX-Gmail-Labels: ",
    b"=?utf-8?q?",
    b"?b?",
    b"?=",
    b"IMAP_",
    b"\r\n",
]


def spans(data, chunk):
    mbox.CHUNK = chunk
    return list(mbox.spans(io.BytesIO(data)))


def check(entry):
    flags.spelled(entry.flags, ())
    for label in entry.labels:
        folders.checked(foldernames.folder([label[:200]]))
    file, date = io.BytesIO(), entry.date or Date(0)
    mbox.write(file, entry.data, entry.flags, date)
    (span,) = mbox.spans(file)
    again = mbox.read(file, *span)
    assert (again.flags, again.date.seconds) == (entry.flags, date.seconds)


def fuzz(seed):
    data = b"".join(WORDS[byte - 128] if 0 <= byte - 128 < len(WORDS) else bytes([byte]) for byte in seed)
    found = spans(data, 61)
    assert found == spans(data, 1 << 20)
    assert [start for start, _ in found[1:]] == [end for _, end in found[:-1]]
    for span in found:
        entry = None
        with suppress(Invalid):
            entry = mbox.read(io.BytesIO(data), *span)
        if entry is not None:
            check(entry)


if __name__ == "__main__":
    atheris.Setup(sys.argv, fuzz)
    atheris.Fuzz()
