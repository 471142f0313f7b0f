import imaplib
import re
import signal
import smtplib
import socket
import ssl
import stat
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from hashpost.daemon import certificate
from hashpost.settings import Imap, Settings
from hashpost.settings.listen import Listen
from tests.daemon import DEADLINE, PASSWORD, Daemon, append, free_port, wait_until
from tests.namespace import run_isolated

MESSAGE = b"Subject: kept\r\n\r\nBody\r\n"


def test_without_a_terminal_it_serves_and_says_how_to_begin(tmp_path):
    with Daemon(tmp_path) as daemon:
        wait_until(lambda: "account create NAME" in daemon.log.read_text(), "the hint")
        assert "already running on" in daemon.refused("serve")
        assert daemon.json("status")["daemon"] is True


def test_a_taken_port_or_a_bad_setting_is_one_line(tmp_path):
    daemon = Daemon(tmp_path)
    with socket.create_server(("127.0.0.1", daemon.smtp_port)):
        assert daemon.refused("serve") == (
            f"hashpost: cannot listen on 127.0.0.1:{daemon.smtp_port}: the port is already in use; "
            "change smtp.listen in the settings"
        )
    daemon.configure(tls={"certificate": "config.yaml"})
    assert daemon.refused("serve").endswith("config.yaml holds no PEM certificate")
    daemon.configure(data_dir=str(daemon.config))
    assert daemon.refused("serve").endswith("as data_dir: it is not a directory")
    daemon.configure(lock_aftr="1m")
    assert daemon.refused("serve").endswith("lock_aftr is not a setting; did you mean lock_after?")


def test_sigterm_says_goodbye_and_flushes(tmp_path):
    daemon = Daemon(tmp_path)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager, pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        manager.bind("notify")
        manager.settimeout(DEADLINE)
        daemon.env["NOTIFY_SOCKET"] = "../notify"  # From the data directory; the whole path may be too long.
        with daemon:
            assert manager.recv(100) == b"READY=1"
            daemon.create("alice")
            imap, smtp = daemon.imap("alice"), daemon.smtp("alice")
            append(imap, "INBOX", MESSAGE)
            assert daemon.stop(signal.SIGTERM) == 0
        assert manager.recv(100) == b"STOPPING=1"
    assert imap.readline().startswith(b"* BYE")
    assert smtp.getreply()[0] == 421
    assert "run: stopped\n" in daemon.log.read_text()
    with Daemon(
        tmp_path / "other", store={"kind": "local", "path": str(daemon.data_dir / "store.sqlite")}
    ) as other:
        assert other.messages("alice") == [MESSAGE]


def test_an_account_locks_and_mail_still_arrives_by_lmtp(tmp_path):
    port = free_port()
    with Daemon(tmp_path, lock_after="200ms", lmtp={"listen": port}) as daemon:
        address = daemon.create("alice")["address"]
        wait_until(lambda: not daemon.json("account", "show", "alice")["open"], "the account to lock")
        with smtplib.LMTP("127.0.0.1", port, "localhost") as lmtp:
            lmtp.sendmail("someone@example.org", [address], MESSAGE)
        with daemon.imap("alice"):
            [message] = wait_until(lambda: daemon.messages("alice"), "the message")
        assert message.endswith(MESSAGE)


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    tls = {key: {"listen_tls": free_port()} for key in ("imap", "smtp")}
    with Daemon(tmp_path_factory.mktemp("tls"), **tls) as daemon:
        daemon.create("alice")
        yield daemon


def test_starttls_and_implicit_tls_verify_against_the_generated_certificate(secured):
    profile = secured.json("client-config", "thunderbird", "alice", "--tls")
    trust = ssl.create_default_context(cafile=profile["certificate"])
    trust.set_alpn_protocols(["imap", "smtp"])
    with imaplib.IMAP4("127.0.0.1", secured.imap_port) as imap:
        imap.starttls(trust)
        assert imap.login("alice", PASSWORD)[0] == "OK"
    with imaplib.IMAP4_SSL(profile["imap"]["host"], profile["imap"]["port"], ssl_context=trust) as imap:
        assert "STARTTLS" not in imap.capabilities
        assert imap.login("alice", PASSWORD)[0] == "OK"
    with smtplib.SMTP("127.0.0.1", secured.smtp_port, "localhost") as smtp:
        smtp.starttls(context=trust)
        assert smtp.login("alice", PASSWORD)[0] == 235
    with smtplib.SMTP_SSL(
        profile["smtp"]["host"], profile["smtp"]["port"], "localhost", context=trust
    ) as smtp:
        assert smtp.login("alice", PASSWORD)[0] == 235
        assert not smtp.has_extn("starttls")


