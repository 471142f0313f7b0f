"""The package, the Makefile and the README name the same Pythons."""

import re
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

from tests.daemon import ROOT
from tests.programs import require

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
MINORS = [minor for minor in range(30) if f"3.{minor}.5" in SpecifierSet(PROJECT["requires-python"])]
RANGE = f"Python 3.{MINORS[0]} to 3.{MINORS[-1]}"


def test_the_readme():
    assert RANGE in (ROOT / "README.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("minor", [MINORS[0] - 1, MINORS[0], MINORS[-1], MINORS[-1] + 1])
def test_make_refuses_other_pythons_before_it_installs(tmp_path, minor):
    python = tmp_path / "python"
    python.write_text(
        f"#!{sys.executable}\nimport sys\nsys.version_info = (3, {minor}, 5)\n"
        "exec(sys.argv[2]) if sys.argv[1] == '-c' else sys.exit('would install')\n"
    )
    python.chmod(0o755)
    command = [require("make"), "run", f"PYTHON={python}", f"VENV={tmp_path / 'venv'}"]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stderr
    assert (RANGE in said, "would install" in said) == (minor not in MINORS, minor in MINORS)


def test_the_tested_versions_are_within_the_bounds():
    pins = dict(re.findall(r"^(\S+)==(\S+)", (ROOT / "constraints.txt").read_text(), re.MULTILINE))
    for needed in map(Requirement, PROJECT["dependencies"]):
        assert pins[canonicalize_name(needed.name)] in needed.specifier, needed
