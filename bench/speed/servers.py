"""Starting the two servers, and waiting until the machine is quiet."""

import os
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from bench.speed.client import Client
from tests.daemon import PASSWORD, Daemon
from tests.dovecot import Dovecot


class Hashpost(Daemon):
    def connect(self, user="alice"):
        return Client(self.imap_port, user, PASSWORD)

    def megabytes(self, figure="VmRSS"):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split(f"{figure}:")[1].split()[0]) / 1024

    def peak(self):
        """The most that has been resident since the process began."""
        return self.megabytes("VmHWM")


class Rival(Dovecot):
    def connect(self):
        return Client(self.port, self.user, self.password)


@contextmanager
def hashpost(user="alice", create=True, **settings):
    with tempfile.TemporaryDirectory() as folder:
        daemon = Hashpost(folder, log_level="info", **settings)
        if create:
            daemon.create(user)
        with daemon:
            yield daemon


def _busy_seconds():
    total = 0
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if "weed" not in child.name():  # It is never quite idle.
                total += sum(child.cpu_times()[:2])
    return total


def settle():
    """Let background work end, so that neither server pays for the other's. Returns how long it took."""
    began = quiet_since = time.monotonic()
    while time.monotonic() - quiet_since < 0.6:
        before = _busy_seconds()
        time.sleep(0.2)
        if _busy_seconds() - before > 0.015:
            quiet_since = time.monotonic()
    os.sync()
    return quiet_since - began
