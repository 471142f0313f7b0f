"""Telling the sender that a message will not arrive, is late, or has no receipt (RFC 3464)."""

import enum
from collections.abc import Iterable
from contextlib import suppress
from email.utils import formatdate

import msgspec
from nacl.exceptions import CryptoError
from nacl.secret import SecretBox

from delivery.state.notes import FILED, file_once
from delivery.wire.addresses import LOCAL, Tag, tag
from delivery.wire.envelope import BadEnvelope
from delivery.wire.errors import one_line
from delivery.wire.requests import MAX_NOTE, Refusal, decode
from storage.account import Account, Reader, Writer
from storage.errors import Invalid
from storage.keys import Keys

CONFIRMED = "confirmed"  # The ids for which a receipt has come. Only a message's recipient knows its id.
DELAY = 4 * 3600


class Kind(enum.Enum):
    """Its subject, RFC 3464's action, and the words before and after the reason."""

    FAILED = (
        "Undelivered mail",
        "failed",
        "Your message could not be delivered to {}",
        "No more attempts will be made. A copy was filed in Sent.",
    )
    DELAYED = (
        "Delayed mail",
        "delayed",
        "Your message has not reached {} yet",
        "There is no need to send it again. Attempts go on for five days, and you\nare told if they fail.",
    )
    UNCONFIRMED = (
        "No receipt for your mail",
        "delayed",
        "Your message may not have reached {}",
        "They may only be away. If it matters, ask them another way. A copy was\nfiled in Sent.",
    )


class ReturnNote(msgspec.Struct, frozen=True):
    """All that a report needs. It travels sealed beside the envelope, and outlives the outbox's entry."""

    id: Tag
    recipient: str
    sent: float
    header: bytes

    def sealed(self, keys: Keys) -> bytes:
        text = msgspec.msgpack.encode(self)
        padded = (len(text).to_bytes(2) + text).ljust(MAX_NOTE - 64, b"\0")
        return bytes(_box(keys).encrypt(padded))

    @classmethod
    def opened(cls, sealed: bytes, keys: Keys, *retired: Keys) -> "ReturnNote":
        for each in (keys, *retired):
            with suppress(CryptoError, Invalid):
                padded = _box(each).decrypt(sealed)
                return decode(padded[2 : 2 + int.from_bytes(padded[:2])], cls)
        raise BadEnvelope("it reports on a message that this account did not send")


def _box(keys: Keys) -> SecretBox:
    return SecretBox(keys.subkey("return note"))


def file_report(
    writer: Writer, account: Account, note: ReturnNote, refusal: Refusal, kind: Kind = Kind.FAILED
) -> None:
    """Once for each message and kind, and never for one that has arrived or has failed already."""
    if not is_settled(writer, note.id):
        message = report(
            f"{account.public.fingerprint}@{LOCAL}", note, refusal, kind, account.reactor.seconds()
        )
        file_once(writer, _event(note, kind), message)


def file_delay(writer: Writer, account: Account, note: ReturnNote, reason: str) -> None:
    file_report(writer, account, note, Refusal("4.4.0", reason), Kind.DELAYED)


def _event(note: ReturnNote, kind: Kind) -> str:
    return note.id if kind is Kind.FAILED else tag(kind.name.lower(), note.id)


def is_settled(reader: Reader, message_id: str) -> bool:
    return any(reader.record(space, message_id) is not None for space in (FILED, CONFIRMED))


def any_filed(reader: Reader, ids: Iterable[str]) -> bool:
    """Whether any of these messages has a report of failure."""
    return any(reader.record(FILED, one) is not None for one in ids)


def report(
    owner: str, note: ReturnNote, refusal: Refusal, kind: Kind = Kind.FAILED, now: float | None = None
) -> bytes:
    # The id's hash is unknown to whoever chose the reason's words.
    boundary, (subject, action, opening, closing) = tag("report", _event(note, kind)), kind.value
    reason, recipient = one_line(refusal.reason), one_line(note.recipient)
    # RFC 6533, 3
    escaped = "".join(c if "!" <= c <= "~" and c not in "+=\\" else f"\\x{{{ord(c):02X}}}" for c in recipient)
    final = f"rfc822; {recipient}" if recipient.isascii() else f"utf-8; {escaped}"
    quoted = "text/rfc822-headers" if note.header.isascii() else "message/global-headers"
    text = f"""\
Hashpost-Sender: daemon
Return-Path: <>
From: Hashpost <mailer-daemon@{LOCAL}>
To: <{owner}>
Subject: {subject}
Date: {formatdate(now, usegmt=True)}
Message-ID: <{boundary}@{LOCAL}>
Auto-Submitted: auto-replied
MIME-Version: 1.0
Content-Type: multipart/report; report-type=delivery-status;
 boundary="{boundary}"

--{boundary}
Content-Type: text/plain; charset=utf-8
Content-Transfer-Encoding: 8bit

{opening.format(recipient)}:

    {reason[:240]}

{closing}

--{boundary}
Content-Type: message/delivery-status

Reporting-MTA: dns; {LOCAL}
Arrival-Date: {formatdate(note.sent, usegmt=True)}

Final-Recipient: {final}
Action: {action}
Status: {refusal.status}
Diagnostic-Code: X-Hashpost; {reason.encode("ascii", "replace").decode()}

--{boundary}
Content-Type: {quoted}
Content-Transfer-Encoding: 8bit

"""
    return text.replace("\n", "\r\n").encode() + note.header + f"\r\n--{boundary}--\r\n".encode()
