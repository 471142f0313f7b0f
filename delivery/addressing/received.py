"""What a received header claims, and the few changes that make its addresses mean what the signer meant."""

import re
from collections.abc import Collection, Iterable, Mapping
from itertools import islice

from msgspec.structs import replace

from delivery.addressing import likeness
from delivery.addressing.kinds import is_hashpost, mentioned
from delivery.addressing.parties import Party, parties, rewritten
from delivery.addressing.sent import CLEAR_COPY, MAX_NAMES, NAME, STRANGER
from delivery.wire.addresses import LOCAL
from storage.mime.addresses import addresses
from storage.mime.charsets import decode_words
from storage.mime.headers import fields

DAEMON = f"mailer-daemon@{LOCAL}"

# Some readers take a lone CR for a line break, and skip what stands between a name and its colon.
_AUTHOR = re.compile(
    rb"(?<![^\r\n])(?:resent-)?(?:from|sender)[\0- ]*+:([^\n]*+(?:\n[ \t][^\n]*+)*+)", re.IGNORECASE
)
LONGEST_NAME = 200

_LONGEST_AUTHORS = 16 << 10
_MOST_NAMES = 8
_DAEMON_NAMES = ("Hashpost", "Hashpost daemon", "Hashpost mailer-daemon")


def claims(header: bytes) -> set[str]:
    """Every Hashpost address that some mail client might show as the message's author or sender."""
    values = _AUTHOR.findall(header)
    if sum(map(len, values)) > _LONGEST_AUTHORS:
        return {DAEMON}  # No honest message has this, and no signer can prove that.
    found = set()
    for value in values:
        parsed = parties(b"From:" + value)
        found |= {one.address for one in parsed if is_hashpost(one.address)}
        found.update(mentioned(decode_words(value)), *(mentioned(one.address) for one in parsed))
        if any(likeness.is_same(name, ours) for name in _names(value) for ours in _DAEMON_NAMES):
            found.add(DAEMON)
    return found


def _names(value: bytes) -> list[str]:
    """Clients differ on whether a comment is part of the name."""
    names = [one.display for one in parties(b"From:" + value)]
    names += [decode_words(one.name) for one in addresses(value) if one.name]
    return [name for name in dict.fromkeys(names) if name]


def display_names(header: bytes) -> list[str]:
    values = (field.value[:_LONGEST_AUTHORS] for field in fields(header) if field.name == "from")
    names = (name for value in islice(values, _MOST_NAMES) for name in _names(value))
    return [likeness.shown(name)[:LONGEST_NAME] for name in islice(names, _MOST_NAMES)]


def borrows(names: Collection[str], known: Iterable[str]) -> bool:
    return any(likeness.passes_for(name, other) for other in known for name in names)


def marked_as_stranger(header: bytes) -> bytes:
    """The mark comes first, since a list of messages cuts long names short."""

    left = _MOST_NAMES

    def mark(old: Party) -> Party:
        nonlocal left
        left -= bool(old.display)
        text = f"{STRANGER} {likeness.shown(old.display)[:LONGEST_NAME]}"
        return replace(old, display=text) if old.display and left >= 0 else old

    return rewritten(header, mark, {"from"})


def readdressed(header: bytes, changes: Mapping[str, str]) -> bytes:
    return rewritten(header, lambda old: replace(old, address=changes.get(old.address, old.address)))


def typed_names(header: bytes) -> list[list[str]]:
    """Each is a hash address, the name that the sender says they typed for it, and a key server."""
    values = (field.value.decode("latin-1") for field in fields(header) if field.name == NAME.lower())
    return [words for value in values if len(words := value.split()) == 3][:MAX_NAMES]


def went_in_clear(header: bytes) -> bool:
    return any(field.name == CLEAR_COPY.lower() for field in fields(header))
