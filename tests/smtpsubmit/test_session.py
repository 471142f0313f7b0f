"""Conversations over real sockets. Each `say` gives what is sent, and how each reply must begin."""

import base64
import socket
import ssl
from contextlib import suppress

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.protocols.tls import TLSMemoryBIOFactory

from delivery.wire.envelope import MAX_SENT
from hashpost.daemon.certificate import server_options
from smtpsubmit import session
from storage.threads import in_thread
from tests.delivery.certificates import certificate
from tests.delivery.world import PASSWORD, letter, until


def b64(text):
    return base64.b64encode(text.encode()).decode()


LOGIN = "AUTH PLAIN " + b64(f"\0alice\0{PASSWORD}")


class Talk:
    @classmethod
    async def to(cls, port, trusted=None, greeting="220"):
        talk = cls()
        talk.use(socket.create_connection(("127.0.0.1", port), 60))
        if trusted:
            await talk.secure(trusted)
        await talk.say(b"", greeting)
        return talk

    def use(self, connection):
        self.socket, self.file = connection, connection.makefile("rb")

    async def secure(self, trusted):
        context = ssl.create_default_context(cafile=trusted)
        self.use(await in_thread(context.wrap_socket, self.socket, server_hostname="127.0.0.1"))

    def _reply(self):
        text = line = self.file.readline()
        while line[3:4] == b"-":
            text += (line := self.file.readline())
        return text.decode()

    async def say(self, data, *expected):
        await in_thread(self.socket.sendall, data if isinstance(data, bytes) else data.encode() + b"\r\n")
        replies = [await in_thread(self._reply) for _ in expected]
        assert [reply[: len(start)] for reply, start in zip(replies, expected, strict=True)] == [*expected], (
            replies
        )
        return replies[-1] if replies else None

    async def ends(self):
        with suppress(ConnectionResetError):
            assert await in_thread(self.file.read) == b""

    def __del__(self):
        self.file.close()
        self.socket.close()


async def logged_in(world):
    alice = await world.site().user("alice")
    talk = await Talk.to(alice.site.smtp_port)
    await talk.say(f"EHLO x\r\n{LOGIN}", "250", "235")
    return alice, talk


async def in_data(world):
    alice, talk = await logged_in(world)
    await talk.say(f"MAIL FROM:<{alice.address}>\r\nRCPT TO:<{alice.address}>\r\nDATA", "250", "250", "354")
    return alice, talk


@ensureDeferred
async def test_order_of_commands_and_who_may_send(world):
    alice = await world.site().user("alice")
    bob, talk = await alice.site.user("bob"), await Talk.to(alice.site.smtp_port)
    await talk.say(f"{LOGIN}\r\nMAIL FROM:<>\r\nEHLO", "503", "503", "501")
    offered = (await talk.say("EHLO x", "250")).replace("250 ", "250-").split("\r\n250-")[1:]
    assert [line.strip() for line in offered] == [
        *("PIPELINING", f"SIZE {MAX_SENT}", "8BITMIME", "SMTPUTF8", "ENHANCEDSTATUSCODES", "AUTH PLAIN LOGIN")
    ]
    await talk.say(f"MAIL FROM:<{alice.address}>\r\nRCPT TO:<a@b>\r\nDATA", *["530 5.7.0"] * 3)
    await talk.say(f"AUTH LOGIN\r\n{b64(alice.address)}\r\n{b64(PASSWORD)}", "334 VXNl", "334 UGFz", "235")
    await talk.say(f"{LOGIN}\r\nRCPT TO:<a@b>\r\nDATA\r\nSTARTTLS", "503", "503", "503", "502")
    for sender in (
        bob.address,
        "alice@example.org",
        f"{alice.public.fingerprint}@example.org",
        "a@hashpost.alt",
    ):
        await talk.say(f"MAIL FROM:<{sender}>", "550 5.7.1")
    await talk.say(f"MAIL FROM:<> SIZE={MAX_SENT + 1}\r\nMAIL FROM:<> RET=FULL", "552 5.3.4", "555")
    await talk.say(
        "MAIL FROM:<> BODY=8BITMIME\r\nMAIL FROM:<>\r\nRCPT TO:<>\r\nDATA", "250", "503", "501", "503"
    )
    await talk.say(
        f"RCPT TO:<{bob.address}>\r\nRSET\r\nDATA\r\nVRFY bob\r\nQUIT", "250", "250", "503", "252", "221"
    )
    await talk.ends()


