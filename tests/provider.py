"""A mail provider on loopback: mailboxes in a real Dovecot, behind aiosmtpd.

    with Provider(limit=10_000_000) as provider:
        daemon.run("provider", "add", "alice", "alice@one.test", *provider.urls, password=[...])

It has a mailbox for any address, and delivers to them all.
"""

import base64
import imaplib
import itertools
import os
import time
from contextlib import ExitStack, contextmanager

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from tests import programs
from tests.daemon import free_port
from tests.dovecot import Dovecot

# Its index of folders can overlook one that is made behind its back.
_PROMPT = "mailbox_list_index = no\n"
FOLDERS = """
namespace inbox {
  inbox = yes
  mailbox Spam {
    special_use = \\Junk
    auto = create
  }
}
"""


class Provider:
    """`route(address, message)` gives the (folder, message) pairs that are delivered; tests replace it."""

    password = Dovecot.password

    def __init__(self, limit=10_000_000, settings=FOLDERS, smtp_port=None):
        programs.require("dovecot")
        self.dovecot, self.limit = Dovecot(settings=_PROMPT + settings), limit
        self.smtp_port = smtp_port or free_port()
        self.taken, self.greetings, self.replies = [], [], {}
        self.route = lambda address, message: [("INBOX", message)]
        self.refusal = None  # The reply to every AUTH.
        self._numbers, self._stack = itertools.count(), ExitStack()

    def __enter__(self):
        self._stack.enter_context(self.dovecot)
        options = {"authenticator": self._check, "auth_require_tls": False}
        self._controller = Controller(
            self, "127.0.0.1", self.smtp_port, ready_timeout=60, data_size_limit=self.limit, **options
        )
        self._controller.start()
        self._stack.callback(self._controller.stop)
        self.imap_url, self.smtp_url = (
            f"imap://127.0.0.1:{self.dovecot.port}",
            f"smtp://127.0.0.1:{self.smtp_port}",
        )
        self.urls = ["--imap", self.imap_url, "--smtp", self.smtp_url]
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _check(self, server, session, envelope, mechanism, given):
        right = given.password == self.password.encode() and not self.refusal
        return AuthResult(success=right, handled=False, message=self.refusal, auth_data=given.login.decode())

    async def handle_RCPT(self, server, session, envelope, address, options):
        if not session.authenticated:
            return "530 5.7.0 log in first"
        if address in self.replies:
            return self.replies[address]
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        self.greetings.append(session.host_name)
        self.taken.append(
            (session.auth_data, envelope.mail_from, envelope.rcpt_tos, envelope.original_content)
        )
        for address in envelope.rcpt_tos:
            hop = f"Received: by provider.test id {next(self._numbers)}"
            trace = f"Return-Path: <{envelope.mail_from}>\r\n{hop}\r\n"
            for folder, message in self.route(address, trace.encode() + envelope.original_content):
                self.deliver(address, message, folder)
        return "250 OK"

    def maildir(self, address, folder="INBOX"):
        return self.dovecot.home / "mail" / address / "Maildir" / ("" if folder == "INBOX" else f".{folder}")

    def deliver(self, address, message, folder="INBOX", when=None):
        """As a delivery agent does."""
        maildir, owner = self.maildir(address, folder), (self.dovecot.home / "mail").stat()
        for path in (maildir / name for name in ("tmp", "new", "cur")):
            for missing in reversed([one for one in (path, *path.parents) if not one.exists()]):
                missing.mkdir(exist_ok=True)
                os.chown(missing, owner.st_uid, owner.st_gid)
        draft = maildir / "tmp" / f"{int(time.time())}.M{next(self._numbers):06}.test"
        draft.write_bytes(message)
        os.chown(draft, owner.st_uid, owner.st_gid)
        if when:
            os.utime(draft, (when, when))
        draft.rename(maildir / "new" / draft.name)

    def count(self, address, folder="INBOX"):
        return sum(1 for name in ("new", "cur") for _ in (self.maildir(address, folder) / name).glob("*"))

    @contextmanager
    def imap(self, address):
        with imaplib.IMAP4("127.0.0.1", self.dovecot.port, timeout=60) as client:
            client.login(address, self.password)
            yield client

    def renumber(self, address):
        """As after a migration: another UIDVALIDITY, other UIDs, and a field more in each message."""
        with self.imap(address) as client:
            client.select()
            before = int(client.response("UIDVALIDITY")[1][0])
        maildir = self.maildir(address)
        for path in [*maildir.glob("cur/*"), *maildir.glob("new/*")]:
            self.deliver(address, b"X-Migrated: yes\r\n" + path.read_bytes(), when=path.stat().st_mtime)
            path.unlink()
        for path in maildir.glob("dovecot.index*"):
            path.unlink()
        (maildir / "dovecot-uidlist").write_text(f"3 V{before + 1000} N1\n")


def mail(number, to="alice@one.test", body="Hello.", extra=""):
    """An ordinary message, as it lies in a mailbox."""
    return (
        f"Received: by provider.test id m{number}\r\nFrom: Zoe <zoe@far.test>\r\nTo: {to}\r\n"
        f"Subject: Number {number}\r\nMessage-ID: <{number}@far.test>\r\n{extra}\r\n{body}\r\n"
    ).encode()


def attachment(size):
    """The body of a message with that many random bytes, in base64."""
    return base64.encodebytes(os.urandom(size)).replace(b"\n", b"\r\n")
