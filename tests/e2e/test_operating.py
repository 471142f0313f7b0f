"""The operator's commands, given while two processes serve one store."""

import fcntl
import json
import os
import pwd
import re
import shlex
import signal
import socket
import ssl
import subprocess
import sys
import tempfile
import urllib.error
import urllib.request
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from delivery.wire.errors import Forbidden, OverQuota, Throttled
from hashpost.commands.postoffice import starting
from hashpost.daemon.officestore import check_rights
from hashpost.settings import Settings
from storage.errors import Invalid, NotFound, Unavailable
from storage.names import space_of
from tests import offices, stores
from tests.daemon import PASSWORD, Daemon, append, free_port, wait_until
from tests.delivery.certificates import certificate
from tests.offices import PostOffice
from tests.postoffice.visitor import Visitor
from tests.released import program

DOMAIN = "example.org"
LARGE = os.urandom(100_000)


def office_at(folder, **settings):
    """`check` finds it through `peers`. Nothing listens for down.example."""
    office = PostOffice(folder, DOMAIN, **settings)
    office.configure(peers={DOMAIN: office.url, "down.example": f"http://127.0.0.1:{free_port()}"})
    return office


def store_of(kind, folder):
    return (
        {"kind": "local", "path": str(folder / "store.sqlite")}
        if kind == "local"
        else getattr(stores, kind)()
    )


def hosted(office, token=None):
    store = stores.connect({"kind": "hosted", "domain": DOMAIN, "token": token}, {DOMAIN: office.url})
    return closing(store)


def do(office, *words):
    return office.json("post-office", *words)


@pytest.mark.parametrize("kind", ["local", "seaweedfs", "garage"])
def test_every_command_on_every_store(tmp_path, kind):
    settings = {"store": store_of(kind, tmp_path), "registration": "token"}
    one, two = (office_at(tmp_path / name, **settings) for name in ("one", "two"))
    alice, bob, file = Visitor(), Visitor(), tmp_path / "backup"
    with one, two, ExitStack() as stack:
        token, spare = do(one, "token", "--uses", 3, "--note", "friends"), do(one, "token")
        for user in (alice, bob):
            user.publish(one, token["token"]).drop(one)
            user.drop(two, LARGE)
        space = stack.enter_context(hosted(one, token["token"])).space(space_of("carol"))
        space.enrol(PASSWORD)
        space.put_blob("pack", b"twenty years")
        space.put_rows("log", {"first": b"entry"})
        assert do(one, "token", "revoke", spare["id"])["state"] == "revoked"
        with pytest.raises(Forbidden, match="revoked"):
            Visitor().publish(two, spare["token"])
        assert {(each["note"], each["state"], each["used"]) for each in do(one, "token", "list")} == {
            ("friends", "open", 2),
            ("", "revoked", 0),
        }
        assert {(each["address"], each["envelopes"]) for each in do(one, "user", "list")} == {
            (alice.address(one), 2),
            (bob.address(one), 2),
            (None, None),
        }

        assert do(one, "user", "quota", alice.address(one), "--envelopes", 2)["envelopes_limit"] == 2
        for office in (one, two):
            with pytest.raises(OverQuota):
                alice.drop(office)
        assert do(one, "user", "quota", alice.box[:12], "--default")["envelopes_limit"] == 20_000
        do(one, "user", "quota", "hosted:carol", "20kB")
        with pytest.raises(Unavailable, match="full"):
            space.put_blob("more", LARGE)
        assert space.usage().limit == 20_000

        assert bob.forward(two, "down.example", alice.box) and alice.forward(one, "down.example", bob.box)
        wait_until(lambda: all(each["trouble"] for each in do(one, "queue")), "the reasons")
        assert [each["sender"] for each in do(one, "queue")] == [bob.address(one), alice.address(one)]

        do(one, "user", "suspend", alice.address(one)), do(one, "user", "suspend", "hosted:carol")
        for refused in (lambda: alice.list(one), lambda: alice.forward(two, DOMAIN, bob.box)):
            with pytest.raises(Throttled, match="suspended"):
                refused()
        with pytest.raises(Unavailable, match="suspended"):
            space.get_blob("pack")
        alice.drop(two, b"meanwhile")
        do(one, "user", "resume", alice.address(one)), do(one, "user", "resume", "hosted:carol")
        assert alice.mail(two) == [b"sealed", LARGE, b"meanwhile"]

        made = do(one, "backup", file)
        assert [made[field] for field in ("users", "hosted", "envelopes", "queued")] == [2, 1, 5, 2]
        alice.delete(one, alice.list(one).names[:1])
        alice.drop(one, b"later")
        removal = do(one, "user", "remove", bob.address(one))
        assert removal["deleted"] == {"size": 100_006, "envelopes": 2, "queued": 1}
        assert "no report" in removal["warnings"][0] and not do(one, "user", "remove", bob.box)["warnings"]
        with pytest.raises(NotFound, match="removed"):
            bob.drop(two)
        with pytest.raises(Forbidden, match="removed"):
            bob.publish(two, token["token"])
        restored = do(one, "restore", file)
        assert not any(restored["added"].values()) and restored["still_removed"] == [bob.box]
        assert alice.mail(two) == [LARGE, b"meanwhile", b"later"]

        assert "--yes" in one.refused("post-office", "user", "remove", "hosted:carol")
        assert do(one, "user", "remove", "hosted:carol", "--yes")["size"] == 0
        with pytest.raises(Unavailable, match="removed"):
            space.sign_in(PASSWORD)
        for user in (bob.box, "hosted:carol"):
            assert do(one, "user", "resume", user)["state"] == "unregistered"
        assert do(one, "restore", file)["added"] == {"users": 1, "hosted": 1, "envelopes": 2, "queued": 1}
        assert bob.mail(two) == [b"sealed", LARGE] and space.get_blob("pack") == b"twenty years"
        assert do(two, "check")["ok"]
        assert (len(do(one, "user", "list")), len(do(one, "token", "list"))) == (3, 2)

    with office_at(tmp_path / "new", registration="token") as new, hosted(new) as store:
        assert do(new, "restore", file)["added"] == {"users": 2, "hosted": 1, "envelopes": 5, "queued": 2}
        assert alice.mail(new) == [b"sealed", LARGE, b"meanwhile"]
        space = store.space(space_of("carol"))
        space.sign_in(PASSWORD)
        assert space.get_rows("log", ["first"]) == {"first": b"entry"}
        Visitor().publish(new, token["token"])
        with pytest.raises(Forbidden, match="has been used"):
            Visitor().publish(new, token["token"])
    assert "ERROR" not in one.log.read_text() + two.log.read_text()


