"""Real `hashpost` processes, for end-to-end tests.

    with Daemon(tmp_path / "laptop", home="example.org") as daemon:  # Keywords are settings.
        address = daemon.create("alice")["address"]
        daemon.json("sync", "alice", password=PASSWORD)
        with daemon.imap("alice") as imap: ...

Commands work before `start()` too. `Process` is the part that also suits `post-office serve`.
`program=` runs an earlier release in place of the checkout; see tests/released/program.py.
Under pytest, `run()` and `start()` take the shortcuts of tests/shortcuts/.
"""

import functools
import imaplib
import json
import os
import random
import resource
import signal
import smtplib
import socket
import subprocess
import sys
import time
from pathlib import Path

import yaml

from tests import shortcuts
from tests.shortcuts import forking

ROOT = Path(__file__).parent.parent
PASSWORD = "correct horse battery staple"
DEADLINE = 60

_run = functools.partial(subprocess.run, capture_output=True, encoding="utf-8")
_taken = set()
_random = random.SystemRandom()


def free_port():
    """A port that stays free over a restart: no outgoing connection or other worker draws it."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
    while True:
        port = _random.randrange(12000 + worker, 32000, workers)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        if port not in _taken:
            _taken.add(port)
            return port


def wait_until(condition, what="the condition", deadline=DEADLINE):
    """Poll until `condition()` is true, and return its value."""
    end = time.monotonic() + deadline
    while not (value := condition()):
        assert time.monotonic() < end, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Process:
    """A settings file in `folder`, with the server and the commands that use it."""

    def __init__(self, folder, serve, port, program=None, **settings):
        self.folder = Path(folder)
        self.config = self.folder / "config.yaml"
        self.log = self.folder / "serve.log"
        self.process = None
        self.settings = {"data_dir": str(self.folder / "data"), "log_level": "debug"}
        self._serve = serve
        self._port = port
        for name in ("user", "tmp"):
            (self.folder / name).mkdir(parents=True, exist_ok=True)
        inherited = {
            k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "AWS_", "HASHPOST_CONF"))
        }
        self.env = inherited | {
            "HOME": str(self.folder / "user"),
            "TMPDIR": str(self.folder / "tmp"),
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        self.use(program)
        self.configure(**settings)

    def use(self, program):
        """Take commands and the next server from this folder of packages; None is the checkout."""
        self.env["PYTHONPATH"] = shortcuts.python_path(program or ROOT)

    @property
    def data_dir(self):
        return Path(self.settings["data_dir"])

    def configure(self, **settings):
        """Replace top-level settings. A running server sees them after a restart."""
        self.settings |= settings
        self.config.write_text(yaml.safe_dump(self.settings))

    def command(self, *arguments):
        return [sys.executable, "-m", "hashpost", "--config", str(self.config), *map(str, arguments)]

    def run(self, *arguments, password=None, check=True):
        """Run a command. `password` is a secret or a list of them, for `--password-stdin`."""
        secrets = [password] if isinstance(password, str) else password or []
        command = self.command(*arguments, *(["--password-stdin"] if secrets else []))
        run = forking.run if forking.suits(command, self.env) else _run
        typed = "".join(f"{secret}\n" for secret in secrets)
        result = run(command, input=typed, env=self.env, cwd=self.folder, timeout=5 * DEADLINE)
        assert not check or result.returncode == 0, result.stderr
        return result

    def json(self, *arguments, password=None):
        return json.loads(self.run(*arguments, "--json", password=password).stdout)

    def refused(self, *arguments, password=None):
        """Run a command that must fail with one line, and return that line."""
        result = self.run(*arguments, password=password, check=False)
        assert result.returncode != 0, result.stdout
        assert len(result.stderr.splitlines()) == 1, result.stderr
        return result.stderr.strip()

    def start(self):
        command = self.command(*self._serve)
        new = forking.Popen if forking.suits(command, self.env) else subprocess.Popen
        with open(os.devnull) as nothing, self.log.open("ab") as log:
            self.process = new(command, stdin=nothing, stdout=log, stderr=log, env=self.env, cwd=self.folder)
        try:
            wait_until(lambda: self.process.poll() is not None or accepts(self._port), "the server to listen")
            assert self.process.poll() is None, self.log.read_text()
        except BaseException:
            self.kill()
            raise
        return self

    def cap_memory(self, megabytes):
        """From now on the server's heap and thread stacks have this much, so unbounded growth fails."""
        resource.prlimit(self.process.pid, resource.RLIMIT_DATA, (megabytes << 20,) * 2)

    def stop(self, how=signal.SIGTERM):
        """End the server if it runs, and return its exit status."""
        process, self.process = self.process, None
        if process is None:
            return None
        process.send_signal(how)
        try:
            return process.wait(DEADLINE)
        finally:
            process.kill()

    def kill(self):
        self.stop(signal.SIGKILL)

    def __enter__(self):
        return self.start()

    def __exit__(self, kind, error, trace):
        self.stop()
        if error:
            print(f"--- {self.log}\n{self.log.read_text()[-8000:]}")


class Daemon(Process):
    def __init__(self, folder, **settings):
        self.imap_port, self.smtp_port = free_port(), free_port()
        for key, port in (("imap", self.imap_port), ("smtp", self.smtp_port)):
            settings[key] = {"listen": f"127.0.0.1:{port}"} | settings.get(key, {})
        super().__init__(folder, ["serve"], self.smtp_port, **settings)

    def create(self, name, password=PASSWORD):
        return self.json("account", "create", name, password=password)

    def imap(self, name, password=PASSWORD):
        client = imaplib.IMAP4("127.0.0.1", self.imap_port, timeout=DEADLINE)
        # imaplib sends a literal and its line end apart, which Nagle's rule would hold up.
        client.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            client.authenticate("PLAIN", lambda _: f"\0{name}\0{password}".encode())
        except BaseException:
            client.shutdown()
            raise
        return client

    def smtp(self, name, password=PASSWORD):
        client = smtplib.SMTP("127.0.0.1", self.smtp_port, "localhost", timeout=DEADLINE)
        try:
            client.login(name, password)
        except BaseException:
            client.close()
            raise
        return client

    def messages(self, name, mailbox="INBOX", password=PASSWORD):
        """The bytes of each message in a mailbox, in order."""
        with self.imap(name, password) as imap:
            status, detail = imap.select(f'"{mailbox}"', readonly=True)
            assert status == "OK", detail
            status, parts = imap.uid("FETCH", "1:*", "(BODY.PEEK[])")
            assert status == "OK", parts
            return [part[1] for part in parts if isinstance(part, tuple)]


def append(imap, mailbox, message, flags="()"):
    """APPEND exactly these bytes; imaplib's own method would mend their line ends."""
    imap.literal = message
    status, detail = imap.xatom("APPEND", f'"{mailbox}"', flags)
    assert status == "OK", detail
