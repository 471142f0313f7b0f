"""Daemons and offices of the first release, in every combination with today's. All are real processes."""

import email
import itertools
import shutil
from contextlib import ExitStack

import pytest

from tests.daemon import PASSWORD, Daemon, wait_until
from tests.delivery.world import letter
from tests.offices import PostOffice
from tests.released import program

pytestmark = pytest.mark.timeout(600)  # Every login costs a real Argon2.

AGES = ("old", "new")
_numbers = itertools.count()


class User:
    """Named for their daemon's release and their office's, as in `old.new`."""

    def __init__(self, folder, age, office, peers):
        self.name, self.pet = f"{age}.{office}", f"{age}.{office}@contact.hashpost.alt"
        release = program.released() if age == "old" else None
        self.daemon = Daemon(folder / self.name, program=release, home=f"{office}.test", peers=peers)

    def json(self, command, *arguments):
        return self.daemon.json(*command.split(), self.name, *arguments, password=PASSWORD)

    def send(self, *to):
        subject = f"Number {next(_numbers)}"
        with self.daemon.smtp(self.name) as client:
            client.sendmail(self.address, to, letter(self.address, ", ".join(to), subject))
        return subject

    def inbox(self):
        return [email.message_from_bytes(message) for message in self.daemon.messages(self.name)]

    def gets(self, subject):
        (message,) = wait_until(lambda: [one for one in self.inbox() if one["Subject"] == subject], subject)
        return message

    def meet(self, other):
        other.json("accept", self.name, self.json("invite", other.name)["code"])
        self.gets(f"{other.name} is now a contact")
        other.gets(f"{self.name} is now a contact")

    def restart(self, **settings):
        self.daemon.stop()
        self.daemon.configure(**settings)
        self.daemon.start()


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    releases = {"old": program.released(), "new": None}
    offices = [
        PostOffice(folder / age, f"{age}.test", program=releases[age], name_difficulty=8) for age in AGES
    ]
    peers = {office.domain: office.url for office in offices}
    users = {f"{age}.{office}": User(folder, age, office, peers) for age in AGES for office in AGES}
    with ExitStack() as stack:
        for office in offices:
            office.configure(peers=peers)
            stack.enter_context(office)
        for user in users.values():
            user.address = stack.enter_context(user.daemon).create(user.name)["address"]
        yield users


def contacts(town):
    return [(town[f"old.{a}"], town[f"new.{b}"]) for a in AGES for b in AGES]


def nothing_is_amiss(town):
    """A daemon that stops sends the receipts that it owes. The first release would discard and count one."""
    for user in town.values():
        if user.name.startswith("new"):
            user.restart()
    for user in town.values():
        user.json("sync")
        (account,) = user.daemon.json("status")["accounts"]
        assert (account["problems"], account["outbox"]) == ([], []), user.name
        subjects = [message["Subject"] for message in user.inbox()]
        assert len(set(subjects)) == len(subjects)


def test_everybody_writes_to_everybody_then_as_contacts_then_after_a_move(town):
    for _ in ("as strangers", "as people who have written"):
        for sender in town.values():
            others = [user for user in town.values() if user is not sender]
            subject = sender.send(*(user.address for user in others))
            for user in others:
                # An old office holds no hybrid key, but its new user has written first, and so sent theirs.
                seal = "; seal=post-quantum" if sender.name[:3] == user.name[:3] == "new" else ""
                assert user.gets(subject)["Hashpost-Sender"] == f"{sender.address}; from=match{seal}"
    for number, two in enumerate(contacts(town)):
        inviter, invited = two if number in (0, 3) else two[::-1]
        inviter.meet(invited)
        for sender, recipient in [two, two[::-1], two]:  # The third is sealed to a rotated key.
            verdict = recipient.gets(sender.send(recipient.pet))["Hashpost-Sender"]
            assert verdict == f'{sender.address}; from=match; contact="{sender.name}"'
    town["new.old"].meet(town["new.new"])  # At the old office.
    assert town["new.new"].json("contact list")[0]["seal"] == "post-quantum"
    nothing_is_amiss(town)

    # A new daemon moves from each kind of office. Old senders know only the earlier address.
    for mover, home in ((town["new.old"], "new.test"), (town["new.new"], "old.test")):
        earlier, mover.address = mover.address, f"{mover.address.partition('@')[0]}@{home}"
        mover.restart(home=home)
        mover.json("sync")
        for sender in (town["old.old"], town["old.new"]):
            mover.gets(sender.send(earlier))
            wait_until(
                lambda s=sender, m=mover: (
                    m.address in [card["hash_address"] for card in s.json("contact list")]
                ),
                "the contact to learn of the move",
            )
            mover.gets(sender.send(mover.pet))
    nothing_is_amiss(town)