def test_bad_input_is_named_and_changes_nothing(tmp_path):
    office, file = office_at(tmp_path / "office"), tmp_path / "backup"
    for words in (["backup", file], ["user", "list"], ["token", "list"], ["queue"]):
        assert "has no store" in office.refused("post-office", *words)
    report = json.loads(office.run("post-office", "check", "--json", check=False).stdout)
    assert [each["state"] for each in report["checks"]] == [
        "ok",
        "failed",
        "failed",
        "failed",
        "skipped",
        "skipped",
    ]
    assert not office.data_dir.exists()
    with office:
        alice = Visitor().publish(office)
        alice.drop(office, b"a needle")
    for who in (f"<{alice.address(office)}>", f"{Visitor().address(office)} <{alice.address(office)}>"):
        assert do(office, "user", "quota", who, "5", "GiB")["size_limit"] == 5 << 30
    killed, running = (tmp_path / f".backup.partial-{name}" for name in ("killed", "running"))
    for folder in (killed, running):
        folder.mkdir()
        (folder / "draft").touch()
    lock = os.open(running, os.O_RDONLY)
    fcntl.flock(lock, fcntl.LOCK_EX)
    do(office, "backup", file)
    os.close(lock)
    assert list(tmp_path.glob(".backup*")) == [running]
    whole = file.read_bytes()
    spoilt = {
        "altered": whole.replace(b"a needle", b"a noodle"),
        "cut": whole[:40_000],
        "empty": b"",
        "text": b"hello",
    }
    for name, data in spoilt.items():
        (tmp_path / name).write_bytes(data)
        assert "nothing was restored" in office.refused("post-office", "restore", tmp_path / name)
        assert (tmp_path / name).read_bytes() == data
    store = office.data_dir / "postoffice" / "store.sqlite"
    for words, cause in (
        (["backup", file], "--force"),
        (["backup", "--force", store], "own store"),
        (["backup", tmp_path / "no" / "file"], "no folder"),
        (["restore", tmp_path / "none"], "no file"),
        (["user", "show", Visitor().address(office)], "no user"),
        (["user", "remove", f"{alice.record.fingerprint}@other.example"], "not other.example"),
        (["user", "remove", "../keys"], "hash address"),
        (["user", "remove", ""], "hash address"),
        (["user", "quota", alice.box, "lots"], "500 MB"),
        (["user", "quota", alice.box, "0"], "1 byte"),
        (["user", "quota", alice.box, "5"], "needs a unit"),
        (["user", "show", "hosted:nobody"], "no user hosted:nobody"),
        (["user", "show", "nobody"], "a name that is registered"),
        (["backup", "/proc/file"], "cannot write in /proc:"),
        (["token", "revoke", "nonsense"], "no such token"),
        (["name", "remove", "nobody"], "not registered"),
        (["init", DOMAIN], "--force"),
        (["init", "not a domain", "--force"], "domain"),
        (["init", DOMAIN, "--force", "--behind-proxy", "--listen", "0.0.0.0:80"], "loopback"),
        (["init", DOMAIN, "--force", "--user", "a\nExecStartPre=x"], "system user"),
    ):
        assert cause in office.refused("post-office", *words), words
    assert [(each["state"], each["envelopes"]) for each in do(office, "user", "list")] == [("active", 1)]
    assert "example.org, but" in PostOffice(tmp_path / "other", "other.example").refused(
        "post-office", "restore", file
    )
    store.write_bytes(b"damaged" * 1000)
    assert "post-office restore" in office.refused("post-office", "user", "list")
    store.rename(tmp_path / "aside")
    do(office, "token")
    assert "no trace of 1 of the 1 users" in office.refused("post-office", "backup", "--force", file)
    assert file.read_bytes() == whole
    assert do(office, "restore", file)["added"]["envelopes"] == 1
    do(office, "user", "remove", alice.box)
    for replaced in (file, tmp_path / "cut", tmp_path / "empty", tmp_path / "text"):
        assert do(office, "backup", "--force", replaced)["users"] == 0


