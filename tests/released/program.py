"""An earlier release of Hashpost, installed from this repository's history, to run beside the checkout.

    old = Daemon(tmp_path / "old", program=program.released(), store=store)
    office = PostOffice(tmp_path / "office", "example.org", program=program.released())
    old.use(None)  # An upgrade: commands and the next start run the checkout.

It shares the dependencies of the Python that runs the tests.
"""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.daemon import ROOT
from tests.programs import lacking, require

FIRST = "1e446e28c52932168ff0d8fe7151b1dabc2a372a"


@functools.cache
def released(commit=FIRST):
    """The folder that holds the packages of a release. It is made once, and kept for later runs."""
    git = [require("git"), "-C", ROOT]
    if subprocess.run([*git, "cat-file", "-e", f"{commit}^{{commit}}"], capture_output=True).returncode:
        lacking(f"release {commit[:7]} is not in this repository's history; clone it whole")
    target = _cache() / commit
    if not target.exists():
        with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
            archive, built = Path(scratch, "source.tar"), Path(scratch, "built")
            _run(*git, "archive", "--prefix=source/", "--output", archive, commit)
            offline = ["--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check"]
            _run(sys.executable, "-m", "pip", "install", *offline, "--target", built, archive)
            try:
                built.rename(target)
            except OSError:  # Another worker may have been quicker.
                if not target.exists():
                    raise
    return target


def _cache():
    folder = Path(tempfile.gettempdir(), f"hashpost-releases-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    assert folder.lstat().st_uid == os.getuid(), f"{folder} belongs to someone else, and holds code to run"
    return folder


def _run(*command):
    result = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if result.returncode:
        advice = "cannot install the release; `make .venv/has-test` installs what builds it"
        pytest.fail(f"{advice}\n{result.stdout}{result.stderr}", pytrace=False)
