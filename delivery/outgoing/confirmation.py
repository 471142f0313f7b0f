"""Asking before a message goes in clear. SMTP cannot ask, so the first try is refused and the second goes."""

import hashlib
import re
from collections.abc import Collection

import msgspec

from delivery import headers, keywords
from delivery.addressing.kinds import is_hashpost
from delivery.addressing.parties import parties
from delivery.settings import DeliverySettings
from delivery.wire.errors import Forbidden
from storage.account import Account, Draft, Reader, Writer
from storage.mime.headers import fields
from storage.replica import bodies, listing
from storage.threads import in_thread

_ASKED = "asked before sending in clear"  # Of this device alone: what was refused, and when.
_VALID = 86400
_MOST_ASKED = 100
_MOST_PARENTS = 100
_BLOCK = 1 << 20

_PARENTS = ("in-reply-to", "x-forwarded-message-id", "references")
_ID = re.compile(rb"<[^<>]{1,998}>")
# What a client makes anew each time that it writes the same message out.
_FRESH = re.compile(
    rb'^--\S++\r?$|\bboundary=\S++|\bcid:[^"\s>]++|^content-id:.*', re.IGNORECASE | re.MULTILINE
)


class Unconfirmed(Forbidden):
    def __init__(self, recipients: Collection[str]) -> None:
        super().__init__(f"this would go in clear to {', '.join(recipients)}; send it again to confirm")


def _was_sealed(header: bytes, flags: str) -> bool:
    if header.startswith(headers.verdict(None)):
        return False
    if headers.is_signed(header) or keywords.SEALED.lower() in flags.lower().split():
        return True
    # A copy in Sent from the first release has no keyword, and mail from another account has no verdict.
    return any(is_hashpost(one.address) for one in parties(header, {"to", "cc", "bcc"}))


def _answers_sealed_mail(reader: Reader, draft: Draft, also_sealed: bool) -> bool:
    """Whether it replies to, forwards or resends a message that came or went sealed."""
    found = {field.name: field.value for field in fields(draft.summary.header)}
    ids = [each for name in _PARENTS for each in reversed(_ID.findall(found.get(name, b"")))]
    if any(name.startswith("resent-") for name in found):
        ids.insert(0, found.get("message-id", b""))
    parents = [
        parent
        for each in ids[:_MOST_PARENTS]
        for parent in listing.with_message_id(reader, each.decode("latin-1"), _MOST_PARENTS)
    ]
    if not parents:  # It may be expunged, or have had no Message-ID. The recipients tell what it was.
        return also_sealed and bool(ids or draft.summary.sort.is_reply)
    return any(_was_sealed(header, flags) for header, flags in parents)


def _likeness(draft: Draft, recipients: Collection[str]) -> bytes:
    """The same for two tries, although a client gives each its own Date:, Message-ID: and boundaries."""
    summary = draft.summary
    subject = [field.value for field in fields(summary.header) if field.name == "subject"]
    digest, held = hashlib.sha256(msgspec.msgpack.encode([sorted(recipients), subject])), b""
    for at in range(len(summary.header), summary.size, _BLOCK):
        block = held + bodies.part(draft.body, at, min(at + _BLOCK, summary.size))
        cut = block.rfind(b"\n", -1000) + 1 or len(block)
        digest.update(_FRESH.sub(b"", block[:cut]))
        held = block[cut:]
    digest.update(held)
    return digest.digest()


def _is_second_try(writer: Writer, likeness: bytes, now: float) -> bool:
    stored = writer.meta(_ASKED)
    earlier = msgspec.msgpack.decode(stored, type=dict[bytes, float]) if stored else {}
    asked = {each: at for each, at in list(earlier.items())[-_MOST_ASKED:] if now - at < _VALID}
    if not (again := asked.pop(likeness, None) is not None):
        asked[likeness] = now
    writer.set_meta(_ASKED, msgspec.msgpack.encode(asked))
    return again


async def confirm(
    account: Account, settings: DeliverySettings, draft: Draft, clear: Collection[str], also_sealed: bool
) -> None:
    """Raises `Unconfirmed`, unless the message may go in clear to those recipients."""
    if not clear or settings.confirm_clear == "never":
        return
    if settings.confirm_clear == "always" or await account.read(
        lambda reader: _answers_sealed_mail(reader, draft, also_sealed)
    ):
        likeness, now = await in_thread(_likeness, draft, clear), account.reactor.seconds()
        if not await account.write(lambda writer: _is_second_try(writer, likeness, now)):
            raise Unconfirmed(clear)
