"""Compressed files and archives."""

import bz2
import gzip
import lzma
import random

import lz4.frame
import pytest
import zstandard

from hashpost.transfer import streams
from hashpost.transfer.tree import Tree
from storage.errors import Invalid
from tests.hashpost.transfer.samples import ARRIVED, found, lay_out, mbox_of, message, tar_of, zip_of
from tests.hashpost.transfer.test_tree import places

COMPRESSORS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": zstandard.compress,
    "lz4": lz4.frame.compress,
}
TAKEOUT = {
    "Takeout/archive_browser.html": b"<html>",
    "Takeout/Drive/letter.docx": zip_of({"word/document.xml": b"<w/>"}),
    "Takeout/Mail/All mail.mbox": mbox_of(
        message(1, "X-Gmail-Labels: Inbox"), message(2, "X-Gmail-Labels: Sent")
    ),
}


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_compressed_files_are_read_whole_or_named(tmp_path, suffix):
    compress = COMPRESSORS[suffix]
    joined = compress(mbox_of(message(1))) + compress(mbox_of(message(2)))
    files = {f"a.mbox.{suffix}": joined, f"b.mbox.{suffix}": joined[:-5], "cur/1:2,": compress(message(3))}
    mail, (failure,) = found(lay_out(tmp_path, files))
    assert [one[:2] for one in mail] == [("INBOX", message(3)), ("a", message(1)), ("a", message(2))]
    assert failure.origin.endswith(f"b.mbox.{suffix}") and "cut short" in failure.reason


@pytest.mark.parametrize(("name", "pack"), [("takeout-001.zip", zip_of), ("takeout-001.tgz", tar_of)])
def test_takeout_as_it_comes(tmp_path, name, pack):
    lay_out(tmp_path, {name: pack(TAKEOUT)})
    for path in (tmp_path, tmp_path / name):
        assert [folder for folder, _ in places(path)] == ["INBOX", "Sent"]
    assert len(list((tree := Tree(tmp_path)).read())) == tree.ignored == 2


def test_a_packed_maildir(tmp_path):
    files = {
        "./Maildir/.Work/cur/2:2,a": message(1),
        "./Maildir/cur/1:2,S": "./Maildir/.Work/cur/2:2,a",
        "./Maildir/.Work/dovecot-keywords": b"0 work\n",
        "/Maildir/../.Up/cur/3:2,": message(3),
    }
    lay_out(tmp_path, {"backup.tar.xz": tar_of(files, "xz")})
    assert sorted(found(tmp_path / "backup.tar.xz")[0]) == [
        ("INBOX", message(1), {"\\Seen"}, ARRIVED),
        ("Up", message(3), set(), ARRIVED),
        ("Work", message(1), {"work"}, ARRIVED),
    ]
    assert [path.name for path in tmp_path.iterdir()] == ["backup.tar.xz"]


def test_a_large_tgz_is_unpacked_a_few_times_in_all(tmp_path, monkeypatch):
    chance, starts = random.Random(1), []
    messages = [message(n, body=chance.randbytes(40_000).hex("\n", 38) + "\n") for n in range(100)]
    files = {f"cur/{n}:2,": messages[n] for n in chance.sample(range(50), 50)}
    lay_out(tmp_path, {"a.tgz": tar_of(files | {"big": mbox_of(*messages[50:])})})
    real = gzip.GzipFile
    monkeypatch.setattr(gzip, "GzipFile", lambda **given: starts.append(1) or real(**given))
    assert sorted(data for _, data in places(tmp_path / "a.tgz")) == sorted(messages)
    assert len(starts) <= 4


def test_a_damaged_archive_is_named_wherever_it_is_cut(tmp_path):
    files = {f"{n}.eml": message(n) for n in range(3)}
    plain, packed = tar_of(files, ""), tar_of(files)
    wrong_sum = packed[:-8] + bytes(4) + packed[-4:]
    bad_header = plain[:1024] + b"?" + plain[1025:]
    for data in (
        plain[:1024],
        plain[:1100],
        plain[:1600],
        bad_header,
        packed[:-20],
        wrong_sum,
        zip_of(files)[:-30],
    ):
        with pytest.raises(Invalid, match="damaged or cut short"):
            Tree(lay_out(tmp_path, {"a": data}) / "a")


def test_members_that_cannot_be_read_are_named(tmp_path):
    data = bytearray(
        zip_of({"1.eml": message(1), "2.eml": message(2), "in.zip": zip_of({"3.eml": message(3)})})
    )
    data[data.index(b"PK\x01\x02") + 8] |= 1  # The first is encrypted.
    mail, failures = found(lay_out(tmp_path, {"a.zip": data}) / "a.zip")
    assert [one[1] for one in mail] == [message(2)]
    assert [one.origin for one in failures] == [f"{tmp_path}/a.zip/{name}" for name in ("1.eml", "in.zip")]


def test_expansion_is_bounded_and_unpacking_is_the_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "ALLOWANCE", 1 << 20)
    large = message(1, body="x" * (3 << 20) + "\n")
    files = {
        "a.mbox.gz": gzip.compress(mbox_of(large)),
        "b.zip": zip_of({"b.mbox": mbox_of(large)}),
        "c.tgz": tar_of({"c.eml": large}),
        "cur/1:2,": zstandard.compress(large),
    }
    mail, failures = found(lay_out(tmp_path / "packed", files))
    assert (mail, ["expands to over 1 MiB" in one.reason for one in failures]) == ([], [True] * 4)
    assert places(lay_out(tmp_path / "plain", {"a.mbox": mbox_of(large)})) == [("a", large)]