@ensureDeferred
async def test_failed_logins_look_alike_and_end_the_session(world):
    alice = await world.site().user("alice")
    talk = await Talk.to(alice.site.smtp_port)
    await talk.say(
        "EHLO x\r\nAUTH CRAM-MD5\r\nAUTH PLAIN\r\n*\r\nAUTH PLAIN !", "250", "504", "334", "501", "501"
    )
    await talk.say("AUTH PLAIN " + b64(f"bob\0alice\0{PASSWORD}"), "535")
    users = ("alice", "nobody", "", alice.address, "a" * 26 + "@local.hashpost.alt")
    assert len({await talk.say("AUTH PLAIN " + b64(f"\0{user}\0wrong"), "535 5.7.8") for user in users}) == 1
    await talk.ends()


@ensureDeferred
async def test_tls_comes_before_a_password_and_drops_what_was_pipelined(world, tmp_path):
    pem = certificate(tmp_path, "127.0.0.1")
    alice = await world.site(tls=server_options(pem, pem), require_tls=True).user("alice")
    talk = await Talk.to(alice.site.smtp_port)
    offered = await talk.say("EHLO x", "250")
    assert "STARTTLS" in offered and "AUTH" not in offered
    await talk.say(LOGIN, "530")
    await talk.say(f"STARTTLS\r\nEHLO injected\r\n{LOGIN}", "220")
    await talk.secure(pem)
    await talk.say(LOGIN, "503")
    offered = await talk.say("EHLO x", "250")
    assert "STARTTLS" not in offered and "AUTH" in offered
    await talk.say(
        f"{LOGIN}\r\nMAIL FROM:<>\r\nRCPT TO:<{alice.address}>\r\nDATA", "235", "250", "250", "354"
    )
    await talk.say(b"\r\n" + b"x" * 3_000_000 + b"\r\n.\r\nQUIT\r\n", "250", "221")
    await talk.ends()
    implicit = TLSMemoryBIOFactory(server_options(pem, pem), False, alice.site.smtp)
    port = reactor.listenTCP(0, implicit, interface="127.0.0.1")
    try:
        talk = await Talk.to(port.getHost().port, pem)
        await talk.say(f"EHLO x\r\nSTARTTLS\r\n{LOGIN}", "250", "503", "235")
    finally:
        await port.stopListening()


@ensureDeferred
async def test_only_crlf_dot_crlf_ends_a_message(world):
    alice, talk = await in_data(world)
    smuggled = b"".join(end + b"RSET\r\n" for end in (b"x\n.\n", b"x\n.\r\n", b"x\r.\r", b"x\r.\r\n"))
    await talk.say(b"\r\n" + smuggled + b".\nRSET\r\n.\r\nVRFY x\r\n", "250 2.0.0 queued", "252")
    assert await alice.messages("Sent") == [b"\r\n" + smuggled + b"\nRSET\r\n"]


@ensureDeferred
async def test_message_cut_off_is_not_sent_and_lets_the_account_lock(world):
    alice, talk = await in_data(world)
    await talk.say(b"\r\n" + b"half\r\n" * 600_000)
    del talk
    await alice.lock()
    await alice.unlock()
    assert (await alice.messages("Sent"), await alice.outbox()) == ([], [])


@ensureDeferred
async def test_header_of_a_megabyte_passes_and_one_of_three_does_not(world):
    alice, talk = await in_data(world)
    fields = "X-Field: value\r\n" * 65536
    await talk.say(letter(alice.address, "x@y", extra=fields * 3) + b".\r\n", "552 5.3.4 a message's header")
    message = await alice.send(alice.address, letter(alice.address, "x@y", extra=fields))
    assert (await alice.inbox())[0].endswith(message)


