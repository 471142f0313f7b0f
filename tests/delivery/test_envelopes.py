import io
import os

import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

from delivery import headers
from delivery.incoming import opening
from delivery.transport import sealing
from delivery.wire import envelope
from tests.delivery import properties
from tests.delivery.properties import ALICE, FROM_ALICE, RECORD, TO_BOB, label, made, opened

SENDER = sealing.Sender(ALICE.identity, FROM_ALICE, RECORD.signed)
WORDS = [
    b"\r",
    b"\n",
    b"\r\n",
    b" ",
    b"\t",
    b":",
    b"x",
    b"Hashpost-Sender",
    b"FROM",
    b"Bcc",
    b"a@b",
    b"<",
    b"\xff",
]


def sealed(folder, message, sender=SENDER):
    out = io.BytesIO()
    with sealing.Payload(folder) as payload:
        payload.write(message)
        payload.finish()
        sealing.seal(out, payload, TO_BOB, envelope.new_id(), sender)
    return out.getvalue()


@pytest.mark.parametrize("size", [0, 1, envelope.SEGMENT - 20, opening.BLOCK, opening.BLOCK + 1])
def test_round_trip(tmp_path, size):
    message = os.urandom(size)
    assert opened(sealed(tmp_path, message)) == (message, FROM_ALICE)


def test_outside_shows_neither_end_nor_the_exact_size(tmp_path):
    signed, unsigned = sealed(tmp_path, os.urandom(100_000)), sealed(tmp_path, os.urandom(100_100), None)
    assert len(signed) == len(unsigned)
    for secret in (RECORD.fingerprint.encode(), RECORD.public.identity, TO_BOB.fingerprint.encode()):
        assert secret not in signed


def test_swapped_segments_are_noticed(tmp_path):
    data, size = sealed(tmp_path, os.urandom(3 * envelope.SEGMENT)), envelope.SEGMENT + envelope.MAC
    at = 6 + int.from_bytes(data[4:6])
    with pytest.raises(opening.BadEnvelope, match="altered"):
        opened(data[:at] + data[at + size : at + 2 * size] + data[at : at + size] + data[at + 2 * size :])


def test_decompression_is_bounded_by_the_label_and_in_its_window():
    bomb = zstandard.compress(bytes(20_000_000))
    wide = zstandard.ZstdCompressor(
        compression_params=zstandard.ZstdCompressionParameters(window_log=27)
    ).compressobj()
    for frame, size, cause in (
        (bomb, 100, "not of the size"),
        (bomb, envelope.MAX_SENT + 1, "label is refused"),
        (wide.compress(b"x") + wide.flush(), 1, "malformed"),
    ):
        with pytest.raises(opening.BadEnvelope, match=cause):
            opened(made(label(frame=frame, size=size).signed(ALICE.identity), frame=frame))


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.sampled_from(properties.SEEDS), st.integers(1, 500), st.binary(max_size=4), st.integers(0, 4))
def test_damage_anywhere_is_refused_or_harmless(seed, at, inserted, removed):
    properties.check(seed[:at] + inserted + seed[at + removed :])


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.sampled_from(WORDS), max_size=15))
def test_no_header_can_add_to_the_verdict(words):
    properties.check_header(b"".join(words))


@pytest.mark.parametrize(
    ("header", "author"),
    [
        (b'From: "me@home" <a@b>\r\n', "a@b"),
        (b"From: a@b, c@d\r\n", None),
        (b"From: a@b\r\nfrom : c@d\r\n", None),
        (b"From: a@b\r\nX: y\rFrom: c@d\r\n", None),
        (b"From: a@b <c@d>\r\n", None),
        (b"To: a@b\r\n", None),
    ],
)
def test_from_counts_only_where_it_is_unambiguous(header, author):
    assert headers.author(header) == author


def test_contact_name_stays_text():
    assert headers.verdict("a@b", False, 'x"; from=match').endswith(b'; contact="x\\"; from=match"\r\n')
    assert headers.verdict("a@b", True, "Zoë\r\nX y").count(b"\n") == 1
