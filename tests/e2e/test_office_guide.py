"""docs/guides/post-office.md, followed to the letter on a machine of its own."""

import os
import re
import shlex
import shutil
import smtplib
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest
import yaml

from hashpost.settings import load
from tests import programs
from tests.daemon import DEADLINE, ROOT, Daemon, accepts, wait_until
from tests.delivery.certificates import certificate
from tests.namespace import assert_isolated, run_isolated
from tests.offices import PostOffice
from tests.postoffice.visitor import Visitor

GUIDE = (ROOT / "docs/guides/post-office.md").read_text()

# The namespace has one user and no systemd. These stand in for the two programs that need more.
USERADD = 'for name; do :; done; echo "$name:x:0:0::/:/bin/false" >> /etc/passwd'
SYSTEMCTL = """
for unit; do :; done
if [ "$1" = stop ]; then
    kill "$(cat /var/lib/pid)"
    while ss -Hltn sport = 443 | grep -q .; do sleep 0.05; done
else
    sh -c "exec $(sed -n 's/^ExecStart=//p' "/etc/systemd/system/$unit")" >> /var/lib/log 2>&1 &
    echo $! > /var/lib/pid
    until ss -Hltn sport = 443 | grep -q .; do kill -0 $!; sleep 0.05; done
fi
"""


def blocks(heading, language="sh"):
    section = GUIDE.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    return re.findall(rf"(?s)```{language}\n(.*?)```", section)


def own_machine(folder):
    """Makes /etc and /var private, and returns the environment of its shell."""
    assert_isolated()
    (folder / "etc/systemd/system").mkdir(parents=True)
    (folder / "etc/hosts").write_text("127.0.0.1 localhost example.org\n")
    (folder / "etc/passwd").write_text("root:x:0:0::/:/bin/sh\n")
    for name in ("group", "ld.so.cache", "alternatives"):
        subprocess.run(["cp", "-a", f"/etc/{name}", folder / "etc"], check=True)
    subprocess.run(["mount", "--bind", folder / "etc", "/etc"], check=True)
    for place in ("/var/lib", "/var/backups"):
        subprocess.run(["mount", "-t", "tmpfs", "tmpfs", place], check=True)
    (folder / "bin").mkdir()
    hashpost = f'exec {shlex.quote(sys.executable)} -m hashpost "$@"'
    for name, text in {"useradd": USERADD, "systemctl": SYSTEMCTL, "hashpost": hashpost}.items():
        (folder / "bin" / name).write_text(f"#!/bin/sh -e\n{text}\n")
        (folder / "bin" / name).chmod(0o755)
    authority = certificate(folder, "example.org")
    path = f"{folder}/bin:/usr/sbin:{os.environ['PATH']}"
    return os.environ | {"PATH": path, "PYTHONPATH": str(ROOT), "SSL_CERT_FILE": str(authority)}


