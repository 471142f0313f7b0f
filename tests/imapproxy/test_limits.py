"""Bad input. The daemon here may hold 600 MB at most, so unbounded growth ends it."""

from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.threads import deferToThread

from imapproxy import limits
from imapproxy.errors import Bad
from imapproxy.server import ImapFactory
from tests.conftest import PASSWORD
from tests.daemon import Daemon
from tests.imapproxy import properties
from tests.imapproxy.client import Client, literal, mail


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("capped")) as daemon:
        daemon.cap_memory(600)
        daemon.create("alice")
        yield daemon
        assert " ERROR " not in daemon.log.read_text()


def last_words(client, text):
    with suppress(OSError):
        client.send(text)
    return list(iter(client.read, None))


def test_an_endless_line_ends_the_connection(connect):
    assert last_words(connect(), "t NOOP " + "x" * limits.MAX_COMMAND) == ["* BYE The command is too long"]


def test_literals_before_login(connect):
    client = connect(log_in=False)
    client.no("LOGIN alice {999999999999}", "TOOBIG")
    assert last_words(client, "t LOGIN alice {999999999+}")[-1] == "* BYE The command is too long"


def test_a_refused_literal_is_never_run_as_commands(imap, box):
    inside = literal(f"x DELETE {box}\r\n")
    imap.bad(f"INVENTED {inside}")
    imap.no(f"APPEND nowhere {inside}", "TRYCREATE")
    assert imap.ok("NOOP") == []


def test_a_web_page_that_posts_to_the_port_achieves_nothing(connect):
    request = "POST / HTTP/1.1\r\nHost: localhost\r\n\r\nt CAPABILITY"
    assert last_words(connect(log_in=False), request) == ["* BYE This is an IMAP port"]


def test_a_run_of_mistakes_ends_the_connection(connect):
    assert len(last_words(connect(), "\r\n".join(["t ?"] * 50))) == limits.MAX_MISTAKES + 1


def test_deep_and_wide_searches(three, imap):
    assert imap.search("OR UID 9 " * 4000 + "2") == [2]
    assert imap.search("(" * 5000 + "2" + ")" * 5000) == [2]
    imap.no("SEARCH " + "NOT (SEEN " * 1000 + "ALL" + ")" * 1000, "LIMIT")
    imap.no("SEARCH " + "(" * 200_000, "LIMIT")
    assert imap.search(",".join(["1:4294967295"] * 50_000)) == [1, 2, 3]


def test_patterns_full_of_wildcards(imap, box):
    imap.ok(f"CREATE {box}/{'a' * 1000}")
    assert imap.ok(f"LIST {box}/ {'*a%' * 900}b") == []
    assert len(imap.ok(f"LIST {box}/ {'*a%' * 900}")) == 1
    imap.no(f"CREATE {box}/{'a' * 1024}", "LIMIT")


def test_a_header_of_a_megabyte_and_parts_nested_without_end(imap, box):
    nested = "".join(
        f"Content-Type: multipart/mixed; boundary=b{n}x\r\n\r\n--b{n}x\r\n" for n in range(20_000)
    )
    imap.append(box, mail("wide", To=",\r\n ".join(f"u{n}@example.org" for n in range(50_000))), nested)
    assert len(imap.ok("FETCH 1:2 (ENVELOPE BODYSTRUCTURE BODY.PEEK[HEADER.FIELDS (To)])")) == 2
    assert imap.search("TO u49999@") == [1]


def test_a_client_that_never_reads_costs_little(connect, imap, box):
    """It asks for 40 GB."""
    imap.append(box, mail("large", "x" * (4 << 20)))
    deaf = connect(f"SELECT {box}")
    deaf.send("\r\n".join(["t FETCH 1 BODY.PEEK[]"] * 10_000))
    deaf.socket.settimeout(3)
    with pytest.raises(TimeoutError):
        deaf.socket.sendall(b"t NOOP\r\n" * (8 << 20))
    assert imap.ok("FETCH 1 UID") == ["1 FETCH (UID 1)"]


@ensureDeferred
async def test_silent_connections_end_and_give_way_to_users(accounts, account, monkeypatch):
    def converse(port):
        first, user = Client(port), Client(port)
        user.ok(f'LOGIN alice "{PASSWORD}"')
        monkeypatch.setattr(limits, "LOGIN_TIME", 0.2)
        last = Client(port)
        with first.socket, user.socket, last.socket:
            return first.read(), last.read(), user.read()

    monkeypatch.setattr(limits, "MAX_CONNECTIONS", 2)
    monkeypatch.setattr(limits, "IDLE_TIME", 1.0)
    factory = ImapFactory(accounts, None, require_tls=False)
    listening = reactor.listenTCP(0, factory, interface="127.0.0.1")
    try:
        goodbyes = await deferToThread(converse, listening.getHost().port)
    finally:
        await listening.stopListening()
        await factory.shutdown()
    assert goodbyes == ("* BYE Too many connections", "* BYE No login in time", "* BYE Idle for too long")


@pytest.mark.parametrize("seed", properties.SEEDS)
def test_the_fuzzers_seeds_parse_until_they_are_broken(seed):
    properties.parse(seed, utf8=False)
    with pytest.raises(Bad):
        properties.parse(seed[:-1] + b"\0", utf8=False)


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(st.sampled_from(properties.SEEDS), st.integers(0, 110), st.integers(0, 6), st.binary(max_size=4))
def test_a_damaged_command_parses_or_is_refused(seed, at, cut, inserted):
    properties.check(seed[:at] + inserted + seed[at + cut :])
