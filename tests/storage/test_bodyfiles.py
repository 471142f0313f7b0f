"""Large bodies in sealed files, on real replicas that are driven by hand."""

import base64
import random
import shutil
from unittest import mock

import pytest

from storage.errors import DiskFull, ReplicaDamaged
from storage.replica import attachments, bodies, messages, places
from storage.sync import problems
from tests.storage.test_collect import collect
from tests.storage.test_hostile_store import flip, verify
from tests.storage.test_repair import TABLES, harm


def encoded(data, width=76, end=b"\r\n"):
    text = base64.b64encode(data)
    return b"".join(text[at : at + width] + end for at in range(0, len(text), width))


def large(label, size=300_000):
    head = f"Subject: {label}\r\nContent-Type: image/png\r\nContent-Transfer-Encoding: base64\r\n\r\n"
    return head.encode() + encoded(random.Random(label).randbytes(size))


def file(device, name, label):
    return device.do("append", [name], messages.prepare(large(label), device.replica.bodies))


def paths(device):
    return sorted(device.replica.bodies.path.glob("*"))


def shown(device):
    """As a client would see it: work that meets damage is done again."""
    return {
        name: sorted(body for body, _ in entries.values())
        for name, entries in device.replica.mending(device.view).items()
        if entries
    }


@pytest.mark.parametrize("seed", range(4))
def test_any_mixture_of_base64_and_text_comes_back_as_it_was(seed):
    chance, packed = random.Random(seed), 0
    for _ in range(250):
        data = bytearray()
        for _ in range(chance.randrange(1, 5)):
            data += chance.choice([b"", b"\n", b"--part\r\n\r\n", chance.randbytes(50)])
            width, end = chance.choice([40, 64, 72, 75, 76, 76, 255, 256]), chance.choice([b"\n", b"\r\n"])
            size = chance.choice(
                [chance.randrange(9000), width * 3 * chance.randrange(30) - chance.randrange(3)]
            )
            data += encoded(chance.randbytes(max(size, 0)), width, end)
        for _ in range(chance.choice([0, 0, 1, 3]) if data else 0):
            data[chance.randrange(len(data))] = chance.choice(b"=\r\n -_\0\xff")
        piece = bytes(data[chance.randrange(80) :])
        if (found := attachments.pack(piece)) is not None:
            packed += 1
            assert attachments.unpack(found) == piece
    assert packed > 100


@pytest.mark.parametrize(
    ("content", "most"),
    [(random.Random(0).randbytes(600_000), 0.76), (b"word " * 120_000, 0.01)],
    ids=["random", "text"],
)
def test_an_attachment_takes_no_more_room_than_zstd_would(world, content, most):
    laptop, data = world.device("laptop"), b"Subject: secret\r\n\r\n" + encoded(content)
    laptop.do("append", ["INBOX"], messages.prepare(data))
    (path,) = paths(laptop)
    assert path.stat().st_size < most * len(data)
    assert path.stat().st_mode & 0o077 == 0
    assert not [
        plain for plain in (b"secret", content[999:1020], data[999:1020]) if plain in path.read_bytes()
    ]
    laptop.sync()
    assert shown(laptop) == shown(world.device("desktop")) == {"INBOX": [data]}


HARM = {
    "flipped": lambda path, other: path.write_bytes(flip(path.read_bytes(), 250_000)),
    "cut at a chunk": lambda path, other: path.write_bytes(
        (data := path.read_bytes())[: 4 + int.from_bytes(data[:4])]
    ),
    "deleted": lambda path, other: path.unlink(),
    "swapped": lambda path, other: shutil.copy(other, path),
}


@pytest.mark.parametrize("how", HARM)
def test_a_harmed_file_is_fetched_again_and_uids_stay(world, how):
    laptop = world.device("laptop")
    file(laptop, "INBOX", "one"), file(laptop, "INBOX", "two")
    laptop.sync()
    numbered = laptop.mailboxes()
    HARM[how](*paths(laptop))
    with pytest.raises(ReplicaDamaged):
        laptop.replica.check()
    laptop.engine.mend()
    assert shown(laptop) == {"INBOX": [large("one"), large("two")]}
    assert (laptop.mailboxes(), laptop.engine.problems.standing) == (numbered, [problems.REPLICA])
    laptop.engine.cache.trim()
    assert len(paths(laptop)) == 2
    assert verify(laptop).ok


def test_a_harmed_file_of_unsent_mail_is_kept_and_holds_nothing_up(world):
    laptop = world.device("laptop")
    file(laptop, "INBOX", "one")
    (path,) = paths(laptop)
    file(laptop, "Sent", "two")
    HARM["flipped"](path, None)
    laptop.replica.mending(laptop.sync)
    laptop.engine.fill_cache()
    assert path.with_suffix(".damaged-1") in paths(laptop)
    assert len(laptop.replica.query(places.lost)) == 1
    assert shown(world.device("desktop")) == {"Sent": [large("two")]}


