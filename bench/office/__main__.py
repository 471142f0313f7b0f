import argparse
import os
import resource
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

from bench.office.report import TITLES, tables
from bench.office.trial import FEW, Trial
from delivery.wire.records import KeyRecord
from storage.keys import Keys


def new_user():
    keys = Keys.generate()
    record = KeyRecord.of(keys)
    return SimpleNamespace(key=keys.identity, box=record.box, record=record.signed)


def main():
    parser = argparse.ArgumentParser("python -m bench.office", description="Measure a post office.")
    parser.add_argument("--stores", nargs="+", choices=TITLES, default=list(TITLES))
    parser.add_argument("--boxes", type=int, default=10_000)
    parser.add_argument("--waiting", type=int, default=2000, help="clients that wait for mail")
    parser.add_argument("--full", type=int, default=20_000, help="envelopes in the full box")
    parser.add_argument("--seconds", type=float, default=4, help="for which each rate is measured")
    parser.add_argument("--limit", type=float, default=600, help="seconds after which a store is given up")
    options, began = parser.parse_args(), time.monotonic()
    if not (FEW < options.waiting <= options.boxes - 300 and 0.5 <= options.seconds <= 25):
        parser.error(f"over {FEW} must wait, 300 more must have boxes, and --seconds is from 0.5 to 25")
    if "garage" in options.stores and not os.environ.get("HASHPOST_GARAGE"):
        parser.error("HASHPOST_GARAGE must name a garage program with K2V; or give --stores local seaweedfs")
    if "local" in options.stores and not Path("/usr/lib/dovecot/lmtp").exists():
        parser.error("the local store is compared with Dovecot; install dovecot-lmtpd")
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 2 * options.waiting + 1024), most))
    users, results = [new_user() for _ in range(options.boxes)], {}
    for kind in options.stores:

        def say(text, kind=kind):
            print(f"{time.monotonic() - began:4.0f} s  {kind}: {text}", file=sys.stderr, flush=True)

        with tempfile.TemporaryDirectory() as folder:
            try:
                results[kind] = Trial(kind, Path(folder), users, options, say).run()
                say("done")
            except TimeoutError:
                say("given up; see --limit")
    print("\n\n".join(tables(results, options)))
    return len(results) < len(options.stores)


if __name__ == "__main__":
    sys.exit(main())