def test_settings_that_would_lose_mail_or_tokens_are_pointed_out(tmp_path):
    assert "needs a unit" in office_at(tmp_path, expire_after=365).refused("post-office", "serve")
    checked = office_at(tmp_path, expire_after="12m").run("post-office", "check", check=False)
    assert "stays away for 12 minutes" in checked.stdout
    foreign = Daemon(tmp_path, data_dir=str(tmp_path / "Büro"))
    foreign.env |= {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    refusal = subprocess.run(foreign.command("post-office", "token"), env=foreign.env, capture_output=True)
    assert b"this locale lacks" in refusal.stderr or sys.platform == "darwin"
    assert "no post_office.domain" in Daemon(tmp_path).run("post-office", "token").stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="it needs root, to become another user")
def test_what_root_has_left_in_the_offices_way_is_named(monkeypatch):
    nobody = pwd.getpwnam("nobody").pw_uid

    def check_as_nobody():
        os.seteuid(nobody)
        try:
            check_rights(Settings(data_dir=Path(folder)))
        finally:
            os.seteuid(0)

    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        monkeypatch.setattr(sys, "executable", f"{folder}/python")
        assert f"not under {folder}," in starting._out_of_reach("nobody")[0]
        assert starting._out_of_reach("root") == []
        Path(folder, "postoffice").mkdir(0o700)
        os.chown(folder, nobody, -1)
        with pytest.raises(Invalid, match="made by root") as raised:
            check_as_nobody()
        subprocess.run(shlex.split(str(raised.value).split("`")[1]), check=True)
        check_as_nobody()


def advised(daemon, cause):
    """The commands that `status` advises, once it names that cause."""

    def remedy():
        problems = daemon.json("status")["accounts"][0]["problems"]
        return next((one["remedy"] for one in problems if cause in one["text"]), None)

    # Sooner than a long poll ends.
    return [command.split() for command in re.findall("`hashpost (.*?)`", wait_until(remedy, cause, 30))]


def has_no_problems(daemon):
    return not daemon.json("status")["accounts"][0]["problems"]


