"""Fuzz the IMAP command parser: `python -m tests.fuzz.imap -max_total_time=600`."""

import atheris

from tests.fuzz.run import fuzz

with atheris.instrument_imports(include=["imapproxy"]):
    from tests.imapproxy import properties

if __name__ == "__main__":
    fuzz(properties)
