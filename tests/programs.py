"""System programs that some tests drive."""

import os
import shutil

import pytest


def require(name):
    """The program's path. Without it the test skips, or fails where every program is meant to be there."""
    search = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])
    return shutil.which(name, path=search) or lacking(f"{name} is not installed")


def lacking(reason):
    if os.environ.get("HASHPOST_REQUIRE_PROGRAMS"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)
