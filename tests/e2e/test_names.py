"""Names, organisations and invitations, with real offices, real daemons and mutt."""

import email
import re
import subprocess
from contextlib import ExitStack

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet.threads import deferToThread

from tests import programs
from tests.daemon import DEADLINE, PASSWORD, Daemon, wait_until
from tests.delivery.names.dns import serving
from tests.offices import PostOffice
from tests.terminal import Terminal

JOHN = "john@acme.hashpost.alt"


class User:
    def __init__(self, folder, name, home, peers):
        self.name, self.daemon = (
            name,
            Daemon(folder / name, home=home, key_server="new-office.test", peers=peers),
        )

    def json(self, command, *arguments):
        return self.daemon.json(*command.split(), self.name, *arguments, password=PASSWORD)

    def refused(self, command, *arguments):
        return self.daemon.refused(*command.split(), self.name, *arguments, password=PASSWORD)

    def mutt(self, *settings):
        muttrc = self.daemon.folder / "muttrc"
        if not muttrc.exists():
            editor = self.daemon.folder / "editor"
            editor.write_text('#!/bin/sh\necho "Agreed." >> "$1"\n')
            editor.chmod(0o700)
            own = f'set imap_pass="{PASSWORD}" smtp_pass="{PASSWORD}"'
            own += f' editor="{editor}" sleep_time=0 fast_reply include'
            muttrc.write_text(f"{self.daemon.run('client-config', 'mutt', self.name).stdout}{own}\n")
        return [programs.require("mutt"), "-n", "-F", muttrc, *(x for each in settings for x in ("-e", each))]

    def send(self, to, subject, *settings):
        command = [*self.mutt(*settings), "-s", subject, to]
        done = subprocess.run(
            command, input=b"Hi\n", env=self.daemon.env, capture_output=True, timeout=DEADLINE
        )
        assert done.returncode == 0, done

    def reply(self, subject, *settings):
        """Press r on that message, and send."""
        with Terminal(self.mutt(*settings), self.daemon.env) as screen:
            screen.expect(subject)
            screen.type(f"l~s '^{subject}'\rr")
            screen.expect("y:Send")
            screen.type("y")
            screen.expect("Mail sent")

    def gets(self, subject):
        def arrived():
            messages = map(email.message_from_bytes, self.daemon.messages(self.name))
            return next((message for message in messages if message["Subject"] == subject), None)

        return wait_until(arrived, subject)


@pytest.fixture
def town(tmp_path):
    old, new = (
        PostOffice(tmp_path / name, f"{name}-office.test", name_difficulty=8) for name in ("old", "new")
    )
    peers = {office.domain: office.url for office in (old, new)}
    alice, bob = User(tmp_path, "alice", new.domain, peers), User(tmp_path, "bob", old.domain, peers)
    with ExitStack() as running:
        for office in (old, new):
            office.configure(peers=peers)
            running.enter_context(office)
        for user in (alice, bob):
            user.address = running.enter_context(user.daemon).create(user.name)["address"]
        yield alice, bob, old


def test_mutt_writes_to_a_member_and_mail_follows_the_organisation(town):
    alice, john, old = town
    as_john = f"set from={JOHN}"
    assert alice.json("name register", "Alice")["address"] == "alice@hashpost.alt"
    alice.json("org register", "acme", "--route", old.domain)
    token = alice.json("org invite", "acme", "john")["token"]
    assert "needs a token" in john.refused("name register", JOHN)
    assert john.json("name register", JOHN, "--token", token)["address"] == JOHN

    alice.send(JOHN, "Lunch", "set from=alice@hashpost.alt")
    assert john.gets("Lunch")["Hashpost-Sender"] == f"{alice.address}; from=match; seal=post-quantum"
    john.reply("Lunch", as_john)
    answer = alice.gets("Re: Lunch")
    assert JOHN in answer["From"]
    assert answer["Hashpost-Sender"] == f"{john.address}; from=match; seal=post-quantum"

    assert alice.json("org move", "acme", "new-office.test")["route"] == "new-office.test"
    old.stop()
    alice.reply("Re: Lunch")
    assert JOHN in john.gets("Re: Lunch")["To"]
    john.send("alice@hashpost.alt", "Moved", as_john)
    alice.gets("Moved")
    assert [(own["address"], own["route"]) for own in john.json("name list")] == [(JOHN, "new-office.test")]
    assert [member["key"] for member in alice.json("org members", "acme")] == [john.address.partition("@")[0]]


def test_mutt_writes_to_a_contact_made_with_the_full_stretch(town):
    alice, bob, _ = town
    assert "too short" in bob.refused("invite", "alice", "--phrase", "open sesame")
    code = bob.json("invite", "alice", "--via", "old-office.test")["code"]
    assert re.fullmatch(r"\w{4}-\w{4}-\w{4}@old-office\.test", code)
    assert bob.json("contact list") == []
    bob.daemon.kill()
    alice.json("accept", "bob", *code.upper().split("-"))
    assert [each["name"] for each in alice.json("contact pending")] == ["bob"]
    bob.daemon.start()
    notes = [bob.gets("alice is now a contact"), alice.gets("bob is now a contact")]
    (card,) = alice.json("contact list")
    assert (card["address"], card["hash_address"]) == ("bob@contact.hashpost.alt", bob.address)
    assert all(card["check"] in note.get_payload() for note in notes)

    alice.send("bob@contact.hashpost.alt", "Tea")
    message = bob.gets("Tea")
    assert message["To"] == bob.address
    assert message["Hashpost-Sender"] == f'{alice.address}; from=match; contact="alice"; seal=post-quantum'
    bob.reply("Tea")
    assert (
        alice.gets("Re: Tea")["Hashpost-Sender"]
        == f'{bob.address}; from=match; contact="bob"; seal=post-quantum'
    )

    with Terminal(alice.mutt(), alice.daemon.env) as screen:
        screen.expect("Tea")
        screen.type("Qbo\r")
        screen.expect(r"bob@contact\.hashpost")


@ensureDeferred
async def test_commands_work_without_a_daemon_and_show_dns_validation(tmp_path):
    records = {}

    def commands(dns):
        alice = User(tmp_path, "alice", office.domain, {office.domain: office.url})
        address = alice.daemon.create("alice")["address"]
        made = alice.json("org register", "acme", "--dns", "acme.test", "--dns", "bank.test", *dns)
        assert set(made["validations"].values()) == {"missing"}
        records["acme.test"] = [[made["txt_record"].encode()]]
        shown = alice.daemon.run("org", "show", "alice", "acme", *dns, password=PASSWORD).stdout
        assert "dns:acme.test: valid" in shown
        assert "dns:bank.test: FAILED" in shown

        alice.json("contact add", "me", address)
        assert f"EMAIL;PREF=2:{address}\r\n" in alice.json("contact export")["vcard"]
        assert "is locked" in alice.daemon.refused("contact", "query", "alice", "m")

        done = alice.daemon.json("account", "rekey", "alice", password=[PASSWORD, "new"])["done"]
        advised = [*re.search("`hashpost (org .*)`", " ".join(done))[1].split(), *dns]
        shown = alice.daemon.run(*advised, password="new").stdout
        assert "dns:acme.test: valid" not in shown
        records["acme.test"] = [[re.search("TXT to publish +(.*)", shown)[1].encode()]]
        assert "dns:acme.test: valid" in alice.daemon.run(*advised, password="new").stdout

    with PostOffice(tmp_path / "office", "new-office.test", name_difficulty=8) as office:
        async with serving(records) as (host, port):
            await deferToThread(commands, ("--dns-server", f"{host}:{port}"))