@pytest.mark.parametrize("table", ["the schema", *TABLES, "bodyfile", "bodyfile_by_name", "summary"])
def test_large_unsent_mail_survives_a_bad_page_in_any_table(world, table):
    laptop = world.device("laptop")
    file(laptop, "INBOX", "sent")
    laptop.sync()
    file(laptop, "Drafts", "unsent")
    harm(laptop, table)
    laptop.start()
    laptop.replica.mending(laptop.replica.check)
    laptop.sync()
    laptop.engine.fill_cache()
    laptop.sync()
    assert (
        shown(laptop) == shown(world.device("new")) == {"INBOX": [large("sent")], "Drafts": [large("unsent")]}
    )
    assert len(paths(laptop)) == 2


@pytest.mark.parametrize("restored", [False, True])
def test_files_outlive_their_database(world, restored):
    laptop = world.device("laptop")
    file(laptop, "INBOX", "sent")
    laptop.sync()
    laptop.replica.close()
    database = laptop.directory / "replica.db"
    earlier = database.read_bytes()
    laptop.start()
    before = paths(laptop)
    file(laptop, "Drafts", "unsent")
    laptop.replica.close()
    database.write_bytes(earlier) if restored else database.unlink()
    laptop.start()
    laptop.engine.cache.trim()
    laptop.sync()
    laptop.engine.fill_cache()
    assert shown(laptop) == {"INBOX": [large("sent")], "Recovered": [large("unsent")]}
    assert len(paths(laptop)) == 2 and before[0] in paths(laptop)


def test_a_file_goes_when_nothing_names_it_and_no_sooner(world):
    laptop = world.device("laptop")
    draft = messages.prepare(large("shared"), laptop.replica.bodies)
    laptop.engine.cache.trim()
    laptop.do("append", ["INBOX"], draft), laptop.do("append", ["Sent"], draft, token=b"t")
    del draft
    messages.prepare(large("never filed"), laptop.replica.bodies)
    laptop.kill()
    laptop.start()
    laptop.sync()
    laptop.do("expunge", ["INBOX"], [1])
    collect(world, laptop)
    laptop.engine.cache.trim()
    assert (shown(laptop), len(paths(laptop))) == ({"Sent": [large("shared")]}, 1)
    with laptop.replica.reading() as reader:
        (num,) = places.cached(reader.db)
        with laptop.replica.writing() as tx:
            bodies.drop(tx.db, [num])
        laptop.replica.upkeep.tidy()
        assert reader.content(num) == large("shared")
    laptop.replica.upkeep.tidy()
    assert paths(laptop) == []


def settled(device):
    device.sync()
    device.engine.fill_cache()
    device.sync()
    return shown(device)


@pytest.mark.parametrize("accident", ["the database is deleted", "the directory is restored"])
def test_expunged_mail_does_not_come_back_from_its_file(world, tmp_path, accident):
    laptop = world.device("laptop")
    for label in ("kept", "gone"):
        file(laptop, "INBOX", label)
        laptop.sync()
    shutil.copytree(laptop.directory, tmp_path / "backup")
    laptop.do("expunge", ["INBOX"], [2])
    laptop.sync()
    if "restored" in accident:
        collect(world, laptop)
        laptop.replica.close()
        shutil.rmtree(laptop.directory)
        shutil.copytree(tmp_path / "backup", laptop.directory)
    else:
        laptop.replica.close()
        (laptop.directory / "replica.db").unlink()
    laptop.start()
    assert settled(laptop) == {"INBOX": [large("kept")]}


def test_unsent_mail_with_the_bytes_of_expunged_mail_is_recovered(world):
    laptop, database = world.device("laptop"), world.directory / "laptop" / "replica.db"
    file(laptop, "INBOX", "twice")
    laptop.sync()
    laptop.do("expunge", ["INBOX"], [1])
    laptop.replica.close()
    earlier = database.read_bytes()
    laptop.start()
    file(laptop, "Drafts", "twice")
    laptop.replica.close()
    database.write_bytes(earlier)
    laptop.start()
    assert settled(laptop) == {"Recovered": [large("twice")]}


def test_a_file_of_unsent_mail_that_comes_back_is_taken_again(world, tmp_path):
    laptop = world.device("laptop")
    file(laptop, "INBOX", "unsent")
    laptop.replica.bodies.path.rename(tmp_path / "away")
    laptop.replica.mending(laptop.sync)
    laptop.engine.fill_cache()
    laptop.replica.close()
    (tmp_path / "away").rename(laptop.replica.bodies.path)
    laptop.start()
    laptop.engine.cache.trim()
    assert settled(laptop) == shown(world.device("desktop")) == {"INBOX": [large("unsent")]}


def test_a_full_disk_gets_back_the_room_of_a_refused_message(world, monkeypatch):
    laptop = world.device("laptop")
    messages.prepare(large("refused"), laptop.replica.bodies)
    monkeypatch.setattr(laptop.replica.upkeep, "_writing", mock.Mock(side_effect=DiskFull("full")))
    laptop.replica.upkeep.tidy()
    assert paths(laptop) == []


def test_messages_of_nearly_one_size_have_files_of_one_size(world):
    laptop = world.device("laptop")
    for size in range(2_020_000, 2_036_000, 5000):
        laptop.do("append", ["INBOX"], messages.prepare(large("sized", size), laptop.replica.bodies))
    assert len({path.stat().st_size for path in paths(laptop)}) == 1
