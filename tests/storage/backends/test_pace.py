"""Looking less often at a store in which nothing happens. The clock is the test's own."""

import time
from types import SimpleNamespace

import pytest
from twisted.internet.defer import Deferred
from twisted.internet.task import Clock

from delivery.transport.dropbox import LocalPost
from hashpost.settings import load
from storage.backends import pace
from storage.errors import HashpostError
from tests import stores
from tests.daemon import Daemon, wait_until
from tests.proxy import ProxiedStore

POLL = 3


class Time:
    """A clock, and a `wake` whose waits move it on. `at` maps times to what happens then."""

    def __init__(self):
        self.now, self.at = 0.0, {}

    def wait(self, seconds):
        self.now += max(seconds, 1e-6)
        return any(self.at.pop(when)() for when in list(self.at) if when <= self.now)


@pytest.fixture
def clock(monkeypatch):
    clock = Time()
    monkeypatch.setattr(pace, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def looks_within(seconds, rule, clock):
    end, looks = clock.now + seconds, 0
    while not rule.wait(POLL, clock) and clock.now <= end:
        looks += 1
    return looks


@pytest.mark.parametrize(("longest", "a_day"), [(None, 28_800), (1, 28_800), (60, 1440), (300, 288)])
def test_the_looks_of_an_idle_day(clock, longest, a_day):
    rule = pace.Pace(longest)
    clock.now = 3600
    assert looks_within(86400, rule, clock) == pytest.approx(a_day, abs=1)


def test_the_pause_grows_gradually(clock):
    rule = pace.Pace(300)
    assert looks_within(30, rule, clock) == 10
    assert looks_within(3000 - clock.now, rule, clock) == 42
    assert rule.pause(POLL) == 300


def test_activity_and_news_bring_the_usual_pause_back(clock):
    store = stores.connect(stores.seaweedfs() | {"idle_poll": 300})
    space, other = store.space("alice"), store.space("bob")

    def wait(known, space=space):
        began = clock.now
        return space.wait_rows("log", known, POLL, clock), round(clock.now - began)

    def doze(known):
        clock.now += 3600
        assert wait(known) == (known, 300)
        assert store.pause(10 * POLL) == 300

    assert wait([]) == ([], POLL)
    doze([])
    space.put_rows("log", {"news": b""})
    assert wait([]) == (["news"], 300)
    assert wait(["news"]) == (["news"], POLL)
    assert store.pause(10 * POLL) == 10 * POLL

    doze(["news"])
    clock.at[clock.now + 30] = lambda: True  # A client writes.
    assert wait(["news"]) == (None, 30)
    assert wait(["news"]) == (["news"], POLL)

    doze(["news"])
    clock.at[clock.now + 30] = lambda: wait([], other) and None  # Another account is opened.
    assert wait(["news"]) == (["news"], 30 + POLL)


def test_the_drop_box_is_looked_at_less_often_too(monkeypatch):
    clock, pause = Clock(), 300
    store = stores.connect(stores.seaweedfs())
    monkeypatch.setattr(store, "pause", lambda poll: max(poll, pause))
    post = LocalPost(clock, store, 10 * POLL)

    def wait(longest=3600, after_a_minute=lambda: None):
        began, waiting = clock.seconds(), Deferred.fromCoroutine(post.wait("box", longest))
        clock.callLater(61, after_a_minute)
        done = []
        waiting.addCallback(done.append)
        while not done:
            clock.advance(1)
        return clock.seconds() - began

    def stir():
        nonlocal pause
        pause = 0

    assert (wait(), wait(longest=100)) == (300, 100)
    assert wait(after_a_minute=post.arrivals("box").set) == 61
    assert (wait(after_a_minute=stir), wait()) == (90, 10 * POLL)


def test_a_daemon_that_has_backed_off_still_gets_mail(tmp_path):
    """With so short a `poll`, a daemon that did not back off would make 100 requests a second."""
    with ProxiedStore(stores.seaweedfs()) as network:
        times = []
        network.inject(lambda request, forward: times.append(time.monotonic()) or forward(request))
        other = Daemon(tmp_path / "other", store=stores.seaweedfs() | {"prefix": network.setting["prefix"]})
        with Daemon(tmp_path / "idle", store=network.setting | {"idle_poll": "2s"}, poll=0.01) as idle, other:
            address = idle.create("alice")["address"]
            bob = other.create("bob")["address"]
            with idle.imap("alice") as imap:
                # The log and the drop box are each listed once in a pause.
                wait_until(lambda: len(times) > 20 and times[-1] - times[-21] > 4, "the looks to thin out")
                with other.smtp("bob") as smtp:
                    smtp.sendmail(bob, [address], b"Subject: Wake up\r\n\r\n")
                wait_until(lambda: imap.select()[1] == [b"1"], "the message")


def test_the_setting(tmp_path):
    def read(line):
        store = f"store: {{kind: s3, bucket: b, access_key_id: k, secret_access_key: s, {line}}}"
        (tmp_path / "config.yaml").write_text(store)
        return load(tmp_path / "config.yaml").store.idle_poll

    assert (read(""), read("idle_poll: 5m"), read("idle_poll: null")) == (None, 300, None)
    for wrong in ("0", "2h", "soon"):
        with pytest.raises(HashpostError, match=r"store\.idle_poll"):
            read(f"idle_poll: {wrong}")
