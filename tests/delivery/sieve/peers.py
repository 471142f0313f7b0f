"""One script and one message, through our interpreter or through Dovecot's `sieve-test`.

An outcome is a set of (folder, flag), with the flag "" for the copy itself.
"""

import os
import pwd
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from delivery.sieve.checking import checked
from delivery.sieve.interpreter import run
from delivery.sieve.message import Message
from storage.mime.summary import summarise
from tests import programs

SCRIPT = Path(__file__).with_name("everything.sieve").read_text(encoding="utf-8")
USES = {"INBOX": "", "Junk": "\\Junk", "Archive": "\\Archive"}
RECIPIENT = "alice+lists@example.org"

_SETTINGS = """
ssl = no
log_path = /dev/stderr
mail_location = maildir:{home}/Maildir:LAYOUT=fs
mail_uid = {user.pw_uid}
mail_gid = {user.pw_gid}
first_valid_uid = 1
postmaster_address = postmaster@example.org
namespace inbox {{
  inbox = yes
  mailbox Junk {{
    auto = create
    special_use = \\Junk
  }}
  mailbox Archive {{
    auto = create
    special_use = \\Archive
  }}
}}
plugin {{
  sieve_extensions = +special-use
}}
"""
_checked = cache(checked)


def _sender(data):
    found = re.search(
        rb"(?im)^return-path: *<?([\w+=-]+(?:\.[\w+=-]+)*@[\w-]+(?:\.[\w-]+)*)>?\r?$", data[:2000]
    )
    return found[1] if found else b"nobody@example.org"  # sieve-test cannot be given the null path.


def message(data):
    return Message(summarise(data), lambda start, end: data[start:end], _sender(data), RECIPIENT.encode())


def outcome(script, data):
    copies = {copy.folder or "INBOX": copy.flags for copy in run(_checked(script), message(data), USES)}
    return {(folder, flag.lower()) for folder, flags in copies.items() for flag in ("", *flags)}


class SieveTest:
    def __enter__(self):
        self._program, self._script = programs.require("sieve-test"), None
        self._home = Path(tempfile.mkdtemp(prefix="sieve-"))
        user = pwd.getpwuid(os.getuid()) if os.getuid() else pwd.getpwnam("nobody")  # It refuses root.
        for folder in ("", "Junk", "Archive"):
            for part in ("cur", "new", "tmp"):
                (self._home / "Maildir" / folder / part).mkdir(parents=True)
        for path in (self._home, *self._home.rglob("*")):
            os.chown(path, user.pw_uid, user.pw_gid)
        self._write("dovecot.conf", _SETTINGS.format(home=self._home, user=user).encode())
        return self

    def __exit__(self, *exception):
        shutil.rmtree(self._home)

    def _write(self, name, data):
        (self._home / name).write_bytes(data)
        (self._home / name).chmod(0o644)

    def outcome(self, script, data):
        """None if the script is refused."""
        if script != self._script:
            self._script = script
            (self._home / "script.svbin").unlink(missing_ok=True)
            self._write("script.sieve", script.encode())
        self._write("message", data)
        envelope = ["-f", _sender(data), "-a", RECIPIENT, "-r", RECIPIENT]
        result = subprocess.run(
            [self._program, "-c", "dovecot.conf", *envelope, "script.sieve", "message"],
            cwd=self._home,
            env={"HOME": str(self._home), "USER": "alice"},
            capture_output=True,
            encoding="utf-8",
            errors="replace",
        )
        if "failed to compile" in result.stderr:
            return None
        assert result.returncode == 0, result.stdout + result.stderr
        found = set()
        for folder, rest in re.findall(r"\* store message in folder: (.*)((?:\n +\+ .*)*)", result.stdout):
            flags = " ".join(re.findall(r"add IMAP flags:(.*)", rest)).lower().split()
            found |= {(folder, flag) for flag in ("", *flags)}
        return found
