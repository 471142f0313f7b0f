"""Mail between hosts, with every office and daemon a real process."""

import email
import itertools
import json
import os
import smtplib
import socketserver
import sqlite3
import ssl
import subprocess
import threading
import urllib.request
from contextlib import ExitStack, closing, suppress
from types import SimpleNamespace

import pytest

from delivery.wire import requests
from delivery.wire.addresses import Address
from tests import programs, stores
from tests.daemon import DEADLINE, PASSWORD, Daemon, free_port, wait_until
from tests.delivery.test_relay import SECRET, SENDER, smarthost  # noqa: F401
from tests.delivery.world import letter
from tests.offices import PostOffice
from tests.proxy import Proxy


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """Alice is at a.example; Bob, Carol and Dave share a daemon at b.example. Each office has a proxy."""
    folder, lmtp = tmp_path_factory.mktemp("town"), SimpleNamespace(office=free_port(), daemon=free_port())
    a, b = PostOffice(folder / "a", "a.example"), PostOffice(folder / "b", "b.example", lmtp=str(lmtp.office))
    with ExitStack() as stack:
        to_a, to_b = stack.enter_context(Proxy(a.url)), stack.enter_context(Proxy(b.url))
        a.configure(peers={"b.example": to_b.url})
        here = Daemon(folder / "here", home="a.example", peers={"a.example": to_a.url})
        there = Daemon(
            folder / "there",
            home="b.example",
            peers={"b.example": to_b.url},
            lmtp={"listen": f"127.0.0.1:{lmtp.daemon}"},
        )
        for process in (a, b, here, there):
            stack.enter_context(process)
        users = {name: there.create(name)["address"] for name in ("bob", "carol", "dave")}
        users["alice"] = here.create("alice")["address"]
        yield SimpleNamespace(a=a, b=b, here=here, there=there, to_a=to_a, to_b=to_b, lmtp=lmtp, **users)


def found(daemon, name, text, mailbox="INBOX"):
    with daemon.imap(name) as imap:
        imap.select(mailbox, readonly=True)
        numbers = imap.search(None, "SUBJECT", f'"{text}"')[1][0].split()
        return [imap.fetch(number, "(BODY.PEEK[])")[1][0][1] for number in numbers]


def holds(process, *secrets):
    """The files and logs of a process that have any of these."""
    hits = []
    for path in filter(os.path.isfile, process.folder.rglob("*")):
        with suppress(FileNotFoundError):
            data = path.read_bytes()
            hits += [(path, secret) for secret in secrets if secret in data]
    return hits


def test_mutt_with_a_large_attachment_cc_and_bcc_wakes_idle_elsewhere(town, tmp_path):
    attachment, muttrc = tmp_path / "attachment", tmp_path / "muttrc"
    attachment.write_bytes(os.urandom(25_000_000))
    own = f'set imap_pass="{PASSWORD}" smtp_pass="{PASSWORD}" write_bcc=yes record=""\n'
    muttrc.write_text(town.here.run("client-config", "mutt", "alice").stdout + own)
    command = [
        programs.require("mutt"),
        "-n",
        "-F",
        muttrc,
        "-s",
        "Quince harvest",
        "-c",
        town.carol,
        "-b",
        town.dave,
    ]
    with town.there.imap("bob") as imap:
        imap.select("INBOX")
        imap.send(b"i IDLE\r\n")
        assert imap.readline().startswith(b"+")
        command += ["-a", attachment, "--", town.bob]
        subprocess.run(
            command, input=b"Marmalade follows.\n", env=town.here.env, check=True, timeout=DEADLINE
        )
        assert b"$Verified" in imap.readline() and b"PERMANENTFLAGS" in imap.readline()  # A new keyword.
        assert imap.readline().endswith(b" EXISTS\r\n")
        imap.send(b"DONE\r\n")
        while not imap.readline().startswith(b"i OK"):
            pass
    copies = {
        wait_until(lambda name=name: found(town.there, name, "Quince"))[0]
        for name in ("bob", "carol", "dave")
    }
    (raw,) = copies
    message = email.message_from_bytes(raw)
    assert (
        message["Hashpost-Sender"] == f"{town.alice}; from=match; seal=post-quantum"
        and town.carol in message["Cc"]
    )
    assert message.get_payload(1).get_payload(decode=True) == attachment.read_bytes()
    assert town.dave.encode() not in raw


