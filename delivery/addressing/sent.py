"""The header that sealed recipients get, and the one that the relay gets. RFC 6409, 8.7 allows both."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain

import msgspec
from msgspec.structs import replace

from delivery.addressing import likeness
from delivery.addressing.kinds import NOBODY, is_hashpost, key_of, mentioned
from delivery.addressing.parties import (
    AUTHORS,
    RECIPIENTS,
    Party,
    rewritten,
    with_lines,
    with_way_back,
    without,
)
from delivery.names import spelling
from storage.mime.headers import fields

NAME = "Hashpost-Name"  # A hash address, the name that the sender typed for it, and that name's key server.
CLEAR_COPY = "Hashpost-Clear-Copy"
STRANGER = "[not your contact]"  # Put before a display name that a stranger has borrowed.
MAX_NAMES = 20

_PRIVATE = {"bcc", "resent-bcc", NAME.lower(), CLEAR_COPY.lower()}
_CONTACT = re.compile(rb'(\nHashpost-Sender: [!-~]{1,300} from=\w{1,8}); contact="[^"\n]{0,200}"')
_ENCLOSED = re.compile(rb"\ncontent-type:\s{0,8}message/(?:rfc822|global)", re.IGNORECASE)
_RECIPIENTS = re.compile(rb"\n(?:to|cc|bcc|reply-to):[^\n]*+(?:\n[ \t][^\n]*+)*+", re.IGNORECASE)
_LAST_FIELD = re.compile(rb".*(?=\n[^ \t])", re.DOTALL)
_LONGEST_FIELD = 16 << 10


class Meanings(msgspec.Struct):
    """What the addresses in one header mean to the account that sends it."""

    public: dict[str, str] = {}  # For an address as typed, one that means the same key to everybody.
    names: dict[str, str] = {}  # For a hash address, a name and its key server.
    pet_names: dict[str, str] = {}  # By fingerprint.
    own: set[str] = set()  # The account's addresses, as typed.


def _shows(display: str, pet_name: str) -> bool:
    """A display name of "Bob Smith" is not the pet name bob, but only a real name that resembles it."""
    spelled = re.search(rf"(?<!\w){re.escape(pet_name)}(?!\w)", display)
    return bool(spelled) or likeness.passes_for(display, pet_name)


def _is_private(old: Party, address: str, meanings: Meanings) -> bool:
    """Whether a display name gives a pet name away, or repeats an address that must not travel."""
    others = set(mentioned(old.display)) - {address}
    if STRANGER in old.display or any(map(spelling.is_pet, others)):
        return True
    if spelling.is_pet(old.address) and _shows(old.display, old.address.partition("@")[0]):
        return True
    pet_name = meanings.pet_names.get(key_of(meanings.public.get(old.address, old.address)) or "")
    if pet_name and old.address not in meanings.own and _shows(old.display, pet_name):
        return True
    if old.field in AUTHORS:  # Whom else it names is for the recipient to judge.
        return bool(others & {old.address, *meanings.own})
    return bool(others) or (old.address not in meanings.own and old.display in meanings.pet_names.values())


def _as(old: Party, address: str, meanings: Meanings) -> Party:
    return replace(old, address=address, display="" if _is_private(old, address, meanings) else old.display)


def sealed(header: bytes, meanings: Meanings, own: str, also_clear: bool) -> bytes:
    """`own` is the account's hash address."""

    def change(old: Party) -> Party:
        at_relay = old.address in meanings.own and not is_hashpost(old.address)
        if at_relay and not (also_clear and old.field in RECIPIENTS):
            return _as(old, own, meanings)
        unknown = NOBODY if spelling.is_pet(old.address) else old.address
        return _as(old, meanings.public.get(old.address, unknown), meanings)

    header = with_way_back(rewritten(without(header, _PRIVATE), change), own, is_hashpost)
    lines = [f"{NAME}: {address} {name}" for address, name in meanings.names.items()][:MAX_NAMES]
    return with_lines(header, [*lines, f"{CLEAR_COPY}: yes"] if also_clear else lines)


def clear(header: bytes, meanings: Meanings, own: str) -> bytes:
    """`own` is the account's address at the relay."""

    def change(old: Party) -> Party | None:
        if not is_hashpost(old.address):
            return _as(old, old.address, meanings)
        if old.field in RECIPIENTS:
            return None
        if old.address in meanings.own or (old.field in AUTHORS and spelling.is_pet(old.address)):
            return _as(old, own, meanings)
        public = old.field in AUTHORS or spelling.is_name(old.address)
        return _as(old, old.address, meanings) if public else None

    return rewritten(without(header, _PRIVATE | {"hashpost-sender"}), change)


def _unnamed(old: Party) -> Party:
    return _as(old, NOBODY, Meanings()) if spelling.is_pet(old.address) else old


class Redaction:
    """Takes pet names out of forwarded mail, where the sender does not see them, as the bytes go by.

    They are in the verdict on a received message, and among the recipients of an attached copy from Sent.
    A message that the client has signed is left alone, since any change would break the signature.
    """

    def __init__(self, header: bytes) -> None:
        kinds = (field.value.lower() for field in fields(header) if field.name == "content-type")
        self._signed = any(kind.startswith(b"multipart/signed") for kind in kinds)
        self._held, self._skip = b"\n", 1  # The first line starts as the others do.
        self._enclosed = False

    def feed(self, data: bytes, last: bool = False) -> bytes:
        if self._signed:
            return data
        data = self._held + data
        whole = None if last else _LAST_FIELD.match(data, max(len(data) - _LONGEST_FIELD, 0))
        cut = whole.end() if whole else len(data) if last else max(len(data) - _LONGEST_FIELD, 0)
        ready, self._held = data[:cut], data[cut:]
        skip, self._skip = self._skip, self._skip and not ready
        return self._without_pet_names(_CONTACT.sub(rb"\1", ready))[skip:]

    def _without_pet_names(self, data: bytes) -> bytes:
        start = 0
        if not self._enclosed:
            if (found := _ENCLOSED.search(data)) is None:
                return data
            self._enclosed, start = True, found.end()
        names = {"to", "cc", "bcc", "reply-to"}
        return data[:start] + _RECIPIENTS.sub(
            lambda field: rewritten(field[0], _unnamed, names), data[start:]
        )


def redacted(header: bytes, rest: Iterable[bytes]) -> Iterator[bytes]:
    redaction = Redaction(header)
    yield from filter(None, map(redaction.feed, chain([header], rest)))
    yield redaction.feed(b"", last=True)
