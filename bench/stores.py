"""Measure what each store costs, with real daemons at their default settings behind a counting proxy.

    python -m bench.stores [--delay SECONDS] [--idle SECONDS] [seaweedfs] [garage] [hosted]

HASHPOST_CORPUS adds the upload of the SpamAssassin corpus. Garage needs HASHPOST_GARAGE.
"""

import argparse
import os
import random
import statistics
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from tests.daemon import PASSWORD, Daemon
from tests.e2e.devices import message, new_name, session, settings_for
from tests.proxy import ProxiedStore, Proxy

WAKES = 20
SETTLE_SECONDS = 70  # An account checks the store once, a minute after it opens.


@contextmanager
def proxied(settings, delay):
    if "peers" in settings:
        with Proxy(settings["peers"]["example.org"], delay) as proxy:
            yield proxy, settings | {"peers": {"example.org": proxy.url}}
    else:
        with ProxiedStore(settings["store"], delay) as proxy:
            yield proxy, {"store": proxy.setting}


def wake_times(writer, reader):
    """From the start of APPEND on one device to EXISTS on the other."""
    reader.idle()
    for number in range(1, WAKES + 1):
        time.sleep(random.uniform(0.5, 3.5))
        began = time.monotonic()
        writer.append("INBOX", message(number, 4000))
        while (number, b"EXISTS") not in reader.idle_check(60):
            pass
        yield time.monotonic() - began
    reader.idle_done()


def measure(kind, folder, delay, idle):
    name, settings = new_name(), settings_for(kind)
    with (
        proxied(settings, delay) as (counted, first),
        proxied(settings, delay) as (_, second),
        Daemon(folder / "laptop", **first) as laptop,
    ):
        laptop.create(name)
        opened = time.monotonic()
        with session(laptop, name) as writer:
            with Daemon(folder / "desktop", **second) as desktop, session(desktop, name) as reader:
                times = list(wake_times(writer, reader))
            print(f"{kind}: IDLE wakes in {statistics.median(times):.2f} s, at most {max(times):.2f} s")

            time.sleep(max(5, opened + SETTLE_SECONDS - time.monotonic()))
            before = len(counted.requests)
            time.sleep(idle)
            count = len(counted.requests) - before
            print(f"{kind}: {count} requests in {idle:.0f} idle seconds, {count * 86400 / idle:,.0f} a day")

        if corpus := os.environ.get("HASHPOST_CORPUS"):
            before, began = len(counted.requests), time.monotonic()
            result = laptop.json("import", name, Path(corpus).resolve(), password=PASSWORD)
            count, seconds = len(counted.requests) - before, time.monotonic() - began
            print(f"{kind}: {result['imported']} messages imported in {count} requests and {seconds:.1f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=["seaweedfs", "garage", "hosted"])
    parser.add_argument("--delay", type=float, default=0.025, help="added to each request")
    parser.add_argument("--idle", type=float, default=300, help="how long to count idle requests")
    options = parser.parse_args()
    for kind in options.kinds:
        with tempfile.TemporaryDirectory() as folder:
            measure(kind, Path(folder), options.delay, options.idle)


if __name__ == "__main__":
    main()
