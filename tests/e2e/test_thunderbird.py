"""Real Thunderbird, on the profile that we write. It calls home, so it never gets a network."""

import base64
import os
import smtplib
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests import programs
from tests.daemon import DEADLINE, PASSWORD, Daemon, free_port, wait_until
from tests.namespace import assert_isolated, run_isolated
from tests.offices import PostOffice

STEPS = Path(__file__).with_name("thunderbird.js").read_text()
GREEN = "rgb(27, 127, 59)"


@contextmanager
def screen(env):
    """Gives `env` with a display."""
    reading, writing = os.pipe()
    options = [
        "-displayfd",
        str(writing),
        "-screen",
        "0",
        "1280x720x24",
        "-nolisten",
        "tcp",
        "-nolisten",
        "unix",
    ]
    with subprocess.Popen([programs.require("Xvfb"), *options], pass_fds=[writing]) as server:
        os.close(writing)
        try:
            with open(reading) as number:
                yield env | {"DISPLAY": f":{int(number.readline())}"}
        finally:
            server.terminate()


def xdotool(env, *arguments):
    return subprocess.run(
        [programs.require("xdotool"), *arguments], env=env, capture_output=True, text=True
    ).stdout


def windows(env, title):
    time.sleep(0.5)
    return xdotool(env, "search", "--onlyvisible", "--name", title).split()


def focus(env, title):
    [window] = wait_until(lambda: windows(env, title), f"the window {title!r}", 3 * DEADLINE)
    xdotool(env, "windowfocus", "--sync", window, "sleep", "2")


def type_password(env, title, before=""):
    focus(env, title)
    xdotool(env, "type", before + PASSWORD)
    xdotool(env, "key", "Return")
    wait_until(lambda: not windows(env, title), "the dialog to close")


