"""Keys, drop boxes and forwarding, as any HTTP client sees them."""

import hashlib
import io
import json
import socket
import time
from contextlib import suppress

import msgspec
import pytest
import pytest_twisted
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.internet.task import Clock

from delivery.transport import dropbox
from delivery.transport.client import OfficeClient
from delivery.wire import requests
from delivery.wire.envelope import MAX_ENVELOPE, new_id
from delivery.wire.errors import Forbidden, OverQuota, Throttled
from delivery.wire.records import KeyRecord
from delivery.wire.requests import Found, Wanted
from postoffice.rates import RateLimit, network_of
from postoffice.settings import Limits
from storage.errors import Invalid, LoginFailed, NotFound
from storage.keys import Keys
from storage.threads import in_thread
from tests import offices
from tests.delivery.world import until
from tests.offices import Running

A, B = "a.example", "b.example"
encode = msgspec.msgpack.encode


class Caller:
    def __init__(self, client, domain):
        self.client, self.domain, self.keys = client, domain, Keys.generate()
        self.key, self.record = self.keys.identity, KeyRecord.of(self.keys)
        self.box = self.record.box

    async def publish(self, record=None):
        await self.client.post(
            self.domain, requests.PUBLISH, encode(requests.Publish((record or self.record).signed))
        )
        return self

    async def drop(self, data, envelope_id=None):
        await self.client.drop(self.domain, self.box, envelope_id or new_id(), io.BytesIO(data))

    async def list(self, **fields):
        return await self.client.ask(
            self.domain, requests.LIST, requests.List(**fields), requests.Listing, key=self.key
        )

    async def fetch(self, name):
        return await self.client.post(self.domain, requests.FETCH, encode(requests.Fetch(name)), key=self.key)

    async def delete(self, *names):
        await self.client.post(self.domain, requests.DELETE, encode(requests.Delete([*names])), key=self.key)

    async def forward(self, to, data, sent=None, expires=2**40):
        slip = requests.Slip(to.domain, to.box, new_id(), hashlib.sha256(data).digest(), expires, b"")
        headers = {requests.SLIP_HEADER: requests.to_header(slip.signed(self.key))}
        await self.client.post(self.domain, requests.FORWARD, sent or data, headers=headers)

    def signature(self, body, office=A, path=requests.LIST, age=0):
        made = requests.Signature(
            office, path, hashlib.sha256(body).digest(), int(time.time()) - age, new_id()
        )
        return {requests.SIGNATURE_HEADER: requests.to_header(made.signed(self.key))}


@pytest_twisted.async_yield_fixture()
async def caller(world):
    clients = []

    def make(domain=A):
        clients.append(OfficeClient(reactor, world.peers))
        return Caller(clients[-1], domain)

    yield make
    for client in clients:
        client.close()


async def post(office, path, body=b"", headers=(), method="POST"):
    return await in_thread(lambda: offices.post(office, path, body, headers, method))


@ensureDeferred
async def test_many_keys_in_one_request_and_other_domains_for_users_only(world, caller):
    for office in (world.office(A), world.office(B)):
        office.start()
    alice, bob, stranger = await caller().publish(), await caller(B).publish(), caller()
    wanted = [Wanted(B, bob.box), Wanted(A, alice.box), Wanted(A, bob.box), Wanted(B, alice.box)]
    found = await stranger.client.look_up(A, wanted)
    assert [(one.record, bool(one.trouble)) for one in found[:3]] == [
        (None, True),
        (alice.record.signed, False),
        (None, False),
    ]
    assert await alice.client.look_up(A, wanted, alice.key) == [
        Found(bob.record.signed),
        Found(alice.record.signed),
        Found(),
        Found(),
    ]
    with pytest.raises(LoginFailed):
        await stranger.client.look_up(A, wanted, stranger.key)


@ensureDeferred
async def test_older_record_cannot_replace_a_newer(world, caller):
    world.office(A).start()
    alice = await caller().publish()
    await alice.publish(newer := KeyRecord.of(alice.keys, 2))
    with pytest.raises(Invalid, match="newer"):
        await alice.publish()
    assert await alice.client.look_up(A, [Wanted(A, alice.box)]) == [Found(newer.signed)]


@ensureDeferred
async def test_box_is_its_holders_alone_and_ignores_a_repeated_id(world, caller):
    world.office(A).start()
    alice, bob, repeated = await caller().publish(), await caller().publish(), new_id()
    await alice.drop(b"first", repeated)
    await alice.drop(b"second", repeated)
    (name,) = (await alice.list()).names
    assert (await bob.list()).names == []
    with pytest.raises(NotFound):
        await bob.fetch(name)
    await bob.delete(name)
    assert await alice.fetch(name) == b"first"
    await alice.delete(name)
    await alice.drop(b"third", repeated)
    assert (await alice.list()).names == []
    with pytest.raises(NotFound):
        await caller().drop(bytes(8_000_000))
    with pytest.raises(Invalid):
        await alice.fetch("../keys")


