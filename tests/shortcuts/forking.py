"""`subprocess.Popen` and `subprocess.run` for `python -m hashpost`, by a fork of `template.py`."""

import atexit
import functools
import json
import os
import select
import signal
import socket
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from tests import shortcuts

PROGRAM = [sys.executable, "-m", "hashpost"]
_READ_AT_START = ("PYTHON", "LANG", "LC_", "TZ", "LD_", "OPENSSL_", "MALLOC_")


def _start_up(env):
    """The variables that come too late for a Python that is already running."""
    return {k: v for k, v in env.items() if k.startswith(_READ_AT_START) and k != "PYTHONPATH"}


_USUAL = _start_up(os.environ)
_templates = []


def suits(command, env):
    return shortcuts.taken("fork", env) and command[:3] == PROGRAM and _start_up(env) == _USUAL


@atexit.register  # Early, so that it runs after the handlers that stop shared servers.
def _end_templates():
    for process, requests in _templates:
        requests.close()
        process.wait()  # `time` counts only what is waited for.


@functools.cache
def _template(python_path):
    ours, theirs = socket.socketpair()
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("template.py"), str(theirs.fileno())],
            env=_USUAL | {"PYTHONPATH": python_path},
            pass_fds=[theirs.fileno()],
            # Python notes at its start what kind of file each stream is.
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
    _templates.append((process, ours))
    return process, ours


class Popen:
    """The part of `subprocess.Popen` that tests use. The streams are open files."""

    def __init__(self, command, *, stdin, stdout, stderr, env, cwd):
        self.args, self.returncode = command, None
        self._template, requests = _template(env["PYTHONPATH"])
        self._line, theirs = socket.socketpair()
        with theirs, suppress(ConnectionError):
            socket.send_fds(requests, [b"."], [file.fileno() for file in (theirs, stdin, stdout, stderr)])
        self.pid = self._number()
        self._line.sendall(json.dumps([command[len(PROGRAM) :], env, str(cwd)]).encode())
        self._line.shutdown(socket.SHUT_WR)

    def _number(self):
        with suppress(ConnectionError):
            if data := self._line.recv(4, socket.MSG_WAITALL):
                return struct.unpack("i", data)[0]
        raise AssertionError(f"the process to fork from has ended: {self._template.stderr.read()}")

    def wait(self, timeout=None):
        if self.returncode is None:
            ended = select.poll()
            ended.register(self._line, select.POLLIN)
            if not ended.poll(timeout and timeout * 1000):
                raise subprocess.TimeoutExpired(self.args, timeout)
            self.returncode = self._number()
            self._line.close()
        return self.returncode

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def run(command, *, input, env, cwd, timeout):
    """Captures the output, as UTF-8."""
    (stdin, typed), (out, stdout), (err, stderr) = os.pipe(), os.pipe(), os.pipe()
    with open(stdin) as stdin, open(stdout, "w") as stdout, open(stderr, "w") as stderr:
        process = Popen(command, stdin=stdin, stdout=stdout, stderr=stderr, env=env, cwd=cwd)
    with ThreadPoolExecutor(3) as pool:
        try:
            pool.submit(_write, typed, input.encode())
            output = [pool.submit(_read, pipe) for pipe in (out, err)]
            status = process.wait(timeout)
        finally:
            process.kill()
    return subprocess.CompletedProcess(command, status, *(text.result() for text in output))


def _write(pipe, data):
    with suppress(BrokenPipeError), open(pipe, "wb") as file:
        file.write(data)


def _read(pipe):
    with open(pipe, encoding="utf-8") as file:
        return file.read()
