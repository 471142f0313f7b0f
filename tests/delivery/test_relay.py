"""Ordinary mail, sent to aiosmtpd."""

import email
import inspect
import ssl
import threading

import pytest
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult
from msgspec.structs import replace
from pytest_twisted import ensureDeferred
from twisted.internet.defer import Deferred

from delivery.settings import RelaySettings
from storage.errors import LoginFailed, Unavailable
from tests.daemon import free_port
from tests.delivery.certificates import certificate
from tests.delivery.world import letter, until

SENDER, SECRET = "alice@isp.example", "pässword at the relay"


class Smarthost:
    def __init__(self):
        self.taken, self.logins, self.replies = [], [], {}

    def check(self, server, session, envelope, mechanism, given):
        self.logins.append(given)
        return AuthResult(success=given == (SENDER.encode(), SECRET.encode()), handled=False)

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address in self.replies:
            return self.replies[address]
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        self.taken.append((envelope.mail_from, envelope.rcpt_tos, envelope.original_content))
        return "250 OK"


@pytest.fixture
def smarthost(tmp_path):
    controllers = []

    def start(tls="starttls", name="127.0.0.1", **options):
        handler, port, pem = Smarthost(), free_port(), certificate(tmp_path, name)
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.load_cert_chain(pem)
        options |= {
            "starttls": {"tls_context": context, "require_starttls": True, "auth_required": True},
            "implicit": {"ssl_context": context, "auth_require_tls": False},
            "stripped": {"auth_require_tls": False},
        }[tls]
        controllers.append(
            Controller(
                handler,
                "127.0.0.1",
                port,
                authenticator=handler.check,
                ready_timeout=60,
                server_hostname="relay",
                **options,
            )
        )
        controllers[-1].start()
        mode = "implicit" if tls == "implicit" else None
        return handler, RelaySettings(host="127.0.0.1", port=port, tls=mode, username=SENDER, ca_file=pem)

    yield start
    for controller in controllers:
        controller.stop()


async def logged_in(world, settings, **others):
    alice = await world.site(relay=settings, **others).user("alice")
    await alice.courier.relay.log_in(SECRET, None, None, check=True)
    return alice


@pytest.mark.parametrize(("tls", "without"), [("starttls", []), ("starttls", ["PLAIN"]), ("implicit", [])])
@ensureDeferred
async def test_mail_leaves_under_the_relays_sender_and_sealed_recipients_stay_out(
    world, smarthost, tls, without
):
    relay, settings = smarthost(tls, auth_exclude_mechanism=without)
    alice = await logged_in(world, settings)
    bob = await alice.site.user("bob")
    body = "naïve\r\n.\r\nlone\rreturn\r\n".encode()
    message = letter(alice.address, "x@example.org", body=body, extra=f"Bcc: {bob.address}\r\n")
    await alice.send(["x@example.org", bob.address], message)
    await alice.sent_all()
    expected = letter(SENDER, "x@example.org", body=body.replace(b"lone\r", b"lone\r\n"))
    assert relay.taken == [(SENDER, ["x@example.org"], expected)]
    await bob.inbox()
    assert await alice.messages("Sent") == [message]


@ensureDeferred
async def test_password_is_needed_checked_and_kept_encrypted(world, smarthost):
    _, settings = smarthost()
    alice = await world.site(relay=settings).user("alice")
    assert "hashpost relay login alice" in await alice.rcpt("x@example.org")
    with pytest.raises(LoginFailed):
        await alice.courier.relay.log_in("wrong", None, None, check=True)
    await alice.courier.relay.log_in(SECRET, None, None, check=True)
    assert (await alice.rcpt("x@example.org")).startswith("250") and alice.courier.owns(SENDER.upper())
    await alice.site.stop()
    assert not any(
        SECRET.encode() in path.read_bytes() for path in alice.site.folder.rglob("*") if path.is_file()
    )
    elsewhere = world.site(alice.site.store, relay=RelaySettings(host="localhost", username=SENDER))
    assert "hashpost relay login" in await (await elsewhere.login("alice")).rcpt("x@example.org")


@pytest.mark.parametrize(
    ("tls", "name", "trusted", "reason"),
    [
        ("starttls", "127.0.0.1", False, "not trusted"),
        ("implicit", "other.example", True, "not trusted"),
        ("stripped", "127.0.0.1", True, "does not offer STARTTLS"),
    ],
)
@ensureDeferred
async def test_nothing_goes_to_a_relay_that_is_not_verified(world, smarthost, tls, name, trusted, reason):
    relay, settings = smarthost(tls, name)
    alice = await world.site(relay=settings if trusted else replace(settings, ca_file=None)).user("alice")
    with pytest.raises(Unavailable, match=reason):
        await alice.courier.relay.log_in(SECRET, None, None, check=True)
    await alice.courier.relay.log_in(SECRET, None, None, check=False)
    await alice.send("x@example.org")
    assert reason in (await alice.stuck()).error
    assert (relay.logins, relay.taken) == ([], [])


