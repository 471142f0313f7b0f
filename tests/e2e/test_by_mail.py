"""Two daemons with no post office, each with a mailbox at a provider of its own.

HASHPOST_KILL_ROUNDS sets how many messages are sent while the daemons are killed at random times.
"""

import base64
import email
import email.policy
import os
import random
import subprocess
import threading
import time
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import pytest

from delivery.ordinary.carriers import format
from tests.daemon import DEADLINE, PASSWORD, Daemon, wait_until
from tests.e2e.test_clients import mutt
from tests.provider import Provider, attachment, mail

ALICE, BOB, LIMIT = "alice@one.test", "bob@two.test", 10_000_000
SUBJECT, WORDS = "Quince jelly for the fete", "The recipe is my grandmother's."


def restart(daemon, name):
    """After a kill, the account opens with the next login."""
    daemon.kill()
    daemon.start().imap(name).logout()


def subjects(daemon, name):
    with daemon.imap(name) as imap:
        imap.select(readonly=True)
        parts = imap.uid("FETCH", "1:*", "(BODY.PEEK[HEADER.FIELDS (SUBJECT)])")[1]
    return [email.message_from_bytes(part[1])["Subject"] for part in parts if isinstance(part, tuple)]


def settled(town):
    """Nothing waits to leave, and no carrier is left."""
    for daemon in (town.alice, town.bob):
        wait_until(lambda: not daemon.json("status")["accounts"][0]["outbox"])  # noqa: B023
    wait_until(lambda: town.one.count(ALICE) == town.two.count(BOB) == 0, "the carriers to be removed")


def meet(town):
    """Each daemon is killed once it has taken a step."""
    for daemon, name, address, provider in (
        (town.alice, "alice", ALICE, town.one),
        (town.bob, "bob", BOB, town.two),
    ):
        daemon.create(name)
        daemon.run("provider", "add", name, address, *provider.urls, password=[PASSWORD, provider.password])
    code = town.alice.json("invite", "alice", "bob", "--by-mail", BOB, password=PASSWORD)["code"]
    town.alice.kill()
    town.bob.run("accept", "bob", "alice", code, "--by-mail", ALICE, password=PASSWORD)
    town.bob.kill()
    restart(town.alice, "alice")
    wait_until(lambda: subjects(town.alice, "alice"), "the invitation to complete")
    restart(town.alice, "alice")
    restart(town.bob, "bob")
    wait_until(lambda: subjects(town.bob, "bob"), "the invitation to complete")
    (hers,) = town.alice.json("contact", "list", "alice", password=PASSWORD)
    (his,) = town.bob.json("contact", "list", "bob", password=PASSWORD)
    assert hers["check"] == his["check"] and (hers["mail_address"], his["mail_address"]) == (BOB, ALICE)
    settled(town)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("by-mail")
    with ExitStack() as stack:
        one, two = (stack.enter_context(Provider(LIMIT)) for _ in range(2))
        alice, bob = (stack.enter_context(Daemon(folder / name)) for name in ("alice", "bob"))
        town = SimpleNamespace(one=one, two=two, alice=alice, bob=bob, passing=lambda: None)
        one.route = lambda address, message: two.deliver(address, message) or town.passing() or []
        two.route = lambda address, message: one.deliver(address, message) or []
        meet(town)
        yield town


def readable(provider):
    """All that a provider has in its files, with the carriers' loads unpacked."""
    files = [path.read_bytes() for path in provider.dovecot.home.rglob("*") if path.is_file()]
    loads = [format.load_of(data) for data in files if format.SUBJECT.encode() in data[:2000]]
    return files + [load.data for load in loads if isinstance(load, format.Part)]


