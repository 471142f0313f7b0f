"""Whatever a tree holds, each of its messages is imported rightly or named."""

import gzip
import itertools
import random

import pytest
import pytest_twisted
import zstandard

from hashpost.transfer.tree import Tree
from tests.hashpost.transfer import samples
from tests.hashpost.transfer.samples import (
    OLE,
    PATCH,
    counted,
    emlx_of,
    found,
    lay_out,
    mbox_of,
    tar_of,
    zip_of,
)
from tests.hashpost.transfer.test_moving import bring

SEPARATORS = [
    samples.SEPARATOR,
    b"From - Tue Mar 03 2015 10:00:00\n",
    b"From ann@example.org 2015-03-03T10:00:00Z\n",
    b"From mboxrd@z Thu Jan  1 00:00:00 1970\n",
    b"From nobody\n",
]
DIRECTORIES = [
    "a",
    ".b",
    ".c.directory",
    "d.sbd",
    "e.mbox",
    "..f",
    "cur",
    "new",
    "subfolders",
    "Messages",
    "1a",
]
CLUTTER = {"index.msf": b"// <!--", ".DS_Store": b"\0\0\0\1", "photo.png": b"\x89PNG\r\n", "prefs.js": b"//"}


class Grower:
    def __init__(self, seed):
        self.chance, self._numbers = random.Random(seed), itertools.count()

    def message(self, body="Hello.\n\nFrom here on, prose.\n"):
        return samples.message(next(self._numbers), body=body)

    def file(self):
        """Its name, its bytes, and the messages in it."""
        pick, n, one = self.chance.choice, next(self._numbers), self.message()
        several = [self.message() for _ in range(self.chance.randint(1, 3))]
        dovecots = [counted(self.message(pick([PATCH, "Hi.\n"]))) for _ in several]
        name, data, inside = pick(
            [
                (f"{n}.eml", one, [one]),
                (f"cur/{n}:2,S", one, [one]),
                (f"cur/1a/{n}", one, [one]),
                (f"{n}.emlx", emlx_of(one), [one]),
                (
                    f"box{n}{pick(['', '.mbox', '.txt'])}",
                    mbox_of(*several, one, separator=pick(SEPARATORS)),
                    [*several, one],
                ),
                (f".dovecot{n}", mbox_of(*dovecots), dovecots),
                (f"{n}.pst", b"!BDN" + one, [one]),
                (f"{n}.msg", OLE + one, [one]),
            ]
        )
        if self.chance.random() < 0.3:
            suffix, data = pick([(".gz", gzip.compress(data)), (".zst", zstandard.compress(data))])
            name, data = name if "cur/" in name else name + suffix, self.maybe_cut(data)
        return name, data, inside

    def maybe_cut(self, data):
        return data[: self.chance.randrange(8, len(data))] if self.chance.random() < 0.2 else data

    def tree(self, depth=0):
        """The files, and the messages that each path holds."""
        files, holds = dict([self.chance.choice(list(CLUTTER.items()))]), {}
        for _ in range(self.chance.randint(1, 3)):
            name, files[name], holds[name] = self.file()
        for name in self.chance.sample(DIRECTORIES, self.chance.randint(0, 3 - depth)):
            inner, inner_holds = self.tree(depth + 1)
            if self.chance.random() < 0.25:
                suffix, pack = self.chance.choice([(".zip", zip_of), (".tgz", tar_of)])
                name = f"packed{next(self._numbers)}{suffix}"
                files[name] = self.maybe_cut(pack(inner))
            else:
                files |= {f"{name}/{path}": data for path, data in inner.items()}
            holds |= {f"{name}/{path}": inside for path, inside in inner_holds.items()}
        return files, holds


@pytest.mark.parametrize("seeds", [range(start, start + 50) for start in (0, 50, 100)], ids=str)
def test_the_messages_imported_plus_those_named_are_those_in_the_tree(tmp_path, seeds):
    for seed in seeds:
        files, holds = Grower(seed).tree()
        root = lay_out(tmp_path / str(seed), files)
        mail, failures = found(root)
        named = [
            data
            for failure in failures
            for path, inside in holds.items()
            if f"{root}/{path}/".startswith(f"{failure.origin}/")
            for data in inside
        ]
        everything = [data for inside in holds.values() for data in inside]
        assert sorted([one[1] for one in mail] + named) == sorted(everything), seed


@pytest_twisted.ensureDeferred
async def test_the_account_gets_what_a_dry_run_foretold(account, tmp_path):
    for seed in range(8):
        lay_out(tmp_path / "in" / str(seed), Grower(seed).tree()[0])
    before = dict(account.mailboxes)
    foretold = await bring(account, tmp_path / "in", dry_run=True)
    assert account.mailboxes == before
    result = await bring(account, tmp_path / "in")
    assert result.imported + result.failed == len(list(Tree(tmp_path / "in").read())) > result.imported > 20
    assert {name: count for name, count in foretold.folders.items() if count} == result.folders
    assert foretold.failures == result.failures
    assert {box.name: box.messages for box in account.mailboxes.values() if box.messages} == result.folders
    assert (await bring(account, tmp_path / "in", dry_run=True)).imported == 0
