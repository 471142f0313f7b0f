"""Fuzz the SMTP and LMTP parser: `python -m tests.fuzz.smtp -max_total_time=600`."""

import atheris

from tests.fuzz.run import fuzz

with atheris.instrument_imports(include=["smtpsubmit", "delivery", "storage.mime"]):
    from tests.smtpsubmit import properties

if __name__ == "__main__":
    fuzz(properties)
