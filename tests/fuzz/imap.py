"""Fuzz the IMAP command parser: `python -m tests.fuzz.imap -max_total_time=600`."""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["imapproxy"]):
    from tests.imapproxy import properties


def main():
    with tempfile.TemporaryDirectory() as seeds:
        for number, seed in enumerate(properties.SEEDS):
            Path(seeds, str(number)).write_bytes(seed)
        atheris.Setup([sys.argv[0], "-timeout=30", "-max_len=2048", *sys.argv[1:], seeds], properties.check)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