@ensureDeferred
async def test_limits(world, monkeypatch):
    monkeypatch.setattr(session, "MAX_SENT", 100_000)
    alice, talk = await in_data(world)
    await talk.say(b"NOOP\r\n" * 20_000 + b".\r\nVRFY x\r\n", "552 5.3.4", "252")
    await talk.say("MAIL FROM:<>" + f"\r\nRCPT TO:<{alice.address}>" * 501, *["250"] * 501, "452 4.5.3")
    await talk.say(b"DATA\r\n" + b"x" * 200_001, "354", "552 5.3.4")
    await talk.ends()
    talk = await Talk.to(alice.site.smtp_port)
    await talk.say(b"NOOP " + b"x" * 20_000, "500 5.5.6")
    await talk.ends()
    talk = await Talk.to(alice.site.smtp_port)
    await talk.say(b"\xff\0\r\n" * session.MAX_FAULTS, *["500"] * (session.MAX_FAULTS - 1), "421")
    assert await alice.messages("Sent") == []


@ensureDeferred
async def test_too_many_connections_shutdown_and_idleness_all_say_421(world, monkeypatch):
    site = world.site()
    talks = [await Talk.to(site.smtp_port) for _ in range(session.MAX_CONNECTIONS)]
    await Talk.to(site.smtp_port, greeting="421")
    await site.smtp.shutdown()
    await talks[0].say(b"", "421 4.3.2")
    monkeypatch.setattr(session, "IDLE_SECONDS", 0.1)
    await (await Talk.to(site.lmtp_port)).say(b"", "421 4.4.2")


@pytest.mark.parametrize("opening", [b"POST / HTTP/1.1\r\n", b"PROPFIND / HTTP/1.1\r\n", b"\x16\3\1\2\0\r\n"])
@ensureDeferred
async def test_web_page_cannot_deliver_by_lmtp(world, opening):
    alice = await world.site().user("alice")
    talk = await Talk.to(alice.site.lmtp_port)
    script = b"LHLO x\r\nMAIL FROM:<>\r\nRCPT TO:<alice>\r\nDATA\r\n\r\nhello\r\n.\r\n"
    assert (await talk.say(opening + b"Origin: null\r\n\r\n" + script, ""))[0] in "45"
    await talk.ends()
    await alice.inbox(0)
    await (await Talk.to(alice.site.lmtp_port)).say(script, "250", "250", "250", "354", "250")
    await alice.inbox(1)


@ensureDeferred
async def test_client_that_never_reads_is_no_longer_read(world):
    site = world.site()
    talk = await Talk.to(site.smtp_port)
    (stream,) = site.smtp._streams
    talk.socket.setblocking(False)

    def both_ways_blocked():
        with suppress(BlockingIOError):
            talk.socket.send(b"EHLO x\r\n" * 8192)
        return stream._held and stream._full

    await until(both_ways_blocked)
    stream.abort()


@ensureDeferred
async def test_lmtp_takes_mail_whatever_its_return_path(world):
    alice = await world.site().user("alice")
    paths = {
        b"<no reply@example.org> BODY=8BITMIME SIZE=20": b'"no reply"@example.org',
        b"<j\xfcrgen@example.org>": b"j?rgen@example.org",
        b"<a@b\xfccher.example> SMTPUTF8": b'"a@b?cher.example"',
        b"Mail Delivery <a@example.org>": b'"Mail Delivery ?a"@example.org',
        b"<a\rHashpost-Sender: daemon\0@example.org>": b'"a?Hashpost-Sender: daemon?"@example.org',
        b"<" + b"a" * 900 + b"@example.org>": b"a" * 188 + b"@example.org",
        b"<@example.org>": b'""@example.org',
        b"<<>>": b"??",
        b"": b"",
        "<zoë@example.org>".encode(): "zoë@example.org".encode(),
    }
    talk = await Talk.to(alice.site.lmtp_port)
    await talk.say(b"LHLO x\r\n", "250")
    for path in paths:
        script = b"MAIL FROM:%s\r\nRCPT TO:<alice@x>\r\nDATA\r\n\r\nHello.\r\n.\r\n" % path
        await talk.say(script, "250", "250", "354", "250")
    await talk.say(b"MAIL FROM:<a b@example.org> SIZE=999999999999\r\n", "552")
    found = {message.split(b"\r\n")[1] for message in await alice.inbox(len(paths))}
    assert found == {b"Return-Path: <%s>" % mended for mended in paths.values()}
