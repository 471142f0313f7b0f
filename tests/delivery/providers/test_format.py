"""A carrier as a message."""

import hashlib
import os

import pytest

from delivery.ordinary.carriers import bounces, format
from delivery.ordinary.carriers.format import Part
from delivery.wire.requests import Refusal
from storage.errors import NewerFormat
from tests.delivery.providers import mangling

DATA, NAME = os.urandom(3000), "ab" * 20
PART = Part(hashlib.sha256(DATA).digest(), 5000, 2000, DATA)


def carrier(part=PART):
    return format.written(part, "a" * 64 + "@one.test", "b@two.test", NAME, 0)


@pytest.mark.parametrize("mangle", mangling.ALL.values(), ids=mangling.ALL)
def test_it_survives_what_providers_do(mangle):
    message = mangle(carrier())
    assert message != carrier() and format.has_subject(message) and format.load_of(message) == PART


@pytest.mark.parametrize("limit", [format.SMALLEST, 100_000, format.LARGEST])
def test_it_fits_the_limit_with_room_to_spare(limit):
    size = format.room(limit)
    assert 0.8 * limit < len(carrier(Part(PART.digest, 1 << 27, 1 << 26, bytes(size)))) <= 0.9 * limit


def test_a_damaged_one_has_no_load():
    message = carrier()
    at = message.index(b"CARRIER-----\r\n") + 200
    altered = message[:at] + (b"A" if message[at : at + 1] != b"A" else b"B") + message[at + 1 :]
    deep = b"Content-Type: message/rfc822\r\n\r\n" * 2000
    assert [format.load_of(each) for each in (altered, message[:-200], message[:at], deep, b"")] == [None] * 5


def test_a_newer_one_is_not_taken_for_damaged(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(format, "VERSION", 2)
        message = carrier()
    with pytest.raises(NewerFormat):
        format.load_of(message)


def test_what_a_person_answers_or_forwards_is_no_carrier():
    for mark in (b"Re: ", b"Fwd: ", b"[EXTERNAL] RE: "):
        assert not format.has_subject(carrier().replace(b"Subject: ", b"Subject: " + mark))


@pytest.mark.parametrize(
    ("message", "action", "refusal"),
    [
        (mangling.bounce(carrier()), "failed", ("5.1.1", "550 5.1.1 no such user")),
        (mangling.bounce(carrier(), "4.4.1", "delayed", "timed out"), "delayed", ("4.4.1", "timed out")),
        (mangling.plain_bounce(carrier()), "failed", ("5.2.2", "552 5.2.2 over quota")),
    ],
)
def test_a_bounce_is_read(message, action, refusal):
    expected = bounces.Bounce([NAME], action, Refusal(refusal[0], f"a mail server said: {refusal[1]}"))
    assert bounces.is_from_a_server(message.partition(b"\r\n\r\n")[0]) and bounces.read(message) == expected
