"""Shortcuts that make the suite cheap. The product knows of none of them.

`fork`: a command or server is forked from a process that has imported the program already (`forking.py`).
`argon2`: Argon2 does a fraction of its work, in the tests and every Python they start (`site/`).
`tmpfs`: temporary files are kept in memory, where fsync is free. No test cuts the power.

`HASHPOST_SHORTCUTS` lists those that are taken. pytest takes all unless it is set; other programs take none.
"""

import os
import runpy
import tempfile
from pathlib import Path

VARIABLE = "HASHPOST_SHORTCUTS"
SITE = Path(__file__).with_name("site")
_MEMORY, _ROOM = "/dev/shm", 2 << 30


def install():
    """For this process and those that it starts. Call it before anything imports Argon2."""
    os.environ.setdefault(VARIABLE, "argon2 fork tmpfs")
    if taken("tmpfs") and _has_room_in_memory():
        os.environ.setdefault("TMPDIR", _MEMORY)
        tempfile.tempdir = None
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(SITE), os.environ.get("PYTHONPATH")]))
    runpy.run_path(str(SITE / "sitecustomize.py"))


def _has_room_in_memory():
    if not os.access(_MEMORY, os.W_OK):
        return False
    facts = os.statvfs(_MEMORY)
    return facts.f_bavail * facts.f_frsize >= _ROOM and not facts.f_flag & os.ST_NOEXEC


def taken(name, env=os.environ):
    return name in env.get(VARIABLE, "").split()


def python_path(program):
    return os.pathsep.join(map(str, [program, *([SITE] if taken("argon2") else [])]))
