"""`hashpost import` and `hashpost export`, as a user runs them."""

import json
import os
from pathlib import Path

import pytest

from tests import stores
from tests.daemon import PASSWORD, Daemon, free_port
from tests.hashpost.transfer.samples import found, lay_out, mbox_of, message
from tests.proxy import ProxiedStore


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
