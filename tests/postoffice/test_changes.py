"""What a process remembers, and how it learns what the others do."""

import io
import logging
from contextlib import closing
from functools import partial

import pytest
import pytest_twisted
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.task import Clock

from delivery.transport.client import OfficeClient
from delivery.transport.dropbox import DropBox
from delivery.wire import requests
from delivery.wire.envelope import new_id
from delivery.wire.errors import Forbidden, OverQuota, Throttled
from delivery.wire.notices import Move
from delivery.wire.records import KeyRecord
from postoffice import changelog
from postoffice.changelog import EVERYTHING, Change, LogReader, LogWriter, announce
from postoffice.contents import added, removed, space_of
from postoffice.operating.users import Register
from postoffice.rates import Throttling
from postoffice.registration import issue_token
from postoffice.settings import Limits
from storage.backends.local import LocalSpace, LocalStore
from storage.errors import DiskFull, NotFound, Unavailable
from storage.threads import in_thread
from tests import offices
from tests.delivery.world import until
from tests.offices import Running
from tests.postoffice.visitor import Visitor, encode

A = "a.example"


@pytest.fixture
def store(tmp_path):
    with closing(LocalStore(tmp_path / "store")) as store:
        yield store


@pytest_twisted.async_yield_fixture()
async def pair(tmp_path):
    """Two processes of one office."""
    made = []

    def make(**settings):
        made.extend(Running(tmp_path, A, **settings).start() for _ in range(2))
        return made

    yield make
    for office in made:
        await office.stop()


def test_a_reader_gets_each_change_once_or_is_told_that_it_may_have_missed_some(store, monkeypatch):
    monkeypatch.setattr(changelog, "SLOTS", 8)
    clock = Clock()
    writer, reader = LogWriter(store, clock.seconds), LogReader(store, LogWriter(store), clock.seconds)

    def write(count):
        changes = [Change("t", new_id()) for _ in range(count)]
        for change in changes:
            writer.write(lambda change=change: [change])
        return changes

    write(3)
    assert reader.read() == [EVERYTHING]
    for count in range(20):
        written = write(count)
        assert reader.read() == (written if count <= 8 else [EVERYTHING]), count
    announce(store, Change("t", "command"))
    clock.advance(100)  # The writer takes a new ring.
    assert {*write(2), Change("t", "command")} == set(reader.read())
    clock.advance(121)
    assert reader.read() == [EVERYTHING]
    for _ in range(3):
        clock.advance(100)
        assert reader.read() == []
    reader.tidy()
    assert store.space_names() == []


def test_an_entry_that_failed_but_was_stored_hides_no_later_one(store, monkeypatch):
    writer, reader = LogWriter(store), LogReader(store, LogWriter(store), Clock().seconds)
    writer.write(lambda: [Change("t", "first")])
    reader.read()
    put = LocalSpace.put_rows

    def answer_lost(*arguments):
        put(*arguments)
        raise Unavailable("no answer")

    with monkeypatch.context() as patch, pytest.raises(Unavailable):
        patch.setattr(store, "together", partial(closing, io.BytesIO()))
        patch.setattr(LocalSpace, "put_rows", answer_lost)
        writer.write(lambda: [Change("t", "doubtful")])
    assert reader.read() == [Change("t", "doubtful")]
    writer.write(lambda: [Change("t", "later")])
    assert reader.read() == [Change("t", "later")]


def test_writes_together_are_all_or_nothing_and_settling_wipes_what_they_deleted(store):
    space = store.space("a")
    space.put_rows("p", {"old": b"a deleted secret"})
    with pytest.raises(DiskFull), store.together():
        space.put_rows("p", {"lost": b""})
        assert space.get_rows("p", ["lost"])
        raise DiskFull("full")
    with store.together():
        space.put_rows("p", {"new": b""})
        space.delete_rows("p", ["old"])
    with closing(LocalStore(store.path)) as other:
        assert other.space("a").list_rows("p") == ["new"]
    store.settle()
    assert not any(b"a deleted secret" in file.read_bytes() for file in store.path.parent.iterdir())


