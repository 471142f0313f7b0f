"""Runs a function in a network namespace that has only loopback.

It is for a program that calls home, and for a listener on all addresses.
"""

import importlib
import json
import subprocess
import sys
from pathlib import Path

from tests import programs
from tests.daemon import DEADLINE, ROOT


def run_isolated(function, folder, all_users=False):
    """Call `function(folder)` in a new process. Everything that it starts ends with it.

    With `all_users`, which needs root, it can become another user.
    """
    isolate = [
        programs.require("unshare"),
        *([] if all_users else ["--map-root-user"]),
        "--net",
        "--pid",
        "--kill-child",
        "--mount-proc",
    ]
    programs.require("ip")
    probe = subprocess.run([*isolate, "true"], capture_output=True, text=True)
    if probe.returncode:
        programs.lacking(f"this system gives no network namespace: {probe.stderr.strip()}")
    command = [*isolate, sys.executable, "-m", __name__, function.__module__, function.__name__, folder]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=8 * DEADLINE)
    assert result.returncode == 0, result.stdout + result.stderr


def assert_isolated():
    links = json.loads(subprocess.check_output([programs.require("ip"), "-json", "link"]))
    assert [link["ifname"] for link in links if "UP" in link["flags"]] == ["lo"], "there is a network"


if __name__ == "__main__":
    subprocess.run([programs.require("ip"), "link", "set", "lo", "up"], check=True)
    assert_isolated()
    getattr(importlib.import_module(sys.argv[1]), sys.argv[2])(Path(sys.argv[3]))