def test_an_old_contact_is_asked_in_words_for_mail_that_a_restored_account_cannot_open(town, tmp_path):
    peers = town["old.old"].daemon.settings["peers"]
    old, new = (User(tmp_path, age, "new", peers) for age in AGES)
    with old.daemon, new.daemon:
        for user in (old, new):
            user.address = user.daemon.create(user.name)["address"]
        old.meet(new)
        new.daemon.stop()
        shutil.copytree(new.daemon.data_dir, tmp_path / "backup", ignore=shutil.ignore_patterns("*.sock"))
        new.daemon.start()
        for _ in range(2):
            new.gets(old.send(new.pet))
            new.json("sync")
            old.gets(new.send(old.pet))
        new.daemon.stop()
        shutil.rmtree(new.daemon.data_dir)
        shutil.copytree(tmp_path / "backup", new.daemon.data_dir)
        old.send(new.pet)
        new.daemon.start()
        new.gets(f"A message from {old.name} could not be opened")
        assert "send your latest mail" in old.gets("A message of yours could not be opened").get_payload()
        for user in (new, old):
            user.json("sync")
        new.gets(old.send(new.pet))


def test_an_account_that_upgrades_as_it_moves_still_collects_at_its_earlier_home(town, tmp_path):
    sender = town["new.new"]
    mover = User(tmp_path, "old", "old", sender.daemon.settings["peers"])
    with mover.daemon:
        mover.address = mover.daemon.create(mover.name)["address"]
        mover.daemon.stop()
        subject = sender.send(mover.address)
        mover.daemon.use(None)
        mover.restart(home="new.test")
        mover.json("home add", "old.test")
        assert "seal=" not in mover.gets(subject)["Hashpost-Sender"]
        assert (
            "seal=post-quantum"
            in mover.gets(sender.send(mover.address.replace("@old", "@new")))["Hashpost-Sender"]
        )


def test_an_old_device_of_the_same_account_repeats_nothing_and_is_sent_no_notices(town, tmp_path):
    peer = town["new.new"]
    new, old = (User(tmp_path, age, "new", peer.daemon.settings["peers"]) for age in ("new", "old"))
    for device in (new, old):
        device.name = "two"
        device.daemon.configure(store={"kind": "local", "path": str(tmp_path / "store.sqlite")})
    with new.daemon:
        old.address = new.address = new.daemon.create("two")["address"]
        new.gets(peer.send(new.address))
        peer.daemon.stop()
        subjects = [new.send(peer.address)]  # It waits for its receipt, in a record of the new kind.
        new.json("sync")
    with old.daemon:
        old.json("sync")
        subjects.append(old.send(peer.address))
        old.json("sync")
        assert old.daemon.json("status")["accounts"][0]["outbox"] == []
    peer.daemon.start()
    for subject in subjects:
        peer.gets(subject)
    peer.restart()
    with old.daemon:
        old.json("sync")
        assert old.daemon.json("status")["accounts"][0]["problems"] == []
        # It came after the hybrid key. Its record displaces nothing, and it leaves what it cannot open.
        subject = peer.send(new.address)
        wait_until(lambda: "upgrade" in str(old.daemon.json("status")["accounts"][0]["problems"]), "its word")
    with new.daemon:
        assert "seal=post-quantum" in new.gets(subject)["Hashpost-Sender"]