@ensureDeferred
async def test_signature_serves_one_request_once_in_any_process(world, caller):
    office = world.office(A).start()
    twin = Running(office.folder.parent, A).start()
    alice, body = await caller().publish(), encode(requests.List())
    signed = alice.signature(body)
    try:
        assert [(await post(one, requests.LIST, body, signed))[0] for one in (office, office, twin)] == [
            200,
            401,
            401,
        ]
        assert (await post(twin, requests.LIST, body, alice.signature(body)))[0] == 200
    finally:
        await twin.stop()
    for headers in (
        {},
        {requests.SIGNATURE_HEADER: "?"},
        alice.signature(b"other"),
        alice.signature(body, office=B),
        alice.signature(body, path=requests.DELETE),
        alice.signature(body, age=1000),
        alice.signature(body, age=-1000),
    ):
        assert (await post(office, requests.LIST, body, headers))[0] == 401


@ensureDeferred
async def test_client_with_a_wrong_clock_takes_the_offices(world, caller):
    world.office(A).start()
    alice = await caller().publish()
    alice.client._skews[A] = -86400
    assert (await alice.list()).names == []


@ensureDeferred
async def test_long_poll_is_woken_by_a_drop_and_long_listings_come_in_pages(world, caller, monkeypatch):
    world.office(A, poll=3600).start()
    monkeypatch.setattr(requests, "MAX_LISTED", 2)
    alice = await caller().publish()
    waiting = Deferred.fromCoroutine(alice.list(known=(await alice.list()).state, wait=50))
    await alice.list(known=(await alice.list()).state, wait=0.2)
    assert not waiting.called
    await alice.drop(b"x")
    assert len((await waiting).names) == 1
    await alice.drop(b"y"), await alice.drop(b"z")
    first = await alice.list()
    second = await alice.list(after=first.names[-1])
    assert (first.more, second.more) == (True, False)
    assert [await alice.fetch(name) for name in first.names + second.names] == [b"x", b"y", b"z"]


@ensureDeferred
async def test_forwarding_is_for_users_with_a_slip_for_that_envelope(world, caller):
    a, b = world.office(A, limits=Limits(forward_envelopes=1)), world.office(B).start()
    a.start()
    alice, bob = await caller().publish(), await caller(B).publish()
    with pytest.raises(LoginFailed):
        await caller().forward(bob, b"x")
    with pytest.raises(Invalid, match="another envelope"):
        await alice.forward(bob, b"x", sent=b"y")
    with pytest.raises(Invalid, match="expired"):
        await alice.forward(bob, b"x", expires=1)
    with pytest.raises(NotFound):
        await alice.forward(caller(B), b"x")
    a.office.client._dialer._resolve, a.office.client._https_port = lambda host: ["127.0.0.1"], b.port
    with pytest.raises(Forbidden, match="private address"):
        await alice.forward(caller("inside.example"), b"x")
    await alice.forward(bob, b"x")
    assert len((await bob.list()).names) == 1
    await b.stop()
    await alice.forward(bob, b"y")
    with pytest.raises(OverQuota):
        await alice.forward(bob, b"z")


@ensureDeferred
async def test_quota_and_rate_limits(world, caller):
    world.office(A, limits=Limits(box_size=100, drops_per_minute=2, registrations_per_hour=1)).start()
    alice = await caller().publish()
    await alice.drop(bytes(60))
    with pytest.raises(OverQuota):
        await alice.drop(bytes(60))
    for refused in (alice.drop(b"x"), caller().publish()):
        with pytest.raises(Throttled):
            await refused


def test_rate_limit_refills_and_counts_by_network():
    clock = Clock()
    limit = RateLimit(clock, 3, 60, "things")
    limit.take("a", 3), limit.take("b")
    with pytest.raises(Throttled):
        limit.take("a")
    clock.advance(20)
    limit.take("a")
    assert network_of("2001:db8::1") == network_of(" 2001:db8::2") != network_of("2001:db8:0:1::1")
    assert network_of("::ffff:192.0.2.1") == "192.0.2.1"


@pytest.mark.parametrize(("behind_proxy", "statuses"), [(True, [200, 200, 429]), (False, [200, 429, 429])])
@ensureDeferred
async def test_forwarded_address_counts_only_behind_a_proxy(world, behind_proxy, statuses):
    office = world.office(A, behind_proxy=behind_proxy, limits=Limits(requests_per_minute=1)).start()
    chains = [{"X-Forwarded-For": chain} for chain in ("192.0.2.1", "192.0.2.2", "192.0.2.9, 192.0.2.1")]
    assert [(await post(office, requests.WELL_KNOWN, None, one, "GET"))[0] for one in chains] == statuses


