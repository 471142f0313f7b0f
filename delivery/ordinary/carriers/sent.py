"""What is remembered of carriers that have left, so that a bounce leads back to what they held."""

import hashlib
import hmac

import msgspec

from delivery.state.reports import ReturnNote
from delivery.state.table import Table
from storage.account import Writer
from storage.keys import Keys

_KEPT_FOR = 30 * 86400
_OWN = 24  # Of a name's 40 characters. The rest are a keyed hash of those.


class Sent(msgspec.Struct, frozen=True):
    time: float
    note: ReturnNote | None = None  # For mail.
    contact: str = ""
    size: int = 0  # Of the largest carrier.
    letter: str = ""  # For a message of an invitation.


SENT: Table[Sent] = Table("carriers sent", Sent)  # By name. Nothing is kept for a notice.


def name_for(keys: Keys, what: str) -> str:
    """For the Message-ID. An account knows its own, and nobody else can make one or link two."""
    return _completed(keys, _keyed(keys, f"name {what}")[:_OWN])


def is_own(keys: Keys, name: str, *retired: Keys) -> bool:
    return any(hmac.compare_digest(name, _completed(each, name[:_OWN])) for each in (keys, *retired))


def _completed(keys: Keys, start: str) -> str:
    return start + _keyed(keys, f"check {start}")[_OWN:]


def _keyed(keys: Keys, text: str) -> str:
    return hashlib.blake2b(text.encode(), key=keys.subkey("carrier names"), digest_size=20).hexdigest()


def remember(writer: Writer, name: str, sent: Sent) -> None:
    for old, record in SENT.all(writer).items():
        if record.time < sent.time - _KEPT_FOR:
            SENT.put(writer, old, None)
    known = SENT.get(writer, name)
    SENT.put(writer, name, msgspec.structs.replace(sent, time=known.time) if known else sent)
