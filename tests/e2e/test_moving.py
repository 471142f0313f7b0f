"""`hashpost import` and `hashpost export`, as a user runs them."""

import json
import os
import shutil
from pathlib import Path

import pytest

from tests import stores
from tests.daemon import PASSWORD, Daemon, free_port
from tests.hashpost.transfer.habits import Provider
from tests.hashpost.transfer.samples import PATCH, counted, found, lay_out, mbox_of, message, zip_of
from tests.proxy import ProxiedStore
from tests.released import program


def test_files_in_and_out_without_the_daemon(tmp_path):
    daemon = Daemon(tmp_path)
    daemon.create("alice")
    lay_out(
        tmp_path / "old",
        {"Café.mbox": mbox_of(message(1, "Status: RO")), "bad.eml": b"", "ok.eml": message(2)},
    )

    result = daemon.run("import", "alice", "old", "--json", password=PASSWORD, check=False)
    assert json.loads(result.stdout)["folders"] == {"Café": 1, "INBOX": 1}
    assert result.returncode == 1
    assert "bad.eml: it is empty" in result.stderr
    assert "does not exist" in daemon.refused("import", "alice", "typo", password=PASSWORD)

    assert "Exported 2 messages" in daemon.run("export", "alice", "out", password=PASSWORD).stdout
    assert sorted(found(tmp_path / "out")[0]) == sorted(found(tmp_path / "old")[0])
    assert "not an empty directory" in daemon.refused("export", "alice", "out", password=PASSWORD)


def test_a_dry_run_prints_folders_and_counts_and_changes_nothing(tmp_path):
    labelled = mbox_of(message(1, "X-Gmail-Labels: Kikasha"), message(2, "X-Gmail-Labels: Kikasha"))
    lay_out(tmp_path, {"takeout.zip": zip_of({"Takeout/Mail/a.mbox": labelled, "Takeout/b.pst": b"!BDN"})})
    with Daemon(tmp_path) as daemon:
        daemon.create("alice")
        result = daemon.run("import", "alice", "takeout.zip", "--dry-run", password=PASSWORD, check=False)
        assert (result.returncode, result.stdout) == (1, "Would import 2 messages.\n        2  Kikasha\n")
        assert "readpst" in result.stderr and "no language that Hashpost knows" in result.stderr
        with daemon.imap("alice") as imap:
            assert imap.select("Kikasha")[0] == "NO"


def test_an_import_that_the_first_release_made_doubles_nothing(tmp_path):
    files = {
        "cur/1:2,": message(1),
        "cur/2:2,": message(1),
        "..Bills/cur/3:2,": message(3),
        ".v1_2E0/cur/4:2,": message(4),
        ".%2e%2e/cur/5:2,": message(5),
        "subfolders/A/cur/6:2,": message("6a"),
        "more/quoted.mbox": mbox_of(counted(message(6, body=">From me\n"))),
        "more/takeout.mbox": mbox_of(
            message(7, "X-Gmail-Labels: Posteingang,Ungelesen,Wichtig"),
            message(8, "X-Gmail-Labels: Archiviert,Geöffnet"),
            message(9, "X-Gmail-Labels: Trash,Opened,Work"),
        ),
    }
    lay_out(tmp_path / "old", files)
    lay_out(tmp_path, {"Work.mbox/mbox": mbox_of(message(10))})
    sent, archived = (message(n, f"Message-ID: <{n}@x>").replace(b"\n", b"\r\n") for n in (11, 12))
    daemon = Daemon(tmp_path, program=program.released())

    def run_all():
        sources = ["old", "Work.mbox", f"imap://me@127.0.0.1:{gmail.port}"]
        return [daemon.json("import", "alice", one, password=[PASSWORD, "x"])["imported"] for one in sources]

    with Provider(
        {("\\Sent", "[Gmail]/Sent Mail"): [sent], ("\\All", "[Gmail]/All Mail"): [sent, archived]}
    ) as gmail:
        with daemon:
            daemon.create("alice")
            assert run_all() == [14, 1, 3]
        daemon.use(None)
        with daemon:
            assert run_all() == [0, 0, 0]
            assert daemon.messages("alice")[0] == message(1)  # What is stored keeps its bytes.
            new = lay_out(tmp_path / "new", {"New": mbox_of(counted(message(13, body=PATCH)))})
            daemon.run("import", "alice", new, password=PASSWORD)
    shutil.rmtree(daemon.data_dir / "accounts")
    daemon.use(program.released())
    with daemon:
        assert daemon.messages("alice", "New") == [counted(message(13, body=PATCH)).replace(b"\n", b"\r\n")]


def test_from_another_account_over_tls(tmp_path):
    with Daemon(tmp_path / "old", imap={"listen_tls": f"127.0.0.1:{(port := free_port())}"}) as old:
        old.create("bob", "bøb's password")
        with old.imap("bob", "bøb's password") as imap:
            imap.append("Sent", "(\\Seen)", '"01-Feb-2020 10:00:00 +0530"', message(1))
        new = Daemon(tmp_path / "new")
        new.create("alice")
        command, secrets = ("import", "alice", f"imaps://bob@localhost:{port}"), [PASSWORD, "bøb's password"]
        assert "--ca-file" in new.refused(*command, password=secrets)
        (certificate,) = old.data_dir.rglob("cert*.pem")
        assert new.json(*command, "--ca-file", certificate, password=secrets)["folders"] == {"Sent": 1}
    with new, new.imap("alice") as imap:
        imap.select("Sent")
        assert b'"01-Feb-2020 10:00:00 +0530"' in imap.fetch("1", "INTERNALDATE")[1][0]


def test_the_corpus_goes_up_in_few_requests_and_comes_out_unchanged(tmp_path):
    if "HASHPOST_CORPUS" not in os.environ:
        pytest.skip("HASHPOST_CORPUS does not name the SpamAssassin corpus's data folder")
    corpus, setting = Path(os.environ["HASHPOST_CORPUS"]).resolve(), stores.seaweedfs()
    with ProxiedStore(setting) as network, Daemon(tmp_path / "laptop", store=network.setting) as laptop:
        laptop.create("alice")
        result = laptop.json("import", "alice", corpus, password=PASSWORD)
        assert (result["imported"], result["uploaded"]) == (6046, True)
        assert len(network.requests) < 600
        assert laptop.json("import", "alice", corpus, password=PASSWORD)["imported"] == 0

    desktop = Daemon(tmp_path / "desktop", store=setting)
    assert desktop.json("export", "alice", tmp_path / "out", password=PASSWORD)["exported"] == 6046
    exported = [(path.parent.parent.name[1:], path.read_bytes()) for path in tmp_path.glob("out/.*/cur/*")]
    assert sorted(exported) == sorted(
        (path.parent.name, path.read_bytes()) for path in corpus.glob("*/*.txt")
    )
