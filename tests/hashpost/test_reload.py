import imaplib
import os
import signal
import socket
import ssl

import pytest

from hashpost.daemon import certificate
from hashpost.settings import Settings
from tests.daemon import DEADLINE, PASSWORD, Daemon, accepts, free_port, wait_until
from tests.offices import PostOffice
from tests.terminal import Terminal


@pytest.fixture
def daemon(tmp_path):
    with Daemon(tmp_path / "daemon") as daemon:
        daemon.address = daemon.create("alice")["address"]
        yield daemon


def problems(daemon):
    return " ".join(f"{one['text']} {one['remedy']}" for one in daemon.json("status")["problems"])


def send_to_self(daemon, address, count):
    with daemon.smtp("alice") as smtp:
        smtp.sendmail(address, [address], f"From: {address}\r\nSubject: {count}\r\n\r\nHello\r\n")
    wait_until(lambda: len(daemon.messages("alice")) == count, "the message")


def test_a_new_home_takes_effect_while_a_client_stays(daemon, tmp_path):
    with PostOffice(tmp_path / "office", "example.org") as office, daemon.imap("alice") as imap:
        daemon.configure(home="example.org", peers={"example.org": office.url})
        refusal = daemon.refused("invite", "alice", "bob", password=PASSWORD)
        assert "change to home, peers that is not in force. Run `hashpost reload`" in refusal
        assert "hashpost reload" in problems(daemon)
        assert daemon.json("reload")["applied"] == ["home", "peers"]
        assert daemon.json("invite", "alice", "bob", password=PASSWORD)["server"] == "example.org"
        send_to_self(daemon, daemon.json("account", "show", "alice")["address"], 1)
        assert imap.select()[1] == [b"1"] and daemon.json("status")["ok"]
    assert "ERROR" not in daemon.log.read_text()


def test_a_message_that_is_on_its_way_in_is_finished_first(daemon):
    with daemon.smtp("alice") as smtp:
        smtp.mail(daemon.address)
        smtp.rcpt(daemon.address)
        assert smtp.docmd("DATA")[0] == 354
        daemon.configure(confirm_clear="always", carddav={"listen": (port := free_port())})
        daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: accepts(port), "the reload to begin")
        smtp.send(b"Subject: once\r\n\r\nHello\r\n.\r\n")
        assert [smtp.getreply()[0] for _ in range(2)] == [250, 421]
    assert len(wait_until(lambda: daemon.messages("alice"), "the message")) == 1


def test_sighup_moves_ports_and_takes_a_renewed_certificate(daemon, tmp_path):
    mine, key = certificate.files(Settings(data_dir=tmp_path / "mine"))
    with daemon.imap("alice") as before:
        # IMAP takes the port that SMTP leaves.
        left, daemon.imap_port, daemon.smtp_port = daemon.imap_port, daemon.smtp_port, free_port()
        daemon.configure(
            imap={"listen": daemon.imap_port},
            smtp={"listen": daemon.smtp_port},
            tls={"certificate": str(mine), "key": str(key)},
            log_level="error",
        )
        daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: accepts(daemon.smtp_port), "the new port")
        send_to_self(daemon, daemon.address, 1)
        assert before.select()[1] == [b"1"] and not accepts(left)
    with imaplib.IMAP4("127.0.0.1", daemon.imap_port, DEADLINE) as imap:
        imap.starttls(ssl.create_default_context(cafile=mine))
    assert "accepted a message" not in daemon.log.read_text()


def test_a_change_that_fails_leaves_everything_as_it_was(daemon):
    before = dict(daemon.settings)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for change, cause in [
            ({"home": "example.org", "imap": {"listen": taken.getsockname()[1]}}, "already in use"),
            ({"smtp": {"listen": free_port()}, "ca_file": "absent.pem"}, "absent.pem"),
            ({"poll": "often"}, "poll must be a duration"),
        ]:
            daemon.settings = before | change
            daemon.configure()
            assert cause in daemon.refused("reload", "--lock")
        daemon.settings = before
        daemon.configure()
        assert daemon.json("reload")["applied"] == [] and daemon.json("status")["home"] is None
        send_to_self(daemon, daemon.address, 1)


def test_what_an_open_account_is_built_on_waits_for_a_restart_or_a_lock(daemon):
    send_to_self(daemon, daemon.address, 1)
    daemon.configure(cache_size="1 MiB", log_level="info")
    reloaded = daemon.json("reload")
    assert (reloaded["applied"], reloaded["needs_restart"]) == (["log_level"], ["cache_size"])
    assert "change to cache_size that is not in force. Restart the daemon" in problems(daemon)
    assert daemon.json("reload", "--lock")["applied"] == ["cache_size"]
    send_to_self(daemon, daemon.address, 2)
    status = daemon.json("status")
    assert status["ok"] and status["accounts"][0]["cache_size"] == 1 << 20
    daemon.stop()
    assert daemon.json("reload")["daemon"] is False


def test_closing_its_terminal_still_stops_the_daemon(tmp_path):
    daemon = Daemon(tmp_path)
    daemon.create("alice")
    with Terminal(daemon.command("serve"), daemon.env) as terminal:
        terminal.expect("SMTP on")
        os.kill(terminal.process.pid, signal.SIGHUP)
        terminal.expect("reloaded the settings")
        terminal.hang_up()
        terminal.process.wait(DEADLINE)
    assert daemon.json("status")["accounts"][0]["problems"] == []
