"""Real mutt, mbsync, msmtp and swaks, set up from what `client-config` prints."""

import email
import email.policy
import mailbox
import re
import subprocess

import pytest

from delivery.addressing.received import marked_as_stranger
from tests import programs
from tests.daemon import DEADLINE, PASSWORD, Daemon, append, wait_until
from tests.terminal import Terminal


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("clients")) as daemon:
        daemon.env["LC_ALL"] = "C.UTF-8"
        daemon.address = {name: daemon.create(name)["address"] for name in ("alice", "bob", "carol", "zoë")}
        yield daemon


def run(daemon, *command, text=""):
    result = subprocess.run(
        command, input=text, env=daemon.env, capture_output=True, encoding="utf-8", timeout=DEADLINE
    )
    assert result.returncode == 0, result.stdout + result.stderr


def with_subject(daemon, name, subject, folder="INBOX"):
    parsed = (
        email.message_from_bytes(data, policy=email.policy.default) for data in daemon.messages(name, folder)
    )
    return [message for message in parsed if message["Subject"] == subject]


def arrived(daemon, name, subject):
    [message] = wait_until(lambda: with_subject(daemon, name, subject), f"{subject!r} to reach {name}")
    return message


def flags(daemon, name, folder):
    """The flags of each message, by its subject."""
    with daemon.imap(name) as imap:
        imap.select(folder, readonly=True)
        _, parts = imap.uid("FETCH", "1:*", "(FLAGS BODY.PEEK[HEADER.FIELDS (SUBJECT)])")
    return {
        email.message_from_bytes(part[1])["Subject"]: set(re.findall(r"\\(\w+)", part[0].decode()))
        - {"Recent"}
        for part in parts
        if isinstance(part, tuple)
    }


def mutt(daemon, name, *options):
    muttrc = daemon.folder / f"{name}.muttrc"
    editor = daemon.folder / "editor"
    editor.write_text('#!/bin/sh\necho "Noon suits me." >> "$1"\n')
    editor.chmod(0o700)
    own = (
        f'set imap_pass="{PASSWORD}" smtp_pass="{PASSWORD}" editor="{editor}" sleep_time=0 fast_reply include'
    )
    muttrc.write_text(daemon.run("client-config", "mutt", name, *options).stdout + own + "\n")
    return [programs.require("mutt"), "-n", "-F", muttrc]


@pytest.mark.parametrize("options", [[], ["--tls"]], ids=["plain", "tls"])
def test_mutt_sends_an_attachment_and_keeps_one_copy(daemon, tmp_path, options):
    subject, data = f"Grüße {options}", bytes(range(256)) * 400
    (tmp_path / "data.bin").write_bytes(data)
    command = mutt(daemon, "zoë", *options)
    run(
        daemon,
        *command,
        "-s",
        subject,
        "-a",
        tmp_path / "data.bin",
        "--",
        daemon.address["carol"],
        text="Hi\n",
    )
    message = arrived(daemon, "carol", subject)
    assert [part.get_content() for part in message.iter_attachments()] == [data]
    assert daemon.address["zoë"] in message["Hashpost-Sender"]
    assert len(with_subject(daemon, "zoë", subject, "Sent")) == 1


def test_mutt_reads_replies_flags_moves_and_deletes(daemon):
    alice = mutt(daemon, "alice")
    for subject in ("Lunch", "Minutes", "Noise"):
        run(daemon, *alice, "-s", subject, daemon.address["bob"], text=f"All about {subject}.\n")
        arrived(daemon, "bob", subject)

    with Terminal([*mutt(daemon, "bob"), "-e", "set sort=mailbox-order"], daemon.env) as screen:
        screen.expect("Noise")
        screen.type("1\r\r")
        screen.expect(rf"Hashpost-Sender: .*{daemon.address['alice']}")
        screen.expect(r"All about Lunch\.")
        screen.type("r")
        screen.expect("y:Send")
        screen.type("y")
        screen.expect("Mail sent")
        screen.type("i1\rF2\rs")
        screen.answer("Save to mailbox", "\x15=Archive")
        screen.answer("Append message", "")
        screen.type("3\rdq")
        screen.answer("Purge 2 deleted messages", "")
        assert screen.wait() == 0

    reply = arrived(daemon, "alice", "Re: Lunch")
    assert reply.get_content().splitlines()[-2:] == ["> All about Lunch.", "Noon suits me."]
    assert flags(daemon, "bob", "INBOX") == {"Lunch": {"Seen", "Answered", "Flagged"}}
    assert list(flags(daemon, "bob", "Archive")) == ["Minutes"]
    assert list(flags(daemon, "bob", "Trash")) == ["Noise"]
    assert list(flags(daemon, "bob", "Sent")) == ["Re: Lunch"]