def test_a_suspended_or_removed_user_is_told_what_helps(tmp_path):
    office = office_at(tmp_path / "office", poll="0.2s", name_difficulty=1)
    other = PostOffice(tmp_path / "other", "b.example")
    daemon = Daemon(tmp_path / "daemon", home=DOMAIN, peers={DOMAIN: office.url, other.domain: other.url})
    with office, other, daemon:
        address = daemon.create("alice")["address"]
        daemon.run("name", "register", "alice", "alice", password=PASSWORD)
        with daemon.imap("alice"):
            for verb, cause in (("suspend", "has suspended"), ("remove", "has removed")):
                do(office, "user", verb, address)
                sync = advised(daemon, cause)[0]
                do(office, "user", "resume", address)
                daemon.run(*sync, password=PASSWORD)
                assert has_no_problems(daemon) and do(office, "user", "show", address)["state"] == "active"
            do(office, "user", "remove", address), do(office, "user", "resume", address)
            daemon.run(*sync, password=PASSWORD)  # Whether or not it has noticed.
            assert do(office, "user", "remove", address)["state"] == "removed"
            _, reload, *leaving = advised(daemon, "has removed")
            daemon.configure(home=other.domain)
            daemon.run(*reload)
            for step in leaving:
                daemon.run(*step, password=PASSWORD)
        daemon.run(*sync, password=PASSWORD)
        assert has_no_problems(daemon) and len(do(other, "user", "list")) == 1
        assert daemon.json("name", "list", "alice", password=PASSWORD)[0]["route"] == other.domain


def test_the_owner_of_a_removed_hosted_account_keeps_the_mail_on_their_device(tmp_path):
    office, message = office_at(tmp_path / "office", poll="0.2s"), b"Subject: Kept\r\n\r\nHello.\r\n"
    store = {"kind": "hosted", "domain": DOMAIN}
    daemon = Daemon(tmp_path / "daemon", store=store, peers={DOMAIN: office.url})
    with office:
        with daemon:
            daemon.create("alice")
            with daemon.imap("alice") as imap:
                append(imap, "INBOX", message)
            daemon.run("sync", "alice", password=PASSWORD)
        do(office, "user", "remove", "hosted:alice", "--yes")
        with daemon:
            assert daemon.messages("alice") == [message]
            (reseed,) = advised(daemon, "has removed")
    daemon.configure(store=store_of("local", tmp_path))
    with daemon:
        daemon.run(*reseed, password=PASSWORD)
    with Daemon(tmp_path / "second", store=store_of("local", tmp_path)) as second:
        assert second.messages("alice") == [message]


def test_the_first_release_works_beside_it_and_its_users_are_told_of_a_removal(tmp_path):
    settings = {"store": store_of("local", tmp_path), "poll": "0.2s", "name_difficulty": 1}
    old, new = (
        office_at(tmp_path / "old", program=program.released(), **settings),
        office_at(tmp_path / "new", **settings),
    )
    daemon = Daemon(tmp_path / "daemon", program=program.released(), home=DOMAIN, peers={DOMAIN: old.url})
    with old, new:
        token = old.json("post-office", "token")["token"]
        alice, bob = (daemon.create(name)["address"] for name in ("alice", "bob"))
        daemon.run("name", "register", "alice", "alice", password=PASSWORD)
        carol = Visitor().publish(old)
        carol.drop(old, b"old"), carol.drop(new, b"new"), carol.drop(old, b"old again")
        assert carol.mail(new) == carol.mail(old) == [b"old", b"new", b"old again"]
        assert do(new, "token", "revoke", token)["uses"] == 1
        assert {do(new, "user", "show", who)["address"] for who in ("Alice", "alice@hashpost.alt")} == {alice}
        daemon.configure(peers={DOMAIN: new.url})

        def send(subject):
            with daemon.smtp("alice") as smtp:
                smtp.sendmail(
                    alice, [bob], f"From: {alice}\r\nTo: {bob}\r\nSubject: {subject}\r\n\r\nHello.\r\n"
                )

        def has(name, text):
            return any(text in message for message in daemon.messages(name))

        with daemon:
            send("before")
            wait_until(lambda: has("bob", b"Subject: before"), "the message")
            do(new, "user", "remove", bob), do(new, "name", "remove", "alice")
            send("after")
            wait_until(lambda: has("alice", b"has been removed from this post office"), "the report")
            wait_until(lambda: has("alice", b"is no longer yours"), "the note about the name")
            assert "not registered" in new.refused("post-office", "name", "remove", "alice")


