"""Telling the sender that a message will not arrive (RFC 3464)."""

from collections.abc import Iterable
from email.utils import formatdate

import msgspec
from nacl.exceptions import CryptoError
from nacl.secret import SecretBox

from delivery.keywords import VERIFIED
from delivery.wire.addresses import LOCAL, Tag, tag
from delivery.wire.envelope import BadEnvelope
from delivery.wire.errors import one_line
from delivery.wire.requests import MAX_NOTE, Refusal, decode
from storage.account import Account, Reader, Writer
from storage.errors import Invalid
from storage.keys import Keys
from storage.replica.messages import prepare

_REPORTED = "reported"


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
    def opened(cls, sealed: bytes, keys: Keys) -> "ReturnNote":
        try:
            padded = _box(keys).decrypt(sealed)
            return decode(padded[2 : 2 + int.from_bytes(padded[:2])], cls)
        except (CryptoError, Invalid):
            raise BadEnvelope("it reports on a message that this account did not send") from None


def _box(keys: Keys) -> SecretBox:
    return SecretBox(keys.subkey("return note"))


def file_report(writer: Writer, account: Account, note: ReturnNote, refusal: Refusal) -> None:
    """Once for each note, however often and on however many devices it is called."""
    inbox = account.mailbox("INBOX")
    assert inbox is not None
    if writer.record(_REPORTED, note.id) is None:
        draft = prepare(report(f"{account.public.fingerprint}@{LOCAL}", note, refusal))
        writer.append(inbox.id, draft, writer.fitting(inbox.id, [VERIFIED]), token=bytes.fromhex(note.id))
        writer.put_record(_REPORTED, note.id, b"")


def any_filed(reader: Reader, ids: Iterable[str]) -> bool:
    return any(reader.record(_REPORTED, one) is not None for one in ids)


def report(owner: str, note: ReturnNote, refusal: Refusal) -> bytes:
    """Depends on its arguments alone, so that two devices make the same bytes."""
    # The id's hash is unknown to whoever chose the reason's words.
    boundary, date = tag("report", note.id), formatdate(note.sent, usegmt=True)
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
Subject: Undelivered mail
Date: {date}
Message-ID: <{boundary}@{LOCAL}>
Auto-Submitted: auto-replied
MIME-Version: 1.0
Content-Type: multipart/report; report-type=delivery-status;
 boundary="{boundary}"

--{boundary}
Content-Type: text/plain; charset=utf-8
Content-Transfer-Encoding: 8bit

Your message could not be delivered to {recipient}:

    {reason[:240]}

No more attempts will be made. A copy was filed in Sent.

--{boundary}
Content-Type: message/delivery-status

Reporting-MTA: dns; {LOCAL}
Arrival-Date: {date}

Final-Recipient: {final}
Action: failed
Status: {refusal.status}
Diagnostic-Code: X-Hashpost; {reason.encode("ascii", "replace").decode()}

--{boundary}
Content-Type: {quoted}
Content-Transfer-Encoding: 8bit

"""
    return text.replace("\n", "\r\n").encode() + note.header + f"\r\n--{boundary}--\r\n".encode()
