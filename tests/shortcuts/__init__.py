"""Two shortcuts that make the suite's thousands of commands cheap. The product knows of neither.

`fork`: a command or server is forked from a process that has imported the program already (`forking.py`).
`argon2`: Argon2 does a fraction of its work, in the tests and every Python they start (`site/`).

`HASHPOST_SHORTCUTS` lists those that are taken. pytest takes both unless it is set; other programs take none.
"""

import os
import runpy
from pathlib import Path

VARIABLE = "HASHPOST_SHORTCUTS"
SITE = Path(__file__).with_name("site")


def install():
    """For this process and those that it starts. Call it before anything imports Argon2."""
    os.environ.setdefault(VARIABLE, "argon2 fork")
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(SITE), os.environ.get("PYTHONPATH")]))
    runpy.run_path(str(SITE / "sitecustomize.py"))


def taken(name, env=os.environ):
    return name in env.get(VARIABLE, "").split()


def python_path(program):
    return os.pathsep.join(map(str, [program, *([SITE] if taken("argon2") else [])]))