def test_files_are_owner_only(secured):
    paths = [secured.data_dir, *secured.data_dir.rglob("*")]
    assert secured.data_dir / "control.sock" in paths
    assert [path for path in paths if stat.S_IMODE(path.stat().st_mode) & 0o077] == []


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_core_dumps_are_off(secured):
    assert re.search(r"Max core file size +0 +0 ", Path(f"/proc/{secured.process.pid}/limits").read_text())


def test_the_users_own_certificate_is_served(tmp_path):
    mine, key = certificate.files(Settings(data_dir=tmp_path / "mine"))
    _, wrong_key = certificate.files(Settings(data_dir=tmp_path / "another"))
    daemon = Daemon(tmp_path, tls={"certificate": str(mine), "key": str(wrong_key)})
    assert "is not the key of" in daemon.refused("serve")
    daemon.configure(tls={"certificate": str(mine), "key": str(key)})
    with daemon, imaplib.IMAP4("127.0.0.1", daemon.imap_port) as imap:
        imap.starttls(ssl.create_default_context(cafile=mine))
        assert imap.sock.getpeercert(True) == ssl.PEM_cert_to_DER_cert(mine.read_text())


def test_a_generated_certificate_is_kept_until_it_no_longer_suits(tmp_path):
    def current(**settings):
        return certificate.fingerprint(certificate.files(Settings(data_dir=tmp_path, **settings))[0])

    first = current()
    assert current() == first
    (tmp_path / "tls/key.pem").write_bytes(b"")
    second = current()
    assert len({first, second, current(imap=Imap(Listen("127.0.0.2:1143")))}) == 3


def on_all_addresses(folder):
    daemon = Daemon(folder)
    daemon.configure(
        imap={"listen": f"0.0.0.0:{daemon.imap_port}"}, smtp={"listen": f"0.0.0.0:{daemon.smtp_port}"}
    )
    with daemon:
        daemon.create("alice")
        profile = daemon.json("client-config", "thunderbird", "alice")
        assert profile["imap"]["security"] == profile["smtp"]["security"] == "starttls"
        trust = ssl.create_default_context(cafile=profile["certificate"])
        with imaplib.IMAP4("127.0.0.1", daemon.imap_port) as imap:
            assert "LOGINDISABLED" in imap.capabilities
            with pytest.raises(imaplib.IMAP4.error, match="PRIVACYREQUIRED"):
                imap.login("alice", PASSWORD)
            imap.starttls(trust)
            assert imap.login("alice", PASSWORD)[0] == "OK"
        with smtplib.SMTP("127.0.0.1", daemon.smtp_port, "localhost") as smtp:
            smtp.ehlo()
            assert not smtp.has_extn("auth")
            assert smtp.docmd("AUTH", "LOGIN")[0] in (530, 538)
            smtp.starttls(context=trust)
            assert smtp.login("alice", PASSWORD)[0] == 235


def test_any_other_address_needs_tls_before_a_password(tmp_path):
    run_isolated(on_all_addresses, tmp_path)


def test_sigterm_does_not_wait_for_a_store_that_hangs(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.settimeout(DEADLINE)
        store = {
            "kind": "s3",
            "bucket": "mail",
            "access_key_id": "a",
            "secret_access_key": {"env": "S3_SECRET"},
        }
        daemon = Daemon(tmp_path, store=store | {"endpoint": f"http://127.0.0.1:{silent.getsockname()[1]}"})
        daemon.env["S3_SECRET"] = "known to the daemon alone"
        with daemon, ThreadPoolExecutor() as pool:
            del daemon.env["S3_SECRET"]
            command = pool.submit(daemon.refused, "sync", "alice", password=PASSWORD)
            with silent.accept()[0]:
                assert daemon.stop() == 0
            assert "stopped before" in command.result()
    assert "leaving background work unfinished" in daemon.log.read_text()
