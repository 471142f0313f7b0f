import os
import random

import pytest
from msgspec.structs import replace
from nacl.signing import SigningKey

from delivery.contacts import ratchet
from delivery.contacts.ratchet import DAY, GRACE, NOTICE_AFTER, Pair, Ring, TheirKey
from storage.errors import Invalid, NewerFormat

START, HOME = 1e9, "new.test"


def rings():
    seeds, keys = [os.urandom(32) for _ in "ab"], [ratchet.own_key(0, START) for _ in "ab"]
    return [
        Ring(
            "id",
            Pair("contact", b"", seeds[me], bytes(SigningKey(seeds[1 - me]).verify_key), "check", 0),
            [replace(keys[me], stored=True, mailbox=HOME)],
            [TheirKey(0, keys[1 - me].public, "old.test", START)],
        )
        for me in (0, 1)
    ]


def letter_in(ring, blob):
    locked = ratchet.parse(blob)
    (key,) = [key for key in ring.own if key.public == locked.to]
    return ratchet.unlock(ring.pair, key, locked)


def receive(ring, blob, now):
    ring = ratchet.rotated(ratchet.heard(ring, letter_in(ring, blob), now), now)
    return replace(ring, own=[replace(key, stored=True) for key in ring.own])


def send(ring):
    return ratchet.lock(ring, b"content key", HOME, START)


def test_a_letter_carries_the_content_key_unseen():
    a, b = rings()
    assert b"content key" not in send(a)
    assert letter_in(b, send(a)).content_key == b"content key"


def test_only_the_pair_key_can_write_a_letter():
    a, b = rings()
    with pytest.raises(Invalid, match="not signed by the contact"):
        letter_in(b, send(replace(a, pair=replace(a.pair, seed=os.urandom(32)))))
    with pytest.raises(Invalid, match="does not open"):
        ratchet.unlock(b.pair, ratchet.own_key(0, START), ratchet.parse(send(a)))
    with pytest.raises(Invalid, match="malformed"):
        ratchet.parse(b"\x01junk")
    with pytest.raises(NewerFormat):
        ratchet.parse(b"\x02" + send(a)[1:])


def test_a_key_is_not_announced_before_the_store_has_it():
    a, b = rings()
    b = ratchet.rotated(ratchet.heard(b, letter_in(b, send(a)), START), START)
    assert [key.number for key in b.own] == [0, 1]
    assert letter_in(a, send(b)).number == 0


def test_a_retired_key_goes_only_after_a_later_one_was_used_and_the_boxes_were_empty():
    a, b = rings()
    b = receive(b, send(a), START)
    assert ratchet.pruned(b, START + 100 * GRACE) == b  # A has not heard of the new key.
    a = receive(a, send(b), START)
    assert a.theirs[-1].mailbox == "new.test"
    b = receive(b, send(a), START + 10)
    assert ratchet.pruned(b, START + GRACE) == b
    assert [key.number for key in ratchet.pruned(b, START + 10 + GRACE).own] == [1]


def test_an_old_letter_does_not_bring_an_old_key_back():
    a, b = rings()
    old = send(b)
    b = receive(b, send(a), START)
    a = receive(a, send(b), START)
    assert receive(a, old, START + 5) == a


def test_a_notice_is_owed_when_no_mail_has_carried_a_new_key():
    a, b = rings()
    b = receive(b, send(a), START)
    due = START + NOTICE_AFTER
    assert [ratchet.owes_notice(b, HOME, now) for now in (due - 1, due, START + 100 * DAY)] == [
        False,
        True,
        True,
    ]
    b = ratchet.told(b, HOME, due)
    assert [ratchet.owes_notice(b, HOME, due + days * DAY) for days in (1, 7, 100)] == [False, True, False]


def test_a_closed_pair_is_erased_only_once_the_contact_has_closed_it_too():
    a, b = rings()
    a = replace(a, pair=replace(a.pair, closed=START))
    assert ratchet.owes_notice(a, HOME, START)
    assert ratchet.pruned(a, START + 100 * GRACE) == a
    b = receive(b, send(a), START)
    assert not b.is_open
    assert ratchet.owes_notice(b, HOME, START)
    assert not ratchet.owes_notice(ratchet.told(b, HOME, START), HOME, START + NOTICE_AFTER)
    a = receive(a, send(b), START + 1)
    assert ratchet.pruned(a, START + GRACE) is not None
    assert ratchet.pruned(a, START + 1 + GRACE) is None


@pytest.mark.parametrize("seed", range(6))
def test_delayed_mail_always_finds_its_key_and_old_keys_still_go(seed):
    """Two years in which mail is up to twenty days late, and each side is at times away for months."""
    chance, sides = random.Random(seed), rings()
    on_the_way, back = [[], []], [0, 0]
    for day in range(700):
        now = START + day * DAY
        for me in (0, 1):
            if day < back[me]:
                continue
            for _, blob in [each for each in on_the_way[me] if each[0] <= day]:
                sides[me] = receive(sides[me], blob, now)
            on_the_way[me] = [each for each in on_the_way[me] if each[0] > day]
            sides[me] = ratchet.pruned(sides[me], now)
            if chance.random() < (0.3 if me or seed % 2 else 0) or ratchet.owes_notice(sides[me], HOME, now):
                on_the_way[1 - me].append((day + chance.choice([0, 0, 1, 20]), send(sides[me])))
                sides[me] = ratchet.told(sides[me], HOME, now)
            if chance.random() < 0.01:
                back[me] = day + chance.randrange(90)
    for ring in sides:
        assert ring.own[0].number > 5
        assert len(ring.own) <= 31


def test_a_new_mailbox_is_announced_at_once_and_no_old_letter_undoes_it():
    a, b = rings()
    old = send(b)
    assert not ratchet.owes_notice(b, HOME, START)
    assert ratchet.owes_notice(b, "next.test", START)
    b = ratchet.told(b, "next.test", START)
    assert [ratchet.owes_notice(b, box, START + 1) for box in ("next.test", HOME)] == [False, False]
    a = receive(a, ratchet.lock(b, b"", "next.test", START + 1), START + 1)
    assert receive(a, old, START + 2).theirs[-1].mailbox == "next.test"
