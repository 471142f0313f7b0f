"""Requests made by hand, as no honest client would make them."""

import itertools

import pytest
import pytest_twisted
from msgspec.structs import replace
from nacl.signing import SigningKey
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.defer import Deferred, DeferredList

from delivery.names import spelling
from delivery.names.registry import Registry, membership
from delivery.transport.client import OfficeClient
from delivery.wire import names, proof
from delivery.wire.addresses import box_of
from delivery.wire.names import Filing, NameRecord, Order, part_hash
from delivery.wire.records import KeyRecord
from storage.errors import HashpostError, Invalid, NotFound, TooLarge
from storage.keys import Keys, fingerprint
from tests import stores
from tests.offices import PostOffice, start_office

SERVER, BITS = "keys.test", 10
ANN, ACME, JOHN = spelling.person("ann"), spelling.organisation("acme"), spelling.person("john@acme")
BOSS = SigningKey(b"b" * 32)


def record_of(name, keys, serial=1, route="a.test", bits=BITS, **rest):
    key = keys.public.identity if name.user else bytes(keys.verify_key)
    nonces = [proof.search(name.hash, key, bits, part, range(1 << 30)) for part in range(proof.PARTS)]
    key_record = KeyRecord.of(keys).signed if name.user else b""
    return NameRecord(SERVER, name.hash, serial, route, proof.Proof(bits, tuple(nonces)), key_record, **rest)


def member(keys, serial=1, route="", name=JOHN):
    return record_of(name, keys, serial, route, member_of=membership(name, bytes(BOSS.verify_key)))


def token(signer=BOSS, **changes):
    return replace(Order("admit", SERVER, JOHN.hash, 1, ""), **changes).signed(signer)


class Site:
    def __init__(self, folder):
        self._folder, self._running, self._clients = folder, [], []

    async def start(self, domain=SERVER, **settings):
        self._running.append(await start_office(self._folder, domain, name_difficulty=BITS, **settings))
        self.office = self._running[-1].office
        self._clients.append(OfficeClient(reactor, {domain: self._running[-1].url}))
        self.client = self._clients[-1]
        return Registry(self.client, domain)

    async def stop(self):
        for client, running in zip(self._clients, self._running, strict=True):
            client.close()
            await running.stop()


@pytest_twisted.async_yield_fixture()
async def site(tmp_path):
    site = Site(tmp_path)
    yield site
    await site.stop()


async def refused(request, cause):
    with pytest.raises(HashpostError, match=cause):
        await request


async def with_acme(site):
    registry = await site.start()
    await registry.file(ACME, record_of(ACME, BOSS).signed(BOSS))
    return registry


@ensureDeferred
async def test_each_check_of_a_registration_refuses(site):
    registry, keys, other = await site.start(), Keys.generate(), Keys.generate()
    good, weak = record_of(ANN, keys), record_of(ANN, keys, bits=5)
    for record, cause in [
        (weak, f"must have {BITS} bits"),
        (replace(weak, proof=replace(weak.proof, bits=BITS)), "proof of work is wrong"),
        (replace(good, proof=replace(good.proof, nonces=good.proof.nonces[:-1])), "proof of work is wrong"),
        (replace(good, proof=record_of(JOHN, keys).proof), "proof of work is wrong"),
        (replace(good, proof=record_of(ANN, other).proof), "proof of work is wrong"),
        (record_of(spelling.person("bea"), keys), "do not make up the address"),
        (replace(good, server="other.test"), "another key server"),
        (replace(good, serial=2), "the next is 1"),
        (replace(good, route=""), "no route"),
        (replace(good, route="a.test/x"), "malformed"),
        (replace(good, key_record=KeyRecord.of(other).signed), "does not match"),
        (replace(good, validations=("dns:bank.test",)), "only an organisation"),
        (replace(good, member_of=membership(JOHN, bytes(32))), "organisation that it falls under"),
    ]:
        await refused(registry.file(ANN, record.signed(keys.identity)), cause)
    await refused(
        registry.file(ANN, good.signed(keys.identity).replace(b"a.test", b"e.test")), "bad signature"
    )
    for label in (*names.RESERVED, ""):
        reserved = spelling.Name("", label)
        await refused(registry.file(reserved, record_of(reserved, BOSS).signed(BOSS)), "reserved")
    with pytest.raises(TooLarge):
        await registry.file(ANN, bytes(names.MAX_REQUEST))
    assert (await registry.standing(ANN)).serial == 0
    await registry.file(ANN, good.signed(keys.identity))
    assert (await registry.standing(ANN)).holding.key == keys.public.identity


@ensureDeferred
async def test_only_the_key_on_record_updates_or_deletes_and_nothing_is_replayed(site):
    registry, keys, thief = await site.start(), Keys.generate(), Keys.generate()
    first, second = (record_of(ANN, keys, n, f"{n}.test").signed(keys.identity) for n in (1, 2))
    removal = Order("remove", SERVER, ANN.hash, 3)
    await registry.file(ANN, first)
    await refused(registry.file(ANN, record_of(ANN, thief, 2).signed(thief.identity)), "another key")
    await registry.file(ANN, second)
    for old in (first, second):
        await refused(registry.file(ANN, old), "the next is 3")
    await refused(registry.order(ANN, removal, thief.identity), "not signed by")
    await refused(registry.order(ANN, replace(removal, server="b.test"), keys.identity), "another key server")
    await refused(registry.order(ANN, replace(removal, action="route"), keys.identity), "not signed by")
    assert (await registry.standing(ANN)).route == "2.test"
    await registry.order(ANN, removal, keys.identity)
    await refused(registry.file(ANN, first), "the next is 4")
    await registry.file(ANN, record_of(ANN, keys, 4).signed(keys.identity))
    await refused(registry.order(ANN, removal, keys.identity), "the next is 5")


