import os

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from nacl.signing import SigningKey

from delivery.invitations import exchange
from delivery.invitations.exchange import (
    Answer,
    Endorsement,
    Ephemerals,
    Introduction,
    Post,
    Side,
    Spoiled,
    Taken,
    Transport,
    Wait,
    step,
)
from delivery.wire.channels import MAX_MESSAGE
from delivery.wire.records import KeyRecord
from storage.errors import NewerFormat
from storage.keys import Keys


def side(mailbox="a.test", stretched=b"s" * 32):
    keys = Keys.generate()
    return Side(stretched, os.urandom(32), keys.identity, KeyRecord.of(keys).signed, mailbox, 1000)


def run(a, b):
    channel = [step(a, []).message]
    channel.append(step(b, channel).message)
    return [*channel, step(a, channel).confirm]


def test_the_four_steps():
    a, b = side("a.test"), side(".".join(["b" * 62] * 4))
    channel = run(a, b)
    assert step(a, channel[:1]) == step(b, channel[:2]) == Wait()
    of_b, of_a = step(a, channel).peer, step(b, channel).peer
    assert step(b, channel).confirm is None
    assert (of_a.pair, of_a.check, of_a.time) == (of_b.pair, of_b.check, of_b.time)
    for peer, other in ((of_a, a), (of_b, b)):
        assert peer.identity == bytes(other.identity.verify_key)
        assert peer.pair_key == bytes(other.pair_key.verify_key) != peer.identity
        assert peer.transport == Transport(other.key_record, bytes(other.rotating.public_key), other.mailbox)
    assert max(map(len, channel)) <= MAX_MESSAGE


def test_when_both_start_at_once_the_loser_answers():
    a, b = side(), side()
    assert step(a, []).number == step(b, []).number == 1
    answer = step(a, [step(b, []).message])
    assert isinstance(answer, Post)
    assert answer.number == 2


def test_a_third_person_is_told_that_the_code_is_taken():
    assert step(side(), run(side(), side())[:2]) == Taken()


def test_somebody_in_the_middle_makes_the_check_phrases_differ():
    a, b, middle = side(), side(), side()
    assert step(a, run(a, middle)).peer.check != step(b, run(middle, b)).peer.check


def test_an_account_cannot_meet_itself():
    a = side()
    with pytest.raises(Spoiled, match="both ends"):
        run(a, replace(a, seed=os.urandom(32)))


def test_a_must_show_the_keys_that_it_promised():
    a, b = side(), side()
    channel, other = run(a, b), side()
    swapped = replace(a, identity=other.identity, key_record=other.key_record)
    with pytest.raises(Spoiled, match="promised"):
        step(b, [*channel[:2], step(swapped, channel[:2]).confirm])


@pytest.mark.parametrize(
    "fault", [None, "ephemerals", "reflected", "transport", "endorsement", "borrowed", "key record"]
)
def test_every_part_of_an_introduction_is_checked(fault):
    a, b, carol, stranger = side(), side(), side(), SigningKey.generate()
    theirs, mine = bytes(a.ephemeral.public_key), bytes(b.ephemeral.public_key)
    ephemerals = {"ephemerals": (mine, os.urandom(32)), "reflected": (theirs, mine)}.get(
        fault, (mine, theirs)
    )
    record = carol.key_record if fault in ("borrowed", "key record") else b.key_record
    endorser = carol if fault == "borrowed" else b
    endorsed = stranger if fault == "endorsement" else endorser.pair_key
    introduction = Introduction(
        Ephemerals(*ephemerals).signed(b.pair_key),
        Transport(record, os.urandom(32), "b.test").signed(stranger if fault == "transport" else b.pair_key),
        Endorsement(bytes(endorsed.verify_key)).signed(endorser.identity),
    )
    boxed = exchange._between(b, theirs).encrypt(msgspec.msgpack.encode(introduction))
    channel = [step(a, []).message, exchange._seal(b, Answer(mine, bytes(boxed)))]
    if fault is None:
        assert step(a, channel).peer.identity == bytes(b.identity.verify_key)
    else:
        with pytest.raises(Spoiled):
            step(a, channel)


def test_messages_out_of_place_or_under_another_code_are_refused():
    a, b = side(), side()
    first, second, third = run(a, b)
    for channel in (
        [second],
        [first, first],
        [first, third],
        [first, second, second],
        [*run(side(), b)[:2], third],
    ):
        with pytest.raises(Spoiled):
            step(b, channel)
    with pytest.raises(Spoiled):
        step(side(stretched=b"t" * 32), [first])


def test_a_newer_format_is_named():
    with pytest.raises(NewerFormat):
        step(side(), [b"\x02" + step(side(), []).message[1:]])


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.integers(0, 2), st.integers(1, 10**4), st.integers(1, 255))
def test_any_altered_byte_is_noticed(number, position, mask):
    a, b = side(), side()
    channel = run(a, b)
    altered = bytearray(channel[number])
    altered[1 + position % (len(altered) - 1)] ^= mask
    channel[number] = bytes(altered)
    with pytest.raises(Spoiled):
        step(b, channel)
