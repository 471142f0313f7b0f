"""From nothing to a mail client, and from one device to two, with no settings file to edit."""

import re
import shlex
import stat
from pathlib import Path

import pytest
import yaml

from hashpost.settings import devicecode
from tests.daemon import PASSWORD, Daemon, accepts, append, wait_until
from tests.offices import PostOffice
from tests.provider import Provider, mail
from tests.terminal import Terminal

MESSAGE = b"From: ann@example.org\r\nSubject: kept\r\n\r\nBody\r\n"


@pytest.fixture(scope="module")
def office(tmp_path_factory):
    folder = tmp_path_factory.mktemp("office")
    with PostOffice(folder, "example.org", registration="token", name_difficulty=1) as office:
        yield office


def token(office):
    return office.json("post-office", "token")["token"]


def dialogue(terminal, *pairs):
    for prompt, line in pairs:
        terminal.answer(prompt + r"[^\n]*: ", line)


def test_the_first_run_leads_to_sealed_mail_and_a_profile(tmp_path, office):
    (tmp_path / "old mail").mkdir()
    (tmp_path / "old mail/one.eml").write_bytes(MESSAGE)
    daemon = Daemon(tmp_path, log_level="info")
    daemon.env = {name: value for name, value in daemon.env.items() if "DISPLAY" not in name}
    with Provider() as provider, Terminal(daemon.command("serve"), daemon.env, tmp_path) as terminal:
        provider.deliver("alice@one.test", mail(1))
        dialogue(terminal, ("Choose", ""), ("Choose", "new"), ("Account name", "not valid"))
        terminal.expect("an account name has")
        dialogue(
            terminal,
            ("Choose", "n"),
            ("Account name", "alice"),
            ("Password", PASSWORD),
            ("Once more", PASSWORD),
        )
        terminal.expect(r"Recovery code: [a-z2-7-]{39}\n")
        dialogue(terminal, ("mailbox's address", "alice@one.test"), ("IMAP server", provider.imap_url))
        dialogue(
            terminal, ("SMTP server", provider.smtp_url), ("Password for alice@one.test", provider.password)
        )
        dialogue(terminal, ("Bring the mail", ""), ("Mail to import", "'old mail'"))
        terminal.expect("Imported 1 message")
        for typed in ("wrong", token(office)):
            dialogue(
                terminal, ("office's domain", "Example.org"), ("Its URL", office.url), ("The token", typed)
            )
            if typed == "wrong":
                terminal.expect("Try that step again")
                assert "home" not in yaml.safe_load(daemon.config.read_text())
                terminal.type("\r")
        address = terminal.expect(r"Your address is now (\S+@example.org)\n")[1]
        dialogue(terminal, ("A name to register", "alice"), ("Install the service", "y"))
        dialogue(terminal, ("Choose", "thunderbird"), ("profile's folder", ""), ("Your name", 'Alice "A" \\'))
        profile = Path(shlex.split(terminal.expect(r"\n  (thunderbird .*)\n")[1])[-1])
        terminal.expect("Set-up is done, and the daemon is running")

        settings = yaml.safe_load(daemon.config.read_text())
        assert settings["confirm_clear"] == "replies" and accepts(int(settings["carddav"]["listen"][10:]))
        assert settings["carddav"]["listen"] in (profile / "user.js").read_text()
        identities = re.findall(r'useremail", "(.*)"', (profile / "prefs.js").read_text())
        assert identities == ["alice@one.test", "alice@hashpost.alt", address]
        assert (tmp_path / "user/.config/systemd/user/hashpost.service").exists()
        with daemon.smtp("alice") as smtp:
            smtp.sendmail(address, ["alice@hashpost.alt"], MESSAGE)
        wait_until(lambda: len(daemon.messages("alice")) == 3, "the old, the fetched and the sealed message")
        assert daemon.json("status")["ok"]
        terminal.type("\x03")
        assert terminal.wait() == 0
    assert PASSWORD not in terminal.text and terminal.text.count("Password") == 2


def test_a_second_and_third_device_from_one_code(tmp_path, office):
    first = Daemon(tmp_path / "first", peers={"example.org": office.url})
    with first:
        alice = first.create("alice")
        with first.imap("alice") as imap:
            append(imap, "INBOX", MESSAGE)
        refusal = first.run("device", "invite", "alice", password=PASSWORD, check=False)
        assert (
            "hosted  A post office" in refusal.stdout and "hashpost store move alice FILE" in refusal.stderr
        )
        with Terminal(first.command("device", "invite", "alice"), first.env) as terminal:
            dialogue(
                terminal, ("Choose", "hosted"), ("domain", "example.org"), ("token", secret := token(office))
            )
            dialogue(terminal, ("Password for alice", PASSWORD))
            terminal.expect("New recovery code for alice")
            code = terminal.expect(r"\n(hashpost1-\w+)\n")[1]
            assert terminal.wait() == 0
        assert first.json("status")["store"] == "hosted by example.org" and first.messages("alice") == [
            MESSAGE
        ]
        assert not any(text.encode() in devicecode.unpacked(code) for text in ("example", "alice", secret))

    second = Daemon(tmp_path / "second")
    before = second.config.read_bytes()
    assert "wrong password" in second.refused("device", "join", code, password="guess")
    assert "not a device code" in second.refused("device", "join", "apple-pear", password=PASSWORD)
    assert second.config.read_bytes() == before
    wrapped = f"{code[:50]}\n {code[50:]}".upper()
    joined = second.json("device", "join", wrapped, password=PASSWORD)
    assert joined["address"] == alice["address"].replace("local.hashpost.alt", "example.org")
    assert stat.S_IMODE(second.config.stat().st_mode) == 0o600
    with second:
        assert second.messages("alice") == [MESSAGE]
        code = second.json("device", "invite", "alice", password=PASSWORD)["code"]

    third = Daemon(tmp_path / "third")
    with Terminal(third.command("serve"), third.env) as terminal:
        dialogue(terminal, ("Choose", "another"), ("Its code", code), ("Password", PASSWORD))
        terminal.expect("has joined alice")
        dialogue(terminal, ("mailbox's address", ""), ("Mail to import", ""), ("A name to register", ""))
        dialogue(terminal, ("Install the service", ""), ("Choose", "mutt"), ("The file", ""))
        terminal.expect("Set-up is done")
        assert third.messages("alice") == [MESSAGE]
        assert joined["address"] in (third.folder / "user/.muttrc-hashpost-alice").read_text()
        terminal.type("\x03")
        assert terminal.wait() == 0

    other = Daemon(tmp_path / "other")
    other.create("alice")
    assert "a different account called alice" in other.refused("device", "join", code, password=PASSWORD)
    other.config = other.folder / "new" / "joined.yaml"  # The remedy.
    other.config.parent.mkdir()
    other.configure(data_dir=str(other.folder / "joined"))
    assert other.json("device", "join", code, password=PASSWORD)["address"] == joined["address"]
