"""Run Dovecot's ImapTest against a real daemon: its scripts, then its stress mode.

HASHPOST_IMAPTEST is the path of the program. Its scripts are looked for in `tests` beside it, where a build
in its source tree has them.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.daemon import Daemon
from tests.dovecot import Dovecot

DOVECOT_COMMANDS = 787  # What the scripts run against Dovecot 2.3.19.
PASSWORD = "imaptest-password"
CLIENTS = 10
CHECKPOINT = 5  # Seconds.

# The commands that the stress mode leaves out unless asked, with how often to send each, in percent.
MORE_COMMANDS = ["uidfetch=30", "search=30", "sort=20", "thread=20", "noop=20", "check=10"]
MIXES = {
    "default": [],
    "owned": ["own_msgs", "own_flags", "logout=2", *MORE_COMMANDS],
    "searching": ["logout=10", *MORE_COMMANDS],
}


@contextmanager
def server(folder, dovecot):
    """Yields ImapTest's arguments for reaching a new, empty account."""
    if dovecot:
        with Dovecot() as reference:
            yield [f"port={reference.port}", f"user={reference.user}", f"pass={reference.password}"]
        return
    with Daemon(folder, log_level="info") as daemon:
        daemon.create("alice", PASSWORD)
        yield [f"port={daemon.imap_port}", "user=alice", f"pass={PASSWORD}"]
        if " ERROR " in daemon.log.read_text():
            raise SystemExit("the daemon logged an error")


def write_mbox(path):
    """Messages of several sizes and shapes, which reply to each other."""
    with path.open("w", newline="\r\n") as mbox:
        for n in range(100):
            text = "".join(
                f"Line {line} of letter {n} is about topic{line * n % 17}.\n" for line in range(n + 1)
            )
            kind = "text/plain; charset=us-ascii"
            if n % 3 == 0:
                kind = 'multipart/alternative; boundary="b"'
                text = f"--b\n\n{text}--b\nContent-Type: text/html\n\n<p>{text}</p>\n--b--\n"
            mbox.write(
                f"From writer{n % 7}@example.org  Mon Mar  3 10:{n % 60:02}:00 2025\n"
                f"From: Writer {n % 7} <writer{n % 7}@example.org>\nTo: reader{n % 5}@example.org\n"
                f"Date: Mon, 3 Mar 2025 {n % 24:02}:00:00 +0000\nMessage-ID: <{n}@example.org>\n"
                f"In-Reply-To: <{n // 2}.{n % 2 or ''}@example.org>\nReferences: <{n // 3}@example.org>\n"
                f"Subject: {'Re: ' * (n % 2)}Topic {n % 11}\nMIME-Version: 1.0\n"
                f"Content-Type: {kind}\n\n{text}\n"
            )


def run(program, folder, arguments, seconds):
    command = [program, "host=127.0.0.1", f"mbox={folder / 'mail.mbox'}", *arguments]
    return subprocess.run(
        command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=seconds + 300
    )


def scripts(program, folder, login, directory):
    result = run(program, folder, [*login, f"test={directory}"], 0)
    output = result.stdout.decode(errors="replace")
    print(output.strip())
    counts = re.findall(r"(\d+)/(\d+) individual commands failed", output)
    failed, total = (sum(int(count[at]) for count in counts) for at in (0, 1))
    print(f"scripts: {total - failed} of {total} commands passed; Dovecot runs {DOVECOT_COMMANDS}")
    return result.returncode == 0 and not failed and total >= DOVECOT_COMMANDS


def stress(program, folder, login, seconds, mix):
    # ImapTest fails an assertion of its own if its time runs out during a checkpoint, so end between two.
    seconds += (3 - seconds) % CHECKPOINT
    arguments = [*login, f"clients={CLIENTS}", f"secs={seconds}", f"checkpoint={CHECKPOINT}", *MIXES[mix]]
    result = run(program, folder, arguments, seconds)
    output = result.stdout.decode(errors="replace")
    errors = re.findall(r"^.*\b(?:Error|Fatal|Panic|Warning):.*$", output, re.MULTILINE)
    totals = output.partition("Totals:")[2].strip()
    commands = sum(map(int, totals.splitlines()[-1].split())) if totals else 0
    print("\n".join([*(error[:300] for error in errors[:20]), totals]))
    print(
        f"stress ({mix}): {commands} commands in {seconds} s, {commands // seconds}/s, {len(errors)} errors"
    )
    return result.returncode == 0 and commands > 0 and not errors


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.imaptest", description=__doc__)
    parser.add_argument("--only", choices=["scripts", "stress"])
    parser.add_argument("--seconds", type=int, default=300, help="how long the stress mode runs")
    parser.add_argument(
        "--mix", choices=MIXES, default="default", help="which commands the stress mode sends"
    )
    parser.add_argument("--scripts", type=Path, help="the folder of scripts, if it is not beside the program")
    parser.add_argument("--dovecot", action="store_true", help="test Dovecot instead, for comparison")
    options = parser.parse_args()
    program = Path(os.environ.get("HASHPOST_IMAPTEST", "")).absolute()
    if not program.is_file():
        parser.error("set HASHPOST_IMAPTEST to the path of the imaptest program")
    directory = (options.scripts or program.parent / "tests").absolute()
    if options.only != "stress" and not directory.is_dir():
        parser.error(f"ImapTest's scripts are not in {directory}; name their folder with --scripts")
    passed = True
    with tempfile.TemporaryDirectory(prefix="imaptest-") as name:
        folder = Path(name)
        write_mbox(folder / "mail.mbox")
        if options.only != "stress":
            with server(folder / "scripts", options.dovecot) as login:
                passed &= scripts(program, folder, login, directory)
        if options.only != "scripts":
            with server(folder / "stress", options.dovecot) as login:
                passed &= stress(program, folder, login, options.seconds, options.mix)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
