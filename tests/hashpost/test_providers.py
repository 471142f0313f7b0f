"""`hashpost provider`, as a user types it."""

import re
import shlex
import smtplib
import subprocess

import pytest

from delivery.ordinary.carriers import format
from hashpost.commands.providers import described
from hashpost.consent import Choices, client_for
from storage.errors import Invalid
from tests import programs
from tests.daemon import DEADLINE, PASSWORD, ROOT, Daemon, free_port, wait_until
from tests.provider import Provider, mail
from tests.released import program

ADDRESS = "alice@one.test"


@pytest.mark.parametrize(
    ("address", "imap", "smtp"),
    [
        ("a@gmail.com", "imaps://a@gmail.com@imap.gmail.com:993", "smtps://a@gmail.com@smtp.gmail.com:465"),
        ("a@Hotmail.co.uk", "outlook.office365.com:993", "smtp://a@hotmail.co.uk@smtp-mail.outlook.com:587"),
        ("a@fastmail.fm", "imap.fastmail.com:993", "smtp.fastmail.com:465"),
        ("a@me.com", "imap.mail.me.com:993", "smtp.mail.me.com:587"),
        ("a@yahoo.de", "imap.mail.yahoo.com:993", "smtp.mail.yahoo.com:465"),
    ],
)
def test_the_large_providers_need_no_urls(address, imap, smtp):
    found = described(address)
    assert found.imap.url("imap").endswith(imap) and found.smtp.url("smtp").endswith(smtp)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["a@gmail.com.test"], "are not known"),
        (["a@x.test", "imaps://mail.x.test"], "give --smtp"),
        (["a@x.test", "mail.x.test", "smtps://h"], "an IMAP URL has the form"),
        (["a@x.test", "imaps://h", "imaps://h"], "an SMTP URL has the form"),
        (["a@x.test", "imaps://a:secret@h", "smtps://h"], "leave the password out"),
        (["a@x.test", "imaps://a%0D%0Ab@h", "smtps://h"], "has the form"),
        (["a@x.test", "imaps://h:port", "smtps://h"], "malformed"),
        (["a@x.test>\r\nRCPT TO:<b@x.test"], "name@example.org"),
        (["alice@hashpost.alt"], "is a Hashpost address"),
    ],
)
def test_what_is_mistyped_is_named(arguments, reason):
    with pytest.raises(Invalid, match=reason):
        described(*arguments)


def test_oauth_needs_the_users_own_client_id():
    with pytest.raises(Invalid, match="Microsoft takes no passwords"):
        client_for("outlook.office365.com", Choices(), b"")
    assert client_for("outlook.office365.com", Choices("mine"), b"").device_url.endswith("/devicecode")
    assert client_for("imap.gmail.com", Choices(), b"") is None
    with pytest.raises(Invalid, match="--oauth-device-url"):
        client_for("imap.gmail.com", Choices("mine", flow="device"), b"")


