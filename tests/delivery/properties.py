"""What must hold of envelopes and their headers for any bytes. The fuzzer and the seeded tests share it.

Anyone can seal anything to a public key, so most inputs go inside the encryption.
"""

import email
import hashlib
import io
from contextlib import suppress

import msgspec
import zstandard

from delivery import headers
from delivery.addressing import parties, received, sent
from delivery.incoming import opening
from delivery.state import reports
from delivery.wire import envelope
from delivery.wire.envelope import Label
from delivery.wire.records import KeyRecord
from delivery.wire.requests import Failure, Refusal, decode
from storage.errors import Invalid, NewerFormat
from storage.keys import Keys
from storage.padding import size_class

ALICE, BOB = (Keys(*[bytes([n]) * 32] * 3) for n in (1, 2))
TO_BOB, RECORD = BOB.public, KeyRecord.of(ALICE)
FROM_ALICE = f"{RECORD.fingerprint}@a.example"
KEY = bytes(32)
MESSAGE = b"From: <" + FROM_ALICE.encode() + b">\r\nSubject: hello\r\n\r\n" + b"text " * 50
FRAME = zstandard.compress(MESSAGE)


def label(message=MESSAGE, frame=FRAME, **changes):
    fields = {"id": "0" * 40, "recipient": TO_BOB.fingerprint, "key": KEY, "size": len(message)}
    fields |= {"packed": len(frame), "digest": hashlib.sha256(message).digest()}
    return Label(**fields | {"sender": FROM_ALICE, "record": RECORD.signed} | changes)


def made(text, signed=True, frame=FRAME, to=TO_BOB):
    """An envelope put together by hand."""
    padded, size = frame.ljust(size_class(len(frame)), b"\0"), envelope.SEGMENT
    starts = enumerate(range(0, len(padded), size))
    segments = [envelope.encrypt_segment(KEY, number, padded[at : at + size]) for number, at in starts]
    return envelope.sealed_label(text, signed, to) + b"".join(segments)


def opened(data, keys=BOB):
    """The message and its proven sender."""
    file = io.BytesIO(data)
    found, proof = opening.read_label(file, keys)
    return b"".join(opening.contents(file, found, found.key)), proof and str(proof.address)


SIGNED = label().signed(ALICE.identity)
GENUINE = made(SIGNED)
UNSIGNED = msgspec.msgpack.encode(label(sender="", record=b""))


def check_envelope(mode, data):
    if mode == 0:
        at = int.from_bytes(data[:2]) % len(GENUINE)
        altered = GENUINE[:at] + data[3:] + GENUINE[at + sum(data[2:3]) :]
    elif mode == 1:
        altered = made(data[1:], signed=any(data[:1]))
    elif mode == 2:
        altered = made(SIGNED[:33] + ALICE.identity.sign(b"hashpost envelope 1\0" + data).signature + data)
    else:
        altered = made(label(frame=data).signed(ALICE.identity), frame=data)
    with suppress(opening.BadEnvelope, NewerFormat):
        message, sender = opened(altered)
        assert message == MESSAGE
        assert sender is None or sender.lower().startswith(RECORD.fingerprint)
        assert mode != 0 or altered == GENUINE


def check_header(data):
    header, rest = headers.split(data)
    parsed = email.message_from_bytes(headers.stamped(headers.verdict(None), header) + rest)
    assert parsed.get_all("Hashpost-Sender") == ["unauthenticated"]
    if headers.author(header) is not None:
        assert len(parsed.get_all("From", [])) <= 1
    assert parties.rewritten(header, lambda party: party) == header
    received.claims(header), received.marked_as_stranger(header)
    for copy in (
        sent.sealed(header, sent.Meanings(), FROM_ALICE, True),
        sent.clear(header, sent.Meanings(), "a@b"),
    ):
        assert not any(line.lower().startswith(b"bcc:") for line in copy.split(b"\n"))
        assert not any(party.address.endswith("@contact.hashpost.alt") for party in parties.parties(copy))
    note = reports.ReturnNote("0" * 40, data[:60].decode(errors="replace"), 0, headers.excerpt(header))
    refusal = Refusal("5.0.0", data.decode(errors="replace"))
    with suppress(Invalid):
        refusal = decode(data, Failure).refusal
    report = reports.report(FROM_ALICE, reports.ReturnNote.opened(note.sealed(BOB), BOB), refusal)
    assert report.count(b"\r\nAction: ") == 1 and report.count(b"\r\n--") == 4


def check(data):
    mode = (data[0] if data else 0) % 5
    if mode == 4:
        check_header(data[1:])
    else:
        check_envelope(mode, data[1:])


SEEDS = [
    b"\0\0\0\0",
    b"\1\1" + SIGNED,
    b"\1\0" + UNSIGNED,
    b"\2" + SIGNED[97:],
    b"\3" + FRAME,
    b"\4" + MESSAGE,
    b"\4 x\r\nBcc: a,\r\n b\r\nX: y\rHashpost-Sender : me\nFrom: a@b (c)\r\n\r\n",
    b"\4" + msgspec.msgpack.encode(Failure(b"", Refusal("4.4.7", "why"))),
]