def test_health_metrics_and_throttling(tmp_path):
    port, store = free_port(), store_of("local", tmp_path)
    office = office_at(
        tmp_path / "office", store=store, metrics=f"127.0.0.1:{port}", limits={"drops_per_minute": 1}
    )

    def get(path, **headers):
        try:
            request = urllib.request.Request(f"http://127.0.0.1:{port}{path}", headers=headers)
            answer = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
        except urllib.error.HTTPError as error:
            answer = error
        with answer:
            return answer.status, answer.read().decode()

    with office:
        alice = Visitor().publish(office)
        alice.drop(office)
        with pytest.raises(Throttled):
            alice.drop(office)
        assert (
            offices.post(office, f"/{alice.box}")[0]
            == offices.post(office, "/metrics", method="GET")[0]
            == 404
        )
        text = get("/metrics")[1]
        samples = {
            (sample.name.removeprefix("hashpost_office_"), *sample.labels.values()): sample.value
            for family in text_string_to_metric_families(text)
            for sample in family.samples
        }
        ones = [("users",), ("store_up",), ("envelopes_total", "dropped"), ("throttled_total", "envelopes")]
        assert [samples[name] for name in ones] == [1] * 4 and samples["requests_total", "-", "404"] == 2
        assert not any(secret in text for secret in (alice.box[:8], alice.record.fingerprint, "127.0.0.1"))
        assert "throttled 127.0.0.1: too many envelopes" in office.log.read_text()
        office.process.send_signal(signal.SIGHUP)
        assert (get("/health")[0], get("/")[0], get("/metrics", Host="page.example")[0]) == (200, 404, 403)
        os.rename(store["path"], tmp_path / "away")
        status, body = get("/health")
        assert status == 503 and "does not exist" in json.loads(body)["problems"][0]
        with pytest.raises(Unavailable):
            alice.list(office)
        assert "does not exist" in office.log.read_text() and "reseed" not in office.log.read_text()
        os.rename(tmp_path / "away", store["path"])
        assert get("/health")[0] == 200
    office.settings["post_office"]["metrics"] = f"192.0.2.1:{port}"
    office.configure()
    assert "loopback" in office.refused("post-office", "serve")


def test_a_certificate_is_renewed_while_it_serves_and_check_names_what_is_wrong(tmp_path):
    pem = certificate(tmp_path, "127.0.0.1")
    office = office_at(tmp_path / "office", certificate=str(pem))
    office.configure(peers={DOMAIN: f"https://127.0.0.1:{office.port}"})

    def served():
        return ssl.get_server_certificate(("127.0.0.1", office.port))

    def findings():
        report = json.loads(office.run("post-office", "check", "--json", check=False).stdout)
        return {each["name"]: f"{each['state']} {each['remedy']}" for each in report["checks"]}

    with office, socket.create_connection(("127.0.0.1", office.port)) as plain:
        assert findings()["tls"].startswith("failed") and "ca_file" in findings()["tls"]
        office.configure(ca_file=str(pem))
        found = findings()
        assert found["tls"].startswith("warning Renew") and found["round trip"] == "ok None"
        first = served()
        with ssl.create_default_context(cadata=first).wrap_socket(
            plain, server_hostname="127.0.0.1"
        ) as open_one:
            pem.write_text("half written")
            wait_until(lambda: "earlier certificate stays in use" in office.log.read_text())
            assert served() == first
            certificate(tmp_path, "localhost").replace(pem)
            wait_until(lambda: served() in pem.read_text(), "the new certificate")
            open_one.sendall(b"GET /.well-known/hashpost HTTP/1.1\r\nHost: a\r\n\r\n")
            assert open_one.recv(12) == b"HTTP/1.1 200"
        assert findings()["tls"] == "failed Get a certificate that names 127.0.0.1."
        office.process.send_signal(signal.SIGHUP)
        wait_until(lambda: office.log.read_text().count("reloaded the certificate") == 2, "the reload")