def test_killing_any_process_at_any_stage_gives_one_copy(town):
    stages = [
        (town.to_a, requests.FORWARD, town.here, town.a),
        (town.to_b, requests.DROP, town.a, town.b),
        (town.to_b, requests.FETCH, town.there, town.b),
        (town.to_b, requests.DELETE, town.there, town.b),
    ]
    cases = [(proxy, path, end) for proxy, path, *ends in stages for end in ends]
    subjects = []
    for (proxy, path, victim), served in itertools.product(cases, (False, True)):
        killed, accepted = threading.Event(), threading.Event()

        def fault(request, forward, stage=(path, victim, served, killed, accepted)):
            path, victim, served, killed, accepted = stage
            if request.target != path or killed.is_set():
                return forward(request)
            accepted.wait(DEADLINE)
            if served:
                forward(request)
            victim.kill()
            killed.set()
            return None

        town.there.imap("bob").logout()
        proxy.fault = fault
        subjects.append(subject := f"Stage {len(subjects):02d}")
        with town.here.smtp("alice") as smtp:
            body = os.urandom(100_000).hex().encode() + b"\r\n"
            smtp.sendmail(town.alice, [town.bob], letter(town.alice, town.bob, subject, body))
        accepted.set()
        assert killed.wait(DEADLINE), (path, served)
        proxy.fault = None
        victim.start()  # Alice does not log in again.
        wait_until(lambda subject=subject: found(town.there, "bob", subject), f"{path}, served={served}")
        settle(town)
    assert [email.message_from_bytes(one)["Subject"] for one in found(town.there, "bob", "Stage")] == subjects


def settle(town):
    """Wait until no repetition is on its way."""

    def waiting(office, space):
        with closing(
            sqlite3.connect(office.data_dir / "postoffice" / "store.sqlite", timeout=DEADLINE)
        ) as db:
            return db.execute("SELECT 1 FROM row WHERE space = ? AND part = 'envelopes'", (space,)).fetchone()

    box = f"box-{Address.parse(town.bob).box}"
    wait_until(
        lambda: (
            not (
                any(town.here.data_dir.glob("outbox/*.sealed"))
                or waiting(town.a, "forwarding")
                or waiting(town.b, box)
            )
        )
    )


def test_status_shows_the_outbox_and_offices_hold_nothing_readable(town):
    def send():
        with town.here.smtp("alice") as smtp:
            smtp.sendmail(
                town.alice, [town.bob], letter(town.alice, town.bob, "Medlar", b"Bletted fruit\r\n")
            )

    def outbox():
        return town.here.json("status")["accounts"][0]["outbox"]

    secrets = [b"Medlar", b"Bletted", b"Quince", b"Marmalade"]
    send()
    wait_until(lambda: found(town.there, "bob", "Medlar"))
    town.there.stop(), town.a.stop(), town.b.stop()
    send()
    assert [one["recipient"] for one in outbox()] == [town.bob]
    town.a.start()
    wait_until(lambda: not outbox())
    assert holds(town.a, *secrets) == []
    town.b.start()
    wait_until(lambda: "was forwarded" in town.a.log.read_text().rpartition("the post office of")[2])
    alice = Address.parse(town.alice)
    assert holds(town.b, *secrets, alice.fingerprint.encode(), alice.box.encode(), b"a.example") == []
    assert holds(town.here, *secrets, Address.parse(town.bob).fingerprint.encode()) == []
    town.there.start()
    wait_until(lambda: len(found(town.there, "bob", "Medlar")) == 2)


class Pop3(socketserver.StreamRequestHandler):
    """Just enough to give fetchmail one message."""

    def handle(self):
        self.wfile.write(b"+OK\r\n")
        for line in self.rfile:
            verb, message = line.split()[0].upper(), self.server.message
            answers = {
                b"STAT": b"+OK 1 %d" % len(message),
                b"LIST": b"+OK 1 %d" % len(message),
                b"CAPA": b"-ERR",
            }
            self.wfile.write(
                answers.get(verb, b"+OK") + b"\r\n" + (message + b".\r\n") * (verb in (b"RETR", b"TOP"))
            )
            self.server.deleted |= verb == b"DELE"
            if verb == b"QUIT":
                return