@ensureDeferred
async def test_each_recipient_is_sent_deferred_or_reported_alone(world, smarthost):
    relay, settings = smarthost(enable_SMTPUTF8=True)
    relay.replies = {"gone@example.org": "550 5.1.1 who?", "busy@example.org": "450 4.2.0 later"}
    alice = await logged_in(world, settings)
    await alice.send(["zoë@example.org", "gone@example.org", "busy@example.org"], options=["SMTPUTF8"])
    assert (await alice.stuck()).recipient == "busy@example.org"
    await alice.lock()
    del relay.replies["busy@example.org"]
    await alice.unlock()
    await alice.sent_all()
    assert [recipients for _, recipients, _ in relay.taken] == [["zoë@example.org"], ["busy@example.org"]]
    fields = email.message_from_bytes((await alice.inbox())[0]).get_payload(1).get_payload(1)
    assert (fields["Final-Recipient"], fields["Status"]) == ("rfc822; gone@example.org", "5.1.1")


@pytest.mark.parametrize("slow", ["RCPT", "DATA"])
@ensureDeferred
async def test_locking_during_a_conversation_makes_no_second_copy(world, smarthost, monkeypatch, slow):
    monkeypatch.setattr("delivery.ordinary.relay._LAST_WORD", 0)
    usual, reached, go_on = getattr(Smarthost, f"handle_{slow}"), threading.Event(), threading.Event()

    async def stalling(*arguments):
        reached.set()
        go_on.wait(60)
        return await usual(*arguments)

    stalling.__signature__ = inspect.signature(usual)  # aiosmtpd counts a hook's parameters.
    monkeypatch.setattr(Smarthost, f"handle_{slow}", stalling)
    relay, settings = smarthost()
    alice = await logged_in(world, settings)
    await alice.send("x@example.org")
    await until(reached.is_set)
    sender = alice.courier.relay
    stopping = Deferred.fromCoroutine(alice.site.stop())
    await until(lambda: sender._stopping)
    go_on.set()
    await stopping
    await (await alice.site.start().login("alice")).sent_all()
    assert len(relay.taken) == 1


@ensureDeferred
async def test_only_the_device_that_took_it_sends_it(world, smarthost):
    relay, settings = smarthost()
    relay.replies = {"x@example.org": "450 4.2.0 later"}
    alice = await logged_in(world, settings)
    await alice.send("x@example.org")
    await alice.stuck()
    await alice.lock()
    relay.replies = {}
    second = await world.site(alice.site.store, relay=settings).login("alice")
    await second.stuck()
    await second.courier.exchange()
    assert relay.taken == []
    await alice.unlock()
    await second.sent_all()
    assert len(relay.taken) == 1


@ensureDeferred
async def test_hashpost_address_never_falls_back_to_the_relay(world, smarthost):
    _, settings = smarthost()
    office = world.office("b.example")
    alice = await logged_in(world, settings)
    await office.stop()
    key = "abcdefghijklmnopqrstuvwxyz"
    for local in (key, key.upper(), f'"{key}"', f"{key}+tag", key[1:], key.replace("o", "0")):
        assert (await alice.rcpt(f"{local}@B.example."))[0] in "45", local
    for address in ("john@hashpost.alt", "j@acme.HASHPOST.alt", "bob@contact.hashpost.alt", "j@hashpots.alt"):
        assert (await alice.rcpt(address))[0] in "45", address
    assert (await alice.rcpt("postmaster@b.example")).startswith("250")


@ensureDeferred
async def test_ordinary_mail_that_is_late_brings_one_notice_and_still_leaves(world, smarthost, monkeypatch):
    monkeypatch.setattr("delivery.ordinary.relay.DELAY", 0)
    monkeypatch.setattr("delivery.ordinary.relay.WAKING", 0)
    relay, settings = smarthost()
    relay.replies = {"x@example.org": "450 4.2.0 later"}
    alice = await logged_in(world, settings)
    await alice.send(["x@example.org", "y@example.org"])
    (notice,) = await alice.inbox(1)
    assert b"Subject: Delayed mail" in notice and b"rfc822; x@example.org" in notice
    relay.replies = {}
    await alice.courier.exchange()
    await alice.sent_all()
    assert len(relay.taken) == 2 and len(await alice.inbox(1)) == 1
