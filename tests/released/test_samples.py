"""What each released version stored must open, whole. `make.py` says what a sample holds."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import msgspec
import pytest

from tests.daemon import PASSWORD, Daemon, wait_until
from tests.e2e.devices import session
from tests.offices import PostOffice
from tests.released import make

pytestmark = pytest.mark.usefixtures("real_argon2")

SAMPLES = [Path(__file__).with_name(name) for name in ("format-1", "format-2", "format-3")]


class Sample:
    def __init__(self, source, folder):
        self.facts = json.loads((source / "facts.json").read_text(encoding="utf-8"))
        self.office = PostOffice(folder / "office", make.DOMAIN, name_difficulty=8)
        self.alice, self.bob = make.daemons(folder, self.office)
        shutil.copytree(source / "alice", self.alice.data_dir)
        shutil.copytree(source / "office", self.office.data_dir)


@pytest.fixture(params=SAMPLES, ids=lambda path: path.name)
def sample(request, tmp_path):
    return Sample(request.param, tmp_path)


def holds_its_mail(daemon, name):
    assert daemon.messages(name, "Kept") == [make.PLAIN, make.CHUNKED]
    assert daemon.messages(name, "Archive") == [make.PLAIN]
    with session(daemon, name, "Entwürfe/2026") as client:
        uid = min(client.search())  # The copy of a replica numbers its mail anew.
        assert client.search(["BODY", "marmalade", "FROM", "zoë"], "UTF-8") == [uid]
        assert client.fetch([uid], ["BODY.PEEK[2]"])[uid][b"BODY[2]"] == b"AAEC"
    assert daemon.json("verify", name, password=PASSWORD)["damaged"] == []


def test_the_replica_opens_with_what_it_had_not_uploaded(sample):
    with sample.alice as alice:
        found, expected = make.snapshot(alice, "alice"), sample.facts["alice"]["mail"]
        assert alice.messages("alice", "Drafts") == [make.UNSENT]
        assert {**found, "Drafts": None} == {**expected, "Drafts": None}
        holds_its_mail(alice, "alice")


def test_the_store_rebuilds_the_account_and_the_recovery_code_opens_it(sample):
    shutil.rmtree(sample.alice.data_dir / "accounts")
    with sample.alice as alice:
        alice.json("account", "recover", "alice", password=[sample.facts["alice"]["recovery_code"], PASSWORD])
        assert alice.json("account", "show", "alice")["address"] == sample.facts["alice"]["address"]
        assert make.snapshot(alice, "alice") == sample.facts["alice"]["mail"]
        holds_its_mail(alice, "alice")


def test_the_office_keeps_its_hosted_account_names_and_waiting_mail(sample):
    with sample.office, sample.alice as alice, sample.bob as bob:
        assert make.snapshot(bob, "bob") == sample.facts["bob"]["mail"]
        holds_its_mail(bob, "bob")
        waiting = wait_until(lambda: [one for one in alice.messages("alice") if b"In the drop box" in one])
        verdict = f'Hashpost-Sender: {sample.facts["bob"]["address"]}; from=match; contact="bob"'
        assert waiting[0].startswith(verdict.encode())
        with bob.smtp("bob") as smtp:
            smtp.sendmail("", ["alice@hashpost.alt"], b"Subject: By name\r\n\r\n")
        wait_until(lambda: any(b"By name" in one for one in alice.messages("alice")))


def test_a_backup_restores_and_what_was_expunged_comes_back(tmp_path):
    source = SAMPLES[1]
    sample = Sample(source, tmp_path)
    with Daemon(tmp_path / "empty", peers=sample.alice.settings["peers"]) as empty:
        empty.run("restore", source / "backup", password=PASSWORD)
        assert make.snapshot(empty, "alice") == sample.facts["alice"]["mail"]
    shutil.rmtree(sample.alice.data_dir / "accounts")
    sample.alice.configure(grace="5000 weeks")
    back = sample.alice.json("undelete", "alice", "--folder", "Kept", password=PASSWORD)["messages"]
    assert [one["subject"] for one in back] == ["Expunged"]


@pytest.mark.parametrize("replica", ["kept", "lost"])
def test_a_rekeyed_account_has_the_mail_of_all_its_keys(tmp_path, replica):
    source, carol = SAMPLES[2], Daemon(tmp_path / "carol")
    facts = json.loads((source / "facts.json").read_text(encoding="utf-8"))["carol"]
    shutil.copytree(source / "carol", carol.data_dir)
    if replica == "kept":
        assert carol.json("status")["accounts"][0]["to_reseal"] == 2
        assert list(carol.data_dir.glob("accounts/*/bodies/*"))
    else:
        shutil.rmtree(carol.data_dir / "accounts")
        carol.json("account", "recover", "carol", password=[facts["recovery_code"], PASSWORD])
    with carol:
        assert carol.messages("carol") == [make.PLAIN, make.ATTACHED, make.PARTS]
        assert carol.json("verify", "carol", password=PASSWORD)["damaged"] == []
        assert carol.json("restore", source / "backup-of-carol", password=make.STOLEN[0])["restored"] == 0


def files(folder):
    return {
        path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock"
    }


def test_databases_of_a_newer_format_are_refused_and_left_untouched(sample):
    tries = (sample.alice, ["sync", "alice"], PASSWORD), (sample.office, ["post-office", "serve"], None)
    for process, command, password in tries:
        (path,) = process.data_dir.rglob("*.sqlite")
        with closing(sqlite3.connect(path)) as db:
            db.execute("PRAGMA user_version = 99")
        before = files(process.data_dir)
        assert "format 99, which is newer" in process.refused(*command, password=password)
        assert files(process.data_dir) == before


def test_a_key_box_of_a_newer_format_is_refused_and_left_untouched(sample):
    (path,) = sample.alice.data_dir.glob("accounts/*/keybox")
    path.write_bytes(msgspec.msgpack.encode((99, "anything")))
    before = files(sample.alice.data_dir)
    assert "format 99, which is newer" in sample.alice.refused("sync", "alice", password=PASSWORD)
    assert files(sample.alice.data_dir) == before
