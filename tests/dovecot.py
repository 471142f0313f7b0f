"""A private Dovecot on loopback, with its default fsync policy. It needs no root."""

import grp
import os
import pwd
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from tests.daemon import free_port

_SETTINGS = """
base_dir = {home}/run
state_dir = {home}/state
log_path = {home}/log
protocols = imap
listen = 127.0.0.1
ssl = no
disable_plaintext_auth = no
auth_mechanisms = plain
auth_failure_delay = 0
default_internal_user = {owner}
default_internal_group = {group}
default_login_user = {owner}
first_valid_uid = 1
first_valid_gid = 0
mail_location = {location}
mail_max_userip_connections = 1000
default_vsz_limit = 4G
passdb {{
  driver = static
  args = password={password}
}}
userdb {{
  driver = static
  args = uid={uid} gid={gid} home={home}/mail/%u
}}
service anvil {{
  chroot =
  unix_listener anvil-auth-penalty {{
    mode = 0
  }}
}}
service imap-login {{
  chroot =
  inet_listener imap {{
    port = {port}
  }}
  inet_listener imaps {{
    port = 0
  }}
}}
"""

_FULL_TEXT = """
mail_plugins = fts fts_xapian
plugin {
  fts = xapian
  fts_xapian = partial=3 full=20
  fts_enforced = yes
}
"""


def program():
    """Dovecot's path, or None if it is not installed."""
    return shutil.which("dovecot", path=os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin"]))


class Dovecot:
    """Use as a context manager. Any user name logs in with `password`, and has mail of its own.

    `fts` turns on fts-xapian, `mdbox` takes the place of Maildir, and `settings` are added to the
    configuration. Everything is kept in a new folder under `parent`, which must be reachable by `nobody` when
    this runs as root.
    """

    user = "alice"
    password = "dovecot-test-password"

    def __init__(self, fts=False, settings="", parent=None, mdbox=False):
        self._location = "mdbox:~/mdbox" if mdbox else "maildir:~/Maildir"
        self._extra = (_FULL_TEXT if fts else "") + settings
        self._parent = parent
        # Dovecot refuses to handle mail as root.
        self._owner = pwd.getpwnam("nobody") if os.geteuid() == 0 else pwd.getpwuid(os.geteuid())
        self._process = None

    def __enter__(self):
        # Not pytest's folder: its paths are too long for Unix sockets, and closed to other users.
        self.home = Path(tempfile.mkdtemp(prefix="dovecot-", dir=self._parent))
        try:
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        if self._process is not None:
            self._process.terminate()
            self._process.wait()
        shutil.rmtree(self.home, ignore_errors=True)

    def _start(self):
        self.home.chmod(0o755)
        self.maildir = self.home / "mail" / self.user / "Maildir"
        self.maildir.mkdir(parents=True)
        self.adopt()
        self.port = free_port()
        self.config = self.home / "dovecot.conf"
        settings = _SETTINGS.format(
            home=self.home,
            location=self._location,
            owner=self._owner.pw_name,
            group=grp.getgrgid(self._owner.pw_gid).gr_name,
            uid=self._owner.pw_uid,
            gid=self._owner.pw_gid,
            password=self.password,
            port=self.port,
        )
        self.config.write_text(settings + self._extra)
        with open(self.home / "log", "ab") as log:
            self._process = subprocess.Popen(
                [program() or "dovecot", "-F", "-c", self.config],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={**os.environ, "TZ": "UTC"},
                start_new_session=True,  # It signals its whole process group when it stops.
            )
        deadline = time.monotonic() + 60
        while not self._greets():
            if self._process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"Dovecot did not start:\n{self.log()}")
            time.sleep(0.05)

    def _greets(self):
        try:
            with socket.create_connection(("127.0.0.1", self.port), timeout=10) as connection:
                return connection.recv(4) == b"* OK"
        except OSError:
            return False

    def adopt(self):
        """Hand files that were put under `maildir` to the user that Dovecot runs as."""
        for path in [self.home / "mail", *(self.home / "mail").rglob("*")]:
            os.chown(path, self._owner.pw_uid, self._owner.pw_gid)

    def log(self):
        return (self.home / "log").read_text(errors="replace")
