"""Addresses, verdicts and keywords with real processes, some of which are of the first release."""

import email
import email.utils
import itertools
import re
from contextlib import ExitStack

import pytest

from tests.daemon import PASSWORD, Daemon, append, wait_until
from tests.offices import PostOffice
from tests.released import program

_numbers = itertools.count()


class Person:
    def __init__(self, daemon, name):
        self.daemon, self.name = daemon, name
        self.address = daemon.create(name)["address"]
        self.registered = self.json("name register", name)

    def json(self, command, *arguments):
        return self.daemon.json(*command.split(), self.name, *arguments, password=PASSWORD)

    def send(self, to, header):
        """Returns the subject, and the message."""
        subject = f"number {next(_numbers)}."
        message = f"{header}\nSubject: {subject}\nMessage-ID: <{subject[7:]}x@test>\n\nHi\n"
        with self.daemon.smtp(self.name) as smtp:
            assert smtp.sendmail(self.address, to, message) == {}
        return subject, message.replace("\n", "\r\n").encode()

    def copies(self, subject, folders=("INBOX", "Junk")):
        """The folder, keywords and content of each."""
        found = []
        with self.daemon.imap(self.name) as imap:
            for folder in folders:
                imap.select(folder, readonly=True)
                for number in imap.search(None, "SUBJECT", f'"{subject}"')[1][0].split():
                    line, content = imap.fetch(number, "(FLAGS BODY.PEEK[])")[1][0]
                    keywords = set(re.findall(r"\$\w+", line.decode()))
                    found.append((folder, keywords, email.message_from_bytes(content)))
        return found

    def gets(self, subject):
        (copy,) = wait_until(lambda: self.copies(subject), f"{subject} to reach {self.name}")
        return copy

    def reply_all(self, message):
        fields = [message["Reply-To"] or message["From"], *message.get_all("To"), *message.get_all("Cc", [])]
        to = [address for _, address in email.utils.getaddresses(fields)]
        return self.send(to, f"From: {self.address}\nTo: {', '.join(to)}")[0]


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """The east runs the first release, and the west this one. Each has an alice and a carol."""
    folder, releases = tmp_path_factory.mktemp("addresses"), {"east": program.released(), "west": None}
    offices = [
        PostOffice(folder / f"{side}-office", f"{side}.test", program=release, name_difficulty=4)
        for side, release in releases.items()
    ]
    peers = {office.domain: office.url for office in offices}
    with ExitStack() as stack:
        people = []
        for office, (side, release) in zip(offices, releases.items(), strict=True):
            office.configure(peers=peers)
            stack.enter_context(office)
            daemon = stack.enter_context(
                Daemon(folder / side, home=office.domain, peers=peers, program=release)
            )
            people.append([Person(daemon, name) for name in ("alice", "carol")])
        yield people


def test_a_reply_from_the_first_release_reaches_the_people_meant(town):
    (old_alice, old_carol), (alice, carol) = town
    assert alice.registered["full_address"] == "alice@west.test.hashpost.alt"
    assert alice.json("name show", "carol@east.test.hashpost.alt")["key"] in old_carol.address
    to = ["carol@east.test.hashpost.alt", "carol@hashpost.alt"]
    subject, _ = alice.send(to, f"From: alice@hashpost.alt\nTo: {to[0]}\nCc: {to[1]}")
    message = old_carol.gets(subject)[2]
    assert message["Hashpost-Sender"] == f"{alice.address}; from=match"
    answer = old_carol.reply_all(message)
    assert [one.gets(answer)[:2] for one in (alice, carol)] == 2 * [("INBOX", {"$Verified"})]
    old_carol.gets(answer)
    assert old_alice.copies(answer) == []


def test_a_reply_to_the_first_release_reaches_the_people_meant(town):
    (old_alice, old_carol), (alice, carol) = town
    local = old_alice.address.replace("east.test", "local.hashpost.alt")

    def exchange(author):
        to = [carol.address, "carol@hashpost.alt"]
        folder, keywords, message = carol.gets(
            old_alice.send(to, f"From: {author}\nTo: {to[0]}\nCc: {to[1]}")[0]
        )
        answer = carol.reply_all(message)
        for one in (old_alice, old_carol, carol):
            one.gets(answer)
        assert alice.copies(answer) == []
        return folder, keywords

    assert exchange(local) == ("INBOX", {"$Verified"})
    assert exchange("alice@relay.example") == ("INBOX", set())
    assert exchange("alice@hashpost.alt") == ("Junk", set())
    carol.json("contact add", "friend", old_alice.address)
    assert exchange("alice@hashpost.alt") == ("INBOX", {"$Verified"})


def test_the_clients_own_copy_in_sent_says_that_it_went_sealed(town):
    _, (alice, carol) = town
    subject, message = alice.send([carol.address], f"From: {alice.address}\nTo: {carol.address}")
    with alice.daemon.imap("alice") as imap:
        append(imap, "Sent", b"Bcc: x@example.org\r\n" + message, "(\\Seen)")
    ((_, keywords, copy),) = alice.copies(subject, ["Sent"])
    assert (keywords, copy["Bcc"]) == ({"$Sealed"}, "x@example.org")


@pytest.mark.parametrize("form", ["maildir", "mbox"])
def test_an_export_brings_its_verdicts_back_and_the_first_release_reads_it(town, tmp_path, form):
    (old_alice, _), (alice, carol) = town
    subject, _ = carol.send([alice.address], f"From: {carol.address}")
    original = alice.gets(subject)[2].as_bytes()
    alice.json("export", tmp_path / "out", "--format", form)
    with alice.daemon.imap("alice") as imap:
        imap.select("INBOX")
        imap.store("1:*", "+FLAGS", "(\\Deleted)")
        imap.expunge()
    for one in (alice, old_alice):
        one.json("import", tmp_path / "out")
        _, keywords, message = one.gets(subject)
        assert (keywords, message.as_bytes()) == ({"$Verified"}, original)
    carol.json("import", tmp_path / "out")
    _, keywords, message = carol.gets(subject)
    assert (keywords, message["Hashpost-Sender"]) == (set(), None)


def test_a_device_of_the_first_release_shares_the_account(tmp_path):
    store = {"kind": "local", "path": str(tmp_path / "store.sqlite")}
    with PostOffice(tmp_path / "office", "west.test", name_difficulty=4) as office:
        settings = {"store": store, "home": office.domain, "peers": {office.domain: office.url}}
        with Daemon(tmp_path / "new", **settings) as daemon:
            alice, bob = Person(daemon, "alice"), Person(daemon, "bob")
            alice.json("contact add", "robert", "bob@west.test.hashpost.alt")
            first, _ = bob.send([alice.address], "From: Bob Brown <bob@hashpost.alt>")
            alice.gets(first)
            office.stop()
            waiting, _ = alice.send(["robert@contact.hashpost.alt"], "From: alice@hashpost.alt")
        with office, Daemon(tmp_path / "old", program=program.released(), **settings) as old:
            alice.daemon = bob.daemon = old
            assert alice.gets(first)[:2] == ("INBOX", {"$Verified"})
            assert alice.copies(waiting, ["Sent"])[0][1] == {"$Sealed"}
            assert "waits on another device" in old.run("status").stdout
            bob.gets(alice.send(["robert@contact.hashpost.alt"], "From: alice@hashpost.alt")[0])
