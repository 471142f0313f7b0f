"""Changing `home`, and what a client sees at its first login, with every office and daemon a real process."""

import mailbox
import subprocess
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from tests import programs
from tests.daemon import DEADLINE, PASSWORD, Daemon, wait_until
from tests.delivery.world import letter
from tests.offices import PostOffice


@pytest.fixture
def town(tmp_path):
    limits = {"box_envelopes": 30}
    a, b = (PostOffice(tmp_path / name, f"{name}.test", limits=limits) for name in "ab")
    peers = {office.domain: office.url for office in (a, b)}
    alice, bob = (Daemon(tmp_path / name, home=f"{name[0]}.test", peers=peers) for name in ("alice", "bob"))
    with ExitStack() as stack:
        for office in (a, b):
            office.configure(peers=peers)
        for process in (a, b, alice, bob):
            stack.enter_context(process)
        alice.address, bob.address = alice.create("alice")["address"], bob.create("bob")["address"]
        yield SimpleNamespace(a=a, b=b, alice=alice, bob=bob)


def send(alice, to, count=1):
    with alice.smtp("alice") as client:
        for number in range(count):
            client.sendmail(alice.address, [to], letter(alice.address, to, f"Number {number}"))
    wait_until(lambda: not alice.json("status")["accounts"][0]["outbox"], "the outbox to empty")


def test_the_first_mbsync_run_on_a_locked_account_gets_the_waiting_mail_and_status_shows_the_rest(
    town, tmp_path
):
    mbsync, local = programs.require("mbsync"), tmp_path / "mail"
    local.mkdir()
    config = town.bob.run("client-config", "mbsync", "bob", "--maildir", local).stdout
    (tmp_path / "rc").write_text(config.replace("\nAuthMechs", f'\nPassCmd "echo {PASSWORD}"\nAuthMechs'))
    town.bob.stop()
    send(town.alice, town.bob.address, 31)
    shown = town.alice.run("status").stdout
    assert "1 waiting at your post office" in shown and "the recipient's drop box is full" in shown
    assert town.alice.json("status")["accounts"][0]["forwarded"][0]["recipient"] == town.bob.address
    town.bob.start()
    subprocess.run(
        [mbsync, "--config", tmp_path / "rc", "--all"], env=town.bob.env, timeout=DEADLINE, check=True
    )
    assert len(mailbox.Maildir(local / "INBOX", create=False)) >= 30


def test_an_earlier_home_is_collected_from_until_it_is_forgotten(town):
    bob = town.bob

    def home(*arguments):
        return bob.json("home", arguments[0], "bob", *arguments[1:], password=PASSWORD)

    def problems():
        return bob.json("status")["accounts"][0]["problems"]

    bob.stop()
    send(town.alice, bob.address)
    bob.configure(home="a.test")
    bob.start()
    assert len(wait_until(lambda: bob.messages("bob"))) == 1
    assert home("list") == {"home": "a.test", "earlier": ["b.test"]}
    assert "change that setting" in bob.refused("home", "forget", "bob", "a.test", password=PASSWORD)
    assert "not an earlier home" in bob.refused("home", "forget", "bob", "c.test", password=PASSWORD)
    town.b.stop()
    assert "`hashpost home forget bob b.test`" in wait_until(problems)[0]["remedy"]
    assert home("forget", "b.test")["earlier"] == [] and problems() == []
    town.b.start()
    assert home("add", "B.test")["earlier"] == ["b.test"]
