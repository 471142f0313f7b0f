"""Maildir: one file a message, its flags in the file's name and its date in the file's time."""

import codecs
import os
import re
import string
from collections.abc import Sequence
from pathlib import Path

from hashpost.transfer.dates import DAY, believable
from hashpost.transfer.mail import ANSWERED, DELETED, DRAFT, FLAGGED, FORWARDED, SEEN, Date, keyword
from hashpost.transfer.nodes import Node
from hashpost.transfer.vouchers import PATTERN, Issue
from storage.files import owner_only

PARTS = ("cur", "new", "tmp")
KEYWORDS_FILE = "dovecot-keywords"  # Says what the lower-case letters stand for.

_LETTERS = {"D": DRAFT, "F": FLAGGED, "P": FORWARDED, "R": ANSWERED, "S": SEEN, "T": DELETED}
_INFO = re.compile(r"[:;!\uf022\uf03a]2,([A-Za-z]*)(?:,.*)?$")  # Windows allows no colon in a name.
_TIME = re.compile(r"[0-9]{9,10}(?=[._])")
_DOWNLOADED = re.compile(",U=[0-9]")  # mbsync and OfflineIMAP name a file after the time of its download.
_OURS = re.compile(r"([0-9]{1,12})\.M[0-9]+\.hashpost[^,]*,S=([0-9]{1,10})")
_VOUCHER = re.compile(rf"\.hashpost-({PATTERN})")


def is_maildir(node: Node) -> bool:
    """Copies often lack the empty folders."""
    return node.has_dir("cur") or (node.has_dir("new") and node.has_dir("tmp"))


def letters(node: Node) -> dict[str, str]:
    """What each letter in the names of this Maildir's files stands for."""
    meanings = dict(_LETTERS)
    if (listed := node.child(KEYWORDS_FILE)) and listed.is_file():
        with listed.open() as file:
            data = file.read(1 << 16)
        is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = data.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
        for number, name in re.findall(r"(?<![^\r\n])([0-9]{1,2}) +([^\r\n]*\S)", text):
            meanings[chr(ord("a") + int(number))] = keyword(name)
    return meanings


def is_message_name(name: str) -> bool:
    """Whether a file in cur or new is one message, whatever it looks like."""
    return not name.startswith(".") and bool(_INFO.search(name) or _TIME.match(name) or name.isdigit())


def exported(name: str) -> tuple[Date, int] | None:
    """The date and size of a message that export wrote."""
    return (Date(int(found[1])), int(found[2])) if (found := _OURS.match(name)) else None


def times(name: str, modified: Date) -> tuple[Date | None, Date | None]:
    """The `recorded` and `written` of `dates.best`.

    A name begins with the time when its file was made. Servers keep the arrival in the file's time, so an
    earlier one was set on purpose, and a later one comes from copying.
    """
    named = believable(Date(int(found[0]))) if (found := _TIME.match(name)) else None
    if named is None:
        return None, modified
    if believable(modified) and modified.seconds < named.seconds - DAY:
        return modified, None
    time = modified if abs(modified.seconds - named.seconds) <= DAY else named
    return (None, time) if _DOWNLOADED.search(name) else (time, None)


def flags(name: str, meanings: dict[str, str]) -> frozenset[str] | None:
    """None if the name has no place for flags."""
    info = _INFO.search(name)
    return frozenset(meanings[letter] for letter in info[1] if letter in meanings) if info else None


def voucher(name: str) -> str:
    return found[1] if (found := _VOUCHER.search(name)) else ""


class Writer:
    """Fills a new Maildir. Of `keywords`, the first 26 get a letter, and the rest are `left_out`."""

    def __init__(self, path: Path, keywords: Sequence[str], issue: Issue | None = None) -> None:
        self._path, self._issue = path, issue
        self._letters = _LETTERS | dict(zip(string.ascii_lowercase, keywords, strict=False))
        self.left_out = [word for word in keywords if word not in self._letters.values()]
        for part in PARTS:
            (path / part).mkdir(mode=0o700)
        if named := [word for letter, word in self._letters.items() if letter.islower()]:
            with open(path / KEYWORDS_FILE, "x", opener=owner_only) as file:
                file.writelines(f"{number} {word}\n" for number, word in enumerate(named))

    def add(self, unique: str, data: bytes, flags: frozenset[str], date: Date) -> None:
        issued = self._issue(data, flags) if self._issue else ""
        name = f"{max(date.seconds, 0)}.{unique}.hashpost{issued and '-'}{issued},S={len(data)}"
        info = "".join(letter for letter, flag in self._letters.items() if flag in flags)
        draft = self._path / "tmp" / name
        with open(draft, "xb", opener=owner_only) as file:
            file.write(data)
        os.utime(draft, (date.seconds, date.seconds))
        draft.rename(self._path / "cur" / f"{name}:2,{info}")