@ensureDeferred
async def test_bad_requests_are_refused_from_their_headers(world, caller):
    office = world.office(A).start()
    alice = await caller().publish()
    drop = {requests.BOX_HEADER: alice.box, requests.ID_HEADER: new_id()}
    for path, body, headers, status in (
        (requests.DROP, b"x", drop | {"Content-Type": "text/plain"}, 403),
        (requests.DROP, b"x", drop | {"Origin": "http://page.example"}, 403),
        (requests.DROP, b"", drop | {"Content-Length": str(MAX_ENVELOPE + 1)}, 413),
        (requests.DROP, b"x", drop | {"Content-Encoding": "gzip"}, 400),
        (requests.DROP, iter([b"x"]), drop, 400),
        (requests.DROP, b"x", drop | {requests.ID_HEADER: "../x"}, 400),
        (requests.DROP, b"x", drop | {"X-Long": "x" * 400_000}, 400),
        (requests.PUBLISH, bytes(1_000_000), {}, 413),
        (requests.PUBLISH, b"\x81\xa1x" + b"\x91" * 60_000, {}, 400),
        (requests.LOOK_UP, encode(requests.LookUp([Wanted(A, alice.box)] * 501)), {}, 400),
        ("/v2/anything", b"", {}, 404),
    ):
        answer = await post(office, path, body, headers)
        assert answer[0] == status and json.loads(answer[1])["text"], (path, status)
    assert [(await post(office, requests.DROP, method=method))[0] for method in ("OPTIONS", "HEAD")] == [
        404,
        404,
    ]
    assert (await alice.list()).names == []


@ensureDeferred
async def test_client_that_never_reads_is_no_longer_served(world, caller):
    office = world.office(A).start()
    alice = await caller().publish()
    body = encode(requests.LookUp([Wanted(A, alice.box)] * 500))
    head = f"POST {requests.LOOK_UP} HTTP/1.1\r\nHost: a\r\nContent-Type: {requests.CONTENT_TYPE}\r\n"
    request = f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body
    with socket.create_connection(("127.0.0.1", office.port), 60) as greedy:

        def flood():
            with suppress(OSError):
                greedy.sendall(request * 1000)

        flooding = Deferred.fromCoroutine(in_thread(flood))
        await until(lambda: any(stream._held and stream._full for stream in office.office.web._streams))
        assert (await alice.list()).names == []
        greedy.shutdown(socket.SHUT_RDWR)
        await flooding


@ensureDeferred
async def test_one_address_cannot_take_all_connections(world):
    office = world.office(A, limits=Limits(connections_per_address=2)).start()
    with (
        socket.create_connection(("127.0.0.1", office.port)),
        socket.create_connection(("127.0.0.1", office.port)),
    ):
        await until(lambda: len(office.office.web._streams) == 2)
        with socket.create_connection(("127.0.0.1", office.port), 60) as third:
            assert (await in_thread(third.recv, 100)).startswith(b"HTTP/1.1 503")
    await until(lambda: not office.office.web._streams)
    assert (await post(office, "/none"))[0] == 404


@ensureDeferred
async def test_answers_that_nobody_reads_take_only_their_clients_share_of_memory(world):
    office = world.office(A).start()

    async def large(call):
        return bytes(40 << 20)

    office.office.route("/large", large)
    request = f"POST /large HTTP/1.1\r\nHost: a\r\nContent-Type: {requests.CONTENT_TYPE}\r\n\r\n"
    with socket.create_connection(("127.0.0.1", office.port), 60) as lazy:
        lazy.sendall(request.encode())
        await until(lambda: any(stream._held for stream in office.office.web._streams))
        assert (await post(office, "/large"))[0] == 503
    await until(lambda: not office.office.web._streams)
    assert (await post(office, "/large"))[0] == 200


@ensureDeferred
async def test_parts_of_an_interrupted_drop_are_swept(world, monkeypatch):
    box = dropbox.DropBox.of(world.office(A).start().office.store, new_id())
    whole, cut = (box.put(new_id(), io.BytesIO(bytes(100_000))) for _ in range(2))
    box.backend.delete_rows("envelopes", [cut.name])
    box.sweep()
    assert len(box.backend.list_blobs("")) == 2  # It might still be under way.
    monkeypatch.setattr(dropbox, "_ABANDONED", -1)
    box.sweep()
    assert list(box.backend.list_blobs("")) == [f"{whole.name}/0"]
