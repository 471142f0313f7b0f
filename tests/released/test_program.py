"""A test of mixed versions proves nothing unless the old side really is the old code."""

import re
import subprocess

import pytest

from tests.daemon import ROOT, Daemon, append
from tests.offices import PostOffice
from tests.released import program

PACKAGES = ("hashpost", "imapproxy", "smtpsubmit", "postoffice", "delivery", "storage")
MESSAGE = b"Subject: Before the upgrade\r\n\r\nKept.\r\n"


def origins(trace):
    """The folders that the packages' modules came from, by Python's own verbose account."""
    files = re.findall(r"^# code object from '?([^'\n]+)", trace, re.MULTILINE)
    places = [root / package for root in (ROOT, program.released()) for package in PACKAGES]
    return {place.parent for place in places if any(file.startswith(f"{place}/") for file in files)}


def test_the_installed_files_are_those_of_the_commit():
    def git(*arguments):
        return subprocess.check_output(["git", "-C", ROOT, *arguments], text=True).splitlines()

    folder = program.released()
    listed = [line.split() for line in git("ls-tree", "-r", program.FIRST, *PACKAGES)]
    committed = {path: blob for _, _, blob, path in listed if path.endswith(".py")}
    installed = [str(path.relative_to(folder)) for path in folder.rglob("*.py")]
    blobs = git("hash-object", *(folder / path for path in installed))
    assert dict(zip(installed, blobs, strict=True)) == committed


def test_the_old_code_runs_until_the_upgrade(no_shortcuts, tmp_path):
    old = program.released()
    office = PostOffice(tmp_path / "office", "example.org", program=old)
    daemon = Daemon(tmp_path / "laptop", program=old, home="example.org", peers={"example.org": office.url})
    office.env["PYTHONVERBOSE"] = daemon.env["PYTHONVERBOSE"] = "1"
    with office:
        with daemon:
            daemon.create("alice")
            with daemon.imap("alice") as imap:
                append(imap, "INBOX", MESSAGE)
            assert origins(daemon.run("status").stderr) == {old}
        assert origins(daemon.log.read_text()) == origins(office.log.read_text()) == {old}

        daemon.log.unlink()
        daemon.use(None)
        with daemon:
            assert daemon.messages("alice") == [MESSAGE]
        assert origins(daemon.log.read_text()) == {ROOT}


@pytest.mark.parametrize(("required", "outcome"), [("", pytest.skip), ("1", pytest.fail)])
def test_a_release_that_the_history_lacks(monkeypatch, required, outcome):
    monkeypatch.setenv("HASHPOST_REQUIRE_PROGRAMS", required)
    with pytest.raises(outcome.Exception, match="not in this repository's history"):
        program.released("0" * 40)