def test_from_adding_with_old_mail_to_removing(tmp_path):
    with Provider() as provider, Daemon(tmp_path) as daemon:
        daemon.create("alice")
        provider.deliver(ADDRESS, mail(1))
        provider.deliver(ADDRESS, mail(2), "Projects")
        part = format.Part(bytes(32), 2, 0, b"!")  # It waits for its other half, and is no old mail.
        provider.deliver(ADDRESS, format.written(part, "bob@two.test", ADDRESS, "ab" * 20, 0))
        adding, secrets = ["provider", "add", "alice", ADDRESS, *provider.urls], [PASSWORD, provider.password]
        assert "AUTHENTICATIONFAILED" in daemon.refused(*adding, password=[PASSWORD, "wrong"])
        assert "--old-mail" in daemon.run(*adding, password=secrets).stdout
        provider.deliver(ADDRESS, mail(3))
        wait_until(lambda: daemon.messages("alice"))
        assert daemon.json(*adding, "--old-mail", password=secrets)["old_mail"]["imported"] == 2
        assert [message[-len(mail(1)) :] for message in daemon.messages("alice")] == [mail(3), mail(1)]
        assert daemon.messages("alice", "Projects") == [mail(2)]

        def send():
            with daemon.smtp("alice") as smtp:
                smtp.sendmail(ADDRESS, ["zoe@far.test"], "From: shop@alice.test\r\n\r\nHello.\r\n")

        with pytest.raises(smtplib.SMTPDataError) as refused:
            send()
        daemon.run(*shlex.split(re.search("`hashpost (.*)`", str(refused.value))[1]), password=PASSWORD)
        send()
        assert wait_until(lambda: provider.taken)[0][:2] == (ADDRESS, "shop@alice.test")

        daemon.run("provider", "login", "alice", password=secrets)
        (shown,) = daemon.json("provider", "list", "alice", password=PASSWORD)
        assert (shown["address"], shown["aliases"], shown["login"]) == (
            ADDRESS,
            ["shop@alice.test"],
            "password",
        )
        daemon.stop()
        provider.deliver(ADDRESS, mail(4))
        assert daemon.json("sync", "alice", password=PASSWORD)["messages"] == 5
        daemon.run("provider", "remove", "alice", ADDRESS, password=PASSWORD)
        assert "has no provider" in daemon.refused("provider", "login", "alice", password=secrets)
        assert provider.count(ADDRESS) == 4
    stored = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert [text for text in (provider.password, ADDRESS, "Number 3") if text.encode() in stored] == []


def test_the_manuals_fetchmail_recipe_keeps_the_mail(tmp_path):
    fetchmail, port = programs.require("fetchmail"), free_port()
    recipe = re.search(
        r"(?s)# ~/.fetchmailrc\n(.*?)```", (ROOT / "docs/guides/ordinary-mail.md").read_text()
    )[1]
    with Provider() as provider, Daemon(tmp_path, lmtp={"listen": port}) as daemon:
        for theirs, ours in {
            "imap.example.net": f"127.0.0.1 service {provider.dovecot.port} no dns auth password",
            '"alice@example.net" ssl': f'"{ADDRESS}" password "{provider.password}" sslproto ""',
            "2424": str(port),
        }.items():
            recipe = recipe.replace(theirs, ours)
        (rc := tmp_path / "fetchmailrc").write_text(f"set invisible\n{recipe}")
        rc.chmod(0o600)
        daemon.create("alice")
        provider.deliver(ADDRESS, b"Return-Path: <j\xfcrgen m@far.test>\r\n" + mail(1))
        command = [fetchmail, "-f", rc, "--pidfile", tmp_path / "pid"]
        subprocess.run(
            command, env={"HOME": str(tmp_path)}, capture_output=True, timeout=DEADLINE, check=True
        )
        assert b"Number 1" in wait_until(lambda: daemon.messages("alice"))[0]
        assert provider.count(ADDRESS) == 1


def test_a_device_of_the_first_release_gets_the_mail_and_holds_invitations_back(tmp_path):
    store = {"kind": "local", "path": str(tmp_path / "store.sqlite")}
    old = Daemon(tmp_path / "old", program=program.released(), store=store)
    old.create("alice")
    old.run("sync", "alice", password=PASSWORD)
    inviting = ["invite", "alice", "bob", "--by-mail", "bob@two.test"]
    with Provider() as provider, Daemon(tmp_path / "new", store=store) as new:
        new.run("provider", "add", "alice", ADDRESS, *provider.urls, password=[PASSWORD, provider.password])
        provider.deliver(ADDRESS, mail(1))
        new.run("sync", "alice", password=PASSWORD)
        assert old.json("sync", "alice", password=PASSWORD)["messages"] == 1
        assert "upgrade it and log in there" in new.refused(*inviting, password=PASSWORD)
        old.use(None)
        old.run("sync", "alice", password=PASSWORD)
        new.run(*inviting, password=PASSWORD)
        assert provider.count("bob@two.test") == 1
