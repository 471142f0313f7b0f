"""Fuzzing a module of properties, which has `SEEDS` and `check`."""

import sys
import tempfile
from pathlib import Path

import atheris


def fuzz(properties):
    with tempfile.TemporaryDirectory() as seeds:
        for number, seed in enumerate(properties.SEEDS):
            Path(seeds, str(number)).write_bytes(seed)
        atheris.Setup([sys.argv[0], "-timeout=30", "-max_len=2048", *sys.argv[1:], seeds], properties.check)
        atheris.Fuzz()
