"""The first release's Python names. Each line of the list is a module, and names that it must still have."""

import importlib
import subprocess
import sys
from pathlib import Path

import pytest

from storage import moved
from tests.daemon import ROOT

LISTED = [line.split() for line in Path(__file__).with_name("modules-1.txt").read_text().splitlines()]


def test_every_module_imports_and_has_its_names():
    for module, *names in LISTED:
        if module != "hashpost.__main__":  # Importing it runs the program.
            loaded = importlib.import_module(module)
            assert [name for name in names if not hasattr(loaded, name)] == [], module


def test_an_old_name_is_the_same_object_as_the_new_one():
    for old, new in moved.MODULES.items():
        assert importlib.import_module(old) is importlib.import_module(new)
        assert sys.modules[old].__spec__.name == new
    for module, names in moved.NAMES.items():
        for old, new in names.items():
            assert getattr(importlib.import_module(module), old).__name__ == new.rpartition(".")[2]
    with pytest.raises(ImportError):
        from delivery.wire.names import Nothing  # noqa: F401


@pytest.mark.parametrize(
    "line",
    [
        "from delivery import entries; entries.Entry",
        "import delivery.wire.client; delivery.wire.client.OfficeClient",
        "from postoffice.hosting.holdings import Holdings",
        "from hashpost.transfer.mbox import Entry",
        "from imapproxy.wire.mailboxes import Status",
    ],
)
def test_an_old_name_can_be_a_programs_first_import(line):
    subprocess.run([sys.executable, "-c", line], cwd=ROOT, check=True)
