"""`hashpost filter`, on real daemons."""

import smtplib
from contextlib import ExitStack

from tests.daemon import PASSWORD, Daemon, append, free_port, wait_until
from tests.e2e.devices import held, session
from tests.offices import PostOffice
from tests.released import program

SCRIPT = """require ["fileinto", "mailbox", "imap4flags", "copy", "body"];
if header :contains "subject" "Grüße" { fileinto :create :flags "\\\\Flagged" "Grüße/Neu"; }
elsif body :contains "lottery" { discard; }
elsif header :contains "subject" "bill" { fileinto :copy "Bills"; addflag "$Verified paid"; }
"""


def mail(subject, body="Hello", sender="ann@example.org"):
    return f"From: {sender}\r\nSubject: {subject}\r\n\r\n{body}\r\n".encode()


def flags(daemon, folder):
    with session(daemon, "alice", folder) as client:
        return [flags for _, flags in held(client)]


def deliver(port, message, to="alice"):
    with smtplib.LMTP("127.0.0.1", port, "localhost") as lmtp:
        lmtp.sendmail("ann@example.org", [to], message)


def test_a_script_is_checked_kept_tried_and_run(tmp_path):
    port, file = free_port(), tmp_path / "rules.sieve"
    with Daemon(tmp_path, lmtp={"listen": port}) as daemon:
        daemon.create("alice")

        def filter_(*arguments):
            return daemon.json("filter", arguments[0], "alice", *arguments[1:], password=PASSWORD)

        with daemon.imap("alice") as imap:
            for message in (mail("Grüße"), mail("Prize", "A lottery"), mail("A bill"), mail("Other")):
                append(imap, "INBOX", message, "(\\Seen)")
        assert "hashpost filter set alice FILE" in daemon.refused("filter", "run", "alice", password=PASSWORD)
        file.write_text('keep;\n  redirect "ann@example.org";')
        assert "rules.sieve, line 2, column 3: redirect sends mail" in daemon.refused(
            "filter", "set", "alice", file
        )

        file.write_text(SCRIPT.replace("\n", "\r\n"), encoding="utf-16")
        tried = filter_("test", "--script", file)
        assert [one["copies"] for one in tried["messages"][:2]] == [
            [{"folder": "Grüße/Neu", "flags": ["\\Flagged"]}],
            [{"folder": "Trash", "flags": []}],
        ]
        assert tried["examined"] == len(flags(daemon, "INBOX")) == 4 and filter_("show")["script"] is None
        missing, reserved = filter_("set", file)["warnings"]
        assert "no folder 'Bills'" in missing and "only Hashpost sets or clears $Verified" in reserved
        assert daemon.run("filter", "show", "alice", password=PASSWORD).stdout == SCRIPT

        with daemon.imap("alice") as imap:
            deliver(port, mail("Another bill"))
            [problem] = wait_until(lambda: daemon.json("status")["accounts"][0]["problems"], "the failure")
            assert "line 4, column 43: there is no folder 'Bills'" in problem["text"]
            imap.create("Bills")
        filter_("set", file)  # The remedy.
        for _ in range(2):
            filter_("run")
            assert flags(daemon, "INBOX") == [[b"\\Seen", b"paid"], [b"\\Seen"], [b"paid"]]
            assert flags(daemon, "Bills") == [[b"\\Seen"], []]
        assert flags(daemon, "Grüße/Neu") == [[b"\\Flagged", b"\\Seen"]]
        assert flags(daemon, "Trash") == [[b"\\Seen"]] and daemon.json("status")["ok"]

        (tmp_path / "one.eml").write_bytes(mail("Win", "lottery"))
        assert filter_("test", "--message", "one.eml")["messages"][0]["copies"][0]["folder"] == "Trash"
        file.write_text(
            'require ["envelope", "subaddress", "fileinto"];'
            'if allof (envelope :detail "to" "old", envelope :user "from" "ann") { fileinto "Archive"; }'
        )
        filter_("set", file)
        deliver(port, mail("Tagged"), "alice+old@example.org")
        wait_until(lambda: flags(daemon, "Archive"), "mail to a subaddress")
        filter_("remove")
        deliver(port, mail("Tagged"), "alice+old@example.org")
        wait_until(lambda: len(flags(daemon, "INBOX")) == 4, "unfiltered mail")
    assert not any(b"lottery" in path.read_bytes() for path in daemon.data_dir.rglob("*") if path.is_file())


def counts(daemon):
    with daemon.imap("alice") as imap:
        found = {name: int(imap.select(name, readonly=True)[1][0]) for name in ("INBOX", "Junk", "Trash")}
    return {name: count for name, count in found.items() if count}


def test_a_released_device_that_collects_too_makes_no_second_copy(tmp_path):
    """While the store is down, each device files every envelope, and neither deletes one."""
    port, file = free_port(), tmp_path / "rules.sieve"
    host = PostOffice(tmp_path / "host", "host.test")
    home = PostOffice(tmp_path / "home", "home.test", lmtp=f"127.0.0.1:{port}", name_difficulty=1)
    common = {"home": "home.test", "peers": {"host.test": host.url, "home.test": home.url}, "poll": 0.2}
    store = {"kind": "hosted", "domain": "host.test"}
    old = Daemon(tmp_path / "old", program=program.released(), store=store, **common)
    new, bobs = Daemon(tmp_path / "new", store=store, **common), Daemon(tmp_path / "bob", **common)
    with ExitStack() as stack:
        for process in (host, home, old, new, bobs):
            stack.enter_context(process)
        alice, bob = old.create("alice")["address"], bobs.create("bob")["address"]
        bobs.json("name", "register", "bob", "bob", password=PASSWORD)
        file.write_text(SCRIPT)
        assert "too old" in new.json("filter", "set", "alice", file, password=PASSWORD)["warnings"][-1]
        for device in (new, old, new):
            device.json("sync", "alice", password=PASSWORD)
        host.stop()
        with bobs.smtp("bob") as smtp:
            for sender in (bob, "bob@hashpost.alt"):
                for body in ("A lottery", "Hello"):
                    smtp.sendmail(sender, [alice], mail("Sealed", body, sender))
        deliver(port, mail("Forged", sender=bob), alice)
        sorted_out = {"INBOX": 2, "Junk": 1, "Trash": 2}
        wait_until(lambda: counts(old) == {"INBOX": 5} and counts(new) == sorted_out, "both to collect")
        host.start()
        for device in (old, new, old):
            device.json("sync", "alice", password=PASSWORD)
        assert counts(old) == counts(new) == sorted_out