@ensureDeferred
async def test_each_check_of_a_member_refuses(site):
    registry, keys = await site.start(), Keys.generate()
    good = member(keys).signed(keys.identity)
    with pytest.raises(NotFound, match="organisation is not registered"):
        await registry.file(JOHN, good, token())
    await registry.file(ACME, record_of(ACME, BOSS).signed(BOSS))
    for given, cause in [
        (None, "needs its token"),
        (token(keys.identity), "not signed by the organisation"),
        (token(hash=ANN.hash), "another address or route"),
        (token(route="b.test"), "another address or route"),
        (token(server="b.test"), "another address or route"),
        (token(action="route"), "another address or route"),
        (token(serial=0), "used or withdrawn"),
    ]:
        await refused(registry.file(JOHN, good, given), cause)
    # A member's hash cannot be passed off as a name that needs no token.
    alone = record_of(JOHN, keys).signed(keys.identity)
    await refused(
        site.client.ask(SERVER, names.FILE, Filing(alone, part_hash("john"), names.EMPTY), type(None)),
        "make up",
    )
    await refused(registry.file(JOHN, alone, token()), "organisation that it falls under")
    await refused(
        registry.file(JOHN, member(keys, name=JOHN, route="b.test").signed(keys.identity), token()), "route"
    )
    await registry.file(JOHN, good, token())
    assert (await registry.standing(JOHN)).route == "a.test"


@ensureDeferred
async def test_what_an_organisation_may_do_to_a_member(site):
    registry, keys, usurper = await with_acme(site), Keys.generate(), Keys.generate()
    await registry.file(JOHN, member(keys).signed(keys.identity), token())
    await refused(
        registry.file(JOHN, member(usurper, 2).signed(usurper.identity), token(serial=2)), "another key"
    )
    await refused(
        registry.file(JOHN, member(keys, 2, "b.test").signed(keys.identity)), "only the organisation"
    )
    order = Order("route", SERVER, JOHN.hash, 2, "b.test")
    await refused(registry.order(JOHN, order, usurper.identity), "not signed by")
    await refused(registry.order(JOHN, replace(order, action="admit"), BOSS), "is a token")
    await registry.order(JOHN, order, BOSS)
    standing = await registry.standing(JOHN)
    assert (standing.route, standing.holding.key) == ("b.test", keys.public.identity)
    await registry.order(JOHN, Order("remove", SERVER, JOHN.hash, 3), BOSS)
    await refused(registry.file(JOHN, member(keys, 4).signed(keys.identity), token()), "used or withdrawn")
    await registry.file(ANN, record_of(ANN, keys).signed(keys.identity))
    await refused(registry.order(ANN, Order("remove", SERVER, ANN.hash, 2), BOSS), "not signed by")


@ensureDeferred
async def test_the_post_office_checks_the_token_before_it_makes_the_account(site):
    keys, second, stranger = Keys.generate(), Keys.generate(), SigningKey.generate()
    good, organisation = member(keys).signed(keys.identity), record_of(ACME, BOSS).signed(BOSS)
    registry = await site.start("b.test", registration="token")
    await refused(registry.admit("b.test", good, token(route="b.test")), "does not host")
    registry = await site.start(
        "a.test", registration="token", organisations=(fingerprint(bytes(BOSS.verify_key)),)
    )
    for given, shown, cause in [
        (token(stranger), organisation, "not signed by"),
        (token(hash=ANN.hash), organisation, "another address"),
        (token(action="remove"), organisation, "another address"),
        (token(action="route"), organisation, "another address"),
        (token(route="b.test"), organisation, "another post office"),
        (token(), None, "another post office"),
        (token(), record_of(ACME, BOSS, route="b.test").signed(BOSS), "another post office"),
        (token(), record_of(ACME, stranger).signed(stranger), "another post office"),
    ]:
        await refused(registry.admit("a.test", good, given, shown), cause)
    boxes = [box_of(each.public.fingerprint) for each in (keys, second)]
    assert not await site.office.users.records(boxes)
    for _ in ("once", "and again"):
        await registry.admit("a.test", good, token(), organisation)
    await refused(
        registry.admit("a.test", member(second).signed(second.identity), token(), organisation), "been used"
    )
    assert list(await site.office.users.records(boxes)) == boxes[:1]


@pytest.fixture(params=["seaweedfs", "garage"])
def twins(request, tmp_path):
    """Two real processes that serve one domain from one bucket."""
    settings = {"store": getattr(stores, request.param)(), "name_difficulty": BITS}
    with (
        PostOffice(tmp_path / "1", SERVER, **settings) as one,
        PostOffice(tmp_path / "2", SERVER, **settings) as two,
    ):
        clients = [OfficeClient(reactor, {SERVER: office.url}) for office in (one, two)]
        yield [Registry(client, SERVER) for client in clients]
        for client in clients:
            client.close()


@ensureDeferred
async def test_of_many_who_ask_two_offices_for_one_name_exactly_one_gets_it(twins):
    for name in (spelling.person(f"name{number}") for number in range(2)):
        rivals = [Keys.generate() for _ in range(6)]
        records = [record_of(name, keys).signed(keys.identity) for keys in rivals]
        requests = [each.file(name, record) for each, record in zip(itertools.cycle(twins), records)]
        results = await DeferredList([Deferred.fromCoroutine(each) for each in requests], consumeErrors=True)
        (winner,) = [keys for keys, (success, _) in zip(rivals, results, strict=True) if success]
        assert all(success or result.check(Invalid) for success, result in results)
        for registry in twins:
            assert (await registry.standing(name)).holding.key == winner.public.identity
