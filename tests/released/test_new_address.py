"""`hashpost account rekey` among real processes of both releases. The thief has the whole data directory."""

import re
import shutil
import smtplib
from contextlib import ExitStack

import pytest

from tests.daemon import PASSWORD, Daemon, wait_until
from tests.delivery.world import letter
from tests.offices import PostOffice
from tests.released import program
from tests.released.test_exchange import AGES, User

pytestmark = pytest.mark.timeout(600)

NEW = "a password that the thief never saw"


def gets(daemon, subject, password=NEW):
    def found():
        return [
            one
            for one in daemon.messages("bob", password=password)
            if f"Subject: {subject}\r".encode() in one
        ]

    (message,) = wait_until(found, subject)
    return message.decode()


@pytest.mark.parametrize("age", AGES)
def test_a_rekey_at_an_office_of_each_release(tmp_path, age):
    release = program.released() if age == "old" else None
    office = PostOffice(tmp_path / "office", f"{age}.test", program=release, name_difficulty=8)
    peers = {office.domain: office.url}
    old, new = (User(tmp_path, each, age, peers) for each in AGES)
    bob, thief = (Daemon(tmp_path / name, home=office.domain, peers=peers) for name in ("bob", "thief"))
    with ExitStack() as stack:
        stack.enter_context(office)
        before = stack.enter_context(bob).create("bob")["address"]
        bob.json("name", "register", "bob", "bob", password=PASSWORD)
        for user in (old, new):
            user.address = stack.enter_context(user.daemon).create(user.name)["address"]
            user.json("accept", "bob", bob.json("invite", "bob", user.name, password=PASSWORD)["code"])
            user.gets("bob is now a contact")
        assert "seal=post-quantum" in gets(bob, new.send("bob@contact.hashpost.alt"), PASSWORD)
        bob.stop()
        shutil.copytree(
            bob.data_dir, thief.data_dir, ignore=shutil.ignore_patterns("*.sock"), dirs_exist_ok=True
        )
        on_their_way = [user.send(before) for user in (old, new)]
        for user in (old, new):
            user.json("sync")

        done = bob.json("account", "rekey", "bob", password=f"{PASSWORD}\n{NEW}")
        assert done["pending"] == [] and done["address"] != before
        assert {f"The old address is revoked at {office.domain}.", "bob@hashpost.alt has the new key."} < {
            *done["done"]
        }
        bob.start()
        for subject in on_their_way:
            gets(bob, subject)

        note = new.gets("bob has a new key").get_payload()
        with (
            new.daemon.smtp(new.name) as client,
            pytest.raises(smtplib.SMTPRecipientsRefused, match=r"550.*revoked"),
        ):
            client.sendmail(new.address, [before], letter(new.address, before))
        advised = re.search(r"^ +hashpost (.*) PHRASE", note, re.MULTILINE)[1].split()
        new.daemon.json(*advised, *done["check_phrase"].split(), password=PASSWORD)
        assert done["address"] in old.gets("This address has been revoked").get_payload()

        bob.stop()
        after, unheeding = new.send("bob@contact.hashpost.alt"), old.send("bob@contact.hashpost.alt")
        for user in (old, new):
            user.json("sync")
        if age == "new":
            assert "the address has been revoked" in old.gets("Undelivered mail").as_string()
        with bob:
            assert f'contact="{new.name}"' in gets(bob, after)
            if age == "old":  # That office takes it, sealed to the key in the revocation.
                gets(bob, unheeding)
            old.json("contact remove", "bob")
            code = bob.json("invite", "bob", old.name, password=NEW)["code"]
            old.json("accept", "bob", code)
            wait_until(lambda: old.json("contact list"), "the new invitation")
            assert f'contact="{old.name}"' in gets(bob, old.send("bob@contact.hashpost.alt"))
            (account,) = bob.json("status")["accounts"]
            assert (account["problems"], account["outbox"]) == ([], [])

        # With the owner away, the thief tries for mail to both addresses.
        for to in ("bob@contact.hashpost.alt", before):
            old.send(to)
        old.json("sync")
        with thief:
            thief.run("sync", "bob", password=PASSWORD, check=False)
            stolen = b"".join(thief.messages("bob"))
        assert re.findall(rb"Subject: Number", stolen) == [
            b"Subject: Number"
        ]  # The one from before the theft.
        with (
            new.daemon.smtp(new.name) as client,
            pytest.raises(smtplib.SMTPRecipientsRefused, match="revoked"),
        ):
            client.sendmail(new.address, [before], letter(new.address, before))
