"""The office client, against servers on loopback. Names are resolved by the tests, and never by DNS."""

import pytest
import pytest_twisted
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.protocols.tls import TLSMemoryBIOFactory

from delivery.settings import DeliverySettings
from delivery.transport.client import OfficeClient
from delivery.transport.dialer import is_public
from delivery.transport.stream import StreamServer
from delivery.wire import requests
from delivery.wire.errors import Forbidden, Unreachable
from hashpost.daemon.certificate import server_options
from tests.daemon import free_port
from tests.delivery.certificates import certificate

WANTED = [requests.Wanted("a.example", "0" * 40)]


def loopback(host):
    return ["127.0.0.1"]


class Canned(StreamServer):
    def __init__(self, answer):
        super().__init__(reactor, 10, b"")
        self.answer, self.calls = answer, 0

    async def serve(self, stream):
        self.calls += 1
        await stream.read(60)
        await (stream.write(self.answer, 60) if self.answer else stream.read(60))


@pytest_twisted.async_yield_fixture()
async def listen():
    ports = []

    def start(factory, pem=None, port=0):
        outer = TLSMemoryBIOFactory(server_options(pem, pem), False, factory) if pem else factory
        ports.append((reactor.listenTCP(port, outer, interface="127.0.0.1"), factory))
        return ports[-1][0].getHost().port

    yield start
    for port, factory in ports:
        await port.stopListening()
        await factory.shutdown()


def ok(body):
    return b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n%s" % (len(body), body)


@pytest.mark.parametrize(
    "address",
    [
        *("127.0.0.1", "0.0.0.0", "10.1.2.3", "172.16.0.1", "192.168.1.1", "169.254.1.1", "100.64.0.1"),
        *("192.0.0.9", "224.0.0.1", "255.255.255.255", "::", "::1", "fe80::1", "fd00::1", "fec0::1"),
        *("ff02::1", "::ffff:10.0.0.1", "::10.0.0.1", "64:ff9b::7f00:1", "2002:a00:1::"),
    ],
)
def test_private_addresses(address):
    assert not is_public(address)


@pytest.mark.parametrize("address", ["93.184.216.34", "2a00:1450::1", "64:ff9b::5db8:d822"])
def test_public_addresses(address):
    assert is_public(address)


@pytest.mark.parametrize(
    "url", ["http://a.example", "http://127.0.0.1@a.example", "ftp://127.0.0.1", "https://"]
)
def test_plain_http_is_for_loopback_only(url):
    with pytest.raises(ValueError, match=r"peers\.a\.example"):
        DeliverySettings(peers={"a.example": url})


@ensureDeferred
async def test_discovery_over_verified_tls(world, listen, tmp_path):
    pem, port = certificate(tmp_path, "a.example"), free_port()
    listen(world.office("a.example", url=f"https://a.example:{port}").start().office.web, pem, port)
    client = OfficeClient(reactor, {}, pem, resolve=loopback, https_port=port)
    assert await client.look_up("a.example", WANTED) == [requests.Found()]
    with pytest.raises(Unreachable, match="certificate"):
        await client.look_up("b.example", WANTED)
    with pytest.raises(Unreachable, match="certificate"):
        await OfficeClient(reactor, {}, resolve=loopback, https_port=port).look_up("a.example", WANTED)
    client.close()


@ensureDeferred
async def test_office_goes_to_a_private_address_only_for_a_peer(listen):
    server = Canned(ok(b"here"))
    port = listen(server)
    peers = {"peer.example": f"http://127.0.0.1:{port}"}
    client = OfficeClient(reactor, peers, public_only=True, resolve=loopback, https_port=port)
    for domain in ("inside.example", "localhost", "127.0.0.1"):
        with pytest.raises(Forbidden, match="private address"):
            await client.post(domain, "/", b"")
    assert server.calls == 0
    assert await client.post("peer.example", "/", b"") == b"here"
    client.close()


@pytest.mark.parametrize(("scheme", "refusal"), [("https", Forbidden), ("http", Unreachable)])
@ensureDeferred
async def test_discovery_cannot_lead_inside(listen, tmp_path, monkeypatch, scheme, refusal):
    inside, pem = Canned(ok(b"")), certificate(tmp_path, "a.example")
    port = listen(
        Canned(ok(b'{"version": 1, "url": "%s://127.0.0.1:%d"}' % (scheme.encode(), listen(inside)))), pem
    )
    verdicts = iter([True, False])  # The first server stands in for a public one.
    monkeypatch.setattr("delivery.transport.dialer.is_public", lambda address: next(verdicts))
    client = OfficeClient(reactor, {}, pem, public_only=True, resolve=loopback, https_port=port)
    with pytest.raises(refusal):
        await client.post("a.example", "/", b"")
    assert inside.calls == 0
    client.close()


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (
            b"HTTP/1.1 307 Go\r\nlocation: http://127.0.0.1:PORT/\r\ncontent-length: 0\r\n\r\n",
            "never followed",
        ),
        (b"HTTP/1.1 404 Not Found\r\n\r\n<html>", "HTTP status 404"),
        (b"HTTP/1.1 200 OK\r\n\r\n" + bytes(5000), "too long"),
        (ok(b"abc")[:-1], "HTTP"),
        (ok(b"\x91" * 900), "malformed"),
        (b"220 smtp\r\n\r\n", "HTTP"),
        (b"", "in time"),
    ],
    ids=range(7),
)
@ensureDeferred
async def test_bad_answers_are_temporary_failures(listen, answer, cause):
    elsewhere = Canned(ok(b""))
    port = listen(Canned(answer.replace(b"PORT", b"%d" % listen(elsewhere))))
    client = OfficeClient(reactor, {"a.example": f"http://127.0.0.1:{port}"})
    with pytest.raises(Unreachable, match=cause):
        await client.ask("a.example", "/", None, requests.Records, limit=1000, seconds=60 if answer else 0.1)
    assert elsewhere.calls == 0
    client.close()
