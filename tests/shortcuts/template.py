"""The process that commands are forked from. It runs as a script, so that PYTHONPATH chooses the release.

Each request is one byte on the socket whose descriptor is the argument. It carries a socket of its own and
the three standard streams. On that socket, the child reads its arguments, environment and folder, and this
process writes the child's id and later its exit status.
"""

import atexit
import gc
import importlib
import json
import os
import pkgutil
import runpy
import select
import signal
import socket
import struct
import sys
from contextlib import suppress

PACKAGES = ["hashpost", "imapproxy", "smtpsubmit", "postoffice", "delivery", "storage"]
LIBRARIES = ["twisted.internet.default", "twisted.internet.posixbase", "idna", "rich.progress"]
REACTOR = "twisted.internet.reactor"

statuses = []  # What the program gave to `sys.exit`.


def preload():
    sys.modules[REACTOR] = None  # Children cannot share its descriptors, so each imports its own.
    names = list(LIBRARIES)
    for package in map(importlib.import_module, PACKAGES):
        names += [module.name for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")]
    for name in names:
        if not name.endswith("__main__"):
            with suppress(Exception):  # A child that needs the module meets the error itself.
                importlib.import_module(name)
    del sys.modules[REACTOR]
    gc.freeze()  # A collection would make each child copy every page.


def tell(line, number):
    with suppress(BrokenPipeError):
        os.write(line, struct.pack("i", number))


def serve(requests):
    """Returns in each child, with the descriptors of its request."""
    lines = {}
    woken, waker = socket.socketpair()
    waker.setblocking(False)
    signal.set_wakeup_fd(waker.fileno())
    signal.signal(signal.SIGCHLD, lambda number, frame: None)
    while True:
        if woken in select.select([requests, woken], [], [])[0]:
            woken.recv(4096)
            while lines and (ended := os.waitpid(-1, os.WNOHANG))[0]:
                tell(lines[ended[0]], os.waitstatus_to_exitcode(ended[1]))
                os.close(lines.pop(ended[0]))
            continue
        _, descriptors, _, _ = socket.recv_fds(requests, 1, 4)
        if not descriptors:  # The tests have ended.
            for pid in lines:
                os.kill(pid, signal.SIGKILL)
            os._exit(0)
        if not (pid := os.fork()):
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            for descriptor in (requests.detach(), woken.detach(), waker.detach(), *lines.values()):
                os.close(descriptor)
            return descriptors
        lines[pid], *streams = descriptors
        tell(lines[pid], pid)
        for stream in streams:
            os.close(stream)


def become(line, *streams):
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    with open(line, "rb") as request:
        sys.argv[1:], env, folder = json.load(request)
    os.environ.clear()
    os.environ.update(env)
    os.chdir(folder)
    try:
        runpy.run_module("hashpost", run_name="__main__", alter_sys=True)
    except SystemExit as stop:
        statuses.append(stop.code or 0)
        raise


def leave():
    """The last exit handler. Taking every module apart would cost more than most commands do."""
    if statuses and isinstance(statuses[0], int):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(statuses[0])


if __name__ == "__main__":
    atexit.register(leave)
    preload()
    become(*serve(socket.socket(fileno=int(sys.argv[1]))))