def test_from_provider_add_to_a_large_sealed_message_from_mutt(town, tmp_path):
    data = random.Random(0).randbytes(25_000_000)
    (tmp_path / "jelly.bin").write_bytes(data)
    town.bob.kill()
    command = [
        *mutt(town.alice, "alice"),
        "-e",
        f"set from={ALICE}",
        "-s",
        SUBJECT,
        "-a",
        tmp_path / "jelly.bin",
    ]
    subprocess.run(
        [*command, "--", BOB], input=WORDS, env=town.alice.env, text=True, timeout=DEADLINE, check=True
    )
    wait_until(
        lambda: not town.alice.json("status")["accounts"][0]["outbox"], "the carriers to leave", 3 * DEADLINE
    )

    held = readable(town.one) + readable(town.two)
    assert sum(map(len, held)) > 2 * len(data) and max(map(len, held)) < LIMIT
    secrets = [SUBJECT.encode(), WORDS.encode(), b"jelly.bin", data[:30], base64.b64encode(data[:30])]
    assert [secret for secret in secrets if any(secret in each for each in held)] == []

    restart(town.bob, "bob")
    wait_until(lambda: SUBJECT in subjects(town.bob, "bob"), "the message", 3 * DEADLINE)
    settled(town)
    assert subjects(town.bob, "bob").count(SUBJECT) == 1
    with town.bob.imap("bob") as imap:
        imap.select()
        (number,) = imap.search(None, "KEYWORD", "$Verified", "SUBJECT", "Quince")[1][0].split()
        message = email.message_from_bytes(
            imap.fetch(number, "BODY.PEEK[]")[1][0][1], policy=email.policy.default
        )
    assert message["Hashpost-Sender"].endswith('; from=match; contact="alice"; seal=post-quantum')
    assert (message["From"].addresses[0].addr_spec, message["To"], message["Reply-To"]) == (ALICE, BOB, None)
    assert [part.get_content() for part in message.iter_attachments()] == [data]


def submit(town, subject, size):
    message = (
        f"From: {ALICE}\r\nTo: {BOB}\r\nSubject: {subject}\r\nMessage-ID: <{os.urandom(8).hex()}@x>\r\n\r\n"
    )
    message = message.encode() + attachment(size)
    with suppress(OSError), town.alice.smtp("alice") as smtp:  # A kill may cut QUIT short.
        smtp.sendmail(ALICE, [BOB], message)


def test_kills_between_carriers_and_between_filing_and_removing_leave_one_copy(town):
    """Alice dies with the first part taken and not acknowledged, and again with the last."""
    taken, killed = iter([True, False, True]), threading.Semaphore(0)

    def passing():
        if next(taken, False):
            town.alice.kill()
            killed.release()

    town.passing = passing
    town.bob.imap("bob").logout()
    submit(town, "Two parts", 4_000_000)
    for _ in range(2):
        assert killed.acquire(timeout=DEADLINE)
        restart(town.bob, "bob")
        restart(town.alice, "alice")
    with town.bob.imap("bob") as imap:
        imap.select()
        wait_until(lambda: imap.noop() and imap.search(None, "SUBJECT", '"Two parts"')[1][0])
    restart(town.bob, "bob")
    settled(town)
    assert subjects(town.bob, "bob").count("Two parts") == 1


@pytest.mark.skipif("HASHPOST_KILL_ROUNDS" not in os.environ, reason="HASHPOST_KILL_ROUNDS is not set")
@pytest.mark.timeout(0)
def test_kills_at_random_times_leave_one_copy(town):
    """Ordinary mail comes meanwhile, and is deleted at the provider."""
    chance, rounds = random.Random(0), int(os.environ["HASHPOST_KILL_ROUNDS"])
    town.bob.run("provider", "set", "bob", BOB, "--delete-after", password=PASSWORD)
    before = subjects(town.bob, "bob")
    for number in range(rounds):
        submit(town, f"Round {number}", chance.choice([100, 100, 4_000_000]))
        town.two.deliver(BOB, mail(number))
        for daemon, name in chance.choices([(town.alice, "alice"), (town.bob, "bob")], k=2):
            time.sleep(chance.random() ** 2 * 1.5)
            daemon.kill()
            daemon.start().smtp(name).close()  # IMAP's login would wait for the mail to be in.
    settled(town)
    expected = [f"{word} {number}" for number in range(rounds) for word in ("Round", "Number")]
    assert sorted(subjects(town.bob, "bob")) == sorted(before + expected)
    assert subjects(town.alice, "alice") == ["bob is now a contact"]