@ensureDeferred
async def test_processes_agree_at_once_on_repeats_and_quotas_without_listing_the_box(pair, monkeypatch):
    one, two = pair(poll=3600, limits=Limits(box_envelopes=4))
    alice, repeated = Visitor(), new_id()

    def story():
        alice.publish(one).drop(one)
        alice.drop(two)
        with monkeypatch.context() as patch:
            patch.setattr(DropBox, "items", None)
            alice.drop(one, b"once", repeated)
            alice.drop(two, b"twice", repeated)
            alice.drop(two)
            with pytest.raises(OverQuota):
                alice.drop(one)
        alice.delete(two, alice.list(two).names[:3])
        alice.drop(one, b"again", repeated)
        alice.drop(one, b"room")
        assert alice.mail(two) == [b"sealed", b"room"]

    await in_thread(story)


@ensureDeferred
async def test_drops_at_the_same_moment_keep_to_the_quota_and_store_an_id_once(pair):
    office = pair(limits=Limits(box_envelopes=5))[0]
    alice, ids = await in_thread(Visitor().publish, office), [new_id() for _ in range(8)]

    async def drop(envelope_id):
        try:
            await office.office.intake.deposit(alice.box, envelope_id, io.BytesIO(envelope_id.encode()))
        except OverQuota:
            return None
        return envelope_id.encode()

    taken = set(await gatherResults([Deferred.fromCoroutine(drop(each)) for each in ids * 3])) - {None}
    assert len(taken) == 5 and sorted(await in_thread(alice.mail, office)) == sorted(taken)


@ensureDeferred
async def test_memory_is_not_misled_by_changes_out_of_order_or_never_logged(pair):
    office = pair(poll=3600)[0]
    alice, repeated = await in_thread(Visitor().publish, office), new_id()
    waiting, space, box = (
        office.office.waiting,
        space_of(alice.box),
        DropBox.of(office.office.store, alice.box),
    )
    await in_thread(alice.drop, office, b"lost", repeated)
    (item,) = box.items()
    box.delete([item])
    await in_thread(alice.drop, office, b"sent again", repeated)
    assert [each.size for each in box.items()] == [10]
    waiting.apply(removed(space, [item]))
    waiting.apply(added(space, item))
    assert (await waiting.get(space)).size == 10


@pytest.mark.parametrize("logged", [True, False])
@ensureDeferred
async def test_a_waiting_client_hears_of_a_drop_elsewhere(pair, logged):
    one, two = pair(poll=0.05)
    alice = await in_thread(Visitor().publish, one)
    state = (await in_thread(alice.list, one)).state
    waiting = Deferred.fromCoroutine(in_thread(alice.list, one, known=state, wait=14))
    await until(lambda: one.office.waiting.polls)
    if logged:
        one.office.changes._review_one = partial(in_thread, int)
        await in_thread(alice.drop, two)
    else:  # As the first release does.
        DropBox.of(two.office.store, alice.box).put(new_id(), io.BytesIO(b"x"))
    assert len((await waiting).names) == 1


@ensureDeferred
async def test_polls_without_news_share_their_requests_to_the_store(pair):
    office = pair(poll=3600)[0]
    users, client = [Visitor() for _ in range(30)], OfficeClient(reactor, {A: office.url})

    async def poll(user, **fields):
        request = requests.List(**fields)
        return await client.ask(A, requests.LIST, request, requests.Listing, key=user.keys.identity)

    for user in users:
        await office.office.users.admit(user.record.signed)
        state = (await poll(user)).state
    await until(lambda: len(office.office.tasks._running) <= 3, "the daily chores")
    before = office.office.store.requests
    await gatherResults([Deferred.fromCoroutine(poll(user, known=state, wait=2)) for user in users])
    client.close()
    assert office.office.store.requests - before <= 6  # It is two, unless some come after others have ended.


@ensureDeferred
async def test_a_poll_cannot_be_replayed_at_either_process(pair):
    one, two = pair()
    alice = Visitor()

    def story():
        body = encode(requests.List(known=alice.publish(one).list(one).state, wait=1))
        quiet, with_news = alice.signature(one, body), alice.signature(one, body)

        def statuses(signed):
            return [offices.post(each, requests.LIST, body, signed)[0] for each in (one, one, two)]

        assert statuses(quiet) == [200, 401, 401]
        alice.drop(two)
        assert statuses(with_news) == [200, 401, 401]
        assert statuses(quiet) == [401, 401, 401]

    await in_thread(story)


