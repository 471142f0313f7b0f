from collections import Counter

import pytest

from delivery.incoming.lostkeys import LostKeys
from delivery.outgoing.receipts import Receipts
from delivery.state import homes, reports
from delivery.state.submitted import Submitted
from delivery.wire.addresses import tag
from delivery.wire.envelope import BadEnvelope
from tests.delivery.simulation.history import run


def test_every_message_arrives_once_or_is_accounted_for():
    fates = sum(map(run, range(40)), Counter())
    assert fates["arrived"] > 200 and fates["reported"]


async def nothing(*arguments):
    pass


async def discard(*arguments):
    raise BadEnvelope("it will not open")


def new_id_each_time(entry, addressee):
    return tag("message id", entry.id, addressee.fingerprint, str(addressee.attempt))


# Few histories show some of these. The search starts at one that did, and goes on if it no longer does.
@pytest.mark.parametrize(
    ("owner", "name", "broken", "fate", "first"),
    [
        (Receipts, "review", nothing, "missing", 16),
        (LostKeys, "ours", discard, "missing", 93),
        (homes, "collected", lambda reader: set(), "missing", 23),
        (reports, "file_once", lambda *arguments: None, "missing", 29),
        (Submitted, "message_id", new_id_each_time, "doubled", 2),
    ],
    ids=[
        "no resending",
        "unopened mail discarded",
        "earlier homes left",
        "no reports",
        "a new id for a resend",
    ],
)
def test_a_rule_that_is_broken_on_purpose_is_caught(monkeypatch, owner, name, broken, fate, first):
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(AssertionError, match=f"'{fate}'"):
        for seed in range(first, first + 400):
            run(seed)