def test_mutt_marks_each_message_in_the_index(daemon):
    dave, alice = daemon.create("dave")["address"], daemon.address["alice"]
    strangers = [
        marked_as_stranger(f"From: {name} <{alice}>\r\n".encode()).decode() for name in ("Bob", "Zoë")
    ]
    lines = {
        "verified": f"Hashpost-Sender: {alice}; from=match",
        "verified clear": f"Hashpost-Sender: {alice}; from=match\r\nHashpost-Clear-Copy: yes",
        "mismatch": f'Hashpost-Sender: {alice}; from=mismatch; contact="from=match"',
        "lookalike": f"Hashpost-Sender: {alice}; from=match\r\n{strangers[0].strip()}",
        "lookalike clear": f"Hashpost-Sender: {alice}; from=match\r\n{strangers[1]}Hashpost-Clear-Copy: yes",
        "unsigned": f"Hashpost-Sender: unauthenticated\r\nFrom: Hashpost-Sender: daemon <{alice}>",
    }
    with daemon.imap("dave") as imap:
        for number, line in enumerate(lines.values()):
            append(imap, "INBOX", f"{line}\r\nTo: {dave}\r\nSubject: Number{number}\r\n\r\nHi\r\n".encode())
    with Terminal([*mutt(daemon, "dave"), "-e", "set sort=mailbox-order"], daemon.env) as screen:
        for number, mark in enumerate(lines):
            row = screen.expect(rf"(?s).*?Number{number}")[0]
            assert re.findall("verified|mismatch|lookalike|unsigned|clear", row) == mark.split()
        assert "Error" not in screen.text


@pytest.mark.parametrize("mechanism", ["PLAIN", "LOGIN"])
def test_swaks_sends(daemon, mechanism):
    swaks = programs.require("swaks")
    profile = daemon.json("client-config", "thunderbird", "alice")
    run(
        daemon,
        *[swaks, "--server", "{host}:{port}".format(**profile["smtp"]), "--pipeline", "--ehlo", "localhost"],
        *["--auth", mechanism, "--auth-user", profile["username"], "--auth-password", PASSWORD],
        *["--from", profile["address"], "--to", daemon.address["carol"].upper()],
        *["--header", f"Subject: swaks {mechanism}", "--body", ".A line with a leading dot"],
    )
    assert (
        arrived(daemon, "carol", f"swaks {mechanism}").get_content().startswith(".A line with a leading dot")
    )


def test_msmtp_sends_over_verified_tls_and_bcc_stays_hidden(daemon):
    msmtp = programs.require("msmtp")
    profile = daemon.json("client-config", "thunderbird", "alice", "--tls")
    run(
        daemon,
        *[msmtp, "--host={host}".format(**profile["smtp"]), "--port={port}".format(**profile["smtp"])],
        *["--tls=on", f"--tls-trust-file={profile['certificate']}", "--auth=on", "--read-recipients"],
        *[f"--user={profile['address']}", f"--passwordeval=echo {PASSWORD}", f"--from={profile['address']}"],
        text=f"To: {daemon.address['carol']}\nBcc: {daemon.address['zoë']}\nSubject: msmtp\n\nHello\n",
    )
    assert arrived(daemon, "zoë", "msmtp").get_content().strip() == "Hello"
    assert daemon.address["zoë"] not in arrived(daemon, "carol", "msmtp").as_string()


@pytest.mark.parametrize("options", [[], ["--tls"]], ids=["plain", "tls"])
def test_mbsync_syncs_both_ways(daemon, tmp_path, options):
    mbsync = programs.require("mbsync")
    name, local = f"dave.{len(options)}", tmp_path / "my mail"
    daemon.create(name)
    local.mkdir()
    config = daemon.run("client-config", "mbsync", name, "--maildir", local, *options).stdout
    (tmp_path / "mbsyncrc").write_text(
        config.replace("\nAuthMechs", f'\nPassCmd "echo {PASSWORD}"\nAuthMechs')
    )

    def sync():
        run(daemon, mbsync, "--config", tmp_path / "mbsyncrc", "--all")
        inbox = mailbox.Maildir(local / "INBOX", create=False)
        return inbox, {message["Subject"]: (key, message.get_flags()) for key, message in inbox.items()}

    with daemon.imap(name) as imap:
        for subject, state in (("stays", r"(\Seen)"), ("goes here", "()"), ("goes there", "()")):
            append(imap, "INBOX", f"Subject: {subject}\r\n\r\nBody\r\n".encode(), state)
    inbox, found = sync()
    assert {subject: state for subject, (_, state) in found.items()} == {
        "stays": "S",
        "goes here": "",
        "goes there": "",
    }

    [stays] = (local / "INBOX").glob(f"*/{found['stays'][0]}*")
    stays.rename(local / "INBOX/cur" / f"{found['stays'][0]}:2,FS")
    inbox.remove(found["goes here"][0])
    mailbox.Maildir(local / "Projects").add(b"Subject: made here\n\nLocal body\n")
    with daemon.imap(name) as imap:
        imap.select("INBOX")
        imap.store("3", "+FLAGS", r"(\Deleted)")
        imap.expunge()
        append(imap, "INBOX", b"Subject: made there\r\n\r\nBody\r\n")
    assert set(sync()[1]) == {"stays", "made there"}
    assert flags(daemon, name, "INBOX") == {"stays": {"Seen", "Flagged"}, "made there": set()}
    assert with_subject(daemon, name, "made here", "Projects")[0].get_content().strip() == "Local body"


def test_mutt_completes_a_contact(daemon):
    daemon.run("contact", "add", "carol", "robert", daemon.address["bob"], password=PASSWORD)
    with Terminal(mutt(daemon, "carol"), daemon.env) as screen:
        screen.expect("Msgs:")
        screen.type("Q")
        screen.answer("Query: ", "rob")
        screen.expect("robert@contact.hashpost.alt")
        screen.type("m")
        screen.answer("To: ", "")
        screen.answer("Subject: ", "Completed")
        screen.expect("y:Send")
        screen.type("y")
        screen.expect("Mail sent")
    assert "robert" not in arrived(daemon, "bob", "Completed").as_string()
    [own] = with_subject(daemon, "carol", "Completed", "Sent")
    assert own["To"].addresses[0].display_name.strip() == ""