@ensureDeferred
async def test_those_without_a_good_token_do_not_shut_out_a_neighbour(pair, caplog):
    office = pair(registration="token", limits=Limits(registrations_per_hour=2))[0]
    token = issue_token(office.office.store, 5)

    def story():
        for attempt in range(6):
            with pytest.raises(Forbidden, match="needs a token"):
                Visitor().publish(office)
            with pytest.raises(Forbidden if attempt < 2 else Throttled):
                Visitor().publish(office, "wrong")
        Visitor().publish(office, token), Visitor().publish(office, token)
        with pytest.raises(Throttled):
            Visitor().publish(office, token)

    await in_thread(story)
    assert "throttled 127.0.0.1: too many registrations" in caplog.text


def test_throttling_is_logged_in_few_lines(caplog):
    caplog.set_level(logging.WARNING)
    clock = Clock()
    throttling = Throttling(clock)
    for client in [0] * 99 + list(range(200)):
        throttling.note("requests", f"192.0.2.{client}")
    clock.advance(60)
    assert throttling.counts == {"requests": 299} and len(caplog.messages) == 23
    assert caplog.messages[-2:] == [
        "throttled 192.0.2.0 99 more time(s): too many requests",
        "throttled other clients 179 more time(s): too many requests",
    ]


@ensureDeferred
async def test_only_a_box_that_was_abandoned_for_the_set_time_expires(pair):
    office, now = pair()[0], reactor.seconds()
    register, roll = Register(office.office.store, office.settings), office.office.users.roll
    users = [await in_thread(Visitor().publish, office) for _ in range(5)]
    away, back, suspended, upgraded, revoked = users
    await office.office.users.admit(KeyRecord.revocation(revoked.keys, back.keys.public).signed)
    assert [(one.state, one.successor) for one in register.describe([revoked.box])] == [("revoked", back.box)]
    await in_thread(away.drop, office)
    roll.see([user.box for user in users], now - 1000)
    roll.backend.delete_rows("seen", [upgraded.box])
    register.suspend(suspended.box)
    await in_thread(back.list, office)
    await until(lambda: roll.seen([back.box])[back.box] > now - 1)
    assert [register.expire(absence, now) for absence in (2000, 500, 500)] == [0, 1, 0]
    assert set(roll.boxes()) == {back.box, suspended.box, upgraded.box, revoked.box}
    with pytest.raises(NotFound):
        await in_thread(away.drop, office)
    assert await in_thread(lambda: away.publish(office).mail(office)) == []


@ensureDeferred
async def test_an_office_expires_boxes_by_itself_once_a_time_is_set(pair):
    office = pair(expire_after=0.4)[0]
    await in_thread(Visitor().publish, office)
    await until(lambda: not office.office.users.roll.boxes(), "the box to expire")


@ensureDeferred
async def test_time_that_the_office_was_down_is_nobodys_absence(pair):
    office, now = pair()[0], reactor.seconds()
    await in_thread(Visitor().publish, office)
    register = Register(office.office.store, office.settings)
    sweeps = [register.expire(100, now + later, 70) for later in (0, 200, 260, 320)]
    assert sweeps == [0, 0, 0, 1]


@ensureDeferred
async def test_a_drop_that_meets_a_removal_is_refused_and_leaves_nothing(pair, monkeypatch):
    office = pair()[0]
    alice, put = await in_thread(Visitor().publish, office), DropBox.put

    def removed_meanwhile(*arguments):
        Register(office.office.store, office.settings).remove(alice.box)
        return put(*arguments)

    monkeypatch.setattr(DropBox, "put", removed_meanwhile)
    with pytest.raises(NotFound, match="removed"):
        await in_thread(alice.drop, office, bytes(100_000))
    assert office.office.store.space_names("box-") == []


@ensureDeferred
async def test_a_suspended_user_cannot_have_their_mail_sent_after_them(pair):
    office = pair()[0]
    alice, users = await in_thread(Visitor().publish, office), office.office.users
    Register(office.office.store, office.settings).suspend(alice.box)
    await users.keep_move(
        alice.record, Move(home="b.example", earlier=[A], time=1).signed(alice.keys.identity)
    )
    assert await users.moved_away([alice.box]) == {}
