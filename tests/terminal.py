"""A program on a pseudo-terminal, driven as a person would."""

import os
import re
import select
import subprocess
import sys
import time

from tests.daemon import DEADLINE

_ESCAPES = re.compile(r"\x1b(?:\[[0-9;?]*[A-Za-z]|[()][0-9A-Z]|[=>])|[\r\x0e\x0f]")
# Becomes the terminal's foreground job, as under a shell, and then turns into the program.
# A suite that runs in the background hands down an ignored SIGINT.
_LOGIN = (
    "import os, signal, sys, termios; os.login_tty(os.dup(0)); termios.tcsetwinsize(0, (40, 200));"
    "signal.signal(signal.SIGINT, signal.SIG_DFL); os.execvp(sys.argv[1], sys.argv[1:])"
)


class Terminal:
    def __init__(self, command, env, cwd=None):
        self._master, slave = os.openpty()
        self.process = subprocess.Popen(
            [sys.executable, "-c", _LOGIN, *map(str, command)],
            stdin=slave,
            env=env | {"TERM": "vt100"},
            cwd=cwd,
        )
        self._slave = slave
        self._output = b""
        self._seen = 0

    @property
    def text(self):
        return _ESCAPES.sub("", self._output.decode(errors="replace"))

    def _read(self):
        ready = select.select([self._master], [], [], 0.05)[0]
        if ready:
            self._output += os.read(self._master, 65536)
        return bool(ready)

    def expect(self, pattern):
        """Wait for output that matches, after what was last expected."""
        end = time.monotonic() + DEADLINE
        while not (match := re.compile(pattern).search(self.text, self._seen)):
            ended = self.process.poll() is not None
            assert (self._read() or not ended) and time.monotonic() < end, f"no {pattern!r} in:\n{self.text}"
        self._seen = match.end()
        return match

    def type(self, keys):
        os.write(self._master, keys.encode())

    def answer(self, prompt, line):
        self.expect(prompt)
        self.type(line + "\r")

    def hang_up(self):
        """As when its window is closed."""
        with open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), self._master)

    def wait(self):
        end = time.monotonic() + DEADLINE
        while self._read() or self.process.poll() is None:
            assert time.monotonic() < end, f"still running:\n{self.text}"
        return self.process.returncode

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.wait()
        os.close(self._master)
        os.close(self._slave)