@pytest.mark.parametrize("door", ["daemon", "office"])
def test_fetchmail_delivers_by_lmtp_while_the_account_is_locked(town, tmp_path, door):
    fetchmail, subject = programs.require("fetchmail"), f"Sloes for the {door}"
    town.there.stop(), town.there.start()
    with socketserver.TCPServer(("127.0.0.1", 0), Pop3) as pop:
        claim = f"Hashpost-Sender: {town.alice}; from=match\r\n"
        pop.message, pop.deleted = letter(town.alice, "carol@isp.example", subject, b"Gin\r\n", claim), False
        threading.Thread(target=pop.handle_request, daemon=True).start()
        recipient = town.carol if door == "office" else "carol@localhost"
        (rc := tmp_path / "fetchmailrc").write_text(
            f"set invisible\npoll 127.0.0.1 service {pop.server_address[1]} protocol pop3\n"
            "  auth password no dns user u password p sslproto '' fetchall\n"
            f"  lmtp smtphost 127.0.0.1/{getattr(town.lmtp, door)} smtpname {recipient}\n"
        )
        rc.chmod(0o600)
        command = [fetchmail, "-v", "-f", rc, "--pidfile", tmp_path / "pid"]
        done = subprocess.run(command, env={"HOME": str(tmp_path)}, capture_output=True, timeout=DEADLINE)
        assert done.returncode == 0 and pop.deleted, done
    assert holds(town.b, b"Sloes") == holds(town.there, b"Sloes") == []
    (raw,) = wait_until(lambda: found(town.there, "carol", subject, "Junk"))
    assert email.message_from_bytes(raw).get_all("Hashpost-Sender") == ["unauthenticated"]
    assert raw.endswith(b"\r\n\r\nGin\r\n")


def test_office_with_tls_and_tokens_and_the_relay_commands(tmp_path, smarthost):  # noqa: F811
    relay, settings = smarthost()
    pem = settings.ca_file
    office = PostOffice(tmp_path / "office", "a.example", registration="token", certificate=str(pem))
    url, token = office.url.replace("http", "https"), office.json("post-office", "token")["token"]
    smart = {"host": "127.0.0.1", "port": settings.port, "username": SENDER, "ca_file": str(pem)}
    daemon = Daemon(
        tmp_path / "d",
        home="a.example",
        home_token=token,
        peers={"a.example": url},
        ca_file=str(pem),
        relay=smart,
    )
    with office, daemon:
        opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({}),
            urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=pem)),
        )
        assert json.load(opener.open(url + requests.WELL_KNOWN)) == {"version": 1, "url": "https://a.example"}
        alice = daemon.create("alice")["address"]
        assert "refused the user name or password" in daemon.refused(
            "relay", "login", "alice", password=[PASSWORD, "no"]
        )
        assert daemon.json("relay", "login", "alice", password=[PASSWORD, SECRET])["sender"] == SENDER
        with daemon.smtp("alice") as smtp:
            smtp.sendmail(alice, [alice, "x@example.org"], letter(alice, alice))
            wait_until(lambda: relay.taken and daemon.messages("alice"))
            assert daemon.json("relay", "logout", "alice", password=PASSWORD) == {"forgotten": 1}
            with pytest.raises(smtplib.SMTPRecipientsRefused):
                smtp.sendmail(alice, ["x@example.org"], b"\r\n")
    assert holds(daemon, SECRET.encode()) == []


def test_office_refuses_unsafe_settings_in_one_line(tmp_path):
    for settings, cause in (
        ({"listen": "192.0.2.1:8440"}, "plain HTTP is served on loopback only"),
        ({"lmtp": "192.0.2.1:24"}, "must be a loopback address"),
    ):
        assert cause in PostOffice(tmp_path, "a.example", **settings).refused("post-office", "serve")


def test_two_processes_serve_one_domain_from_one_bucket(tmp_path):
    bucket = stores.seaweedfs()
    first, second = (PostOffice(tmp_path / name, "a.example", store=bucket, poll=0.2) for name in "12")
    here = Daemon(tmp_path / "here", home="a.example", peers={"a.example": first.url})
    there = Daemon(tmp_path / "there", home="a.example", peers={"a.example": second.url})
    with first, second, here, there:
        alice, bob = here.create("alice")["address"], there.create("bob")["address"]
        message = letter(alice, bob, body=os.urandom(200_000).hex().encode() + b"\r\n")
        with here.smtp("alice") as smtp:
            smtp.sendmail(alice, [bob], message)
        assert wait_until(lambda: there.messages("bob"))[0].endswith(message)
