"""What another IMAP server holds, and where each of its messages belongs here. These are pure functions."""

from collections import Counter
from collections.abc import Iterable, Sequence

import msgspec

from hashpost.transfer.foldernames import folder, from_utf7
from hashpost.transfer.mail import FLAGGED, IMPORTANT, Date

ARCHIVE = "Archive"
# RFC 6154 §2, RFC 8457 §3, and the names that Gmail gave them first.
_HOMES = {
    b"\\sent": "Sent", b"\\drafts": "Drafts", b"\\trash": "Trash", b"\\junk": "Junk", b"\\spam": "Junk",
    b"\\archive": ARCHIVE,
}  # fmt: skip
_VIEWS = {
    b"\\all": "", b"\\allmail": "", b"\\flagged": FLAGGED, b"\\starred": FLAGGED, b"\\important": IMPORTANT,
}  # fmt: skip


class Folder(msgspec.Struct, frozen=True):
    theirs: bytes
    written: str  # Their name in our spelling, which is where the first release put its mail.
    ours: str
    view: str | None = (
        None  # For a folder that shows other folders' mail: the flag that it stands for, or "".
    )


class Listed(msgspec.Struct, frozen=True, gc=False):
    uid: int
    flags: frozenset[str]
    date: Date
    size: int
    message_id: str
    likeness: bytes  # The same for one message in two folders.
    certain: bool  # Whether the server says so itself.


class Wanted(msgspec.Struct, gc=False):
    """One download."""

    message: Listed
    homes: list[Folder]
    flags: frozenset[str]


def folders(listed: Iterable[tuple[Sequence[bytes], bytes | None, bytes]], prefix: bytes) -> list[Folder]:
    """From LIST's attributes, delimiters and names, and the prefix of the user's own namespace."""

    def spelled(name: bytes, delimiter: bytes | None) -> str:
        levels = name.split(delimiter) if delimiter else [name]
        return folder(from_utf7(level.decode(errors="replace")) for level in levels)

    found, special = [], {}
    for attributes, delimiter, name in listed:
        marks = sorted(attribute.lower() for attribute in attributes)
        if not {b"\\noselect", b"\\nonexistent"} & set(marks):
            ours = spelled(name.removeprefix(prefix) or name, delimiter)
            home = next((_HOMES[mark] for mark in marks if mark in _HOMES), None)
            view = next((_VIEWS[mark] for mark in marks if mark in _VIEWS and ours != "INBOX"), None)
            if home and ours != "INBOX":
                special[ours] = home
            found.append(Folder(name, spelled(name, delimiter), ours, view))

    def rehomed(one: Folder) -> Folder:
        above = max((name for name in special if f"{one.ours}/".startswith(f"{name}/")), key=len, default="")
        ours = special[above] + one.ours[len(above) :] if above else one.ours
        return msgspec.structs.replace(one, ours=ours if one.view is None else ARCHIVE)

    return list(map(rehomed, found))


def downloads(held: dict[Folder, list[Listed]]) -> dict[Folder, list[Wanted]]:
    """Each message once, from the first folder that has it. A view gives only what no folder has."""
    everything = Counter(one.likeness for box in held if box.view == "" for one in held[box])
    marked = {
        flag: {one.likeness for box in held if box.view == flag for one in held[box]}
        for flag in (FLAGGED, IMPORTANT)
    }
    plan: dict[Folder, list[Wanted]] = {}
    first: dict[tuple[bytes, frozenset[str]], Wanted] = {}
    covered: Counter[bytes] = Counter()
    for box in sorted(held, key=lambda box: (box.view is not None, bool(box.view))):
        plan[box], copies = [], Counter(one.likeness for one in held[box])
        for one in held[box]:
            # With more that look alike than any folder has, there is no telling which are new. All are taken.
            if box.view is not None and copies[one.likeness] <= covered[one.likeness]:
                continue
            flags = one.flags.union(flag for flag in marked if one.likeness in marked[flag])
            single = one.certain or (everything[one.likeness] == 1 and box.ours not in ("Trash", "Junk"))
            same = first.get((one.likeness, flags)) if single else None
            if same and box not in same.homes:
                same.homes.append(box)
            else:
                plan[box].append(Wanted(one, [box], flags))
                if single:
                    first[one.likeness, flags] = plan[box][-1]
        covered |= copies
    return plan
