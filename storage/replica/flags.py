"""The merge rule for flags, as pure functions.

`flags` is the text a client is sent. `stamps` holds, for each flag that was ever changed, the stamp of the
last change, as `flag stamp flag stamp ...`. Flags are compared without regard to case.
"""

import re
from collections.abc import Iterable, Iterator

from msgspec import Struct

from storage.errors import Invalid
from storage.limits import MAX_KEYWORD
from storage.replica.operations import Flag

SEEN, DELETED = "\\Seen", "\\Deleted"
SYSTEM = {flag.lower(): flag for flag in ("\\Answered", "\\Flagged", DELETED, SEEN, "\\Draft")}
_ORDER = {key: rank for rank, key in enumerate(SYSTEM)}
_ATOM = re.compile(rf"[^\x00-\x20\x7f-\U0010ffff(){{%*\"\\\]]{{1,{MAX_KEYWORD}}}")  # RFC 9051, section 9.


def spelled(flags: Iterable[str], keywords: Iterable[str]) -> list[str]:
    """Valid flags, each once, in the spelling that a mailbox with these `keywords` has for them."""
    wanted = {flag.lower(): flag for flag in flags}
    if wanted.keys() <= SYSTEM.keys():
        return [SYSTEM[key] for key in wanted]
    for key, flag in wanted.items():
        if key not in SYSTEM and not _ATOM.fullmatch(flag):
            raise Invalid(f"a flag is a system flag, or a keyword of at most {MAX_KEYWORD} plain characters")
    known = {keyword.lower(): keyword for keyword in keywords} | SYSTEM
    return [known.get(key, flag) for key, flag in wanted.items()]


def text(flags: Iterable[str]) -> str:
    return " ".join(sorted(flags, key=lambda flag: (_ORDER.get(flag.lower(), len(_ORDER)), flag.lower())))


def keywords(flags: str) -> list[str]:
    return [flag for flag in flags.split() if flag[0] != "\\"]


class Rule(Struct, frozen=True):
    """What a STORE does to any message's flags."""

    add: tuple[str, ...]  # As the mailbox spells them.
    remove: tuple[str, ...]  # In lower case.
    replace: bool = False

    def difference(self, flags: str) -> tuple[list[str], list[str]]:
        """The flags that it sets, and those that it clears."""
        present, wanted = flags.lower().split(), {flag.lower(): flag for flag in self.add}
        on = [flag for key, flag in wanted.items() if key not in present]
        return on, [key for key in present if key not in wanted and (self.replace or key in self.remove)]

    def after(self, flags: str) -> str:
        on, off = self.difference(flags)
        return (
            text([*(flag for flag in flags.split() if flag.lower() not in off), *on]) if on or off else flags
        )


def _parse(flags: str, stamps: str) -> tuple[dict[str, str], dict[str, str]]:
    words = stamps.split()
    return {flag.lower(): flag for flag in flags.split()}, dict(zip(words[::2], words[1::2], strict=True))


def change(flags: str, stamps: str, stamp: str, on: Iterable[str], off: Iterable[str]) -> tuple[str, str]:
    present, changed = _parse(flags, stamps)
    for flag, wanted in [(flag, True) for flag in on] + [(flag, False) for flag in off]:
        key = flag.lower()
        if stamp > changed.get(key, ""):
            changed[key] = stamp
            if wanted:
                present.setdefault(key, flag)
            else:
                present.pop(key, None)
    return text(present.values()), " ".join(f"{key} {changed[key]}" for key in sorted(changed))


def start_with(flags: str, stamps: str, first: str) -> str:
    """Add an entry's first flags, but for those that have been changed since."""
    present, changed = _parse(flags, stamps)
    extra = {flag.lower(): flag for flag in first.split() if flag.lower() not in changed}
    return text((extra | present).values())


def changes(entries: Iterable[tuple[str, str, str]]) -> Iterator[Flag]:
    """The operations that give entries their histories. Each entry is an id, flags and stamps."""
    grouped: dict[tuple[str, str, bool], list[str]] = {}
    alike: dict[tuple[str, str], list[str]] = {}
    for entry, flags, stamps in entries:
        alike.setdefault((flags, stamps), []).append(entry)
    for state, ids in alike.items():
        for one in history(*state):
            grouped.setdefault(one, []).extend(ids)
    for (stamp, flag, on), ids in grouped.items():
        yield Flag(stamp, ids, [flag] if on else [], [] if on else [flag])


def history(flags: str, stamps: str) -> Iterator[tuple[str, str, bool]]:
    """The changes that made `stamps`: stamp, flag, and whether it was set."""
    present, changed = _parse(flags, stamps)
    return ((stamp, present.get(key, key), key in present) for key, stamp in changed.items())
