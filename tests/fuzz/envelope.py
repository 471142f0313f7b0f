"""Fuzz envelopes and the headers inside them: `python -m tests.fuzz.envelope -max_total_time=600`."""

import atheris

from tests.fuzz.run import fuzz

with atheris.instrument_imports(include=["smtpsubmit", "delivery", "storage.mime"]):
    from tests.delivery import properties

if __name__ == "__main__":
    fuzz(properties)
