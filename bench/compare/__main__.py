"""python -m bench.compare [--show KIND] [FOLDER ...]"""

import argparse
import os
import re
import sys
import tempfile
from contextlib import closing
from itertools import zip_longest
from pathlib import Path

from bench.compare import questions
from bench.compare.client import Client
from tests.daemon import PASSWORD, Daemon
from tests.dovecot import Dovecot

REQUIRED = 0.995
# A preview's wording, and the reading of a damaged encoding, are each server's own choice. Matches that only
# a reader sees are meant, and each one is confirmed by `reader`.
ADVISORY = ("SEARCH as seen", "BINARY", "PREVIEW")


def compare(messages):
    """The differences of each kind, between two servers that are started for the purpose."""
    with tempfile.TemporaryDirectory() as folder, Dovecot() as dovecot, Daemon(folder) as daemon:
        daemon.create("alice")
        with (
            closing(Client(daemon.imap_port, "alice", PASSWORD)) as ours,
            closing(Client(dovecot.port, dovecot.user, dovecot.password)) as theirs,
        ):
            questions.load(ours, messages)
            questions.load(theirs, messages)
            return dict(questions.differences(ours, theirs, messages))


def _excerpts(mine, other):
    """Both answers, from just before they part."""
    mine, other = repr(mine), repr(other)
    alike = next((at for at, (a, b) in enumerate(zip_longest(mine, other)) if a != b), 0)
    start = max(0, alike - 40)
    return mine[start : start + 140], other[start : start + 140]


def main():
    parser = argparse.ArgumentParser(
        prog="python -m bench.compare", description=sys.modules[__package__].__doc__
    )
    parser.add_argument(
        "folders",
        nargs="*",
        type=Path,
        help="of .txt and .eml files; $HASHPOST_CORPUS and $HASHPOST_SAMPLES by default",
    )
    parser.add_argument("--show", action="append", default=[], metavar="KIND", help="list these differences")
    arguments = parser.parse_args()
    defaults = (os.environ.get(name) for name in ("HASHPOST_CORPUS", "HASHPOST_SAMPLES"))
    folders = arguments.folders or [Path(folder) for folder in defaults if folder]
    paths = [
        path for folder in folders for path in sorted(folder.rglob("*")) if path.suffix in (".txt", ".eml")
    ]
    if not paths:
        parser.error("no messages: name a folder, or set HASHPOST_CORPUS")

    # IMAP asks for CRLF. Dovecot rewrites any other line end, and Hashpost serves the bytes it was given.
    found = compare([re.sub(rb"\r*\n", b"\r\n", path.read_bytes()) for path in paths])
    for kind in arguments.show:
        for number, question, *answers in found.get(kind, []):
            mine, other = _excerpts(*answers)
            print(f"{number} {paths[number - 1]}: {question}\n  Hashpost: {mine}\n  Dovecot:  {other}")

    differing = {kind: {number for number, *_ in listed} for kind, listed in found.items()}
    required = set().union(*(numbers for kind, numbers in differing.items() if kind not in ADVISORY))
    rows = {kind: numbers for kind, numbers in differing.items() if kind not in ADVISORY}
    rows |= {"all of the above": required} | {kind: differing[kind] for kind in ADVISORY}
    print(f"{f'{len(paths)} messages':18} differ    agree")
    for kind, numbers in rows.items():
        print(f"{kind:18} {len(numbers):6} {1 - len(numbers) / len(paths):8.2%}")
    return int(1 - len(required) / len(paths) < REQUIRED)


if __name__ == "__main__":
    sys.exit(main())
