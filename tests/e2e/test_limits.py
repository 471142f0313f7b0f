"""SMTP, LMTP and HTTP past their limits, each offered more than its process has room for."""

import json
import smtplib
import socket
from contextlib import closing, suppress
from types import SimpleNamespace

import msgspec
import pytest
import zstandard

from delivery.wire import channels, envelope, names, requests
from delivery.wire.addresses import Address
from delivery.wire.records import KeyRecord
from smtpsubmit.session import MAX_RECIPIENTS
from tests.daemon import DEADLINE, Daemon, free_port, wait_until
from tests.delivery import properties
from tests.delivery.world import letter
from tests.offices import PostOffice, post

MEBIBYTE = b"x" * (1 << 20)
ENDLESS = 2048  # Mebibytes.


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    folder, lmtp = tmp_path_factory.mktemp("capped"), {"office": free_port(), "daemon": free_port()}
    office = PostOffice(folder / "office", "a.example", lmtp=str(lmtp["office"]))
    daemon = Daemon(
        folder / "daemon",
        home="a.example",
        peers={"a.example": office.url},
        lmtp={"listen": f"127.0.0.1:{lmtp['daemon']}"},
    )
    with office, daemon:
        office.cap_memory(250)
        daemon.cap_memory(600)
        alice = daemon.create("alice")["address"]
        yield SimpleNamespace(office=office, daemon=daemon, lmtp=lmtp, alice=alice)
        assert " ERROR " not in office.log.read_text() + daemon.log.read_text()


@pytest.fixture(params=["submission", "daemon", "office"])
def client(request, town):
    """Greeted, and logged in where that is asked for."""
    if request.param == "submission":
        client = town.daemon.smtp("alice")
    else:
        client = smtplib.LMTP("127.0.0.1", town.lmtp[request.param], "localhost", timeout=DEADLINE)
        client.ehlo()
    with closing(client):
        yield client


def hangs_up(connection):
    """Whether the server ends a connection on which one line never ends."""
    with suppress(ConnectionError):
        for _ in range(ENDLESS):
            connection.sendall(MEBIBYTE)
        return False
    return True


def start_message(client, address):
    assert [client.mail(address)[0], client.rcpt(address)[0], client.docmd("DATA")[0]] == [250, 250, 354]
    client.send(letter(address, address))


def drop(town, body, size):
    headers = {requests.BOX_HEADER: Address.parse(town.alice).box, requests.ID_HEADER: envelope.new_id()}
    return post(town.office, requests.DROP, body, headers | {"Content-Length": str(size)})


def test_a_message_past_the_limit_is_refused_and_an_endless_one_cut_off(town, client):
    start_message(client, town.alice)
    for _ in range(128):
        client.send(MEBIBYTE)
    client.send(b"\r\n.\r\n")
    code, text = client.getreply()
    assert code == 552 and b"at most %d bytes" % envelope.MAX_SENT in text
    start_message(client, town.alice)
    assert hangs_up(client.sock)


def test_an_endless_command_is_cut_off(client):
    assert hangs_up(client.sock)


def test_recipients_past_the_limit_are_told_to_come_again(town, client):
    client.mail(town.alice)
    client.send(f"RCPT TO:<{town.alice}>\r\n" * (MAX_RECIPIENTS + 10))
    assert [client.getreply()[0] for _ in range(MAX_RECIPIENTS + 10)] == [250] * MAX_RECIPIENTS + [452] * 10


def test_an_office_refuses_endless_headers_and_a_body_of_a_terabyte(town):
    with socket.create_connection(("127.0.0.1", town.office.port), DEADLINE) as connection:
        connection.sendall(b"POST /v1/keys/look-up HTTP/1.1\r\nX: " + MEBIBYTE)
        assert connection.recv(12) == b"HTTP/1.1 400"
    status, problem = drop(town, b"", 1 << 40)
    assert status == 413 and str(envelope.MAX_ENVELOPE) in json.loads(problem)["text"]


@pytest.mark.parametrize("path", [requests.PUBLISH, requests.LOOK_UP, names.LOOKUP, channels.COMMAND])
def test_a_small_request_that_claims_billions_of_items_is_malformed(town, path):
    many = b"\xff\xff\xff\xff"
    for value in (b"\xdd" + many, b"\xdf" + many, b"\xc6" + many, b"\x91" * 1500):
        for body in (value, b"\x81\xa6wanted" + value, b"\x81\xa5other" + value):
            assert post(town.office, path, body)[0] == 400


def test_envelopes_that_unpack_to_gigabytes_are_discarded_and_mail_goes_on(town):
    wanted = requests.LookUp([requests.Wanted("a.example", Address.parse(town.alice).box)])
    answer = post(town.office, requests.LOOK_UP, msgspec.msgpack.encode(wanted))[1]
    to = KeyRecord.checked(msgspec.msgpack.decode(answer)["found"][0]["record"]).public
    packer = zstandard.ZstdCompressor(level=1).compressobj()
    frame = b"".join(packer.compress(MEBIBYTE) for _ in range(ENDLESS)) + packer.flush()
    for size in (100, envelope.MAX_SENT):
        label = properties.label(frame=frame, size=size, recipient=to.fingerprint, id=envelope.new_id())
        bomb = properties.made(label.signed(properties.ALICE.identity), frame=frame, to=to)
        assert drop(town, bomb, len(bomb))[0] == 200
    with smtplib.LMTP("127.0.0.1", town.lmtp["office"], "localhost", timeout=DEADLINE) as lmtp:
        lmtp.sendmail("ann@example.org", [town.alice], letter("ann@example.org", town.alice, "After"))
    (message,) = wait_until(lambda: town.daemon.messages("alice"), "the mail")
    assert b"Subject: After" in message
    wait_until(lambda: town.daemon.log.read_text().count("not of the size") == 2, "both to be discarded")


def test_an_office_takes_the_largest_envelope(town):
    pieces = envelope.MAX_ENVELOPE // len(MEBIBYTE)
    assert drop(town, [MEBIBYTE] * pieces, envelope.MAX_ENVELOPE)[0] == 200
