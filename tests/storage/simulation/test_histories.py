import pytest

from storage.replica import flags, merge
from storage.sync import collect, download, ownership
from tests.storage.simulation import history
from tests.storage.simulation.accidents import Accidents
from tests.storage.simulation.rekeys import Rekeys


@pytest.mark.parametrize("first", range(0, 60, 20))
def test_devices_converge_and_lose_nothing(first):
    counts = [history.run(seed) for seed in range(first, first + 20)]
    for event in ("crashes", "partitions", "interleavings", "checkpoint", "collected"):
        assert sum(count[event] for count in counts) > 0


@pytest.mark.parametrize("first", [0, 20])
def test_no_accident_loses_mail_that_has_a_good_copy(first):
    counts = [history.run(seed, kind=Accidents) for seed in range(first, first + 20)]
    for event in (
        "restore store",
        "restore replica",
        "flip in store",
        "flip in replica",
        "undeleted",
        "reseeds",
    ):
        assert sum(count[event] for count in counts) > 0


@pytest.mark.parametrize(
    ("owner", "name", "broken", "complaint"),
    [
        (ownership.Ownership, "has_trace", lambda self, listing: True, "was written to"),
        (download.Downloader, "read_back", lambda self, wanted: wanted, "last copy"),
    ],
)
def test_a_repair_broken_on_purpose_is_caught(monkeypatch, owner, name, broken, complaint):
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(AssertionError, match=complaint):
        for seed in range(300):
            history.run(seed, kind=Accidents)


@pytest.fixture(scope="module")
def middling():
    """A seed and its writes. Any change to sync may double a history's length, which costs its square."""
    lengths = ((seed, history.run(seed, steps=25)["writes"]) for seed in range(7, 100))
    return next((seed, writes) for seed, writes in lengths if 150 <= writes <= 200)


@pytest.mark.parametrize("part", range(4))  # The whole would outlast its time limit on a busy machine.
def test_a_crash_at_every_write_of_one_history(middling, part):
    seed, writes = middling
    assert writes > 40
    for write in range(1 + part, writes + 1, 4):
        assert history.run(seed, steps=25, crash_at=write)["crashes"] > 0


def test_rekeys_lose_nothing_and_take_nothing_from_a_thief():
    counts = [history.run(seed, kind=Rekeys) for seed in range(8)]
    for event in ("rekeys", "joins", "thefts", "crashes"):
        assert sum(count[event] for count in counts) > 0


def last_to_arrive_wins(text, stamps, stamp, on, off, change=flags.change):
    return change(text, "", stamp, on, off)


def nothing_stays_removed(tx, ids):
    return set(ids)


# Few histories show some of these. The search starts at one that did, and goes on if it no longer does.
@pytest.mark.parametrize(
    ("module", "name", "broken", "complaint", "first"),
    [
        (flags, "change", last_to_arrive_wins, "disagree|wrong body or flags", 20),
        (merge, "_not_gone", nothing_stays_removed, "disagree|came back", 0),
        (merge, "late_flags", lambda tx, folder, new: [], "wrong body or flags", 0),
        (collect, "awaited", lambda reader: [], "lost or altered|disagree|lost, or", 117),
    ],
)
def test_a_rule_broken_on_purpose_is_caught(monkeypatch, module, name, broken, complaint, first):
    monkeypatch.setattr(module, name, broken)
    with pytest.raises(Exception, match=complaint):
        for seed in range(first, first + 300):
            history.run(seed)
