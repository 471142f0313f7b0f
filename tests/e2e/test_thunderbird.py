"""Real Thunderbird, through Marionette. It calls home when it starts, so it never gets a network."""

import json
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from delivery import keywords
from tests import programs
from tests.daemon import DEADLINE, PASSWORD, Daemon, accepts, append, free_port, wait_until
from tests.namespace import assert_isolated, run_isolated

STEPS = Path(__file__).with_name("thunderbird.js").read_text()
PREFERENCES = {
    "network.manage-offline-status": False,  # With only loopback it would go offline.
    "offline.autoDetect": False,
    "mail.provider.suppress_dialog_on_startup": True,
    "mail.shell.checkDefaultClient": False,
    "mailnews.start_page.enabled": False,
    "mail.biff.show_alert": False,
    "mail.biff.play_sound": False,
    "mail.server.default.check_new_mail": False,  # So that new mail can only come by IDLE.
}


@contextmanager
def thunderbird(folder, env):
    from marionette_driver.marionette import Marionette

    assert_isolated()
    profile, port = folder / "profile", free_port()
    profile.mkdir()
    preferences = PREFERENCES | {"marionette.port": port}
    (profile / "user.js").write_text(
        "".join(f'user_pref("{k}", {json.dumps(v)});\n' for k, v in preferences.items())
    )
    options = [
        "--headless",
        "--marionette",
        "--remote-allow-system-access",
        "--no-remote",
        "--profile",
        profile,
    ]
    with (folder / "thunderbird.log").open("wb") as log:
        command = [programs.require("thunderbird"), *options]
        process = subprocess.Popen(command, env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    try:
        wait_until(lambda: accepts(port), "Thunderbird to start", 3 * DEADLINE)
        driver = Marionette("127.0.0.1", port)
        driver.start_session()
        driver.set_context("chrome")

        def step(name, *parameters):
            result = driver.execute_async_script(STEPS, [name, parameters], script_timeout=1000 * DEADLINE)
            assert "error" not in result, result["error"]
            return result.get("value")

        yield step
    finally:
        process.kill()
        process.wait()


def letter(subject, sender="someone@example.org"):
    return f"From: {sender}\r\nSubject: {subject}\r\n\r\nAll about {subject}.\r\n".encode()


def session(folder):
    with Daemon(folder) as daemon, thunderbird(folder, daemon.env) as step:
        alice, bob = daemon.create("alice")["address"], daemon.create("bob")["address"]

        def found(mailbox, *criteria):
            with daemon.imap("alice") as imap:
                imap.select(mailbox, readonly=True)
                return len(imap.search(None, *criteria)[1][0].split())

        with daemon.imap("alice") as imap:
            imap.create("Entw&APw-rfe")
            imap.subscribe("Entw&APw-rfe")
            for subject in ("Lunch", "Minutes"):
                append(imap, "INBOX", letter(subject))

        step("setUp", daemon.json("client-config", "thunderbird", "alice"), PASSWORD)
        step("open", "INBOX")
        expected = {"inbox", "sent", "drafts", "trash", "junk", "archive", "entwürfe"}
        wait_until(lambda: expected <= {name.lower() for name in step("folders")}, "the folder list")
        assert step("subjects", "INBOX") == ["Lunch", "Minutes"]
        for subject in ("Minutes", "Lunch"):
            assert step("read", "INBOX", subject).endswith(letter(subject).decode())

        step("flag", "INBOX", "Lunch")
        wait_until(lambda: found("INBOX", "FLAGGED SEEN SUBJECT Lunch"), "the flags")
        step("move", "INBOX", "Minutes", "Archive")
        wait_until(lambda: found("Archive", "SUBJECT Minutes"), "the move")
        assert found("INBOX", "ALL") == 1

        step("compose", "SaveAsDraft", bob, "Unfinished", "More later.")
        wait_until(lambda: found("Drafts", "DRAFT SUBJECT Unfinished"), "the draft")
        step("compose", "Now", bob, "Finished", "Here it is.")
        [received] = wait_until(lambda: daemon.messages("bob"), "the sent message")
        assert received.startswith(b"Hashpost-Sender: ") and alice.encode() in received.partition(b"\r\n")[0]
        assert b"Here it is." in received

        step("open", "INBOX")
        with daemon.smtp("bob") as smtp:
            smtp.sendmail(bob, [alice], letter("News", bob))
        wait_until(lambda: step("subjects", "INBOX") == ["Lunch", "News"], "new mail to show by itself")
        assert found("Sent", "SUBJECT Finished") == 1

        assert [step("tags", "INBOX", one, keywords.ALL) for one in ("Lunch", "News")] == [[], ["$Verified"]]
        wait_until(lambda: step("open", "Sent") or step("subjects", "Sent"), "the copy in Sent")
        assert step("tags", "Sent", "Finished", keywords.ALL) == ["$Sealed"]

        daemon.run("contact", "add", "alice", "nosy-landlord", bob, password=PASSWORD)
        vcard = daemon.json("contact", "export", "alice", password=PASSWORD)["vcard"]
        assert set(step("complete", vcard, "nosy")) == {"nosy-landlord@contact.hashpost.alt", bob}


@pytest.mark.timeout(600)
def test_thunderbird_reads_files_and_sends(tmp_path):
    programs.require("thunderbird")
    run_isolated(session, tmp_path)