def follow_the_guide(folder):
    env = own_machine(folder)
    pem = env["SSL_CERT_FILE"]

    def run(block, **words):
        for word, value in words.items():
            block = re.sub(rf"\b{word}\b", value, block)
        env.update(re.findall(r"(?m)^export (\w+)=(.*)", block))
        done = subprocess.run(
            ["sh", "-ec", block],
            env=env,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, (block, done.stdout, done.stderr)
        return done.stdout

    init, steps, check = blocks("Set it up")
    assert steps in run(init).replace("\n  ", "\n")
    for name in ("fullchain.pem", "privkey.pem"):
        shutil.copy(pem, f"/etc/hashpost/{name}")
    run(steps)
    assert re.search("(?m)^ok +round trip", run(check))

    admit, revoke = blocks("Admit users")
    tokens = [run(admit).split()[0], run(admit.splitlines()[0]).strip()]
    alice, bob = (Daemon(folder / each, home="example.org", home_token=each, ca_file=pem) for each in tokens)
    addresses = {"alice": alice.create("alice")["address"], "bob": bob.create("bob")["address"]}
    astray = re.search(r"(?m)^(\w+) +open", run(admit))[1]
    assert "is revoked" in run(revoke, ID=astray)
    assert "5.0 GiB" in run(*blocks("Look after users"), ADDRESS=addresses["bob"])

    def send(to, subject):
        with alice.smtp("alice") as smtp:
            text = (
                f"From: {addresses['alice']}\r\nTo: {addresses[to]}\r\nSubject: {subject}\r\n\r\nHello.\r\n"
            )
            smtp.sendmail(addresses["alice"], [addresses[to]], text)

    def has(text):
        return any(text in message for message in alice.messages("alice"))

    with alice:
        send("bob", "Never collected")
        wait_until(lambda: "1 envelope" in run("hashpost post-office user list"), "the drop")
        removal = run(*blocks("Remove a user"), ADDRESS=addresses["bob"])
        assert "Deleted: 1 envelope" in removal and "get no report" in removal
        try:
            send("bob", "Too late")
            wait_until(lambda: has(b"Undelivered mail"), "the report")
        except smtplib.SMTPRecipientsRefused as refusal:
            assert refusal.recipients[addresses["bob"]][0] == 550
    office = type("Office", (), {"domain": "example.org", "url": "https://example.org"})
    os.environ["SSL_CERT_FILE"] = pem
    carol = Visitor().publish(office, run(admit.splitlines()[0]).strip())
    carol.drop(office, b"waiting")

    assert "2 users" in run("".join(blocks("Back it up")))
    assert "Put back 2 users" in run("".join(blocks("Restore it")))
    run(check)
    assert carol.mail(office) == [b"waiting"]
    assert re.search(f"{addresses['bob']} +removed", run("hashpost post-office user list"))
    with alice:
        send("alice", "After the restore")
        wait_until(lambda: has(b"After the restore"), "the message")
    assert "ERROR" not in Path("/var/lib/log").read_text()


def test_from_init_through_a_removal_and_a_backup_to_a_restore(tmp_path):
    run_isolated(follow_the_guide, tmp_path)


def test_systemd_takes_the_unit(tmp_path):
    store = {"kind": "local", "path": str(tmp_path / "store")}
    kept = {
        "store": store,
        "expire_after": "7d",
        "limits": {"connections": 5},
        "lmtp": None,
        "behind_proxy": False,
    }
    office = PostOffice(tmp_path / "an office, 100%", "example.org", **kept)
    before = load(office.config).post_office
    made = office.json("post-office", "init", "Example.ORG", "--behind-proxy", "--user", "post", "--force")
    verify = subprocess.run(
        [programs.require("systemd-analyze"), "verify", made["unit"]], capture_output=True
    )
    assert (verify.returncode, verify.stdout + verify.stderr) == (0, b"")
    assert (made["domain"], made["data_dir"]) == ("example.org", str(office.data_dir))
    assert load(office.config).post_office == msgspec.structs.replace(before, behind_proxy=True)
    assert f' "{tmp_path}"\n' in Path(made["unit"]).read_text()
    assert "log_level" in office.config.read_text()


POSTFIX = """
compatibility_level = 3.6
queue_directory = {home}/queue
data_directory = {home}/data
maillog_file = {home}/log
maillog_file_prefixes = {home}
myhostname = mx.example.org
mydestination =
alias_maps =
inet_interfaces = 127.0.0.1
inet_protocols = ipv4
smtpd_peername_lookup = no
smtp_dns_support_level = disabled
address_verify_poll_delay = 1s
address_verify_poll_count = 30
"""
SERVICES = """
smtp inet n - n - - smtpd
cleanup unix n - n - 0 cleanup
qmgr unix n - n 300 1 qmgr
rewrite unix - - n - - trivial-rewrite
bounce unix - - n - 0 bounce
defer unix - - n - 0 bounce
trace unix - - n - 0 bounce
verify unix - - n - 1 verify
proxymap unix - - n - - proxymap
lmtp unix - - n - - lmtp
anvil unix - - n - 1 anvil
scache unix - - n - 1 scache
postlog unix-dgram n - n - 1 postlogd
"""


def with_postfix(folder):
    assert_isolated()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", "/var/spool"], check=True)
    home, heading = Path("/var/spool/private"), "Accept ordinary mail for your users"
    (lmtp,), (snippet,) = blocks(heading, "yaml"), blocks(heading, "ini")
    office = PostOffice(folder, "example.org", **yaml.safe_load(lmtp)["post_office"])
    with office:
        alice, removed = Visitor().publish(office), Visitor().publish(office)
        office.run("post-office", "user", "remove", removed.box)
        home.mkdir()
        (home / "queue").mkdir()
        (home / "main.cf").write_text(
            POSTFIX.format(home=home) + snippet.replace("ADDRESS", alice.address(office))
        )
        (home / "master.cf").write_text(SERVICES)
        for name in ("main.cf", "master.cf"):
            os.utime(home / name, (0, 0))  # Postfix waits for a new file to settle.
        for name in [
            "incoming",
            "active",
            "deferred",
            "bounce",
            "defer",
            "flush",
            "hold",
            "corrupt",
            "private",
            "public",
            "trace",
            "pid",
            "../data",
        ]:
            (home / "queue" / name).mkdir()
            shutil.chown(home / "queue" / name, "postfix")
        daemons = subprocess.check_output(
            [programs.require("postconf"), "-c", home, "-h", "daemon_directory"], text=True
        )
        subprocess.Popen([Path(daemons.strip(), "master"), "-c", home, "-d"], start_new_session=True)
        wait_until(lambda: accepts(25), "Postfix")
        with smtplib.SMTP("127.0.0.1", 25, "client.example", timeout=DEADLINE) as smtp:
            strangers = ["nobody@example.org", Visitor().address(office), removed.address(office)]
            for known in (alice.address(office), "postmaster@example.org", "abuse@example.org"):
                refused = smtp.sendmail(
                    "forged@victim.example", [*strangers, known], "Subject: Hello\r\n\r\nHello.\r\n"
                )
                assert {address: code for address, (code, _) in refused.items()} == dict.fromkeys(
                    strangers, 550
                )
        wait_until(lambda: len(alice.list(office).names) == 3, "the mail")
        assert "bounced" not in (home / "log").read_text()


def test_postfix_refuses_unknown_recipients_and_bounces_nothing(tmp_path):
    programs.require("postconf")
    if os.geteuid():
        pytest.skip("Postfix needs root, to become its own user")
    run_isolated(with_postfix, tmp_path, all_users=True)