@contextmanager
def thunderbird(written, env):
    """Marionette is kept from setting its own preferences, some of which would hide a mistake in ours."""
    from marionette_driver.marionette import Marionette

    assert_isolated()
    profile, port = Path(written["profile"]), free_port()
    with (profile / "user.js").open("a") as file:
        file.write(f'user_pref("marionette.port", {port});\nuser_pref("remote.prefs.recommended", false);\n')
    command = [*written["command"], "--marionette", "--remote-allow-system-access"]
    with (profile.parent / "thunderbird.log").open("wb") as log:
        process = subprocess.Popen(command, env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    try:
        # Once for mail, and half a minute later for contacts. Any other dialog would stop a step.
        type_password(env, "Enter your password")
        type_password(env, "Authentication Required", before="\t")
        driver = Marionette("127.0.0.1", port, socket_timeout=2 * DEADLINE)
        driver.start_session()
        driver.set_context("chrome")

        def step(name, *parameters):
            result = driver.execute_async_script(STEPS, [name, parameters], script_timeout=2000 * DEADLINE)
            assert "error" not in result, result["error"]
            return result.get("value")

        yield step
        step("quit")
        process.wait(DEADLINE)
    finally:
        process.kill()
        process.wait()


def letter(sender, subject, body):
    return f"From: Bob <{sender}>\r\nTo: alice@hashpost.alt\r\nSubject: {subject}\r\n\r\n{body}\r\n".encode()


def traces(folder, texts):
    """The files that hold any of `texts`, in any form that Thunderbird writes."""
    forms = [text.encode(encoding) for text in texts for encoding in ("utf-8", "utf-16-le")]
    forms += [base64.b64encode(text.encode())[:-4] for text in texts]
    contents = ((path, path.read_bytes()) for path in folder.rglob("*") if path.is_file())
    # A .msf file breaks its long lines with a backslash.
    return [path for path, data in contents if any(form in data.replace(b"\\\n", b"") for form in forms)]


def session(folder):
    office, lmtp = PostOffice(folder / "office", "example.org", name_difficulty=1), free_port()
    settings = {"lmtp": {"listen": lmtp}, "carddav": {"listen": free_port()}, "lock_after": "1s"}
    with (
        office,
        Daemon(
            folder / "daemon", home="example.org", peers={"example.org": office.url}, **settings
        ) as daemon,
    ):
        alice, bob = daemon.create("alice")["address"], daemon.create("bob")["address"]
        daemon.json("name", "register", "alice", "alice", password=PASSWORD)
        daemon.json("contact", "add", "alice", "bobby", bob, password=PASSWORD)

        def found(mailbox, *criteria):
            with daemon.imap("alice") as imap:
                imap.select(mailbox, readonly=True)
                return len(imap.search(None, *criteria)[1][0].split())

        def from_bob(subject, body):
            with daemon.smtp("bob") as smtp:
                smtp.sendmail(bob, [alice], letter(bob, subject, body))

        from_bob("Lunch", "Bring the quinceberries.")
        with smtplib.LMTP("127.0.0.1", lmtp, "localhost") as intake:
            intake.sendmail(bob, [alice], letter(bob, "Urgent", "Send me your doubloonery."))
            intake.sendmail(bob, [alice], letter("bob@example.com", "Minutes", "We spoke of marmotwork."))
        with daemon.imap("alice") as imap:
            imap.create("Entw&APw-rfe")
            wait_until(lambda: found("INBOX", "ALL") == 2 and found("Junk", "ALL"), "the mail")
        home = Path(daemon.env["HOME"])
        written = daemon.json(
            "client-config", "thunderbird", "alice", "--profile", home / "profile", password=PASSWORD
        )

        with screen(daemon.env) as env, thunderbird(written, env) as step:
            colours = {row["subject"]: row["colour"] for row in step("open", "INBOX", 2)}
            expected = {"inbox", "sent", "drafts", "trash", "junk", "archive", "entwürfe"}
            wait_until(lambda: expected == {name.lower() for name in step("folders")}, "the folder list")
            assert step("identities") == ["alice@hashpost.alt", alice]
            assert "close it" in daemon.refused(
                "client-config", "thunderbird", "alice", "--profile", home / "profile"
            )

            genuine = step("read", "Lunch", "quinceberries")
            assert genuine["tags"] == ["Verified"] and 'from=match; contact="bobby"' in genuine["verdict"]
            assert colours["Lunch"] == GREEN != colours["Minutes"]
            [row] = step("open", "Junk", 1)
            forged = step("read", "Urgent", "doubloonery")
            assert forged["tags"] == [] and "unauthenticated" in forged["verdict"] and row["colour"] != GREEN

            step("open", "INBOX", 2)
            from_bob("News", "It is about wombatries.")
            step("open", "INBOX", 3)
            focus(env, "^Inbox")
            xdotool(env, "key", "ctrl+shift+k", "sleep", "1", "type", "marmotwork")
            assert step("findInBodies", 1) == ["Minutes"]
            assert step("searchesOnServer") is True
            step("flag", "INBOX", "Lunch")
            step("move", "INBOX", "Minutes", "Archive")
            wait_until(lambda: found("INBOX", "FLAGGED SEEN SUBJECT Lunch"), "the flags")
            wait_until(lambda: found("Archive", "SUBJECT Minutes"), "the move")

            assert step("contacts") == ["bobby@contact.hashpost.alt"]
            step("compose")
            focus(env, "^Write")
            xdotool(env, "type", "bobb")
            step("completed")
            xdotool(env, "key", "Return")
            assert step("write", "Finished", "Here is the xylopheme.") == "bobby@contact.hashpost.alt"
            step("saveDraft")
            assert found("Drafts", "DRAFT SUBJECT Finished") == 1
            step("send")
            [received] = wait_until(lambda: daemon.messages("bob"), "the sent message")
            assert received.startswith(f"Hashpost-Sender: {alice}; from=match".encode())
            assert b"xylopheme" in received and b"bobby" not in received
            step("open", "Sent", 1)
            assert step("read", "Finished", "xylopheme")["tags"] == ["Sealed"]
            assert step("savedPasswords") == 0

        secrets = [PASSWORD, "quinceberries", "doubloonery", "marmotwork", "wombatries", "xylopheme"]
        assert traces(home, secrets) + traces(Path(daemon.env["TMPDIR"]), secrets) == []
        assert "INBOX.msf" in {path.name for path in traces(home, ["Lunch"])}  # As the manual says.


@pytest.mark.timeout(600)
def test_thunderbird_needs_only_the_password_and_keeps_no_mail(tmp_path):
    for program in ("thunderbird", "Xvfb", "xdotool"):
        programs.require(program)
    run_isolated(session, tmp_path)
