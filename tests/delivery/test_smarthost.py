"""The SMTP client, before servers that say what real ones do."""

import socket
import threading
from contextlib import contextmanager, suppress

import pytest

from delivery.ordinary import smarthost
from delivery.ordinary.servers import Server
from delivery.ordinary.smarthost import Login
from delivery.wire.requests import Refusal
from storage.errors import LoginFailed, Unavailable

LOGIN = Login("alice@bücher.example", "alice", "the password")
SHORT = [b"Subject: x\r\n\r\nHello.\r\n"]


@contextmanager
def scripted(replies=None, extensions=("AUTH PLAIN", "SMTPUTF8"), in_data=None):
    """`replies` go by a command's start. `in_data(connection)` runs in place of reading the message."""
    heard, replies = [], {"AUTH": "235 OK", "DATA": "354 go on"} | (replies or {})
    greeting = "".join(f"250-{line}\r\n" for line in ("relay", *extensions)) + "250 HELP"

    def serve():
        with listener.accept()[0] as connection, connection.makefile("rb") as lines, suppress(OSError):
            connection.sendall(replies.get("hello", "220 relay").encode() + b"\r\n")
            for line in lines:
                heard.append(command := line.decode().strip())
                known = [text for start, text in replies.items() if command.startswith(start)]
                reply = greeting if command.startswith("ehlo") else [*known, "250 OK"][0]
                connection.sendall(reply.encode() + b"\r\n")
                if command == "DATA" and in_data:
                    return in_data(connection)
                if command == "DATA":
                    next(line for line in lines if line == b".\r\n")
                    connection.sendall(b"250 taken\r\n")

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        yield Server("127.0.0.1", listener.getsockname()[1], False, "alice"), heard
        thread.join(60)


@pytest.mark.parametrize(
    ("replies", "kind", "words"),
    [
        ({"AUTH": "535 5.7.139 basic authentication is disabled"}, LoginFailed, "basic authentication is"),
        (
            {"AUTH": "534-5.7.9 Application-specific\r\n534 password required"},
            LoginFailed,
            "specific password",
        ),
        ({"AUTH": "535 the password is not \x1b[2J it"}, LoginFailed, r"535 \.\.\. is not  \[2J it"),
        ({"AUTH": "454 4.7.0 too many login attempts"}, Unavailable, "too many login attempts"),
        ({"hello": "554 your address is on a list"}, Unavailable, "your address is on a list"),
    ],
)
def test_the_servers_words_are_kept(replies, kind, words):
    with scripted(replies) as (server, _), pytest.raises(kind, match=words):
        smarthost.check(server, LOGIN)


def test_the_greeting_names_the_senders_domain_and_the_size_is_declared():
    with scripted(extensions=("AUTH PLAIN", "SMTPUTF8", "SIZE 1000")) as (server, heard):
        assert smarthost.send(server, LOGIN, ["b@x.example"], SHORT, False, 1000) == {"b@x.example": None}
    assert heard[0] == "ehlo xn--bcher-kva.example" and "SIZE=1000" in heard[2].split()


def test_what_is_past_the_stated_size_is_not_sent():
    with scripted(extensions=("AUTH PLAIN", "SIZE 1000")) as (server, heard):
        (outcome,) = smarthost.send(server, LOGIN, ["b@x.example"], SHORT, False, 1001).values()
    assert outcome == Refusal("5.3.4", "the message has 1,001 bytes, and 127.0.0.1 takes 1,000 at most")
    assert not any(command.startswith("MAIL") for command in heard)


@pytest.mark.parametrize("then", ["hangs up", "stops reading", "reads on"])
def test_a_refusal_in_the_middle_of_data_is_final(then):
    over = threading.Event()

    def refuse(connection):
        connection.recv(100_000)
        connection.sendall(b"552 message too big\r\n")
        while then == "reads on" and connection.recv(1 << 20):
            pass
        if then == "stops reading":
            over.wait(60)

    with scripted(in_data=refuse) as (server, _):
        outcomes = smarthost.send(server, LOGIN, ["b@x.example"], [(b"x" * 70 + b"\r\n") * 500_000], False)
        over.set()
    assert outcomes == {"b@x.example": Refusal("5.3.4", "127.0.0.1 said: 552 message too big")}


@pytest.mark.parametrize(
    ("reply", "second", "third"),
    [
        ("552 Too many recipients", str, str),
        ("552 5.5.3 no more", str, str),
        ("452 4.5.3 too many recipients", str, str),
        ("552 enough", str, type(None)),
        ("552 5.2.2 the recipients mailbox is full", Refusal, type(None)),
    ],
)
def test_recipients_past_a_servers_limit_wait_for_the_next_try(reply, second, third):
    with scripted({"RCPT TO:<2": reply}) as (server, _):
        outcomes = smarthost.send(server, LOGIN, [f"{n}@x.example" for n in (1, 2, 3)], SHORT, False)
    assert [type(outcome) for outcome in outcomes.values()] == [type(None), second, third]


def test_a_first_recipient_who_must_wait_holds_up_no_other():
    with scripted({"RCPT TO:<1": "552 too many messages for this user"}) as (server, _):
        outcomes = smarthost.send(server, LOGIN, ["1@x.example", "2@x.example"], SHORT, False)
    assert [type(outcome) for outcome in outcomes.values()] == [str, type(None)]


def test_only_a_server_on_this_machine_may_want_no_login(monkeypatch):
    with scripted(extensions=()) as (server, heard):
        smarthost.check(server, LOGIN)
    assert not any(command.startswith("AUTH") for command in heard)
    monkeypatch.setattr(smarthost, "is_loopback", lambda host: False)
    monkeypatch.setattr(smarthost, "_secure", lambda smtp, settings: smtp.ehlo())
    with scripted(extensions=()) as (server, _), pytest.raises(Unavailable, match="offers neither AUTH"):
        smarthost.check(server, LOGIN)
