"""QUOTA, against real post offices."""

import os
import re
import signal

from tests.daemon import PASSWORD, Daemon, wait_until
from tests.e2e.devices import message
from tests.imapproxy.client import mail
from tests.offices import PostOffice
from tests.released import program


def hosted(folder, office):
    return Daemon(
        folder, store={"kind": "hosted", "domain": "example.org"}, peers={"example.org": office.url}
    )


def measured(client):
    """The use and the limit. On a busy machine, the first answer may come too late."""
    root, quota = wait_until(lambda: len(found := client.ok("GETQUOTAROOT Nowhere")) == 2 and found)
    assert root == 'QUOTAROOT Nowhere ""'
    return tuple(map(int, re.fullmatch(r'QUOTA "" \(STORAGE (\d+) (\d+)\)', quota).groups()))


def test_a_hosted_account_shows_its_use_and_limit(tmp_path, connect):
    with (
        PostOffice(tmp_path / "office", "example.org", limits={"hosted_size": "50 MiB"}) as office,
        hosted(tmp_path / "device", office) as daemon,
    ):
        daemon.create("alice")
        client = connect(to=daemon)
        before, limit = measured(client)
        assert limit == 50 * 1024
        client.append("INBOX", message("large", 2 << 20))  # Hex digits, which compress to a half.
        daemon.run("sync", "alice", password=PASSWORD)
        wait_until(lambda: 1024 < measured(client)[0] - before < 1536)
        assert client.ok('GETQUOTA ""')[0].endswith(f" {limit})")
        client.no("GETQUOTA other", "NONEXISTENT")
        client.no('SETQUOTA "" (STORAGE 999999)', "NOPERM")

        os.kill(office.process.pid, signal.SIGSTOP)
        try:
            assert measured(client)[0] > 1024  # An office that hangs holds no client up.
        finally:
            os.kill(office.process.pid, signal.SIGCONT)


def test_an_office_of_the_first_release_tells_no_limit(tmp_path, connect):
    with (
        PostOffice(tmp_path / "office", "example.org", program=program.released()) as office,
        hosted(tmp_path / "device", office) as daemon,
    ):
        daemon.create("alice")
        client = connect(to=daemon)
        assert client.ok("GETQUOTAROOT INBOX") == ["QUOTAROOT INBOX"]
        client.append("INBOX", mail("one"))
        daemon.run("sync", "alice", password=PASSWORD)
        assert " ERROR " not in daemon.log.read_text()


def test_other_stores_have_no_root(imap):
    assert imap.ok("GETQUOTAROOT inbox") == ["QUOTAROOT INBOX"]
    imap.no('GETQUOTA ""', "NONEXISTENT")


def test_status_says_what_an_expunge_would_free(three, imap, box):
    assert imap.number(box, "DELETED-STORAGE") == 0
    imap.ok("STORE 2:3 +FLAGS (\\Deleted)")
    assert imap.number(box, "DELETED-STORAGE") == len(mail("two") + mail("three"))
